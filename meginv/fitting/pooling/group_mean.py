"""The prior on a group's mean weights.

It splits `ConnectionPrior` in two. A share of the variance of each pair's log odds, and of each weight's log
size, is common to the group, and the rest is each person's own. So the group's mean of a weight is
chance(a) size(g), for two standard normal numbers: a for the pair, and g for the weight.
"""

import numpy as np
from scipy.special import expit, softmax

from meginv.fitting.full.connection_prior import (
    BUMP_WIDTH,
    LOG_SPREAD,
    ConnectionPrior,
    bumps_under,
)
from meginv.model.interface import Arrays

_GRID = np.linspace(-2.4, 2.4, 7)  # of a and of g
_LOG_SHARES = (-(_GRID**2) / 2).astype(np.float32)
_LOGISTIC_VARIANCE = np.pi**2 / 3
_FIRST_SHARED, _SHARED_LIMITS = 0.6, (0.05, 0.9)  # at either limit, the estimate could never move again
_MOST_RATIO = 2.0  # by which one update changes the odds of own to shared variance


class GroupMeanPrior(ConnectionPrior):
    """After each sweep, `distribution` is that of a new person's weights, and `own` their variance."""

    shared = _FIRST_SHARED
    distribution: Arrays
    own: np.ndarray

    def begin(self, weights: np.ndarray) -> None:
        """With no evidence yet. The scale stays that of these weights; learning it again only shrinks it."""
        self.negative = 0.0  # a group's mean weight is a chance times a size
        self.scale = np.maximum(weights.sum(2).mean(1), 1e-9) / self._inputs()
        self.take_as_gaussian()
        self._posterior(0 * weights, 0 * weights)

    def learn_shared(self, ratio: float) -> None:
        """`ratio` is the scatter of people about the group, over what `own` predicts."""
        odds = (1 - self.shared) / self.shared * np.clip(ratio, 1 / _MOST_RATIO, _MOST_RATIO)
        self.shared = float(np.clip(1 / (1 + odds), *_SHARED_LIMITS))

    def _posterior(self, evidence: np.ndarray, information: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Arrays have the axes (a, g, matrix, target, source)."""
        scale, own_spread = self.scale[:, None, None], LOG_SPREAD * np.sqrt(1 - self.shared)
        odds_sd = np.sqrt(_LOGISTIC_VARIANCE * self.shared / (1 - self.shared))
        # Stretched so that the mean chance stays about that of `log_odds`.
        stretch = np.sqrt(1 + np.pi * odds_sd**2 / 8)
        chances = expit(stretch * self.log_odds() + odds_sd * _GRID[:, None, None]).clip(1e-6)
        chances = chances.astype(np.float32)[:, None, None]
        log_sizes = (LOG_SPREAD * np.sqrt(self.shared) * _GRID).astype(np.float32)[:, None, None, None]

        h, precision = evidence * scale, information * scale**2
        means = chances * np.exp(log_sizes + np.float32(own_spread**2 / 2))
        expected_chance = np.tensordot(softmax(_LOG_SHARES), chances[:, 0, 0], 1)
        logs, means, widths = bumps_under(h.astype(np.float32), precision.astype(np.float32), means)
        logs += _LOG_SHARES[:, None, None, None]
        top = logs.max(1, keepdims=True)
        shares = np.exp(np.maximum(logs - top, -30))
        total = shares.sum(1, keepdims=True)
        by_pair = ((np.log(total) + top)[:, 0] * self.free).sum(1)
        of_pair = softmax(by_pair + by_pair.mT + _LOG_SHARES[:, None, None], axis=0)
        shares *= of_pair[:, None, None] / total

        def mean_of(values: np.ndarray) -> np.ndarray:
            return (shares * values).sum((0, 1), dtype=float)

        mean, square = mean_of(means), mean_of(means**2 + widths)
        excess = np.exp(own_spread**2) * (1 + BUMP_WIDTH**2) / chances - 1
        self.own = mean_of((means**2 + widths) * excess) * scale**2 * self.free
        chance = mean_of(chances)
        variance = own_spread**2 + mean_of(chances * log_sizes**2) / chance
        variance -= (mean_of(chances * log_sizes) / chance) ** 2
        self.distribution = {
            "chance": chance.mean(0).clip(0, 1) * self.free.any(0),
            "size": mean.clip(0.01 * chance) / chance * np.exp(-variance / 2) * scale,
            "log_spread": np.sqrt(variance),
        }
        # Against the grid's own expectation, or its coarseness would pass for evidence.
        self._learn_odds(expit(self.log_odds()) + chance.mean(0) - expected_chance)
        return mean * scale * self.free, (square - mean**2).clip(1e-8) * scale**2
