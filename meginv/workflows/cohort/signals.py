"""Ctrl-C and SIGTERM as an exception, so that locks and temporary files are cleared on the way out."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from meginv.workflows.cohort.task import Stopped


@contextmanager
def stopping_on_signals() -> Iterator[Callable[[], None]]:
    """Raise Stopped on a signal. Yields a check that raises it again, in case a library swallowed it."""
    received: list[int] = []

    def check() -> None:
        if received:
            raise Stopped(received[0])

    def handle(number: int, frame: object) -> None:
        received.append(number)
        check()

    in_main_thread = threading.current_thread() is threading.main_thread()
    numbers = (signal.SIGINT, signal.SIGTERM) if in_main_thread else ()
    earlier = {number: signal.signal(number, handle) for number in numbers}
    try:
        yield check
    finally:
        for number, handler in earlier.items():
            signal.signal(number, handler)
