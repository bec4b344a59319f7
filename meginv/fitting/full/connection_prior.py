"""The prior on connections where the whole likelihood fits them, and what it makes of the data.

Two regions are connected or not, with log odds that are linear in their anatomy. If they are, their four
weights (Wp and Wr, both ways) are log-normal in size, and mostly positive, since long-range projections
excite. The odds, the typical size and the share of negative weights are learned.

A fit reports each weight's posterior mean, not its most probable value. Expectation propagation finds the
Gaussian prior, different for every weight, whose minimum is that mean.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import expit, logit

from meginv.estimation.spectral.kronecker import KroneckerSystem
from meginv.model.anatomy import Anatomy

LOG_SPREAD = 0.9  # of existing weights; tract strengths span about two orders of magnitude
NODES = np.linspace(-2, 2.5, 7)  # the log-normal is a mixture of bumps at these standard deviations
BUMP_WIDTH = 0.35  # as a share of the bump's size
SHARES = (np.exp(-(NODES**2) / 2) / np.exp(-(NODES**2) / 2).sum()).astype(np.float32)
_FIRST_DENSITY, _DENSITY_WEIGHT = 0.3, 20.0  # the data seldom tell a few strong weights from many weak ones
_FIRST_INPUT = 0.7  # a region's summed weights, as a share of its loop's rate of decay
_MOST_INPUT = 2.0  # the same as a share of its angle; beyond this a region has no rhythm of its own
_SWEEPS, _DAMPING = 6, 0.5  # all weights are updated at once, and would overshoot undamped
_LEAST_VARIANCE, _MOST_VARIANCE = 0.02, 50.0  # of a weight's Gaussian, over the mean posterior variance
# Where the data say little, each update of the scale is far too timid, so it is multiplied, up to a limit on
# its logarithm. The scales of Wp and Wr are drawn together, since the same tracts reach both populations.
_HASTE, _MOST_CHANGE, _TIE = 4.0, 0.05, 0.1
_FIRST_NEGATIVE = 0.02  # share of the weights


def first_chances(anatomy: Anatomy, free: np.ndarray) -> np.ndarray:
    """Of each connection, shape (2n, n), scaled so that a row sums to 1 on average."""
    odds = logit(_FIRST_DENSITY) + np.tensordot(anatomy.first_coefficients, anatomy.pair_features, 1)
    chances = np.tile(expit(odds) * ~np.eye(len(odds), dtype=bool), (2, 1)) * free
    return chances / max(chances.sum(1).mean(), 1e-9)


def bumps_under(
    h: np.ndarray, precision: np.ndarray, sizes: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each bump's log evidence, mean and variance under the likelihood exp(h w - precision w^2 / 2)."""
    widths = (BUMP_WIDTH * sizes) ** 2
    narrowing = 1 + precision * widths
    logs = (h * h * widths + 2 * h * sizes - precision * sizes**2) / (2 * narrowing) - np.log(narrowing) / 2
    return logs, (sizes + h * widths) / narrowing, widths / narrowing


