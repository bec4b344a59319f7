"""Results that are slow to compute, kept on disk under a hash of all that decides them.

The cache only ever saves time: whatever goes wrong with it, the result is computed. Unlike those of joblib
and diskcache, it holds no pickles, so whoever can write to its folder cannot run code through it.
"""

import hashlib
import io
import json
import os
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock

from meginv import __version__
from meginv.errors import OutputError
from meginv.storage.atomic import replacing
from meginv.storage.checks import Arrays

VARIABLE = "MEGINV_CACHE"  # names another folder, or is empty for no cache
_MOST_BYTES = 500e6
_MOST_WAIT = 300  # seconds, for another process that is computing the same
_ENDING = ".meginv-cache"
_CHECKSUM_BYTES = 32


def disk_cached(kind: str, inputs: Sequence[np.ndarray | str], compute: Callable[[], Any]) -> Any:
    """Give what `compute` gives: arrays and numbers, in lists and dicts. Calls of a `kind` must not nest."""
    from platformdirs import user_cache_dir  # a fit, which only keeps checkpoints, has no need of it

    digest, folder = hashlib.sha256(), os.environ.get(VARIABLE)
    for array in map(np.ascontiguousarray, [*inputs, __version__]):
        digest.update(f"{array.dtype}{array.shape}".encode() + array.tobytes())
    if folder == "":
        return compute()
    path = Path(folder or user_cache_dir("meginv")) / f"{kind}-{digest.hexdigest()}{_ENDING}"
    if (result := _read(path)) is not None:
        return result
    with ExitStack() as held:
        with suppress(OSError):
            path.parent.mkdir(0o700, parents=True, exist_ok=True)
            # There are few lock files, since removing one is never safe.
            lock = FileLock(path.with_name(f"{kind}-{digest.hexdigest()[:2]}.lock"), timeout=_MOST_WAIT)
            held.enter_context(lock)
        if (result := _read(path)) is None:
            _write(result := compute(), path)
    return result


def read_arrays(path: Path) -> Arrays | None:
    """Give what `write_arrays` wrote under this name, or None if it is absent or damaged."""
    with suppress(OSError):
        content, checksum = (stored := path.read_bytes())[:-_CHECKSUM_BYTES], stored[-_CHECKSUM_BYTES:]
        if checksum == _checksum(path, content):
            with np.load(io.BytesIO(content)) as archive:
                return dict(archive)
    return None


def write_arrays(path: Path, arrays: dict[str, Any]) -> None:
    """Keep arrays for this user alone, since the shape of a head identifies its owner."""
    np.savez(buffer := io.BytesIO(), **arrays)
    with replacing(path) as temporary:
        temporary.touch(0o600)
        temporary.write_bytes(buffer.getvalue() + _checksum(path, buffer.getvalue()))


def _checksum(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + content).digest()


def _read(path: Path) -> Any:
    if (arrays := read_arrays(path)) is None:
        return None
    with suppress(OSError):
        os.utime(path)  # marks it as in use
    return json.loads(
        arrays["outline"].tobytes(), object_hook=lambda item: arrays.get(item.get("$array", ""), item)
    )


def _write(result: Any, path: Path) -> None:
    arrays: Arrays = {}

    def outlined(array: np.ndarray | np.generic) -> Any:
        if isinstance(array, np.generic):
            return array.item()
        arrays[name := f"array{len(arrays)}"] = array
        return {"$array": name}

    outline = json.dumps(result, default=outlined).encode()
    with suppress(OSError, OutputError):
        write_arrays(path, arrays | {"outline": np.frombuffer(outline, np.uint8)})
        _prune(path.parent)


def _prune(folder: Path) -> None:
    """Remove what was used longest ago."""
    total = 0
    for path in sorted(folder.glob(f"*{_ENDING}"), key=os.path.getmtime, reverse=True):
        total += path.stat().st_size
        if total > _MOST_BYTES:
            path.unlink(missing_ok=True)
