"""The numbers that the fast path optimises, and how they map to a filter."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from meginv.model.interface import Arrays, Model


@dataclass
class Block:
    """A matrix of coordinates whose curvature is about a product of a row and a column factor."""

    start: np.ndarray
    spread: np.ndarray  # prior standard deviation around `centre`, one per row
    centre: np.ndarray | float = 0.0
    n_groups: int = 0  # if not 0, the spread of this many equal groups of rows is learned
    learns_centre: bool = False  # one value for each group
    spread_limits: tuple[np.ndarray | float, np.ndarray | float] = (0.0, np.inf)  # of what can be learned
    max_step: float = np.inf  # while the fit is far from its optimum
    symmetric: bool = False
    free: np.ndarray | None = None  # False where an entry stays at its start
    pair_kinds: np.ndarray | None = None  # marks each group as a network's weights; see `MixturePrior`
    reach: np.ndarray | None = None  # T: each group strays from its centre as T @ (plain deviation) @ T
    adds_to_diagonal: str | None = None  # a block of weights; row k of this one adds to its group k


@dataclass
class System:
    """All that a filter needs. H and R are lists, with one entry per recording."""

    params: Arrays
    Q: np.ndarray
    H: list[np.ndarray]
    R: list[np.ndarray]


class Parametrisation(Protocol):
    model: Model
    blocks: dict[str, Block]
    coarse: list[Arrays]  # a few directions that move many coordinates alike; see `coarse_search`

    def system(self, values: Arrays) -> System:
        """The system for one value of each block."""

    def pull_back(self, values: Arrays, recording: int, gradient: Arrays) -> Arrays:
        """From the gradient that `SharedFilter` gives for one recording to that of each block."""


class Layout:
    """Lays the blocks end to end in one vector."""

    def __init__(self, starts: Arrays) -> None:
        self._shapes = {name: start.shape for name, start in starts.items()}
        ends = np.cumsum([start.size for start in starts.values()])
        self.slices = {
            name: slice(end - starts[name].size, end) for name, end in zip(starts, ends, strict=True)
        }
        self.size = int(ends[-1])

    def split(self, vectors: np.ndarray) -> Arrays:
        """Views of each block in a vector, or in each row of a matrix."""
        leading = vectors.shape[:-1]
        return {
            name: vectors[..., self.slices[name]].reshape(*leading, *shape)
            for name, shape in self._shapes.items()
        }

    def join(self, parts: Arrays) -> np.ndarray:
        """One vector. Parts are broadcast to their block's shape, and missing ones are zero."""
        vector = np.zeros(self.size)
        views = self.split(vector)
        for name, part in parts.items():
            views[name][...] = part
        return vector
