"""Tasks in this process, each with its lock and checkpoint: the same steps on a laptop and on a cluster."""

import json
import time
import traceback
from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path

from threadpoolctl import threadpool_limits

from meginv.errors import InputError, MeginvError, OutputError
from meginv.estimation.monitor import Monitor, Progress
from meginv.model.interface import Arrays
from meginv.storage.atomic import discard, remove_partial, short_hash
from meginv.storage.cache import read_arrays, write_arrays
from meginv.storage.locks import sole_writer, working_file
from meginv.workflows.cohort.stamp import Stamp, finished_result, input_state, make_stamp, write_stamped
from meginv.workflows.cohort.task import Advance, Check, Emit, Outcome, Task

_CHECKPOINT_SECONDS = 2.0
_MOST_TIME_SAVING = 0.02  # a share; a slow disk or a large state makes checkpoints rarer
_REPORT_SECONDS = 0.2


def execute(tasks: Sequence[Task], threads: int, overwrite: bool, emit: Emit, check: Check) -> None:
    """Make or skip each task in turn, and emit its Outcome."""
    for task in tasks:
        check()
        try:
            outcome = _make_or_skip(task, threads, overwrite, emit, check)
        except Exception as error:
            check()  # a library may have turned the interruption into an error of its own
            outcome = task.failure(_explanation(error))
        emit(outcome)


def _make_or_skip(task: Task, threads: int, overwrite: bool, emit: Emit, check: Check) -> Outcome:
    began, inputs, stamp = time.monotonic(), input_state(task), make_stamp(task)
    monitor = Checkpoints(task, stamp, emit, check)
    with sole_writer(task.path, monitor.wait) as require_held:
        result = finished_result(task, stamp, overwrite)
        is_skipped, remarks = result is not None, ["up to date"]
        if result is None:
            replaces = task.path.exists()
            result = task.make(monitor, threads)
            require_held()
            if input_state(task) != inputs:
                monitor.discard()
                raise InputError("the input changed while it was in use. Run the command again.")
            write_stamped(result, task, stamp)
            remarks = ["resumed"] * monitor.resumed + ["replaced the earlier result"] * replaces
        monitor.discard()
    return Outcome(
        label=task.label,
        status="skipped" if is_skipped else "done",
        reason="; ".join(remarks),
        path=task.path,
        seconds=time.monotonic() - began,
        details=task.describe(result),
        warnings=tuple(task.warnings(result)),
    )


def _explanation(error: Exception) -> str:
    if isinstance(error, MeginvError):
        return str(error)
    if isinstance(error, MemoryError):
        return "ran out of memory. Use fewer --jobs, or a machine with more memory."
    place = traceback.extract_tb(error.__traceback__)[-1]
    return (
        f"unexpected {type(error).__name__} at {Path(place.filename).name}:{place.lineno} ({error}). "
        "Please report this as a bug."
    )


class Checkpoints(Monitor):
    """A task's monitor, which reports its progress, and saves and restores the fit with this stamp alone."""

    def __init__(self, task: Task, stamp: Stamp, emit: Emit, check: Check) -> None:
        self.path = working_file(task.path, f"{short_hash(json.dumps(stamp, sort_keys=True))}.checkpoint")
        self.resumed = False
        self._task, self._emit, self._check = task, emit, check
        self._tell_once = cache(lambda line: emit(f"{task.label}: {line}"))
        self._next_report = time.monotonic()
        self._next_save = self._next_report + _CHECKPOINT_SECONDS

    def report(self, share: float) -> None:
        """Show the share of the task that is done."""
        self._check()
        self._emit(Advance(self._task.path, float(share)))

    def wait(self) -> None:
        self._check()
        self._tell_once(f"waiting for another meginv command, which is writing {self._task.path}.")

    def restore(self) -> Arrays | None:
        state = read_arrays(self.path)
        self.resumed = state is not None
        if self.resumed:
            self._tell_once("resuming from its checkpoint.")
        elif self.path.exists():
            self._tell_once(
                "its checkpoint is damaged, so the fit starts afresh. The result will be the same."
            )
        return state

    def update(self, progress: Progress, state: Callable[[], Arrays]) -> None:
        now = time.monotonic()
        if now >= self._next_save and (arrays := state()):
            try:
                write_arrays(self.path, arrays)
            except OutputError as error:  # space may be freed before the fit ends, so it goes on
                self._tell_once(f"going on without checkpoints. {error}")
            ended = time.monotonic()
            self._next_save = ended + max(_CHECKPOINT_SECONDS, (ended - now) / _MOST_TIME_SAVING)
        if now >= self._next_report:
            self._next_report = now + _REPORT_SECONDS
            self.report(progress.share_done)

    def discard(self) -> None:
        remove_partial(self.path)
        discard(self.path)


def one_blas_thread() -> threadpool_limits:
    """Hold BLAS to one thread, so that no number depends on the cores. As a context, it is undone."""
    import scipy.linalg  # noqa: F401  (its own BLAS can be limited only once it is loaded)

    return threadpool_limits(1)
