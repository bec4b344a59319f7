"""What can be checked on real recordings, whose truth is unknown.

    python benchmarks/real_recordings.py SCANS [--narrow SCANS] [--match TEXT...] [--mask] [-o FITS]

Each line gives a scan's median rhythm in the visual regions, and its loss above the best autoregression: the
first 80 % is fitted, and the rest is scored under the cross-spectra of data simulated from that fit.
`--narrow` names the same recordings preprocessed with a narrower band, and `--mask` refits with a mask that
allows everything. `-o` keeps the fits of the whole scans, for `meginv compare-scans`.
"""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np
import scipy.signal
from known_networks import WEIGHTS, correlation

from meginv import Fit, Scan, read_scan, simulate_fit, write_fit
from meginv.estimation.autoregression import lagged_moments, least_squares
from meginv.fitting.cautions import VAR_ORDERS, failed_checks
from meginv.fitting.evidence.autoregressions import Autoregression
from meginv.fitting.scans_to_fit import fit_scans
from meginv.fitting.settings import FitSettings

LOW, HIGH = 3, 40  # Hz
SIMULATED_SECONDS = 3000


def cross_spectra(y: np.ndarray, segments: np.ndarray, sfreq: float) -> np.ndarray:
    """Welch's estimate from Hann windows of one second, scaled so that white noise gives its covariance."""
    length = round(sfreq)
    taper = scipy.signal.get_window("hann", length)
    starts = np.concatenate([np.arange(first, last - length + 1, length // 2) for first, last in segments])
    total = np.zeros((HIGH + 1 - LOW, y.shape[1], y.shape[1]), complex)
    for group in np.array_split(starts, -(-len(starts) // 200)):
        windows = y[group + np.arange(length)[:, None]].astype(float)
        spectrum = np.fft.rfft((windows - windows.mean(0)) * taper[:, None, None], axis=0)[LOW : HIGH + 1]
        total += spectrum.mT @ spectrum.conj()
    return total / (len(starts) * taper @ taper)


def autoregression_spectra(scan: Scan, order: int) -> np.ndarray:
    m = len(scan.H)
    moments = lagged_moments(scan.y - scan.y.mean(0, dtype=float), scan.segments, order)
    coefficients, noise = least_squares(moments, m, order)
    model = Autoregression(coefficients.reshape(order, m, m).mT, noise)
    transfer = np.linalg.inv(model.response(2 * np.pi * np.arange(LOW, HIGH + 1) / round(scan.sfreq)))
    return transfer @ noise @ transfer.conj().mT


def whittle(model: np.ndarray, data: np.ndarray) -> float:
    """Per component and frequency."""
    losses = np.einsum("fii->f", np.linalg.solve(model, data)).real + np.linalg.slogdet(model)[1]
    return float(losses.mean() / model.shape[1])


def loss_above_autoregression(scan: Scan) -> float:
    cut, unit = int(0.8 * len(scan.y)), scan.y.std(dtype=float)
    scan = replace(scan, y=scan.y / unit, R=scan.R / unit**2)
    early = replace(scan, y=scan.y[:cut], segments=scan.segments[scan.segments[:, 0] < cut].clip(0, cut))
    late = cross_spectra(scan.y, scan.segments.clip(cut), scan.sfreq)
    simulated = simulate_fit(fit_scans([early]), SIMULATED_SECONDS * min(1, 160 / scan.sfreq))
    ours = whittle(cross_spectra(simulated.y, simulated.segments, scan.sfreq), late)
    return ours - min(whittle(autoregression_spectra(early, order), late) for order in VAR_ORDERS)


def agreement(fit: Fit, other: Fit, label: str) -> dict[str, float]:
    a, b = (part.rhythm["frequency"] for part in (fit, other))
    allowed = 1.645 * np.hypot(*(part.uncertainty["frequency"] for part in (fit, other)))
    return {f"{label} r {name}": correlation(fit.params[name], other.params[name]) for name in WEIGHTS} | {
        f"{label} r frequency": np.corrcoef(np.log(a), np.log(b))[0, 1],
        f"{label} frequency within interval": np.mean(np.abs(a - b) <= allowed),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("scans", type=Path)
    parser.add_argument("--narrow", type=Path)
    parser.add_argument("--match", nargs="+", default=[""])
    parser.add_argument("--mask", action="store_true")
    parser.add_argument("-o", "--output", type=Path)
    options, rows = parser.parse_args(), []
    for path in sorted(options.scans.glob("*.h5")):
        if not any(text in path.name for text in options.match):
            continue
        scan = read_scan(path)
        fit, visual = fit_scans([scan]), ["_Vis_" in name for name in scan.regions]
        row = {
            "visual Hz": np.median(fit.rhythm["frequency"][visual]),
            "loss above VAR": loss_above_autoregression(scan),
            "misfit": fit.quality.get("misfit", np.nan),
            "share from data": fit.quality["share_from_data"],
        }
        if options.narrow:
            row |= agreement(fit, fit_scans([read_scan(options.narrow / path.name)]), "narrow")
        if options.mask:
            everything = FitSettings(mask=np.ones_like(fit.params["Wp"], bool))
            row["mask r Wp"] = correlation(fit.params["Wp"], fit_scans([scan], everything).params["Wp"])
        if options.output:
            write_fit(fit, options.output / path.name)
        if not rows:
            print("scan", *row, "warnings", sep="\t")
        rows.append(list(row.values()))
        print(path.stem, *np.round(rows[-1], 3), "; ".join(failed_checks(fit)), sep="\t", flush=True)
    for name, summarise in ("median", np.median), ("mean", np.mean), ("least", np.min), ("most", np.max):
        print(name, *np.round(summarise(rows, axis=0), 3), sep="\t")


if __name__ == "__main__":
    main()
