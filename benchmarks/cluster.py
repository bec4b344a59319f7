"""Pooling a cohort on a Dask cluster of two workers on this machine, one of which is killed on the way.

    python benchmarks/cluster.py SCANS OUTPUT [--kill-after SECONDS]

The peak is that of the summed resident memory of the command, the scheduler and the workers.
"""

import argparse
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import psutil
from distributed import LocalCluster


def resident_gigabytes() -> float:
    total, own = 0, psutil.Process()
    for process in own, *own.children(recursive=True):
        with suppress(psutil.NoSuchProcess):
            total += process.memory_info().rss
    return total / 1e9


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("scans")
    parser.add_argument("output")
    parser.add_argument("--kill-after", type=float, default=60)
    options = parser.parse_args()
    with LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    ) as cluster:
        command = [
            Path(sys.executable).with_name("meginv"),
            "fit",
            options.scans,
            "--pool",
            "-o",
            options.output,
        ]
        began, peak, killed = time.perf_counter(), 0.0, False
        process = subprocess.Popen([*command, "--scheduler", cluster.scheduler_address])
        while process.poll() is None:
            peak = max(peak, resident_gigabytes())
            if not killed and time.perf_counter() - began > options.kill_after:
                psutil.Process(cluster.workers[0].pid).kill()  # its supervisor starts another
                killed = True
            time.sleep(1)
    print(
        f"Exit status {process.returncode}, {time.perf_counter() - began:.0f} s, {peak:.2f} GB; killed: "
        f"{killed}"
    )


if __name__ == "__main__":
    main()
