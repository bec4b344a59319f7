"""What the last stage does on real recordings, and how much of alpha's waveform a fit's simulation has.

    python benchmarks/waveforms.py SCANS FITS

Each person needs three runs. A region's *locking* is the coherency of its beamformed beta with its alpha at
twice the phase. The simulation's is correlated over regions with that of the person's other two runs, and
divided by what those two share. So 1 is all of the locking that repeats, and a model without a harmonic
scores 0.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import scipy.signal

from meginv import read_fit, read_scan, simulate_fit

SIMULATED_SECONDS, LOADING = 900, 0.05


def locking(y: np.ndarray, H: np.ndarray, sfreq: float) -> np.ndarray:
    filters = (scipy.signal.butter(4, band, "band", fs=sfreq, output="sos") for band in ((7.5, 14), (15, 28)))
    alpha, beta = (
        scipy.signal.hilbert(scipy.signal.sosfiltfilt(sos, y, axis=0), axis=0)[::4] for sos in filters
    )
    covariance = np.cov(alpha.real.T)
    beamformer = np.linalg.solve(covariance + LOADING * np.diag(covariance).mean() * np.eye(len(H)), H)
    alpha, beta = alpha @ beamformer, beta @ beamformer
    return np.mean(beta * alpha.conj() ** 2 / np.abs(alpha), 0) / alpha.std(0) / beta.std(0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("scans", type=Path)
    parser.add_argument("fits", type=Path)
    options, rows = parser.parse_args(), []
    warnings.simplefilter("ignore")
    fits = {path.name: read_fit(path) for path in sorted(options.fits.glob("*.h5"))}
    scans = {name: read_scan(options.scans / name) for name in fits}
    real = {name: locking(scan.y, scan.H, scan.sfreq) for name, scan in scans.items()}
    for name, fit in fits.items():
        first, second = (real[k] for k, other in fits.items() if other.subject == fit.subject and k != name)
        found, shared = "harmonic" in fit.sources, 0.0
        if found:
            simulated = locking(simulate_fit(fit, SIMULATED_SECONDS).y, scans[name].H, fit.sfreq)
            shared = np.vdot(simulated, first + second).real / 2
        rows.append([found, shared, repeats := np.vdot(first, second).real])
        print(
            f"{name}: evidence {fit.quality['harmonic_evidence']:.1f}, held-out gain "
            f"{fit.quality['filter_stage_gain']:.5f}, weights moved "
            f"{fit.quality['filter_stage_moved_weights']:.1%}, saturation {fit.quality['saturation']:.1%}, "
            f"largest share {fit.rhythm['harmonic_share'].max():.2f}, locking {shared / repeats:.2f} of "
            f"{repeats:.2f}"
        )
    found, shared, repeats = np.transpose(rows)
    print(
        f"A harmonic in {found.sum():.0f} of {len(rows)}. Locking: {shared.sum() / repeats.sum():.2f} of all"
    )
    print(f"and {shared.sum() / max(found @ repeats, 1e-300):.2f} of theirs.")


if __name__ == "__main__":
    main()
