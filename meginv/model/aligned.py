"""Memory for the inner loops: aligned to cache lines, which NumPy does not promise, and used again."""

import math
import threading

import numpy as np

_LINE = 64  # bytes in a cache line
_buffers = threading.local()


def aligned_zeros(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    size = math.prod(shape) * dtype.itemsize
    raw = np.zeros(size + _LINE, np.uint8)
    return raw[-raw.ctypes.data % _LINE :][:size].view(dtype).reshape(shape)


def reused(name: str, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Valid until this thread next asks for the same name. Fresh memory is slow to touch."""
    size, kept = math.prod(shape) * dtype.itemsize, vars(_buffers)
    if name not in kept or len(kept[name]) < size:
        kept[name] = aligned_zeros((size,), np.dtype(np.uint8))
    return kept[name][:size].view(dtype).reshape(shape)


def keep_freed_memory() -> None:
    """Until it has freed a large block, glibc returns memory to the system, only to fault it in again."""
    np.empty(31 * 2**20, np.uint8)
