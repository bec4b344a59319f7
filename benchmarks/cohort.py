"""One scan per core against all cores on one scan, and the cost of checkpoints, on simulated scans.

    python benchmarks/cohort.py [--only jobs|checkpoints] [--regions 100] [--seconds 300]

The comparison of jobs needs an idle machine.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from types import SimpleNamespace

from known_networks import random_network

from meginv.analysis.simulation.from_fit import simulate_scan
from meginv.estimation.threads import usable_cores
from meginv.fitting.scans_to_fit import fit_scans
from meginv.fitting.settings import FitSettings
from meginv.storage.scan import read_scan, write_scan
from meginv.workflows.cohort.execute import Checkpoints


class TimedCheckpoints(Checkpoints):
    """Adds up the wall time that the fit is kept waiting."""

    seconds, saves, size = 0.0, 0, 0

    def update(self, progress, state):
        calls = []
        began = time.perf_counter()
        super().update(progress, lambda: calls.append(1) or state())
        self.seconds += time.perf_counter() - began
        if calls:
            self.saves, self.size = self.saves + 1, self.path.stat().st_size


def checkpoint_cost(folder: Path) -> None:
    scan = read_scan(folder / "scans" / "0.h5")
    for settings in FitSettings(), FitSettings(recipe="paper", iterations=12):
        task = SimpleNamespace(path=folder / "fit.h5", label="fit")
        monitor = TimedCheckpoints(task, settings.record(), emit=lambda event: None, check=lambda: None)
        began = time.perf_counter()
        fit_scans([scan], settings, monitor, usable_cores())
        total = time.perf_counter() - began
        print(
            f"{settings.recipe} recipe: {monitor.saves} checkpoints of {monitor.size / 1e6:.1f} MB took "
            f"{monitor.seconds:.2f} of {total:.1f} s ({monitor.seconds / total:.1%})"
        )


def compare_jobs(folder: Path, n_scans: int) -> None:
    seconds = []
    for jobs in usable_cores(), 1:
        command = [sys.executable, "-c", "from meginv.cli.main import main; main()", "fit", folder / "scans"]
        began = time.perf_counter()
        subprocess.run(
            [*command, "-o", folder / f"{jobs}", "--jobs", str(jobs)], check=True, capture_output=True
        )
        seconds.append(time.perf_counter() - began)
        print(f"--jobs {jobs}: {n_scans} scans in {seconds[-1]:.1f} s")
    print(f"One scan per core is {seconds[1] / seconds[0]:.2f} times as fast as all cores on one scan.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", choices=["jobs", "checkpoints"])
    parser.add_argument("--regions", type=int, default=100)
    parser.add_argument("--seconds", type=float, default=300)
    options = parser.parse_args()
    if usable_cores() == 1 and options.only != "checkpoints":
        parser.error("the comparison of jobs needs two cores or more; add --only checkpoints")
    n_scans = 1 if options.only == "checkpoints" else 2 * usable_cores()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for seed in range(n_scans):
            model = random_network(options.regions, "saturating", seed)
            write_scan(simulate_scan(model, seconds=options.seconds, seed=seed), folder / f"scans/{seed}.h5")
        if options.only != "jobs":
            checkpoint_cost(folder)
        if options.only != "checkpoints":
            compare_jobs(folder, n_scans)


if __name__ == "__main__":
    main()
