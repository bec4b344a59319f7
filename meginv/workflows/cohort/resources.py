"""How many tasks this machine runs at once, and with how many threads each."""

import math
import os
from collections.abc import Sequence
from contextlib import suppress

import psutil

from meginv.estimation.quotas import memory_quota
from meginv.estimation.threads import usable_cores
from meginv.workflows.cohort.task import Task


def share_out(tasks: Sequence[Task], jobs: int | None) -> tuple[int, int]:
    """The number of processes, and of threads in each."""
    cores = usable_cores()
    if jobs is None:
        jobs = int(min(cores, usable_memory() / max(task.memory for task in tasks)))
    jobs = max(min(jobs, len(tasks)), 1)
    return jobs, max(cores // jobs, 1)


def usable_memory() -> float:
    """Bytes that tasks may take, leaving a quarter for everything else."""
    limits = [memory_quota(), psutil.virtual_memory().total]
    with suppress(KeyError, ValueError):
        limits.append(int(os.environ["SLURM_MEM_PER_NODE"]) * 2**20 or math.inf)
    with suppress(KeyError, ValueError):
        cores = int(
            os.environ.get("SLURM_CPUS_ON_NODE") or os.environ.get("SLURM_CPUS_PER_TASK") or usable_cores()
        )
        limits.append(int(os.environ["SLURM_MEM_PER_CPU"]) * cores * 2**20 or math.inf)
    return 0.75 * min(limits)
