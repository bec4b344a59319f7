"""Running the chunks of one computation on as many cores as this process may use."""

import math
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import copy_context
from pathlib import Path, PurePosixPath
from typing import Any, TypeVar

CGROUP, MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")

Mapper = Callable[[Callable[[Any], Any], Sequence[Any]], Iterable[Any]]
T = TypeVar("T")


def memory_quota() -> float:
    """Give the bytes of memory that this process's control groups allow, or infinity."""
    limits = [math.inf]
    for folder in _groups("memory"):
        for name in "memory.max", "memory.limit_in_bytes":
            with suppress(OSError, ValueError):  # "max" stands for no limit
                limits.append(int((folder / name).read_text()))
    return min(limits)


def core_quota() -> float:
    """Give the cores' worth of time that this process's control groups allow, or infinity."""
    limits = [math.inf]
    for folder in _groups("cpu"):
        for names in ("cpu.max",), ("cpu.cfs_quota_us", "cpu.cfs_period_us"):
            with suppress(OSError, ValueError):
                quota, period = (int(word) for name in names for word in (folder / name).read_text().split())
                limits.append(quota / period if quota > 0 else math.inf)
    return min(limits)


def _groups(controller: str) -> Iterator[Path]:
    """Give the folders of the process's own group and each above it, in both versions of the system."""
    yield from (CGROUP, CGROUP / controller)
    with suppress(OSError, ValueError):
        for line in MEMBERSHIP.read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                own = PurePosixPath(name.lstrip("/"))
                yield from (CGROUP / (controllers and controller) / group for group in (own, *own.parents))


@contextmanager
def thread_mapper(threads: int) -> Iterator[Mapper]:
    """Give a `map` that runs on threads, in order. NumPy releases the interpreter while it computes.

    Whoever asks for the results does what no other thread has begun, so the work may use the mapper itself.
    """
    if threads <= 1:
        yield map
        return
    pool = ThreadPoolExecutor(threads - 1)

    def mapper(work: Callable[[Any], Any], items: Sequence[Any]) -> Iterator[Any]:
        futures = {k: pool.submit(copy_context().run, work, item) for k, item in enumerate(items)}

        def results() -> Iterator[Any]:
            done: dict[int, Any] = {}
            for wanted in range(len(items)):
                for k in range(wanted, len(items)):
                    if futures[wanted].done():
                        break
                    if k not in done and futures[k].cancel():
                        done[k] = work(items[k])
                future = futures.pop(wanted)
                yield done.pop(wanted) if wanted in done else future.result()

        return results()

    try:
        yield mapper
    finally:
        pool.shutdown(cancel_futures=True)


def meanwhile(mapper: Mapper, work: Callable[[], T]) -> Callable[[], T]:
    """Start `work` on a spare thread, if there is one. Call what this returns, once, for the result."""
    results = iter(mapper(lambda _: work(), [None]))
    return lambda: next(results)


def usable_cores() -> int:
    """Count the cores that taskset, a batch system's allocation and a container's quota leave."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return math.ceil(min(cores, core_quota()))
