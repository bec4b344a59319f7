"""Whether a group's prior helps a new person of whom little was recorded.

    python benchmarks/short_recordings.py PRIOR SCAN... [--seconds 20]

The start of each scan is fitted alone, and against the prior, which must be of other people. Both fits are
scored on the rest, by the Whittle loss of its cross-spectra from 3 to 40 Hz, per component and frequency.
"""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np
from real_recordings import HIGH, LOW, cross_spectra, whittle

from meginv import Fit, read_prior, read_scan
from meginv.fitting.scans_to_fit import fit_scans
from meginv.fitting.settings import FitSettings
from meginv.fitting.stored_model import fitted_scans, model_of


def model_spectra(fit: Fit) -> np.ndarray:
    angles, seen = 2 * np.pi * np.arange(LOW, HIGH + 1) / round(fit.sfreq), fitted_scans(fit)[0].measurement
    S = seen.spectrum(angles, model_of(fit).spectrum(angles, seen.H))
    return S * seen.gain_at(angles)[:, None, None]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("prior", type=Path)
    parser.add_argument("scans", nargs="+", type=Path)
    parser.add_argument("--seconds", type=float, default=20)
    options, gains = parser.parse_args(), []
    prior = read_prior(options.prior)
    for path in options.scans:
        scan = read_scan(path)
        if scan.subject in prior.provenance["subjects"]:
            raise SystemExit(f"{path} is of a person in the group.")
        cut, unit = round(options.seconds * scan.sfreq), scan.y.std(dtype=float)
        scan = replace(scan, y=scan.y / unit, R=scan.R / unit**2)
        early = replace(scan, y=scan.y[:cut], segments=scan.segments[scan.segments[:, 0] < cut].clip(0, cut))
        late = cross_spectra(scan.y, scan.segments.clip(cut), scan.sfreq)
        alone, helped = (
            whittle(model_spectra(fit_scans([early], FitSettings(prior=given))), late)
            for given in (None, prior)
        )
        gains.append(alone - helped)
        print(
            f"{path.stem}: alone {alone:.4f}, with the group {helped:.4f}, gain {gains[-1]:.4f}", flush=True
        )
    error = np.std(gains, ddof=1) / np.sqrt(len(gains)) if len(gains) > 1 else np.nan
    print(f"gain: mean {np.mean(gains):.4f} +/- {error:.4f}, median {np.median(gains):.4f}")
    print(f"better in {np.sum(np.array(gains) > 0)} of {len(gains)}")


if __name__ == "__main__":
    main()
