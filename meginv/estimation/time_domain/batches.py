"""Which windows the fast path filters together."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from meginv.estimation.time_domain.objective import Chunk
from meginv.estimation.time_domain.windows import gather, tile

WARMUP = 25  # samples in which the filter forgets that a window starts from zero
_LENGTHS = 16, 250  # scored samples in a window
# Whole vector registers of windows, and no more of them than the processor's cache holds.
_LANES, _WINDOWS_PER_CHUNK = 16, 144
_WINDOWS_PER_BATCH = 256  # enough rows to keep matrix products efficient


@dataclass
class Measurements:
    """One recording: samples as rows, and the [start, stop) rows to learn from and to test on."""

    y: np.ndarray
    training: np.ndarray
    held_out: np.ndarray


@dataclass
class Batch:
    bounds: list[np.ndarray]  # of the windows, for each recording
    warmup: int

    def chunks(self, data: Sequence[Measurements], n_chunks: int, rng: np.random.Generator) -> list[Chunk]:
        """The same windows in a new grouping, which gives a fresh sample of the gradient's noise."""
        per_recording = max(2, -(-n_chunks // len(data)))
        return [
            (k, gather(data[k].y, part, self.warmup))
            for k, bounds in enumerate(self.bounds)
            for part in _split(rng.permutation(bounds), per_recording)
        ]


def _split(bounds: np.ndarray, n_parts: int) -> list[np.ndarray]:
    """About `n_parts` or more, in sizes that fill the processor's vector registers."""
    if len(bounds) < _LANES * n_parts:
        return np.array_split(bounds, min(n_parts, len(bounds)))
    size = min(round(len(bounds) / n_parts / _LANES) * _LANES, _WINDOWS_PER_CHUNK)
    return np.split(bounds, size * np.arange(1, max(2, round(len(bounds) / size))))


def count_samples(segments: Sequence[np.ndarray]) -> int:
    return sum(int(np.diff(bounds).sum()) for bounds in segments)


def warmup_for(segments: Sequence[np.ndarray]) -> int:
    """Short segments get a shorter warm-up, so that most of their samples still count."""
    return min(WARMUP, *(int(np.diff(bounds).max()) // 4 for bounds in segments))


def draw_batch(segments: Sequence[np.ndarray], size: int, rng: np.random.Generator) -> Batch:
    """Windows that cover about `size` samples, or all of them if there are no more."""
    share, warmup = min(size / count_samples(segments), 1), warmup_for(segments)
    if share < 1:
        warmup = min(warmup, 16)
    length = int(
        np.clip(
            share * count_samples(segments) / _WINDOWS_PER_BATCH, max(_LENGTHS[0], 2 * warmup), _LENGTHS[1]
        )
    )
    tiles = [tile(bounds, length, warmup) for bounds in segments]
    return Batch([rng.permutation(rows)[: max(2, round(share * len(rows)))] for rows in tiles], warmup)


def held_out_chunks(data: Sequence[Measurements]) -> list[Chunk]:
    warmup = warmup_for([part.held_out for part in data])
    return [(k, gather(part.y, tile(part.held_out, 100, warmup), warmup)) for k, part in enumerate(data)]
