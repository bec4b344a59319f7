"""How well the default fit recovers known networks, and whether its uncertainty is honest.

    python benchmarks/recovery.py [--networks 2] [--extras]
    python benchmarks/recovery.py SCAN.h5... [--extras]

Scans from another simulator need SCAN.truth.npz beside them, holding `Wp` and `Wr`. `--extras` adds a fit
with another seed, one with the true mask, and a joint one where three scans share a subject.
"""

import argparse
from collections.abc import Iterator
from itertools import product
from pathlib import Path

import numpy as np
from known_networks import WEIGHTS, between_regions, correlation, known_scan, visible_part

from meginv import Fit, Scan, fit_scan, read_scan
from meginv.estimation.autoregression import lagged_moments, least_squares
from meginv.model.known_networks import REGIMES

Case = tuple[str, list[Scan], dict[str, np.ndarray]]


def simulated_cases(n_networks: int, n_runs: int) -> Iterator[Case]:
    for sensors, regime, network in product(("random", "helmet"), REGIMES, range(n_networks)):
        runs = [
            known_scan(regime, sensors, network=network, run=run)
            for run in range(n_runs if sensors == "helmet" else 1)
        ]
        yield f"{regime}, {sensors}, network {network}", [scan for scan, _ in runs], runs[0][1]


def stored_cases(paths: list[Path]) -> Iterator[Case]:
    """Neighbouring files with the same truth and lead field are scans of one case."""
    case: Case | None = None
    for path in paths:
        scan, truth = read_scan(path), dict(np.load(path.with_suffix(".truth.npz")))
        if case and np.array_equal(truth["Wp"], case[2]["Wp"]) and np.array_equal(scan.H, case[1][0].H):
            case[1].append(scan)
            continue
        if case:
            yield case
        case = path.name, [scan], truth
    if case:
        yield case


def autoregression(scan: Scan) -> dict[str, np.ndarray]:
    """VAR(2) of the minimum-norm sources. Wp acts within one sample, and Wr, by inhibiting, within two."""
    m = len(scan.H)
    first, second = np.split(
        least_squares(lagged_moments(scan.y.astype(float), scan.segments, 2), m, 2)[0], 2
    )
    first, second = (np.linalg.pinv(scan.H) @ part.T @ scan.H for part in (first, second))
    return {"Wp": first, "Wr": -second}


def recovery(weights: dict[str, np.ndarray], truth: dict[str, np.ndarray], H: np.ndarray) -> str:
    whole = " / ".join(f"{correlation(weights[k], truth[k]):.3f}" for k in WEIGHTS)
    seen = " / ".join(
        f"{correlation(visible_part(weights[k], H), visible_part(truth[k], H)):.3f}" for k in WEIGHTS
    )
    return f"whole {whole}, visible {seen}"


def honesty(fit: Fit, truth: dict[str, np.ndarray], name: str) -> str:
    fitted, true, sd, sure = map(
        between_regions, (fit.params[name], truth[name], fit.uncertainty[name], fit.well_determined[name])
    )
    errors = np.abs(fitted - true * _common_scale(fitted, true))
    text = (
        f"{name}: 90 % intervals cover {np.mean(errors <= 1.645 * sd):.1%}; {sure.mean():.0%} well determined"
    )
    if 0 < sure.mean() < 1:
        ratio = np.sqrt(np.mean(errors[sure] ** 2) / np.mean(errors[~sure] ** 2))
        text += f", with {ratio:.2f} of the others' error"
    return text


def _common_scale(fitted: np.ndarray, true: np.ndarray) -> float:
    """The data leave each matrix's scale open. An honest estimate predicts the truth with a slope of 1."""
    return float(fitted @ fitted / (fitted @ true))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("scans", nargs="*", type=Path)
    parser.add_argument("--networks", type=int, default=2)
    parser.add_argument("--extras", action="store_true")
    options = parser.parse_args()
    cases = (
        stored_cases(options.scans)
        if options.scans
        else simulated_cases(options.networks, 1 + 2 * options.extras)
    )
    for name, scans, truth in cases:
        fit, H = fit_scan(scans[0]), scans[0].H
        print(f"{name}: {len(H)} components, {len(fit.loss)} iterations, converged: {fit.converged}")
        print("  default       ", recovery(fit.params, truth, H))
        print("  autoregression", recovery(autoregression(scans[0]), truth, H))
        print(*(f"  {honesty(fit, truth, k)}" for k in WEIGHTS), sep="\n", flush=True)
        if options.extras:
            again = fit_scan(scans[0], seed=1).params
            print(
                "  between seeds ", " / ".join(f"{correlation(again[k], fit.params[k]):.4f}" for k in WEIGHTS)
            )
            print(
                "  true mask     ",
                recovery(fit_scan(scans[0], mask=truth["Wp"] != 0).params, truth, H),
                flush=True,
            )
            if len(scans) > 1:
                print(f"  {len(scans)} joint scans ", recovery(fit_scan(scans).params, truth, H), flush=True)


if __name__ == "__main__":
    main()
