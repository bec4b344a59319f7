"""One writer at a time for each file, across commands and machines.

A lease needs no locks from the file system, which many clusters' disks lack or keep to one machine.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import SoftFileLease

from meginv.errors import OutputError
from meginv.storage.atomic import remove_partial, short_hash, writing

WORK_FOLDER = ".meginv"
_PATIENCE_SECONDS = 30.0  # with a holder that shows no sign of life


def working_file(path: Path, suffix: str) -> Path:
    """Name a hidden file that belongs to the result at `path`."""
    return path.parent / WORK_FOLDER / f"{short_hash(path.name)}.{suffix}"


@contextmanager
def sole_writer(path: Path, while_waiting: Callable[[], None] = lambda: None) -> Iterator[Callable[[], None]]:
    """Hold the lease on `path`, after waiting for any other holder until it ends, dies or goes silent.

    Yields a check to call after long work and before writing, which fails if another has taken over.
    """
    lease = SoftFileLease(working_file(path, "lease"), lease_duration=_PATIENCE_SECONDS)

    def gives_up() -> bool:
        while_waiting()
        return False

    def require_held() -> None:
        if (owner := lease.owner) is None or owner.token != lease.token:
            raise OutputError(
                f"Another meginv command took over {path} while this one was suspended. Run this one again."
            )

    with writing(path):
        (path.parent / WORK_FOLDER).mkdir(parents=True, exist_ok=True)
        held = lease.acquire(cancel_check=gives_up)
    with held:
        remove_partial(path)
        yield require_held
