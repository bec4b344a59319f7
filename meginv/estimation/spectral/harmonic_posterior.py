"""What the data say of the harmonics, under a normal prior whose size is not known either."""

import numpy as np
from scipy.special import softmax

from meginv.estimation.spectral.filter_scores import Scores

_VARIANCES = (
    np.geomspace(0.01, 0.5, 24)[:, None] ** 2
)  # equally likely; a harmonic is far weaker than its wave


class HarmonicPosterior:
    """`shape` is the prior's correlation."""

    def __init__(self, scores: Scores, shape: np.ndarray) -> None:
        root = np.linalg.cholesky(shape)
        gains, axes = np.linalg.eigh(root.T @ scores.information @ root)
        self._axes = root @ axes
        pulls, self._left = scores.by_epoch.sum(0) @ self._axes, _VARIANCES / (1 + _VARIANCES * gains.clip(0))
        self._means = pulls * self._left
        self._chances = softmax(np.sum(pulls * self._means + np.log(self._left / _VARIANCES), 1) / 2)
        self.prior = shape * np.exp(self._chances @ np.log(_VARIANCES))

    def power(self) -> tuple[np.ndarray, np.ndarray]:
        """Give the mean and the variance of each region's a^2 + b^2."""
        squares, doubts = (
            np.add(*np.split(part, 2, 1))
            for part in ((self._means @ self._axes.T) ** 2, self._left @ self._axes.T**2)
        )
        mean = self._chances @ (squares + doubts)
        return mean, self._chances @ (doubts * (2 * squares + doubts) + (squares + doubts - mean) ** 2)
