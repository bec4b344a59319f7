"""Whether fits find pathways that were added to real recordings, and whether those of real ones recur.

    python benchmarks/pathways.py SCANS FITS
    python benchmarks/pathways.py SCANS FITS --recur

Each scan needs NAME.truth.json beside it, with the planted `regions`, the `pathways` as [target, source], and
`onto`, which is `p`, `r`, or `relay` for a negative Wr. Scans whose names differ only after their last
underscore are counted together. With --recur the scans are unaltered, and each person has several.
"""

import argparse
import json
from collections import Counter, defaultdict
from itertools import permutations
from pathlib import Path

import numpy as np

from meginv import Fit, read_fit

TOP = 10
NEAR = 0.035  # metres; about the distance between neighbouring regions


def confirmed(fit: Fit) -> np.ndarray:
    return np.logical_or(fit.well_determined["Wp"], fit.well_determined["Wr"])


def outcomes(fit: Fit, truth: dict) -> dict[str, bool]:
    """A motif is found if its pathways are among the strongest, and twice any other between its regions."""
    weights = np.array([fit.params["Wp"], fit.params["Wr"]]) * (1 - np.eye(len(fit.regions)))
    sizes, marks, true = np.hypot(*weights), confirmed(fit), [tuple(one) for one in truth["pathways"]]
    false = [pair for pair in permutations(truth["regions"], 2) if pair not in true]
    result = {"cases": True, "a false one confirmed": any(marks[pair] for pair in false)}
    if not true:
        return result
    weakest, first = min(sizes[pair] for pair in true), weights[:, *true[0]]
    kind = np.abs(first).argmax(), first[np.abs(first).argmax()] > 0
    return result | {
        "found": np.sum(sizes >= weakest) <= TOP and all(2 * sizes[pair] < weakest for pair in false),
        "confirmed": all(marks[pair] for pair in true),
        "population and sign": kind == {"p": (0, True), "r": (1, True), "relay": (1, False)}[truth["onto"]],
    }


def recurrence(fits: list[Fit]) -> None:
    near = np.linalg.norm(fits[0].positions[:, None] - fits[0].positions, axis=2) < NEAR
    counts: dict[str, list[np.ndarray]] = defaultdict(list)
    for one, other in permutations(fits, 2):
        around, who = near @ confirmed(other) @ near, "own" if one.subject == other.subject else "another's"
        for way, marks in ("the same way", around), ("reversed", around.T):
            counts[f"in {who} run, {way}"].append(marks[confirmed(one)])
    print(f"{np.mean([confirmed(fit).sum() for fit in fits]):.1f} confirmed pathways a run. Confirmed nearby")
    for name, found in counts.items():
        print(f"  {name}: {np.concatenate(found).mean():.0%}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("scans", type=Path)
    parser.add_argument("fits", type=Path)
    parser.add_argument("--recur", action="store_true")
    options, counts = parser.parse_args(), defaultdict(Counter)
    paths = sorted(options.fits.glob("*.h5"))
    if options.recur:
        return recurrence([read_fit(path) for path in paths])
    for path in paths:
        truth = json.loads((options.scans / f"{path.stem}.truth.json").read_text())
        counts[path.stem.rpartition("_")[0]].update(
            {k: int(v) for k, v in outcomes(read_fit(path), truth).items()}
        )
    for name, own in counts.items():
        print(f"{name}:", ", ".join(f"{key} {count}" for key, count in own.items()))


if __name__ == "__main__":
    main()
