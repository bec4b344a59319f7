"""Cutting continuous segments into training data, held-out data and windows."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

_WARMUP = 25  # samples in which the fast recipe's filter forgets where a window starts
_WINDOW_LENGTHS = 16, 250  # the fewest and most scored samples
# Whole vector registers of windows, and no more of them than the processor's cache holds.
_LANES, _WINDOWS_PER_CHUNK = 16, 144
_WINDOWS_PER_BATCH = 256  # enough rows to keep matrix products efficient
_N_CHUNKS = 4  # at least; their scatter gives the curvature


@dataclass
class Measurements:
    """One recording: samples as rows, and the [start, stop) rows to learn from and to test on."""

    y: np.ndarray
    training: np.ndarray
    held_out: np.ndarray


@dataclass
class Windows:
    """Stretches of data that are filtered side by side."""

    y: np.ndarray  # (n_steps, n_windows, n_components)
    scored: np.ndarray  # (n_steps, n_windows): 1 where the error counts, 0 in warm-up and padding

    @property
    def n_scored(self) -> int:
        """Count the samples whose errors count."""
        return int(np.count_nonzero(self.scored))


Chunk = tuple[int, Windows]  # windows, and the recording that they come from


def count_samples(segments: Sequence[np.ndarray]) -> int:
    """Count the samples in several arrays of [start, stop) rows."""
    return sum(int(np.diff(bounds).sum()) for bounds in segments)


def held_out_share(n_samples: float) -> float:
    """Give the share of a scan to hold out: some 8,000 samples, within a twentieth and a tenth."""
    return float(np.clip(8000 / n_samples, 0.05, 0.1))


def evenly_spread(n_pieces: int, share: float) -> np.ndarray:
    """Give the numbers of this share of the pieces, and of one at least, at even steps."""
    count = max(1, round(share * n_pieces))
    return ((np.arange(count) + 0.5) * n_pieces / count).astype(int)


def hold_out(segments: np.ndarray, share: float, block: int) -> tuple[np.ndarray, np.ndarray]:
    """Split segments into training and held-out ones.

    Held-out blocks of about `block` samples are spread evenly over the recording. They do not depend
    on a seed, so that every fit of a scan is scored on the same samples.
    """
    counted = []
    for number, (first, last) in enumerate(segments):
        edges = np.linspace(first, last, max(1, round((last - first) / block)) + 1).round().astype(int)
        counted += [(start, stop, number) for start, stop in pairwise(edges)]
    pieces = np.array(counted)
    held = evenly_spread(len(pieces), share)
    return _rejoin(np.delete(pieces, held, axis=0)), _rejoin(pieces[held])


def _rejoin(pieces: np.ndarray) -> np.ndarray:
    """Merge the pieces that follow each other within one segment."""
    breaks = np.flatnonzero((pieces[1:, 0] != pieces[:-1, 1]) | (pieces[1:, 2] != pieces[:-1, 2])) + 1
    runs = [(run[0, 0], run[-1, 1]) for run in np.split(pieces, breaks) if len(run)]
    return np.array(runs, int).reshape(-1, 2)


def tile(segments: np.ndarray, length: int, warmup: int) -> np.ndarray:
    """Give [start, stop) rows of windows that score each sample after a segment's warm-up exactly once."""
    firsts, spans = segments[:, 0], np.maximum(segments[:, 1] - segments[:, 0] - warmup, 0)
    counts = -(-spans // length)
    owner = np.repeat(np.arange(len(segments)), counts)
    place = np.arange(len(owner)) - (np.cumsum(counts) - counts)[owner]
    edges = np.c_[place, place + 1] * spans[owner, None] // counts[owner, None]
    return firsts[owner, None] + edges + [0, warmup]


def gather(y: np.ndarray, bounds: np.ndarray, warmup: int) -> Windows:
    """Copy the windows out of `y`. Shorter ones are padded with zeros that are not scored."""
    lengths = bounds[:, 1] - bounds[:, 0]
    steps = np.arange(lengths.max())[:, None]
    inside = steps < lengths
    samples = y[np.where(inside, bounds[:, 0] + steps, 0)]
    samples[~inside] = 0
    return Windows(samples, (inside & (steps >= warmup)).astype(y.dtype))


def draw_starts(segments: np.ndarray, length: int, count: int, rng: np.random.Generator) -> np.ndarray:
    """Draw the first rows of windows, uniformly among all that fit within one segment."""
    choices = np.maximum(segments[:, 1] - segments[:, 0] - length + 1, 0)
    ends = np.cumsum(choices)
    drawn = rng.integers(ends[-1], size=count)
    segment = np.searchsorted(ends, drawn, side="right")
    return segments[segment, 0] + drawn - (ends - choices)[segment]


def warmup_for(segments: Sequence[np.ndarray]) -> int:
    """Give the samples of warm-up. Short segments get fewer, so that most of their samples still count."""
    return min(_WARMUP, *(int(np.diff(bounds).max()) // 4 for bounds in segments))


def draw_chunks(
    data: Sequence[Measurements], size: int, rng: np.random.Generator, grouping: np.random.Generator | None
) -> list[Chunk]:
    """Draw windows that cover about `size` training samples, or all of them if there are no more.

    `grouping` deals them into several chunks. Without it, each recording has one.
    """
    segments = [part.training for part in data]
    share, warmup = min(size / count_samples(segments), 1), warmup_for(segments)
    if share < 1:
        warmup = min(warmup, 16)
    shortest, longest = max(_WINDOW_LENGTHS[0], 2 * warmup), _WINDOW_LENGTHS[1]
    length = int(np.clip(share * count_samples(segments) / _WINDOWS_PER_BATCH, shortest, longest))
    chunks, n_parts = [], max(2, -(-_N_CHUNKS // len(data)))
    for k, part in enumerate(data):
        bounds = tile(part.training, length, warmup)
        bounds = rng.permutation(bounds)[: max(2, round(share * len(bounds)))]
        groups = _split(grouping.permutation(bounds), n_parts) if grouping else [bounds]
        chunks += [(k, gather(part.y, group, warmup)) for group in groups]
    return chunks


def _split(bounds: np.ndarray, n_parts: int) -> list[np.ndarray]:
    """Split windows into about `n_parts` or more, in sizes that fill the processor's vector registers."""
    if len(bounds) < _LANES * n_parts:
        return np.array_split(bounds, min(n_parts, len(bounds)))
    size = min(round(len(bounds) / n_parts / _LANES) * _LANES, _WINDOWS_PER_CHUNK)
    return np.split(bounds, size * np.arange(1, max(2, round(len(bounds) / size))))


def held_out_chunks(data: Sequence[Measurements]) -> list[Chunk]:
    """Give one chunk for all the held-out data of each recording."""
    warmup = warmup_for([part.held_out for part in data])
    return [(k, gather(part.y, tile(part.held_out, 100, warmup), warmup)) for k, part in enumerate(data)]
