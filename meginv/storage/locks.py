"""One writer at a time for each file, across commands and machines."""

import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from meginv.errors import OutputError
from meginv.storage.atomic import cannot_write, remove_partial, short_tag

WORK_FOLDER = ".meginv"
_BEAT_SECONDS = 2.0
_PATIENCE_SECONDS = 30.0


def working_file(path: Path, suffix: str) -> Path:
    """A hidden file that belongs to the result at `path`."""
    return path.parent / WORK_FOLDER / f"{short_tag(path)}.{suffix}"


@contextmanager
def sole_writer(path: Path, while_waiting: Callable[[], None] = lambda: None) -> Iterator[None]:
    """Hold the lock on `path`, which the system frees if this process is killed.

    Waits for another holder for as long as that one shows signs of life.
    """
    lock, pulse = FileLock(working_file(path, "lock")), working_file(path, "pulse")
    try:
        pulse.parent.mkdir(parents=True, exist_ok=True)
        _acquire(lock, pulse, path, while_waiting)
    except OSError as error:
        raise cannot_write(path, error) from error
    except NotImplementedError as error:
        raise OutputError(
            f"The file system of {path.parent} has no file locks. Choose an output folder on another."
        ) from error
    released = threading.Event()
    heart = threading.Thread(target=_beat, args=(pulse, released), daemon=True)
    try:
        heart.start()
        remove_partial(path)
        yield
    finally:
        released.set()
        heart.join()
        with suppress(OSError):
            pulse.unlink()
        lock.release()


def _acquire(lock: FileLock, pulse: Path, path: Path, while_waiting: Callable[[], None]) -> None:
    seen, since = b"", time.monotonic()
    while True:
        with suppress(Timeout):
            lock.acquire(timeout=0.5)
            return
        while_waiting()
        with suppress(OSError):
            if (beat := pulse.read_bytes()) != seen:
                seen, since = beat, time.monotonic()
        if time.monotonic() - since > _PATIENCE_SECONDS:
            raise OutputError(
                f"Another meginv command is writing {path} but seems to be suspended. "
                "Resume or end it, then run this command again."
            )


def _beat(pulse: Path, released: threading.Event) -> None:
    while not released.wait(_BEAT_SECONDS):
        with suppress(OSError):
            pulse.write_bytes(uuid.uuid4().bytes)
