"""How far the full model's weights can be believed. All are between regions, times their slopes."""

from dataclasses import dataclass

import numpy as np

from meginv.fitting.full.stages import Stages
from meginv.fitting.visibility import share_from_data
from meginv.model.terms.network import Network

_SPARSE_WIDTH = 0.8  # a sparse posterior has long tails, so 90 % of it lies within fewer deviations
_WELL_DETERMINED = 0.35  # most error, in spreads of all weights
_SETTLED_SHARE = 0.5  # of a weight's prior variance, that the data must have removed


@dataclass
class WeightUncertainty:
    sd: np.ndarray
    well_determined: np.ndarray
    without_data: np.ndarray
    share_from_data: float | None


def weight_uncertainty(stages: Stages, projector: np.ndarray) -> WeightUncertainty:
    """Lags say who leads and not what two regions share, so they determine no single weight well."""
    network, free = stages.model.first(Network), stages.supplied.free
    weights, none = stages.model.values[network], np.zeros_like(free)
    if (prior := stages.connections) is not None:
        (mean, before), after = prior.without_data(), prior.posterior_variances * free
        counts = free.sum((1, 2), keepdims=True).clip(1)
        first, second = (
            (part * free).sum((1, 2), keepdims=True) / counts for part in (weights, weights**2 + after)
        )
        sure = free & (after < _WELL_DETERMINED**2 * (second - first**2)) & (after < _SETTLED_SHARE * before)
        sd, mean = _SPARSE_WIDTH * np.sqrt(after), np.where(free, mean, weights)
    elif (lagged := stages.lagged) is not None:
        mean, before, after = network.centre, lagged.prior_variances, lagged.variances
        sd, sure = np.sqrt(after), none
    else:
        return WeightUncertainty(0.0 * none, none, weights, None)
    share = share_from_data((weights - mean)[0] * free[0], np.array([before[0], after[0]]), projector)
    return WeightUncertainty(sd, sure, mean, share if free[0].any() else None)