@dataclass
class ConnectionPrior:
    """Arrays of weights have shape (2, n, n). `centre` and `variances` are those of the Gaussian."""

    free: np.ndarray
    features: np.ndarray
    first_coefficients: np.ndarray
    coefficients: np.ndarray
    centre: np.ndarray
    variances: np.ndarray
    posterior_variances: np.ndarray
    scale: np.ndarray  # the median of the existing weights of Wp and of Wr; zero until they are first learned
    negative: float = _FIRST_NEGATIVE

    @classmethod
    def holding(cls, start: np.ndarray, free: np.ndarray, anatomy: Anatomy) -> Self:
        """Keeps the weights at `start`, until `learn` is first called."""
        n = start.shape[1]
        features = np.concatenate([np.ones((1, n, n)), anatomy.pair_features])
        first, tiny = np.r_[logit(_FIRST_DENSITY), anatomy.first_coefficients], np.full((2, n, n), 1e-14)
        return cls(
            free.reshape(2, n, n), features, first, first, start.reshape(2, n, n), tiny, tiny, np.zeros(2)
        )

    def log_odds(self) -> np.ndarray:
        return np.tensordot(self.coefficients, self.features, 1)

    def sizes(self) -> np.ndarray:
        """Of each bump, in units of `scale`. Broadcasts to (2, n_bumps, n, n)."""
        return np.exp(LOG_SPREAD * NODES).astype(np.float32)[:, None, None]

    def chances(self) -> np.ndarray:
        return expit(self.log_odds()) * self.free

    def _moment(self, power: int) -> np.ndarray:
        return self.chances() * (SHARES[:, None, None] * self.sizes() ** power).sum(-3)

    def without_data(self) -> tuple[np.ndarray, np.ndarray]:
        """Each weight's mean and variance."""
        scale = self.scale[:, None, None]
        mean = self._moment(1) * scale * (1 - 2 * self.negative)
        return mean, self._moment(2) * (1 + BUMP_WIDTH**2) * scale**2 - mean**2

    def learn_scale(self, weights: np.ndarray, angle: float, rate: float) -> None:
        """Far from the optimum, only match the prior's mean to the weights', and take it as Gaussian."""
        inputs = weights.reshape(self.free.shape).sum(2).mean(1)
        wanted = self._first_inputs(inputs.clip(min(_FIRST_INPUT * rate, angle)))
        self.scale = wanted.clip(max=_MOST_INPUT * angle) / self._inputs()
        self.take_as_gaussian()

    def _first_inputs(self, fitted: np.ndarray) -> np.ndarray:
        return fitted

    def take_as_gaussian(self) -> None:
        self.centre, variances = self.without_data()
        self.variances = self.posterior_variances = variances + _LEAST_VARIANCE * self._typical(variances)

    def learn(self, weights: np.ndarray, gradient: np.ndarray, system: KroneckerSystem, angle: float) -> None:
        """Update the prior and its Gaussian, on the quadratic model of the loss around `weights`."""
        if not self.free.any():
            return
        weights, gradient = weights.reshape(self.free.shape), gradient.reshape(self.free.shape)
        mean = weights.copy()
        for sweep in range(_SWEEPS):
            if sweep % 3 == 0:
                information = system.information_of_each(self.posterior_variances, self.free)
                system.use(self.variances * self.free)
            pull = gradient + system.times(mean - weights) + (mean - self.centre) / self.variances
            mean -= system.solve(pull)
            # What the data and all the other weights say of each, without its own prior.
            evidence = information * mean + (mean - self.centre) / self.variances
            self._move_gaussian(evidence, information, *self._posterior(evidence, information))
            self.scale = np.minimum(self.scale, _MOST_INPUT * angle / self._inputs())
            system.rescale(self.variances * self.free)

    def _inputs(self) -> np.ndarray:
        return self._moment(1).sum(2).mean(1) + 1e-6

    def _typical(self, values: np.ndarray) -> np.ndarray:
        return ((values * self.free).sum((1, 2)) / self.free.sum((1, 2)).clip(1) + 1e-30)[:, None, None]

    def _posterior(self, evidence: np.ndarray, information: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Moments under the likelihood exp(evidence w - information w^2 / 2). Learns from them."""
        scale = self.scale[:, None, None]
        h = (evidence * scale * self.free).astype(np.float32)[:, None]
        precision = (information * scale**2).astype(np.float32)[:, None]
        logs, means, widths = bumps_under(h, precision, np.concatenate([self.sizes(), -self.sizes()], -3))
        shares = np.outer([1 - self.negative, self.negative], SHARES).astype(np.float32).ravel()
        top = logs.max(1, keepdims=True)
        bumps = np.exp(np.maximum(logs - top, -30)) * shares[:, None, None]
        total = bumps.sum(1, keepdims=True)
        odds = ((np.log(total) + top)[:, 0] * self.free).sum(0)
        connected = expit((odds + odds.T + self.log_odds()).clip(-20, 20))
        bumps *= (connected * self.free).astype(np.float32)[:, None] / total
        mean = (bumps * means).sum(1, dtype=float)
        variances = ((bumps * (means**2 + widths)).sum(1) - mean**2).clip(1e-8) * scale**2

        by_sign = (bumps.sum((2, 3)) + shares).reshape(2, 2, -1)
        counts, self.negative = by_sign.sum(1), float(by_sign[:, 1].sum() / by_sign.sum())
        self._move_scale(LOG_SPREAD * (counts @ NODES / counts.sum(1) - SHARES @ NODES))
        self._learn_odds(connected)
        return mean * scale, variances

    def _move_scale(self, change: np.ndarray) -> None:
        logs = np.log(self.scale) + (_HASTE * change).clip(-_MOST_CHANGE, _MOST_CHANGE)
        self.scale = np.exp(logs + _TIE * (self._scale_tied_to(logs) - logs))

    def _scale_tied_to(self, logs: np.ndarray) -> np.ndarray:
        return logs.mean()

    def _learn_odds(self, connected: np.ndarray) -> None:
        """One Newton step of a logistic regression."""
        pairs = self.free.any(0)
        features, weights = self.features[:, pairs], np.r_[_DENSITY_WEIGHT, np.ones(len(self.features) - 1)]
        chances = expit(self.coefficients @ features)
        slope = features @ (connected[pairs] - chances) - weights * (
            self.coefficients - self.first_coefficients
        )
        curvature = features * chances * (1 - chances) @ features.T + np.diag(weights)
        self.coefficients = self.coefficients + np.linalg.solve(curvature, slope)

    def _move_gaussian(
        self, evidence: np.ndarray, information: np.ndarray, mean: np.ndarray, variances: np.ndarray
    ) -> None:
        self.posterior_variances = variances
        typical = self._typical(variances)
        precision = 1 / np.maximum(variances, _LEAST_VARIANCE * typical) - information
        precision = np.maximum(precision, np.maximum(0.1 * information, 1 / (_MOST_VARIANCE * typical)))
        shift = mean * (precision + information) - evidence
        precision = _DAMPING * precision + (1 - _DAMPING) / self.variances
        self.centre = (
            (_DAMPING * shift + (1 - _DAMPING) * self.centre / self.variances) / precision * self.free
        )
        self.variances = 1 / precision
