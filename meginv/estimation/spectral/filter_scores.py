"""What each epoch says of the filter's nonlinear terms, and the posterior of the harmonics.

The terms are the 2n values of `harmonic`, and then the square and the cube in the series of the activation.
None of them correlates with any linear function of Gaussian data, however well or badly the spectra fit.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from meginv.estimation.spectral.filter import Filter
from meginv.estimation.spectral.problem import adjoint_of
from meginv.estimation.threads import Mapper
from meginv.model.loops import doubled

# Those of the harmonics' prior, all equally likely. A harmonic is far weaker than its wave.
_VARIANCES = np.geomspace(0.01, 0.5, 24)[:, None] ** 2


class Scores(NamedTuple):
    """The slopes of the log likelihood by the nonlinear terms, at zero, and their Fisher information."""

    by_epoch: np.ndarray  # (n_epochs, n_terms): how fast the loss falls with each term
    information: np.ndarray

    def of(self, terms: slice) -> "Scores":
        """Keep only these terms."""
        return Scores(self.by_epoch[:, terms], self.information[terms, terms])

    def _products(self, covariance: np.ndarray) -> np.ndarray:
        """Give the product of each two epochs' scores, weighted by a prior's covariance."""
        return self.by_epoch @ covariance @ self.by_epoch.T

    def evidence(self, covariance: np.ndarray) -> float:
        """Give how well what other epochs say predicts each one, in standard deviations of chance."""
        apart = np.triu(self._products(covariance), 2)  # neighbours overlap
        return float(apart.sum() / (np.linalg.norm(apart) + 1e-300))

    def dispersion(self, covariance: np.ndarray) -> float:
        """Give how many times more the epochs scatter than those of a Gaussian series would."""
        scatter = np.trace(products := self._products(covariance)) - products.sum() / len(products)
        return max(1.0, float(scatter / (np.vdot(covariance, self.information) + 1e-300)))


def scores_of(filters: Sequence[Filter], size: float, mapper: Mapper = map) -> Scores:
    """Score the terms on the epochs of all these filters. The series is in powers of a state over `size`."""
    by_epoch, information = zip(*mapper(lambda one: _of_one(one, size), filters), strict=True)
    return Scores(np.vstack(by_epoch), np.sum(information, 0))


def _of_one(filter: Filter, size: float) -> Scores:
    """Score the terms on one filter's epochs."""
    states, seen = filter.linear_states, filter.seen @ filter.transfer
    harmonics = filter.to_spectra(np.concatenate(doubled(states)[:2], -1) * np.tile(filter.trust, 2))
    effects, power = [], states
    for _ in range(2):
        mean, slope = filter.line_through(power := power * states / np.float32(size))
        bend = filter.to_spectra((power - mean - slope * states) * filter.inside)
        effects.append(filter.effect(0.0, bend)[0])

    def against(data: np.ndarray) -> np.ndarray:
        of_harmonic = np.einsum("fei,fei->ei", harmonics, np.tile(data.conj() @ seen, 2))
        return np.c_[of_harmonic, *(np.vecdot(effect, data).sum(0) for effect in effects)].real.astype(float)

    information = np.empty((states.shape[2] + 2,) * 2)
    information[:-2, :-2] = sum(
        ((adjoint_of(own) @ own) * np.tile(adjoint_of(patterns) @ patterns, (2, 2))).real
        for own, patterns in zip(harmonics, seen, strict=True)
    )
    information[-2:] = [against(effect).sum(0) for effect in effects]
    information[:, -2:] = information[-2:].T
    return Scores(2 / filter.n_fft * against(filter.data), 2 / filter.n_fft * information)


class HarmonicPosterior:
    """The posterior of the harmonics, under a prior with the correlation `shape` and an unknown size."""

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
        squares = np.add(*np.split((self._means @ self._axes.T) ** 2, 2, 1))
        doubts = np.add(*np.split(self._left @ self._axes.T**2, 2, 1))
        mean = self._chances @ (squares + doubts)
        return mean, self._chances @ (doubts * (2 * squares + doubts) + (squares + doubts - mean) ** 2)
