"""A few steps of L-BFGS on the loss plus the priors, with the posterior's covariance as its start."""

from dataclasses import dataclass, field

import numpy as np

from meginv.estimation.lbfgs import backtrack, lbfgs_direction
from meginv.fitting.full.likelihood.objective import SpectralObjective
from meginv.fitting.full.priors.joint import Posterior

_MEMORY = 40  # steps: two rounds' worth
_MOST_STEP = 0.5  # of any coordinate; nearly all are logarithms or shares


@dataclass
class Point:
    vector: np.ndarray
    loss: float  # without the priors, like the gradient
    gradient: np.ndarray


@dataclass
class Memory:
    """Earlier steps, and how each changed the gradient per sample. Priors change, so are left out."""

    steps: list[np.ndarray] = field(default_factory=list)
    changes: list[np.ndarray] = field(default_factory=list)


def descend(
    objective: SpectralObjective,
    n_samples: float,
    posterior: Posterior,
    point: Point,
    memory: Memory,
    n_steps: tuple[int, int],
    enough: float,
) -> tuple[Point, float, float]:
    """Returns where it ended, how far the loss with its priors fell, and what a further step promised.

    It takes between the two `n_steps`, and ends once steps gain less than `enough`.
    """

    def total(point: Point) -> float:
        deviation = point.vector - posterior.centre
        return point.loss + float(posterior.prior_times(deviation) @ deviation) / 2

    def with_priors(step: np.ndarray, change: np.ndarray) -> np.ndarray:
        return (n_samples * change + posterior.prior_times(step)).astype(np.float32)

    def fall_after(step: np.ndarray) -> tuple[float, Point]:
        after = Point(point.vector + step, *objective(point.vector + step))
        return total(point) - total(after), after

    changes, promised = list(map(with_priors, memory.steps, memory.changes)), 0.0
    falls: list[float] = []
    while len(falls) < n_steps[1] and (len(falls) < n_steps[0] or max(falls[-2:]) > enough):
        gradient = point.gradient + posterior.prior_times(point.vector - posterior.centre)
        step = lbfgs_direction(gradient, memory.steps, changes, posterior.solve, objective.mapper)
        promised = -float(gradient @ step) / 2
        # Clipping lets the rest go on while a few coordinates have far to go, unless it spoils the direction.
        clipped = step.clip(-_MOST_STEP, _MOST_STEP)
        step = (
            clipped
            if gradient @ clipped < -0.6 * promised
            else step / max(1, np.abs(step).max() / _MOST_STEP)
        )
        found = backtrack(fall_after, step, gradient)
        if found is None:
            if not memory.steps:
                break
            memory.steps, memory.changes, changes = [], [], []
            falls.append(0.0)
            n_steps = max(n_steps[0], len(falls) + 1), n_steps[1]  # it has yet to try without its memory
            continue
        step, fall, after = found
        memory.steps = [*memory.steps, step.astype(np.float32)][-_MEMORY:]
        memory.changes = [
            *memory.changes,
            ((after.gradient - point.gradient) / n_samples).astype(np.float32),
        ][-_MEMORY:]
        changes = [*changes, with_priors(memory.steps[-1], memory.changes[-1])][-_MEMORY:]
        point = after
        falls.append(fall)
    return point, sum(falls), promised
