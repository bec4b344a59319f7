"""Fitting scans on two Dask workers of this machine, one of which is killed in the middle of a fit.

    python benchmarks/cluster.py SCANS... [--pool]

The scans are first fitted without a cluster, and every array of the two runs must be equal. Core-hours are
scaled from these scans, so give four or more of full size, on an idle machine. They leave out preprocessing.
The peak is that of the summed resident memory of the command, the scheduler and the workers.
"""

import argparse
import csv
import importlib
import resource
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import h5py
import numpy as np
import psutil
from distributed import Client, LocalCluster

N_WORKERS = 2
N_PEOPLE, N_RUNS = 95, 3  # HCP's people with MEG, and their resting runs
MEGINV = sys.executable, "-c", "from meginv.cli.main import main; main()"


def plain_run(command: list) -> tuple[float, float]:
    """Give the seconds on the clock, and those of the processor."""
    began = time.perf_counter()
    subprocess.run([*command, "--jobs", str(N_WORKERS)], check=True, stdout=subprocess.DEVNULL)
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.perf_counter() - began, usage.ru_utime + usage.ru_stime


def cluster_run(command: list, kill_after: float) -> tuple[float, float]:
    """Kill a worker once it has been busy for so many seconds. Give the seconds in all, and the peak GB."""
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=N_WORKERS, threads_per_worker=1, **loopback) as cluster,
        Client(cluster) as client,
    ):
        # Or the worker might be killed while it only loads the library.
        client.run(lambda: importlib.import_module("meginv.workflows.fit") and None)
        victim, began = cluster.workers[0], time.perf_counter()
        idle_at, peak, is_killed = began, 0.0, False
        with subprocess.Popen(
            [*command, "--scheduler", cluster.scheduler_address], stdout=subprocess.DEVNULL
        ) as run:
            while run.poll() is None:
                time.sleep(0.1)
                peak = max(peak, resident_gigabytes())
                if is_killed or not client.processing().get(victim.worker_address):
                    idle_at = time.perf_counter()
                elif time.perf_counter() - idle_at > kill_after:
                    psutil.Process(victim.pid).kill()  # its supervisor starts another
                    is_killed = True
        seconds = time.perf_counter() - began
    if run.returncode or not is_killed:
        sys.exit(
            f"The run on the cluster ended with status {run.returncode}; a worker was killed: {is_killed}."
        )
    return seconds, peak


def resident_gigabytes() -> float:
    total, own = 0, psutil.Process()
    for process in own, *own.children(recursive=True):
        with suppress(psutil.NoSuchProcess):
            total += process.memory_info().rss
    return total / 1e9


def arrays(path: Path) -> dict[str, np.ndarray]:
    with h5py.File(path) as file:
        names = []
        file.visit(names.append)
        return {name: file[name][()] for name in names if isinstance(file[name], h5py.Dataset)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("scans", nargs="+", help="scan files or folders of them")
    parser.add_argument("--pool", action="store_true", help="fit them around their group's prior")
    options = parser.parse_args()
    command = [*MEGINV, "fit", *options.scans, *["--pool"] * options.pool, "-o"]
    with tempfile.TemporaryDirectory() as folder:
        plain, clustered = Path(folder, "plain"), Path(folder, "cluster")
        seconds, used = plain_run([*command, plain])
        with (plain / "fit_status.csv").open(encoding="utf-8") as table:
            each = [float(row["seconds"]) for row in csv.DictReader(table)]
        cluster_seconds, peak = cluster_run([*command, clustered], kill_after=min(each) / 2)
        results = sorted(plain.rglob("*.h5"))
        for path in results:
            np.testing.assert_equal(arrays(clustered / path.relative_to(plain)), arrays(path))

    hours = N_PEOPLE * N_RUNS / len(each) / 3600
    print(f"Without a cluster: {len(each)} scans in {seconds:.1f} s, and {used:.1f} processor s.")
    print(
        f"On {N_WORKERS} workers, one of them killed: {cluster_seconds:.1f} s, and a peak of {peak:.2f} GB."
    )
    print(f"Every array of all {len(results)} results is equal.")
    print(
        f"{N_PEOPLE} people with {N_RUNS} such runs each: {hours * used:.2f} core-hours of processor time, "
        f"or {hours * N_WORKERS * cluster_seconds:.2f} at this cluster's pace, with its waiting and lost "
        "work."
    )


if __name__ == "__main__":
    main()
