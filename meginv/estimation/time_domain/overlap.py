"""Steps that move a node's effect on itself out of a network's weights and into its own parameters.

Where the sensors see only part of a network, the weights can mimic any change to their own diagonal. The
data hardly tell the two apart, so the loss has a long flat valley that no block sees by itself. Left
there, a fit keeps an imprint of the lead field in its weights. This is the exact step along that valley.
"""

import numpy as np

from meginv.estimation.time_domain.curvature import Posterior
from meginv.estimation.time_domain.parametrisation import Block
from meginv.model.interface import Arrays


class Overlap:
    """For the block of weights called `name`, and those that add to its diagonal."""

    def __init__(self, name: str, blocks: dict[str, Block], posteriors: dict[str, Posterior]) -> None:
        n_groups, n = blocks[name].n_groups, blocks[name].start.shape[1]
        self._name, self._n_groups = name, n_groups
        self._widths = {k: part.start.shape[1] for k, part in blocks.items() if part.adds_to_diagonal == name}
        widths = self._widths.items()
        self._adding = np.hstack(
            [np.repeat(np.eye(n_groups * width), n // width, axis=0) for _, width in widths]
        )
        own = (
            np.concatenate([np.repeat(posteriors[k].spread[:n_groups], width) for k, width in widths]) ** -2.0
        )
        information = posteriors[name].diagonal_information(blocks[name].free)
        self._covariance = np.linalg.inv(self._adding.T @ information @ self._adding + np.diag(own))

    def add_to(self, steps: Arrays, gradient: Arrays, posterior: Posterior, free: np.ndarray | None) -> None:
        """`steps` holds each block's own solution for `gradient`; `posterior` is that of the weights."""
        name, n_groups, rows = self._name, self._n_groups, np.arange(len(self._adding))
        diagonal = rows, rows % steps[name].shape[1]
        mimicked = (gradient[name] - posterior.prior_times(steps[name]))[diagonal]
        own = np.concatenate([gradient[k][:n_groups].ravel() for k in self._widths])
        amounts = self._covariance @ (own - mimicked @ self._adding)
        ends = n_groups * np.cumsum(list(self._widths.values()))
        for k, amount in zip(self._widths, np.split(amounts, ends[:-1]), strict=True):
            steps[k][:n_groups] += amount.reshape(n_groups, -1)
        added = np.zeros_like(steps[name])
        added[diagonal] = self._adding @ amounts
        steps[name] += posterior.solve(posterior.prior_times(added), free) - added
