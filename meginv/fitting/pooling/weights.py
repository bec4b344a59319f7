"""A group's mean weights, from the quadratic models of its scans' losses.

Each scan's weights are the group's plus a departure, which is integrated out. What remains is a quadratic
loss in the group's weights, on which their prior is learned just as a single fit's is.
"""

import numpy as np

from meginv.estimation.spectral.kronecker import DiagonalisedSystem
from meginv.fitting.pooling.group_mean import GroupMeanPrior
from meginv.fitting.pooling.members import Members, mean_over
from meginv.model.anatomy import Anatomy
from meginv.model.interface import Arrays

_PASSES = 6  # each reads every person's contribution from disk again
_STEP = 0.7  # of Newton's, since the summed curvature is known only roughly
_LEAST_OWN = 0.02  # of a departure's variance, over the mean


def group_weights(members: Members, anatomy: Anatomy, angle: float) -> tuple[np.ndarray, GroupMeanPrior]:
    """`angle` is the typical rhythm's, which limits a region's input."""
    mean, free = mean_over(members, lambda scan: scan["weights"]), next(members())[1]["free"]
    prior = GroupMeanPrior.holding(mean, free, anatomy)
    prior.begin(mean)
    if not free.any():
        return mean, prior
    left, right = _common_basis(members, prior.own.mean())
    for _ in range(_PASSES):
        own = (prior.own + _LEAST_OWN * prior.own.mean()) * free
        gradient, values = np.zeros(free.shape), np.zeros((len(left), len(right)))
        scatter = n_determined = 0.0
        for share, scan in members():
            system = DiagonalisedSystem(scan["left"], scan["right"], scan["values"])
            system.use(own)
            pull = system.solve(scan["gradient"] + system.times(mean - scan["weights"])) / (own + ~free)
            gradient += share * pull
            scatter += share * np.sum(pull**2 * own)
            n_determined += share * system.n_determined()
            # The diagonal of its curvature in the common basis.
            told = _told(scan, own.mean())
            values += share * (left.T @ scan["left"]) ** 2 @ told @ (scan["right"].T @ right) ** 2
        system = DiagonalisedSystem(left, right, values)
        prior.learn(mean, gradient, system, angle)
        system.use(prior.variances * free)
        mean = mean - _STEP * system.solve(gradient + (mean - prior.centre) / prior.variances)
        prior.learn_shared((scatter + 1) / (max(n_determined - system.n_determined(), 0) + 1))
    return mean, prior


def _told(scan: Arrays, own: float) -> np.ndarray:
    """The information on the group's weights, in the scan's own basis."""
    return scan["values"] / (1 + np.float32(own) * scan["values"])


def _common_basis(members: Members, own: float) -> tuple[np.ndarray, np.ndarray]:
    rows = columns = np.float64(0)
    for share, scan in members():
        told = share * _told(scan, own)
        rows = rows + scan["left"] * told.sum(1) @ scan["left"].T
        columns = columns + scan["right"] * told.sum(0) @ scan["right"].T
    left, right = (np.linalg.eigh(part)[1].astype(np.float32) for part in (rows, columns))
    return left, right
