"""`meginv dynamics` as a function: a fit's attractors, how sure they are, and their description."""

from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from meginv.analysis.results.draws import drawn_model
from meginv.errors import warn_of
from meginv.fitting.cautions import cautions
from meginv.fitting.edits import require_runnable
from meginv.fitting.stored_model import model_of
from meginv.model.attractors import FIXED_POINT, Attractor, Effort, FreeNetwork, attractors_from
from meginv.storage.fit import FitRecord, as_fit
from meginv.storage.origins import software_versions

N_STARTS, N_DRAWS = 48, 20  # a basin with a tenth of the starts is missed under once in 100
_START_SIZES = 0.3, 3.0  # the least and the most, in units in which tanh bends at 1
_WINDOW_SECONDS, _LEAST_WINDOW = 0.6, 200  # several periods of an alpha rhythm
_MOST_TRIED, _OTHER_STARTS = 6, 2  # attractors and further starts under each draw
_NUDGE = 0.05  # off an attractor, which a draw may have made unstable
_N_MODES = 5
_TAKES_PART, _AT_REST = 0.25, 0.05  # of the largest region's part; and the least that counts at all
_NEARLY_LINEAR = (
    "This fit is of the full model, which is nearly linear and keeps each region's own rhythm damped. So a "
    "stable fixed point is largely assumed, and the data say little about any attractor far from it."
)

_PLURALS = {"fixed point": "fixed points", "cycle": "cycles", "other": "irregular motions"}
_SURE = 0.9  # share of the draws


class FreeDynamics(NamedTuple):
    network: FreeNetwork
    starts: np.ndarray
    attractors: list[Attractor]
    record: dict[str, Any]


def find_attractors(fit: FitRecord | str | Path) -> dict[str, Any]:
    """Run a fitted network without noise from many starts, and describe where it ends.

    Parameters
    ----------
    fit : Fit or path

    Returns
    -------
    dynamics : dict
        What `meginv dynamics` writes as JSON. `attractors` is a list, commonest first, whose entries hold
        `kind`, `share`, `frequency` (Hz), `lyapunov` (per second), `regions`, `survives` and `visited`.

    Examples
    --------
    >>> [attractor["kind"] for attractor in meginv.find_attractors(fit)["attractors"]]
    ['fixed point']
    """
    record = free_dynamics(as_fit(fit)).record
    warn_of(record["warnings"])
    return record


