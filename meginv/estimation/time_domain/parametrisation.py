"""The system that both recipes estimate, and the coordinates in which the fast one optimises it."""

from dataclasses import dataclass, field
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
    origin: np.ndarray | float = 0.0  # the state from which the fast recipe starts each window


class Parametrisation(Protocol):
    """Blocks of coordinates for a model and its noise."""

    model: Model
    blocks: dict[str, Block]
    coarse: list[Arrays]  # a few directions that move many coordinates alike; see `coarse_search`

    def system(self, values: Arrays) -> System:
        """Give the system for one value of each block."""

    def pull_back(self, values: Arrays, recording: int, gradient: Arrays) -> Arrays:
        """Turn the gradient that `SharedFilter` gives for one recording into that of each block."""


@dataclass
class History:
    """Losses per sample: on the training batch at each iteration, and on held-out data now and then."""

    loss: list[float] = field(default_factory=list)
    heldout_iteration: list[int] = field(default_factory=list)
    heldout_loss: list[float] = field(default_factory=list)

    def add_check(self, loss: float) -> None:
        """Note the held-out loss at this iteration."""
        self.heldout_iteration.append(len(self.loss))
        self.heldout_loss.append(loss)


@dataclass
class Estimate:
    """The fitted system, and how the fit went."""

    system: System
    states: np.ndarray  # a sample of the filtered states, one per row
    history: History
    converged: bool
    stop_reason: str
