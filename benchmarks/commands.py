"""Whole commands, in minibatches of the paper's recipe under JAX in the same run. Run it on an idle machine.

    python benchmarks/commands.py [--scans SCAN.h5...] [--eeg FIRST SECOND] [--hcp SUBJECT] [--contrast]

Each scan is fitted, and its states, attractors and page are made. The two EEG recordings share a cap, and
the cache starts empty. An HCP subject goes from its raw runs to its pages. The contrast is of 285 made-up
fits.
"""

import argparse
import os
import resource
import tempfile
from pathlib import Path

from compare_large_cohort import write_subject
from jax_baseline import paper_minibatch_seconds
from known_networks import run_command

N_PEOPLE = 95  # about as many as HCP has with MEG


def processor_seconds() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def measure(label: str, baseline: float, *arguments: object) -> float:
    """Print a row, and return the processor seconds."""
    before, (seconds, peak) = processor_seconds(), run_command(*arguments)
    used = processor_seconds() - before
    row = f"{seconds:6.1f} s {seconds / baseline:6.2f} minibatches {used:6.1f} processor s {peak:5.2f} GB"
    print(f"{arguments[0]:14}{label:20}{row}", flush=True)
    return used


def hcp_subject(subject: Path, folder: Path, baseline: float) -> None:
    scans, fits = folder / "scans", folder / "fits"
    stages = (
        ("preprocess", subject, "--source", "raw", "-o", scans),
        ("fit", scans, "-o", fits),
        ("report", fits, "-o", folder),
        ("compare-scans", fits, "-o", folder),
    )
    used = sum(measure(subject.name, baseline, *stage) for stage in stages)
    print(f"{N_PEOPLE} such people: {N_PEOPLE * used / 3600:.1f} core-hours")


def large_contrast(folder: Path, baseline: float) -> None:
    for subject in range(N_PEOPLE):
        write_subject(folder / "fits", subject)
    table = folder / "groups.csv"
    table.write_text("subject,group\n" + "".join(f"{k:04},{'ab'[k % 2]}\n" for k in range(N_PEOPLE)))
    measure(
        "285 fits", baseline, "contrast", folder / "fits", "--labels", table, "--by", "group", "-o", folder
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--scans", nargs="+", type=Path, default=[])
    parser.add_argument("--eeg", nargs=2, type=Path, default=[])
    parser.add_argument("--hcp", type=Path)
    parser.add_argument("--contrast", action="store_true")
    options, baseline = parser.parse_args(), paper_minibatch_seconds()
    print(f"One minibatch: {baseline:.2f} s")
    with tempfile.TemporaryDirectory() as name:
        folder, os.environ["MEGINV_CACHE"] = Path(name), str(Path(name, "cache"))
        for recording in options.eeg:
            arguments = "preprocess", recording, "--anatomy", "template", "-o", folder / "scans"
            measure(recording.name, baseline, *arguments)
        for scan in options.scans:
            measure(scan.name, baseline, "fit", scan, "-o", folder)
            for command, *more in ("states", scan), ("dynamics",), ("report",):
                measure(scan.name, baseline, command, folder / scan.name, *more, "-o", folder)
        if options.hcp:
            hcp_subject(options.hcp, folder / "hcp", baseline)
        if options.contrast:
            large_contrast(folder / "contrast", baseline)


if __name__ == "__main__":
    main()
