"""How often one person's two conditions differ, when only the measurement does.

    python benchmarks/null_conditions.py SCAN.h5... [--studies 50] [--only NUISANCE...] [--jobs 2]

Each scan is cut into blocks of 3 s, or of one segment, which get two labels at random. Those of the second
label then get:

    noise    8 microvolts of white noise on every electrode
    muscle   20 microvolts above 20 Hz on the temporal electrodes
    nod      a head that has moved by 5 mm and turned by 2 degrees; this alone needs MEG, and not EEG
    run      nothing, but a further run of the person is fitted with them, and has only the first label
"""

import argparse
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
import scipy.signal
from real_recordings import TEMPORAL

from meginv import Scan, contrast_fits, fit_scan, read_scan
from meginv.spectra.landmarks import minimum_norm

NUISANCES = "noise", "muscle", "nod", "run"
BLOCK_SECONDS = 3
NOD = 0, 3, -4, 2, 0, 0


def added(scan: Scan, nuisance: str, rng: np.random.Generator) -> np.ndarray:
    noise = rng.standard_normal((len(scan.y), len(scan.channels)))
    if nuisance == "nod":
        sources = scan.y @ minimum_norm(scan.projection @ scan.leadfield).T
        return sources @ (scan.projection @ (scan.leadfield_motion @ NOD)).T
    if nuisance == "muscle":
        noise = scipy.signal.sosfilt(
            scipy.signal.butter(2, 20, "high", fs=scan.sfreq, output="sos"), noise, axis=0
        )
        noise *= np.isin([name.upper().strip(".") for name in scan.channels], TEMPORAL)
    return {"noise": 8e-6, "muscle": 20e-6, "run": 0}[nuisance] * noise @ scan.projection.T


def least_p(paths: list[Path], nuisance: str, seed: int) -> float:
    warnings.simplefilter("ignore")
    rng, path = np.random.default_rng([seed, NUISANCES.index(nuisance)]), paths[seed % len(paths)]
    scan = read_scan(path)
    length = min(round(BLOCK_SECONDS * scan.sfreq), np.diff(scan.segments).max())
    starts = np.concatenate([np.arange(first, last - length + 1, length) for first, last in scan.segments])
    labels = rng.permuted(np.tile([0, 1], (len(starts) // 2, 1)), axis=1).ravel()
    starts, is_second = starts[: len(labels)], np.zeros((len(scan.y), 1))
    is_second[starts[labels == 1, None] + np.arange(length)] = 1
    runs = [
        replace(
            scan,
            y=scan.y + is_second * added(scan, nuisance, rng),
            segments=np.c_[starts, starts + length],
            conditions=tuple("ab"[label] for label in labels),
        )
    ]
    if nuisance == "run":
        other = next(
            one for one in map(read_scan, paths) if one.subject == scan.subject and one.scan != scan.scan
        )
        runs.append(replace(other, conditions=("a",) * len(other.segments)))
    with tempfile.TemporaryDirectory() as folder:
        rows = contrast_fits([fit_scan(runs)], folder, conditions=("a", "b"), permutations=499)["tests"]
    return min(row["p_study"] for row in rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("scans", nargs="+", type=Path)
    parser.add_argument("--studies", type=int, default=50)
    parser.add_argument("--only", nargs="+", choices=NUISANCES, default=NUISANCES)
    parser.add_argument("--jobs", type=int, default=2)
    options = parser.parse_args()
    with ProcessPoolExecutor(options.jobs) as pool:
        for nuisance in options.only:
            futures = [pool.submit(least_p, options.scans, nuisance, seed) for seed in range(options.studies)]
            found = sum(future.result() < 0.05 for future in futures)
            print(f"{nuisance}: a finding in {found} of {options.studies} studies", flush=True)


if __name__ == "__main__":
    main()
