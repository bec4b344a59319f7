"""Running the chunks of one computation on several cores."""

import math
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeVar

from meginv.estimation.quotas import core_quota

Mapper = Callable[[Callable[[Any], Any], Sequence[Any]], Iterable[Any]]
T = TypeVar("T")


@contextmanager
def thread_mapper(threads: int) -> Iterator[Mapper]:
    """Like `map`, and in the same order. NumPy releases the interpreter while it computes."""
    if threads <= 1:
        yield map
        return
    pool = ThreadPoolExecutor(threads)
    try:
        yield pool.map
    finally:
        pool.shutdown(cancel_futures=True)


def meanwhile(mapper: Mapper, work: Callable[[], T]) -> Callable[[], T]:
    """Start `work` on a spare thread, if there is one. Call what this returns, once, for the result.

    The work must not use the mapper itself.
    """
    results = iter(mapper(lambda _: work(), [None]))
    return lambda: next(results)


def usable_cores() -> int:
    """Honours taskset, a batch system's allocation and a container's quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return math.ceil(min(cores, core_quota()))
