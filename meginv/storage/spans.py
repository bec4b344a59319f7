"""Spans of samples, as rows of [start, stop)."""

from collections.abc import Iterable
from typing import TypeVar

import numpy as np

Edge = TypeVar("Edge", int, float)


def without(segments: np.ndarray, spans: Iterable[tuple[int, int]], shortest: int = 1) -> np.ndarray:
    """Give what is left of the segments outside the spans. An empty span splits its segment."""
    kept = []
    bounds = np.array(sorted(spans), np.int64).reshape(-1, 2)
    reach = np.maximum.accumulate(bounds[:, 1])
    for start, stop in segments:
        near = bounds[np.searchsorted(reach, start, "right") : np.searchsorted(bounds[:, 0], stop)]
        for first, last in near[near[:, 1] > start]:
            kept.append((start, first))
            start = max(start, last)
        kept.append((start, stop))
    return np.array([row for row in kept if row[1] - row[0] >= shortest], np.int64).reshape(-1, 2)


def runs_of(flags: np.ndarray, shortest: float = 1) -> np.ndarray:
    """Give the [start, stop) of each run of true values."""
    runs = np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)
    return runs[runs[:, 1] - runs[:, 0] >= shortest]


def joined(spans: Iterable[tuple[Edge, Edge]]) -> list[tuple[Edge, Edge]]:
    """Sort the spans, and make one of those that touch. They may be bands of frequency too."""
    result: list[tuple[Edge, Edge]] = []
    for start, stop in sorted(spans):
        if result and start <= result[-1][1]:
            result[-1] = result[-1][0], max(stop, result[-1][1])
        else:
            result.append((start, stop))
    return result
