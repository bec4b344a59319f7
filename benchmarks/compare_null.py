"""Verdicts of `meginv compare-scans --null` on simulated cohorts whose answer is known.

    python benchmarks/compare_null.py [--cohorts 2] [--regime resonant] [--regions 100] [--seconds 200]

A cohort has four subjects, each with a measurement matrix of their own and two scans. It is run twice: with
one network per subject, where `above_null` should be true, and with one per scan, where it should be false.
The two share their first scans, so a cohort takes 24 fits.
"""

import argparse
import tempfile
from pathlib import Path

from meginv.analysis.simulation.scan import random_measurement, simulate_scan
from meginv.fitting.scans_to_fit import fit_scans
from meginv.model.known_networks import REGIMES, random_network
from meginv.storage.fit import write_fit
from meginv.workflows.cohort.task import RunOptions
from meginv.workflows.compare import compare_scans

N_SUBJECTS = 4
SCANS = ("first", "same", "other")


def write_subject(folder: Path, subject: int, options: argparse.Namespace) -> None:
    H = random_measurement(round(0.4 * options.regions), options.regions, subject, condition=10)
    for number, name in enumerate(SCANS):
        network = random_network(options.regions, options.regime, 2 * subject + (name == "other"))
        seed = len(SCANS) * subject + number
        scan = simulate_scan(
            *network, seconds=options.seconds, seed=seed, H=H, subject=str(subject), scan=name
        )
        write_fit(fit_scans([scan]), folder / name / f"{subject}.h5")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--cohorts", type=int, default=2)
    parser.add_argument("--regime", choices=REGIMES, default="resonant")
    parser.add_argument("--regions", type=int, default=100)
    parser.add_argument("--seconds", type=float, default=200)
    options = parser.parse_args()
    print("cohort  second scan's network  parameter  within  between  control  threshold  above_null")
    for cohort in range(options.cohorts):
        with tempfile.TemporaryDirectory() as temporary:
            folder = Path(temporary)
            for subject in range(N_SUBJECTS):
                write_subject(folder, N_SUBJECTS * cohort + subject, options)
            for second in SCANS[1:]:
                fits = [folder / "first", folder / second]
                summary = compare_scans(fits, folder / "report", null=True, options=RunOptions(jobs=1))
                for name in ("Wp", "Wr"):
                    entry = summary["parameters"][name]
                    means = "".join(f"{entry[kind]['mean']:9.2f}" for kind in ("within", "between", "null"))
                    verdict = f"{entry['null']['threshold']:11.2f}  {entry['above_null']}"
                    print(f"{cohort:6}  {second:21}  {name:8}{means}{verdict}", flush=True)


if __name__ == "__main__":
    main()
