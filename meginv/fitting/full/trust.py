"""How far the full model's weights and rhythms can be believed. All in the fit's own units."""

from dataclasses import dataclass

import numpy as np

from meginv.fitting.cautions import AMPLE_SECONDS, LARGE_MISFIT
from meginv.fitting.full.coordinates import rhythms
from meginv.fitting.full.priors.connections import ConnectionPrior
from meginv.fitting.visibility import share_from_data
from meginv.model.rhythm import LEAST_DAMPING

# The posterior takes the coupling between regions as known, although each input shifts a region's apparent
# rhythm. These allowances were set on simulated brains; docs/trust.md gives the coverage on others.
_SHIFT_OF_ANGLE, _SHIFT_OF_RATE = 0.08, 0.07  # times the summed standard deviations of a region's inputs
_SHARE_OF_WEIGHT = 0.3  # counts toward that deviation, however sure the weight is
_FLANKS = 0.05  # times the rate; the background takes some of each peak's flanks, which narrows and moves it
# With little data the background fits chance and takes far more of them, which mostly raises the frequency.
_SHORT_FLANKS = np.array([0.35, 0.25])  # for the angle and for the rate, times the rate
_SHORT_UNTIL = np.array([AMPLE_SECONDS, 100.0])  # seconds of one scan, since each has its own background
_SPARSE_WIDTH = 0.8  # a sparse posterior has long tails, so 90 % of it lies within fewer deviations
_WELL_DETERMINED = 0.35  # most error, in spreads of all weights
_SETTLED_SHARE = 0.5  # of a weight's prior variance, that the data must have removed


@dataclass
class Trust:
    weights: np.ndarray  # standard deviations of `Coordinates.weights`
    well_determined: np.ndarray
    angle: np.ndarray
    rate: np.ndarray
    share_from_data: float | None


def trust_in(
    weights: np.ndarray,
    regions: np.ndarray,
    variances: np.ndarray,
    prior: ConnectionPrior,
    projector: np.ndarray,
    seconds: float,
) -> Trust:
    """`variances` are the posterior's, of the coordinates `regions`, and `seconds` those of one scan."""
    n, free = len(projector), prior.free
    weights, (mean, before) = weights.reshape(free.shape), prior.without_data()
    after = prior.posterior_variances * free
    counts = free.sum((1, 2), keepdims=True).clip(1)
    first, second = (
        (part * free).sum((1, 2), keepdims=True) / counts for part in (weights, weights**2 + after)
    )
    spread = second - first**2
    well_determined = free & (after < _WELL_DETERMINED**2 * spread) & (after < _SETTLED_SHARE * before)

    well_determined &= prior.misfit <= LARGE_MISFIT

    return Trust(
        _SPARSE_WIDTH * np.sqrt(after).reshape(2 * n, n),
        well_determined.reshape(2 * n, n),
        *rhythm_deviations(regions, variances * prior.misfit, weights, after, seconds),
        share_from_data((weights - mean)[0] * free[0], np.array([before[0], after[0]]), projector)
        if free[0].any()
        else None,
    )


def rhythm_deviations(
    regions: np.ndarray,
    variances: np.ndarray,
    weights: np.ndarray,
    weight_variances: np.ndarray,
    seconds: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Of the angles and rates, from the variances of the coordinates `regions` and of the weights."""
    angle, rate = rhythms(regions)
    inputs = np.sqrt(weight_variances + (_SHARE_OF_WEIGHT * weights) ** 2).sum(2).mean()
    log_angle, log_excess = variances.reshape(3, -1)[:2]
    # A rhythm that is held at the least damping may be sharper still.
    floor = LEAST_DAMPING * angle
    of_rate = (rate - floor) ** 2 * log_excess + floor**2 * (log_angle + (floor / rate) ** 4 / 4)
    shortness = (1 - (seconds / _SHORT_UNTIL) ** 2).clip(0)
    flanks = np.outer(np.hypot(_FLANKS, shortness * _SHORT_FLANKS), rate)
    return (
        np.sqrt(angle**2 * log_angle + (_SHIFT_OF_ANGLE * inputs) ** 2 + flanks[0] ** 2),
        np.sqrt(of_rate + (_SHIFT_OF_RATE * inputs) ** 2 + flanks[1] ** 2),
    )
