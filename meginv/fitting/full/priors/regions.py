"""The Gaussian prior on the coordinates whose information is known exactly.

Each local parameter is a value common to all regions, plus a sum of fields that are alike between regions
in the ways of `Anatomy.likeness`. The variance of each field is learned, as is that of the parts' shares.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

# For log angle, log rate and log drive.
_COMMON_SD = np.array([0.7, 0.7, 3.0])
_FIRST_SD = np.array([0.1, 0.15, 0.25])
_MOST_SD = np.array([0.4, 0.5, 0.8])
_FIRST_PARTS_SD, _MOST_PARTS_SD = 0.1, 0.5  # a lead field that needs the most is simply wrong
_FIRST_COUNTS = 0.3  # a first variance weighs as much as this many well-determined values
_MOST_CHANGE = 2.0  # of a variance in one update


@dataclass
class RegionPrior:
    """The vector begins with three rows of regions. `sd` is that of the rest, and NaN for parts' shares."""

    likeness: np.ndarray
    sd: np.ndarray
    variances: np.ndarray
    parts_variance: float = _FIRST_PARTS_SD**2

    @classmethod
    def vague(cls, likeness: np.ndarray, sd: np.ndarray) -> "RegionPrior":
        return cls(likeness, sd, np.outer(_FIRST_SD**2, np.full(len(likeness), 1 / len(likeness))))

    @property
    def parts_at_limit(self) -> bool:
        return self.parts_variance >= _MOST_PARTS_SD**2

    def precision(self) -> np.ndarray:
        rows = np.tensordot(self.variances, self.likeness, 1) + _COMMON_SD[:, None, None] ** 2
        rest = np.where(np.isnan(self.sd), self.parts_variance, self.sd**2)
        return scipy.linalg.block_diag(*np.linalg.inv(rows), np.diag(1 / rest))

    def covariance(self, information: np.ndarray) -> np.ndarray:
        """The posterior's."""
        total = information + self.precision()
        scale = np.outer(*2 * [np.diag(total) ** -0.5])
        # The information was summed in single precision, and may have slightly negative eigenvalues.
        factor = scipy.linalg.cho_factor(total * scale + 1e-5 * np.eye(len(total)), check_finite=False)[0]
        upper = np.triu(scipy.linalg.lapack.dpotri(factor)[0])
        return (upper + np.triu(upper, 1).T) * scale

    def restrain(self, misfit: float) -> None:
        """Narrow the rhythms' prior, which is to count the evidence on them `misfit` times less."""
        rhythms = self.variances[:2]
        rhythms *= np.minimum(1, _MOST_SD[:2] ** 2 / misfit / rhythms.sum(1))[:, None]

    def learn(self, deviation: np.ndarray, gradient: np.ndarray, information: np.ndarray) -> None:
        """MacKay's update, on the quadratic model of the loss."""
        precision, covariance, n = self.precision(), self.covariance(information), self.likeness.shape[1]
        mean = deviation - covariance @ (gradient + precision @ deviation)
        for row, variances in enumerate(self.variances):
            own = slice(row * n, (row + 1) * n)
            block = precision[own, own]
            pull, first = block @ mean[own], _FIRST_SD[row] ** 2 / len(variances)
            determined = variances * np.tensordot(
                self.likeness, block - block @ covariance[own, own] @ block, 2
            )
            wanted = (variances**2 * (self.likeness @ pull @ pull) + _FIRST_COUNTS * first) / (
                determined + _FIRST_COUNTS
            )
            variances[:] = wanted.clip(variances / _MOST_CHANGE, variances * _MOST_CHANGE)
            variances *= min(1, _MOST_SD[row] ** 2 / variances.sum())
        parts = 3 * n + np.flatnonzero(np.isnan(self.sd))
        determined = np.sum(1 - np.diag(covariance)[parts] / self.parts_variance)
        self.parts_variance = min(
            (mean[parts] @ mean[parts] + _FIRST_PARTS_SD**2) / (determined + 1), _MOST_PARTS_SD**2
        )
