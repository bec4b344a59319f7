"""Tasks on worker processes of this machine.

The standard pools do not serve: one killed worker breaks or hangs them, and their workers outlive a
killed parent and import the user's script again.
"""

import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import IO, cast

from meginv.workflows.cohort.task import Emit, Event, Outcome, Task

_ATTEMPTS = 3
_BOOT = "import sys; sys.path[:] = sys.argv[1:]; from meginv.workflows.cohort.worker import serve; serve()"
_ONE_THREAD = {f"{library}_NUM_THREADS": "1" for library in ("OMP", "OPENBLAS", "MKL", "BLIS")}
_ONE_THREAD["VECLIB_MAXIMUM_THREADS"] = "1"  # Apple's Accelerate
_DIED = "died"


class _Worker:
    """Puts (itself, message) in `inbox`: each event in a list, None after a task, _DIED at its end."""

    def __init__(self, inbox: queue.SimpleQueue) -> None:
        self.task: Task | None = None
        self.attempt = 0
        with _interrupts_blocked():
            self.process = subprocess.Popen(
                [sys.executable, "-c", _BOOT, *map(str, sys.path)],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                env=os.environ | _ONE_THREAD,
            )
            threading.Thread(target=self._relay, args=(inbox,), daemon=True).start()
        self._requests = cast(IO[bytes], self.process.stdin)

    def _relay(self, inbox: queue.SimpleQueue) -> None:
        with cast(IO[bytes], self.process.stdout) as events, suppress(EOFError, pickle.UnpicklingError):
            while True:
                event: Event | None = pickle.load(events)
                inbox.put((self, None if event is None else [event]))
        inbox.put((self, _DIED))

    def give(self, task: Task, attempt: int, threads: int, overwrite: bool) -> None:
        self.task, self.attempt = task, attempt
        with suppress(OSError):  # a death is reported by the relay
            self._requests.write(pickle.dumps(pickle.dumps((task, threads, overwrite))))
            self._requests.flush()

    def reap(self) -> int:
        with suppress(subprocess.TimeoutExpired):
            self.process.wait(3)
        self.process.kill()
        with suppress(OSError):
            self._requests.close()
        return self.process.wait()


def run_in_processes(
    tasks: Sequence[Task], jobs: int, threads: int, overwrite: bool, emit: Emit, check: Callable[[], None]
) -> None:
    """A task whose worker dies goes to a new one, which resumes it."""
    waiting = deque((task, 1) for task in tasks)
    inbox: queue.SimpleQueue = queue.SimpleQueue()
    workers: list[_Worker] = []
    try:
        while waiting or any(worker.task for worker in workers):
            check()
            while len(workers) < min(jobs, len(waiting) + sum(w.task is not None for w in workers)):
                workers.append(_Worker(inbox))
            for worker in workers:
                if waiting and worker.task is None:
                    worker.give(*waiting.popleft(), threads, overwrite)
            try:
                worker, message = inbox.get(timeout=0.5)
            except queue.Empty:
                continue
            if message is None:
                worker.task = None
            elif message is _DIED:
                workers.remove(worker)
                waiting.extendleft(_after_death(worker, emit))
            else:
                emit(*message)
    finally:
        for worker in workers:
            worker.process.terminate()
        for worker in workers:
            worker.reap()


def _after_death(worker: _Worker, emit: Emit) -> list[tuple[Task, int]]:
    status, task = worker.reap(), worker.task
    if task is None:
        return []
    how = f"was killed by signal {-status}" if status < 0 else f"ended with status {status}"
    if worker.attempt < _ATTEMPTS:
        emit(f"{task.targets[0].label}: its worker {how}; another takes over.")
        return [(task, worker.attempt + 1)]
    reason = (
        f"its worker died {_ATTEMPTS} times, and last {how}. The usual cause is too little memory: "
        "run the command again with fewer --jobs."
    )
    for target in task.targets:
        emit(Outcome.failure(target.label, reason, target.path))
    return []


@contextmanager
def _interrupts_blocked() -> Iterator[None]:
    """Children inherit the block, so that Ctrl-C reaches only the command, which then stops them."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    earlier = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, earlier)