def free_dynamics(fit: FitRecord, with_draws: bool = True) -> FreeDynamics:
    require_runnable(fit)
    with threadpool_limits(1):
        network, rng = FreeNetwork(model_of(fit)), np.random.default_rng(0)
        data = np.empty((0, 2 * network.n)) if fit.visited is None else fit.visited.astype(float)
        data = data[:: max(1, -(-2 * len(data) // N_STARTS))]
        starts = np.vstack([data, _random_starts(network, N_STARTS - len(data), rng)])
        window = max(_LEAST_WINDOW, round(_WINDOW_SECONDS * fit.sfreq))
        found = attractors_from(network, starts, Effort(window, 2, 8 * window))
        n_draws = N_DRAWS * (with_draws and "Wp" in fit.uncertainty)
        survives, verdict = _survival(fit, network, found, Effort(window // 2, 1, 3 * window), n_draws, rng)
        entries = [
            _entry(one, network, fit) | {"survives": share} | _visits(one, data, fit)
            for one, share in zip(found, survives, strict=True)
        ]
        unstable = _unstable_points(network, found, fit)
    record = {
        "subject": fit.subject,
        "scan": fit.scan,
        "regions": list(fit.regions),
        "n_starts": N_STARTS,
        "n_starts_from_data": len(data),
        "n_draws": n_draws,
        "attractors": entries,
        "unstable_fixed_points": unstable,
        "verdict_survives": verdict,
        "draws_skipped": not with_draws and "Wp" in fit.uncertainty,
        "limits": [_NEARLY_LINEAR] * (fit.quality.get("model") == "full"),
        "warnings": cautions(fit),
        "versions": software_versions(),
    }
    return FreeDynamics(network, starts, found, record)


def _random_starts(network: FreeNetwork, count: int, rng: np.random.Generator) -> np.ndarray:
    sizes = np.geomspace(*_START_SIZES, count)[:, None]
    return sizes * rng.standard_normal((count, 2 * network.n)) / network.gains.clip(1e-12)


def _entry(attractor: Attractor, network: FreeNetwork, fit: FitRecord) -> dict[str, Any]:
    n, entry = network.n, {"kind": attractor.kind, "share": len(attractor.starts) / N_STARTS}
    if attractor.orbit is None:
        point = _fixed_point(attractor.centre, network, fit)
        return entry | {"frequency": None, "settled": True} | point
    amplitude = (attractor.spread * network.gains)[:n]
    return entry | {
        "frequency": attractor.orbit.angle * fit.sfreq / (2 * np.pi),
        "settled": attractor.settled,
        "lyapunov": attractor.orbit.lyapunov * fit.sfreq,
        "regions": _taking_part(amplitude, fit, 0),
        "map": amplitude.tolist(),
        "state": attractor.centre.tolist(),
        "modes": [],
    }


def _fixed_point(x: np.ndarray, network: FreeNetwork, fit: FitRecord) -> dict[str, Any]:
    values, vectors = network.modes(x)
    exponents, modes = np.log(values + 1e-300) * fit.sfreq, []
    for exponent, vector in zip(exponents[:_N_MODES], vectors * network.gains[: network.n], strict=False):
        shape = vector / (vector[np.abs(vector).argmax()] or 1)
        modes.append(
            {
                "frequency": abs(exponent.imag) / (2 * np.pi),
                "damping": -exponent.real / (2 * np.pi),
                "regions": _taking_part(np.abs(shape), fit, 0),
                "map": np.abs(shape).tolist(),
                "phase": np.angle(shape).tolist(),
            }
        )
    level = (x * network.gains)[: network.n]
    return {
        "lyapunov": exponents[0].real,
        "regions": _taking_part(np.abs(level), fit, _AT_REST),
        "map": level.tolist(),
        "state": x.tolist(),
        "modes": modes,
    }


def _taking_part(sizes: np.ndarray, fit: FitRecord, least: float) -> list[str]:
    return [fit.regions[k] for k in np.argsort(-sizes) if sizes[k] > max(least, _TAKES_PART * sizes.max())]


def _unstable_points(network: FreeNetwork, found: list[Attractor], fit: FitRecord) -> list[dict[str, Any]]:
    """Find the unstable fixed points near zero, and at the centres of the motions."""
    known, points = [one.centre * network.gains for one in found if one.kind == FIXED_POINT], []
    for guess in [np.zeros(2 * network.n), *(one.centre for one in found[:_MOST_TRIED] if one.orbit)]:
        x = network.fixed_point_near(guess)
        if x is not None and not any(np.allclose(x * network.gains, y, atol=1e-3) for y in known):
            known.append(x * network.gains)
            points.append(_fixed_point(x, network, fit))
    return [point for point in points if point["lyapunov"] >= 0]


def _visits(attractor: Attractor, data: np.ndarray, fit: FitRecord) -> dict[str, Any]:
    if fit.visited is None or len(fit.visited) < 2:
        return dict.fromkeys(("visited", "share_of_data", "distance_from_data"))
    own = [start for start in attractor.starts if start < len(data)]
    sd = fit.visited.std(0, dtype=float) + 1e-300
    points = attractor.centre[None] if attractor.orbit is None else attractor.orbit.x
    distances = [
        np.sqrt(np.mean(((points - x) / sd) ** 2, axis=1).min()) for x in (data[own] if own else data)
    ]
    return {
        "visited": bool(own),
        "share_of_data": len(own) / len(data),
        "distance_from_data": float(np.median(distances)),
    }


def _survival(
    fit: FitRecord,
    network: FreeNetwork,
    found: list[Attractor],
    effort: Effort,
    n_draws: int,
    rng: np.random.Generator,
) -> tuple[list[float | None], float | None]:
    """Give the share of draws in which each attractor keeps its kind, and in which the verdict holds."""
    shares: list[float | None] = [None] * len(found)
    if not n_draws:
        return shares, None
    tried, kinds, kept, whole = found[:_MOST_TRIED], {one.kind for one in found}, [], []
    on_them = np.array([one.state[: 2 * network.n] for one in tried])
    for _ in range(n_draws):
        nudges = _NUDGE * rng.standard_normal(on_them.shape) / network.gains.clip(1e-12)
        starts = np.vstack([on_them + nudges, _random_starts(network, _OTHER_STARTS, rng)])
        ends = attractors_from(FreeNetwork(drawn_model(fit, rng)), starts, effort)
        kind_of = {start: end.kind for end in ends for start in end.starts}
        kept.append([kind_of[k] == one.kind for k, one in enumerate(tried)])
        whole.append(kept[-1][0] and set(kind_of.values()) <= kinds)
    shares[: len(tried)] = np.mean(kept, axis=0).tolist()
    return shares, float(np.mean(whole))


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
