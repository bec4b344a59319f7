"""One task in this process: the same steps on a laptop and on a cluster's worker."""

import time
import traceback
from collections.abc import Callable
from pathlib import Path

from threadpoolctl import threadpool_limits

from meginv.errors import InputError, MeginvError
from meginv.storage.locks import sole_writer
from meginv.workflows.cohort import stamp as stamps
from meginv.workflows.cohort.checkpoint import Checkpoints
from meginv.workflows.cohort.results import Result, write_result
from meginv.workflows.cohort.task import Advance, Context, Emit, Outcome, Status, Target, Task

_REPORT_SECONDS = 0.2


def one_blas_thread() -> threadpool_limits:
    """Takes effect at once, and is undone at the end if used as a context."""
    import scipy.linalg  # noqa: F401  (its own BLAS can be limited only once it is loaded)

    return threadpool_limits(1)


def execute(task: Task, threads: int, overwrite: bool, emit: Emit, check: Callable[[], None]) -> None:
    """Emit one Outcome for each target. `check` raises Stopped when the work is to end."""
    for target in task.targets:
        check()
        try:
            outcome = _Attempt(task, target, emit, check).run(threads, overwrite)
        except Exception as error:
            check()  # a library may have turned the interruption into an error of its own
            outcome = Outcome.failure(target.label, _explanation(error), target.path)
        emit(outcome)


class _Attempt:
    def __init__(self, task: Task, target: Target, emit: Emit, check: Callable[[], None]) -> None:
        self.task, self.target, self.emit, self.check = task, target, emit, check
        self.began = time.monotonic()
        self.reported = -_REPORT_SECONDS
        self.waited = False

    def run(self, threads: int, overwrite: bool) -> Outcome:
        task, target = self.task, self.target
        inputs = stamps.input_state(target)
        stamp = stamps.make_stamp(target)
        with sole_writer(target.path, self.wait):
            checkpoints = Checkpoints(target.path, stamp, self.report, self.notify)
            result = stamps.finished_result(target, task.kind, stamp, overwrite)
            if result is not None:
                checkpoints.discard()
                return self.outcome(result, "skipped", "up to date")
            replaces = target.path.exists()
            result = task.make(target, Context(threads, self.report, checkpoints, self.notify))
            if stamps.input_state(target) != inputs:
                checkpoints.discard()
                raise InputError("the input changed while it was in use. Run the command again.")
            result.provenance = result.provenance | {stamps.KEY: stamp}
            write_result(result, target.path)
            checkpoints.discard()
        remarks = ["resumed"] * checkpoints.resumed + ["replaced the earlier result"] * replaces
        return self.outcome(result, "done", "; ".join(remarks))

    def outcome(self, result: Result, status: Status, reason: str) -> Outcome:
        return Outcome(
            label=self.target.label,
            path=self.target.path,
            status=status,
            reason=reason,
            seconds=time.monotonic() - self.began,
            details=self.task.describe(result),
            warnings=tuple(self.task.warnings(result)),
        )

    def report(self, share: float) -> None:
        if time.monotonic() - self.reported >= _REPORT_SECONDS:
            self.reported = time.monotonic()
            self.check()
            self.emit(Advance(self.target.path, float(share)))

    def notify(self, message: str) -> None:
        self.emit(f"{self.target.label}: {message}")

    def wait(self) -> None:
        self.check()
        if not self.waited:
            self.notify(f"waiting for another meginv command, which is writing {self.target.path}.")
        self.waited = True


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
