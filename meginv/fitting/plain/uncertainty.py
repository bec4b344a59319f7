"""How far each connection can be believed."""

from dataclasses import dataclass

import numpy as np

from meginv.estimation.time_domain.descent import Descent
from meginv.estimation.time_domain.parametrisation import Layout, Parametrisation
from meginv.model.loops import angle_and_rate, mean_slope

# The curvature misses the bias that comes from approximating the filter. These allowances for it were set on
# simulated networks; docs/trust.md gives the coverage on others. Each is twice as large for Wr as for Wp.
_BIAS_OF_WEIGHT = 0.2  # share of the weight itself
_BIAS_EVERYWHERE, _BIAS_IF_HIDDEN = 0.04, 1.5  # shares of the spread of all weights
_SPARSE_WIDTH = 0.77  # a sparse posterior has long tails, so 90 % of it lies within fewer deviations
_WELL_DETERMINED, _HEARD = 0.5, 2.0  # most error with and without the prior, in spreads of all weights
_DRAWS = 64  # gives each standard deviation to a tenth


@dataclass
class Trust:
    """Stacked as W is."""

    sd: np.ndarray
    well_determined: np.ndarray
    share_from_data: float | None  # of the variance of the visible part of Wp


def connection_uncertainty(
    descent: Descent, coupling: np.ndarray, held: np.ndarray, projector: np.ndarray
) -> Trust:
    """In the units of the coupling block. `held` marks the weights that were not estimated."""
    visible, share = np.outer(*2 * [np.diag(projector).clip(0, 1)]), None
    prior, posterior, n = descent.priors["coupling"], descent.posteriors["coupling"], len(visible)
    gaussian = posterior.variances()
    variances = gaussian.copy() if prior.variances is None else prior.variances.copy()
    information = 1 / gaussian - posterior.spread[:, None] ** -2.0
    diagonals = np.arange(2 * n), np.arange(2 * n) % n
    own = descent.posteriors["local"].variances()[:2] + descent.posteriors["pooled"].variances()[:2]
    variances[diagonals] = gaussian[diagonals] + own.ravel()
    between = ~held
    between[diagonals] = False

    sd, well_determined = np.sqrt(variances), np.zeros_like(held)
    for factor, half in enumerate((slice(n), slice(n, None)), start=1):
        free, weights = between[half], coupling[half]
        if not free.any():
            continue
        # A mask leaves fewer weights to share what the sensors see.
        hidden = (1 - visible / free.mean()).clip(0)
        shares = _BIAS_EVERYWHERE**2 + (_BIAS_IF_HIDDEN * hidden**4) ** 2
        bias = factor**2 * ((_BIAS_OF_WEIGHT * weights) ** 2 + shares * weights[free].var())
        sd[half] = np.sqrt(variances[half] + bias) * (1 if prior.variances is None else _SPARSE_WIDTH)
        total = weights[free].var() + variances[half][free].mean()
        heard = information[half] * total * _HEARD**2 > 1
        well_determined[half] = free & heard & (sd[half] ** 2 < _WELL_DETERMINED**2 * total)
        if share is None:
            departure = projector @ ((weights - weights[free].mean()) * free) @ projector
            share = float(min(np.sum(departure**2) / (total * visible[free].sum() + 1e-300), 1))
    return Trust(sd * ~held, well_determined, share)


def rhythm_uncertainty(parametrisation: Parametrisation, descent: Descent, states: np.ndarray) -> np.ndarray:
    """Rows for the angle and the rate of each region's loop, from draws of its local parameters."""
    values = Layout({name: block.start for name, block in parametrisation.blocks.items()}).split(
        descent.vector
    )
    sd = {name: np.sqrt(descent.posteriors[name].variances()) for name in ("local", "pooled")}
    rng, draws = np.random.default_rng(0), []
    for _ in range(_DRAWS):
        drawn = {name: values[name] + sd[name] * rng.standard_normal(sd[name].shape) for name in sd}
        params = parametrisation.system(values | drawn).params
        draws.append(angle_and_rate(params, mean_slope(params, states)))
    return np.hypot(np.std(draws, axis=0), _BIAS_OF_WEIGHT * np.abs(np.mean(draws, axis=0)))
