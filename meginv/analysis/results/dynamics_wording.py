"""A fit's attractors in words, for the page and the terminal."""

from collections import Counter
from typing import Any

_PLURALS = {"fixed point": "fixed points", "cycle": "cycles", "other": "irregular motions"}
_SURE = 0.9  # share of the draws


def verdict(record: dict[str, Any]) -> list[str]:
    attractors = record["attractors"]
    kinds = Counter(attractor["kind"] for attractor in attractors)
    counted = [f"{n} {_PLURALS[kind][: -1 if n == 1 else None]}" for kind, n in kinds.items()]
    sentences = [f"Without noise, {record['n_starts']} starts end in {' and '.join(counted)}."]
    first = attractors[0]
    if first["frequency"] is not None:
        sentences.append(f"The commonest oscillates at {first['frequency']:.3g} Hz.")
    elif rings := [mode for mode in first["modes"] if mode["frequency"]]:
        sentences.append(
            f"Noise makes the {'network' if len(attractors) == 1 else 'commonest'} ring, most of all at "
            f"{rings[0]['frequency']:.3g} Hz, with a damping of {rings[0]['damping']:.2g} Hz."
        )
    if not all(attractor["settled"] for attractor in attractors):
        sentences.append("Some runs were still changing when time ran out, and count as irregular.")
    if record["draws_skipped"]:
        sentences.append("To see whether this survives the fit's uncertainty, add --attractors.")
    elif (share := record["verdict_survives"]) is None:
        sentences.append("The file holds no uncertainty, so nothing shows how sure this is.")
    else:
        sentences.append(
            f"This {'holds' if share >= _SURE else 'is unsure: it holds only'} in "
            f"{round(share * record['n_draws'])} of {record['n_draws']} draws from the parameters' "
            "uncertainty."
        )
    if first["visited"] is None:
        sentences.append("The file holds no states of the data, so it is unknown which the data visit.")
    elif n_unvisited := sum(not attractor["visited"] for attractor in attractors):
        sentences.append(f"No state of the data leads to {n_unvisited} of them, which may not be real.")
    return sentences
