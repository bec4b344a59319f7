"""Run tasks wherever the options say, on as many cores as there are, and account for every one."""

import copy
import math
import os
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from meginv.errors import MeginvError, OutputError
from meginv.estimation.threads import memory_quota, usable_cores
from meginv.storage.atomic import check_writable
from meginv.workflows.cohort.cluster import run_on_cluster
from meginv.workflows.cohort.execute import execute, one_blas_thread
from meginv.workflows.cohort.processes import run_in_processes
from meginv.workflows.cohort.progress import Display
from meginv.workflows.cohort.task import (
    Check,
    Emit,
    Event,
    Outcome,
    RunOptions,
    Stopped,
    Task,
    stopping_on_signals,
)


def run_with_progress(title: str, tasks: Sequence[Task], options: RunOptions) -> list[Outcome]:
    """Call `run_tasks`, and show its progress on standard error."""
    if not tasks:
        return []
    with Display(title, len(tasks)) as display:
        return run_tasks(tasks, options, display)


def run_tasks(tasks: Sequence[Task], options: RunOptions, show: Emit = lambda event: None) -> list[Outcome]:
    """Give the outcome of each task, in their order. A task that fails does not stop the others.

    Ctrl-C and SIGTERM raise Stopped, which holds the outcomes so far.
    """
    _check_paths(tasks)
    outcomes: dict[Path | None, Outcome] = {}

    def emit(event: Event) -> None:
        # A batch that is taken over from a dead worker reports its finished tasks again.
        if isinstance(event, str) or event.path not in outcomes:
            if isinstance(event, Outcome):
                outcomes[event.path] = event
            show(event)

    def accounted(reason: str) -> list[Outcome]:
        return [
            outcomes.get(task.path) or Outcome(task.label, "stopped", reason, task.path) for task in tasks
        ]

    try:
        with stopping_on_signals() as check:
            _dispatch(tasks, options, emit, check)
    except Stopped as stopped:
        stopped.outcomes = accounted("interrupted")
        raise
    except MeginvError as error:  # the cluster failed as a whole
        for task in tasks:
            emit(task.failure(error))
    return accounted("no result came back")


def _check_paths(tasks: Sequence[Task]) -> None:
    owners: dict[Path, Task] = {}
    for task in tasks:
        if (first := owners.setdefault(task.path, task)) is not task:
            raise OutputError(
                f"{first.label} and {task.label} would both be written to {task.path}. "
                "Rename one, or give each its own output folder."
            )
    for folder in {path.parent for path in owners}:
        check_writable(folder)


def _dispatch(tasks: Sequence[Task], options: RunOptions, emit: Emit, check: Check) -> None:
    batches, (jobs, threads) = _batches(tasks), share_out(tasks, options.jobs)
    if options.scheduler is not None and batches:
        run_on_cluster(batches, options.scheduler, options.overwrite, emit, check)
    elif jobs > 1:
        run_in_processes(batches, jobs, threads, options.overwrite, emit, check)
    else:
        with one_blas_thread():
            for batch in batches:
                # As on a worker, what the tasks gather ends with their batch.
                execute(copy.deepcopy(batch), threads, options.overwrite, emit, check)


def _batches(tasks: Sequence[Task]) -> list[list[Task]]:
    batches = defaultdict(list)
    for task in tasks:
        batches[task.batch or task.path].append(task)
    return list(batches.values())


def share_out(tasks: Sequence[Task], jobs: int | None) -> tuple[int, int]:
    """Give the number of processes, and of threads in each."""
    cores, n_batches = usable_cores(), len(_batches(tasks))
    if jobs is None and n_batches > 1:
        # A second round that is not full would leave cores idle, as a person's three runs would one of two.
        wanted = n_batches if n_batches < 2 * cores else cores
        jobs = int(min(wanted, usable_memory() / max(task.memory for task in tasks)))
    jobs = min(jobs or 1, n_batches) or 1
    return jobs, max(cores // jobs, 1)


def usable_memory() -> float:
    """Give the bytes that tasks may take, which leaves a quarter for everything else."""
    import psutil  # a single task has no need of it

    limits = [memory_quota(), psutil.virtual_memory().total]
    cores = os.environ.get("SLURM_CPUS_ON_NODE") or os.environ.get("SLURM_CPUS_PER_TASK") or usable_cores()
    for variable, count in ("SLURM_MEM_PER_NODE", 1), ("SLURM_MEM_PER_CPU", cores):
        with suppress(KeyError, ValueError):
            limits.append(int(os.environ[variable]) * int(count) * 2**20 or math.inf)
    return 0.75 * min(limits)
