"""One writer at a time for each file, across commands and machines."""

import errno
import os
import socket
import sys
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import BaseFileLock, FileLock, Timeout

from meginv.errors import OutputError
from meginv.storage.atomic import cannot_write, remove_partial, short_tag

WORK_FOLDER = ".meginv"
_BEAT_SECONDS = 2.0
_PATIENCE_SECONDS = 30.0
_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)


class _Marker:
    """A lock for file systems that have none. The system does not free it, so a dead holder's is broken."""

    def __init__(self, path: Path) -> None:
        self._path, self._holder = path, f"{socket.gethostname()} {os.getpid()} {uuid.uuid4()}"

    def acquire(self, timeout: float) -> None:
        try:
            with self._path.open("x") as file:
                file.write(self._holder)
        except FileExistsError:
            if self._holder_has_ended():
                self.break_open()
            else:
                time.sleep(timeout)
            raise Timeout(str(self._path)) from None

    def _holder_has_ended(self) -> bool:
        with suppress(OSError, ValueError):
            host, process, _ = self._path.read_text().split()
            try:
                os.kill(int(process), 0)
            except ProcessLookupError:
                return host == socket.gethostname()
        return False

    def break_open(self) -> None:
        self._path.unlink(missing_ok=True)

    def release(self) -> None:
        with suppress(OSError):
            if self._path.read_text() == self._holder:
                self._path.unlink()


def _has_locks(folder: Path) -> bool:
    """Asked here, because filelock would quietly fall back on a marker that nothing ever breaks."""
    if sys.platform == "win32":
        return True
    import fcntl

    with (folder / "probe.lock").open("a+") as file:
        try:
            fcntl.flock(file.fileno(), fcntl.LOCK_SH | fcntl.LOCK_NB)
        except OSError as error:
            return error.errno not in _NO_LOCKS
    return True


def working_file(path: Path, suffix: str) -> Path:
    """A hidden file that belongs to the result at `path`."""
    return path.parent / WORK_FOLDER / f"{short_tag(path)}.{suffix}"


@contextmanager
def sole_writer(path: Path, while_waiting: Callable[[], None] = lambda: None) -> Iterator[None]:
    """Hold the lock on `path`, which the system frees if this process is killed.

    Waits for another holder for as long as that one shows signs of life.
    """
    pulse = working_file(path, "pulse")
    try:
        pulse.parent.mkdir(parents=True, exist_ok=True)
        lock = (
            FileLock(working_file(path, "lock"))
            if _has_locks(pulse.parent)
            else _Marker(working_file(path, "held"))
        )
        _acquire(lock, pulse, path, while_waiting)
    except OSError as error:
        raise cannot_write(path, error) from error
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


def _acquire(
    lock: BaseFileLock | _Marker, pulse: Path, path: Path, while_waiting: Callable[[], None]
) -> None:
    seen, since = b"", time.monotonic()
    while True:
        with suppress(Timeout):
            lock.acquire(timeout=0.5)
            return
        while_waiting()
        with suppress(OSError):
            if (beat := pulse.read_bytes()) != seen:
                seen, since = beat, time.monotonic()
        if time.monotonic() - since > _PATIENCE_SECONDS and isinstance(lock, _Marker):
            lock.break_open()
            since = time.monotonic()
        elif time.monotonic() - since > _PATIENCE_SECONDS:
            raise OutputError(
                f"Another meginv command is writing {path} but seems to be suspended. "
                "Resume or end it, then run this command again."
            )


def _beat(pulse: Path, released: threading.Event) -> None:
    while not released.wait(_BEAT_SECONDS):
        with suppress(OSError):
            pulse.write_bytes(uuid.uuid4().bytes)
