"""How well fits recover a simulated cortex that is not the fitted model, beside no data and minimum norm.

    python benchmarks/dense_cortex.py SCANS FITS [--match TEXT...]
    python benchmarks/dense_cortex.py SCANS FITS --pairs A.h5 B.h5 [A.h5 B.h5...]

Each scan needs NAME.truth.npz beside it, with `frequency`, `damping`, `beta_frequency`, `alpha_power`,
`beta_power`, `exponent`, `lagged_coherence`, and the weights `W`, which act as a negative Wr would.
 "No data" is the best guess from a region's place between front and back.
`--pairs` correlates the fits of each pair with each other: of one brain in two heads, or of two in one head.
"""

import argparse
from pathlib import Path

import numpy as np
import scipy.signal

from meginv import Fit, Scan, read_fit, read_scan

RHYTHMS = "frequency", "damping", "beta_frequency", "alpha_power", "beta_power"
REGULARISATION = 0.01  # of the lead field's mean power


def correlation(first: np.ndarray, second: np.ndarray) -> float:
    return float(np.corrcoef(first, second)[0, 1])


def compared(name: str, values: np.ndarray) -> np.ndarray:
    return np.log(values) if name.endswith("power") else values


def without_trend(values: np.ndarray, positions: np.ndarray) -> np.ndarray:
    return values - np.polyval(np.polyfit(positions[:, 1], values, 1), positions[:, 1])


def net_drive(weights: np.ndarray) -> np.ndarray:
    """What each region sends, less what it receives."""
    return weights.sum(0) - weights.sum(1)


def minimum_norm_power(scan: Scan, segments: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Frequencies, and the Fourier coefficients and power of sLORETA's sources."""
    H, length = scan.H, round(2 * scan.sfreq)
    inverse = H.T @ np.linalg.inv(H @ H.T + REGULARISATION * np.sum(H**2) / len(H) * np.eye(len(H)))
    inverse /= np.sqrt(np.diag(inverse @ H))[:, None]
    starts = np.concatenate([np.arange(a, b - length + 1, length) for a, b in segments])
    windows = scan.y[starts[:, None] + np.arange(length)] * scipy.signal.get_window("hann", length)[:, None]
    frequencies = np.fft.rfftfreq(length, 1 / scan.sfreq)[:80]
    sources = np.fft.rfft(windows, axis=1)[:, :80] @ inverse.T
    return frequencies, sources, (np.abs(sources) ** 2).mean(0)


def minimum_norm(scan: Scan) -> dict[str, np.ndarray]:
    """A peak's frequency and width are its moments above the line between its feet."""
    frequencies, sources, power = minimum_norm_power(scan, scan.segments)

    def within(low: float, high: float) -> np.ndarray:
        return (frequencies >= low) & (frequencies <= high)

    def peak(low: float, high: float) -> tuple[np.ndarray, np.ndarray]:
        f, logs = frequencies[within(low, high)], np.log(power[within(low, high)])
        above = (np.exp(logs) - np.exp(np.linspace(logs[0], logs[-1], len(f)))).clip(1e-300)
        centre = f @ above / above.sum(0)
        return centre, np.sqrt(((f[:, None] - centre) ** 2 * above).sum(0) / above.sum(0))

    alpha = sources[:, within(8, 13)].reshape(-1, len(scan.regions))
    cross = alpha.T @ alpha.conj()
    measures = *peak(6, 15), peak(15, 30)[0], power[within(8, 13)].mean(0), power[within(15, 28)].mean(0)
    coherency = cross.imag.T / np.sqrt(np.outer(*2 * [np.diag(cross).real]))
    return dict(zip(RHYTHMS, measures, strict=True)) | {"lagged_coherence": coherency}


def recovery(
    found: dict[str, np.ndarray], truth: dict[str, np.ndarray], positions: np.ndarray
) -> list[float]:
    outflows = (without_trend(part["lagged_coherence"].sum(0), positions) for part in (found, truth))
    return [
        *(correlation(*(compared(name, part[name]) for part in (found, truth))) for name in RHYTHMS),
        correlation(*outflows),
    ]


def scores(fit: Fit, scan: Scan, truth: dict[str, np.ndarray]) -> dict[str, list[float]]:
    positions = scan.positions
    # Power is known up to the unit of the lead field.
    scaled = {
        name: truth[name] * (np.exp(np.log(fit.rhythm[name] / truth[name]).mean()) if "power" in name else 1)
        for name in RHYTHMS
    }
    return {
        "r": recovery(fit.rhythm | {"lagged_coherence": fit.lagged_coherence}, truth, positions),
        "r, minimum norm": recovery(minimum_norm(scan), truth, positions),
        "r, no data": [abs(correlation(positions[:, 1], compared(name, truth[name]))) for name in RHYTHMS]
        + [0],
        "bias, Hz": [np.mean(fit.rhythm[name] - truth[name]) for name in RHYTHMS[:3]],
        "net drive: fit, minimum norm's outflow": [
            correlation(*(without_trend(drive, positions) for drive in (found, net_drive(truth["W"]))))
            for found in (
                net_drive(-fit.params["Wr"]),
                minimum_norm(scan)["lagged_coherence"].sum(0) * np.sign(truth["W"].sum()),
            )
        ],
        "median over the truth's": [
            np.median(fit.rhythm[ours]) / np.median(truth[name])
            for ours, name in (("frequency",) * 2, ("damping",) * 2, ("aperiodic_exponent", "exponent"))
        ],
        "covered": [
            np.mean(np.abs(fit.rhythm[name] - scaled[name]) <= 1.645 * fit.uncertainty[name])
            for name in RHYTHMS
        ],
        "shown: alpha, beta, theta": [np.mean(fit.shown.get(name, 0)) for name in ("alpha", "beta", "theta")],
    }


def likeness(first: Fit, second: Fit) -> dict[str, list[float]]:
    between = ~np.eye(len(first.regions), dtype=bool)
    features = [
        {name: compared(name, fit.rhythm[name]) for name in RHYTHMS}
        | {name: fit.params[name][between] for name in ("Wp", "Wr")}
        | {"outflow": fit.lagged_coherence.sum(0)}
        for fit in (first, second)
    ]
    return {name: [correlation(*(own[name] for own in features))] for name in features[0]}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("scans", type=Path)
    parser.add_argument("fits", type=Path)
    parser.add_argument("--match", nargs="+", default=[""])
    parser.add_argument("--pairs", nargs="+")
    options = parser.parse_args()
    if options.pairs:
        fits = [read_fit(options.fits / name) for name in options.pairs]
        rows = list(map(likeness, fits[::2], fits[1::2]))
    else:
        paths = [
            path
            for path in sorted(options.fits.glob("*.h5"))
            if any(text in path.name for text in options.match)
        ]
        scans = [options.scans / path.name for path in paths]
        rows = [
            scores(read_fit(path), read_scan(scan), dict(np.load(scan.with_suffix(".truth.npz"))))
            for path, scan in zip(paths, scans, strict=True)
        ]
        print(f"{'':28}", *RHYTHMS, "outflow")
    for key in rows[0]:
        values = np.array([row[key] for row in rows])
        print(f"{key:28}", *(f"{v.mean():.2f} ({v.min():.2f} to {v.max():.2f})" for v in values.T))
    print(f"Means and ranges of {len(rows)}.")


if __name__ == "__main__":
    main()
