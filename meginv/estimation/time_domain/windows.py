"""Cutting continuous segments into training data, held-out data and windows."""

from dataclasses import dataclass

import numpy as np


@dataclass
class Windows:
    """Stretches of data that are filtered side by side."""

    y: np.ndarray  # (n_steps, n_windows, n_components)
    scored: np.ndarray  # (n_steps, n_windows): 1 where the error counts, 0 in warm-up and padding
    initial: np.ndarray | None = None  # (n_windows, n_states) before the first step, where they are not zero

    @property
    def n_scored(self) -> int:
        return int(np.count_nonzero(self.scored))


def hold_out(segments: np.ndarray, share: float, block: int) -> tuple[np.ndarray, np.ndarray]:
    """Split segments into training and held-out ones.

    Held-out blocks of about `block` samples are spread evenly over the recording. They do not depend
    on a seed, so that every fit of a scan is scored on the same samples.
    """
    pieces = np.array(
        [
            (start, stop, index)
            for index, (first, last) in enumerate(segments)
            for start, stop in _split_evenly(first, last, max(1, round((last - first) / block)))
        ]
    )
    n_held = max(1, round(share * len(pieces)))
    held = np.zeros(len(pieces), bool)
    held[((np.arange(n_held) + 0.5) * len(pieces) / n_held).astype(int)] = True
    return _rejoin(pieces[~held]), _rejoin(pieces[held])


def _split_evenly(first: int, last: int, n_parts: int) -> np.ndarray:
    edges = np.linspace(first, last, n_parts + 1).round().astype(int)
    return np.c_[edges[:-1], edges[1:]]


def _rejoin(pieces: np.ndarray) -> np.ndarray:
    """Merge the pieces that follow each other within one segment."""
    joined: list[list[int]] = []
    previous = None
    for start, stop, segment in pieces:
        if previous == (start, segment):
            joined[-1][1] = stop
        else:
            joined.append([start, stop])
        previous = stop, segment
    return np.array(joined, int).reshape(-1, 2)


def tile(segments: np.ndarray, length: int, warmup: int) -> np.ndarray:
    """[start, stop) rows of windows that score each sample after a segment's warm-up exactly once."""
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
    """Starts of windows, uniform over all that fit within one segment."""
    choices = np.maximum(segments[:, 1] - segments[:, 0] - length + 1, 0)
    ends = np.cumsum(choices)
    drawn = rng.integers(ends[-1], size=count)
    segment = np.searchsorted(ends, drawn, side="right")
    return segments[segment, 0] + drawn - (ends - choices)[segment]
