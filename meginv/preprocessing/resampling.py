"""Resampling by any ratio, in phase, in time proportional to the length.

Rates such as 2034.5101 Hz are no simple fraction of 500 Hz. FFT resampling rounds the length, which
stretches time, so the band-limited signal is evaluated at the exact new sample times instead.
"""

from collections.abc import Callable

import numpy as np

REACH = 16  # of the sinc to each side, in new samples
_BLOCK = 64  # new samples per matrix product; small, because the matrix is banded
_CHUNK = 52 * _BLOCK  # new samples per read: many beside the overlap, but few enough to reuse their memory
_GRID = np.linspace(-REACH, REACH, 2**16 + 1)
_KERNEL = np.sinc(_GRID) * np.kaiser(len(_GRID), 8.0)


def resampled_length(n_times: int, step: float) -> int:
    """New samples lie `step` old ones apart, from the first old one to no later than the last."""
    return int((n_times - 1) / step + 1e-9) + 1


def resample(read: Callable[[int, int], np.ndarray], n_times: int, step: float, out: np.ndarray) -> None:
    """Fill `out` (n_channels, resampled_length) from `read(start, stop)`, a piece at a time; step >= 1.

    The cut-off is the new Nyquist frequency itself, so no band is left empty.
    """
    half = int(np.ceil(REACH * step))
    for first in range(0, out.shape[1], _CHUNK):
        last = min(first + _CHUNK, out.shape[1])
        if step == 1:
            out[:, first:last] = read(first, last)
            continue
        start, stop = int(first * step) - half, int((last - 1) * step) + half + 2
        padding = (max(-start, 0), max(stop - n_times, 0))
        old = read(max(start, 0), min(stop, n_times))
        if any(padding):
            old = np.pad(old, ((0, 0), padding), mode="reflect", reflect_type="odd")
        for block in range(first, last, _BLOCK):
            times = np.arange(block, min(block + _BLOCK, last)) * step - start
            low, high = max(int(times[0]) - half, 0), min(int(times[-1]) + half + 1, old.shape[1])
            lags = (np.arange(low, high)[:, None] - times) / step
            index = np.rint((lags + REACH) / (_GRID[1] - _GRID[0])).astype(np.intp)
            weights = _KERNEL.take(index, mode="clip")
            out[:, block : block + len(times)] = old[:, low:high] @ (weights / weights.sum(axis=0))
