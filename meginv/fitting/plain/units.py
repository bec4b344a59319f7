"""A scan's samples and units as the plain model takes them, and the one choice of signs and scales."""

from dataclasses import dataclass, replace

import numpy as np

from meginv.errors import InputError
from meginv.estimation.autoregression import lagged, lagged_moments, least_squares
from meginv.estimation.threads import Mapper
from meginv.estimation.time_domain.parametrisation import System
from meginv.estimation.time_domain.windows import Measurements, count_samples, held_out_share, hold_out
from meginv.spectra.epochs import MIN_SEGMENT, Epochs, require_full_rank, require_samples
from meginv.spectra.observed import Observed, filled_like_the_data
from meginv.storage.scan import Scan

BASELINE_ORDER = 5  # the longest autoregression that one-step scores are set against
_ROWS_AT_ONCE = 4096


def clean(observed: Observed) -> tuple[Measurements, np.ndarray]:
    """Give the epochs, with empty bands filled, in the scan's units; and each bin's share of power before."""
    both, colouring = (observed.training, observed.held_out), np.linalg.inv(observed.whitener)
    filled = [filled_like_the_data(observed, epochs) for epochs in both]
    # Neighbouring epochs overlap, and no sample may count twice.
    starts = np.sort(np.concatenate([epochs.bounds[:, 0] for epochs in both] + [[np.iinfo(int).max]]))
    lengths = [
        np.minimum(epochs.bounds[:, 1], starts[np.searchsorted(starts, epochs.bounds[:, 0], "right")])
        - epochs.bounds[:, 0]
        for epochs in both
    ]
    stops = np.cumsum(np.concatenate(lengths))
    bounds, y = np.c_[np.r_[0, stops[:-1]], stops], np.empty((stops[-1], len(colouring)))
    for (first, last), epoch in zip(bounds, (epoch for epochs in filled for epoch in epochs.y), strict=True):
        y[first:last] = epoch[: last - first] @ colouring.T

    emptied, gain = observed.usable.emptied(both[0].frequencies), np.ones(len(both[0].frequencies))
    if emptied.any():
        gain[emptied] = (_power(both[0], colouring) / _power(filled[0], colouring))[emptied]
    return Measurements(y, *np.split(bounds, [len(both[0])])), gain


def _power(epochs: Epochs, colouring: np.ndarray) -> np.ndarray:
    """Give the power in each bin, summed over the scan's own components, up to a factor."""
    spectrum = epochs.mixed(colouring / np.abs(colouring).max()).transform()
    return (np.abs(spectrum) ** 2).sum((1, 2), dtype=float)


@dataclass
class Standardised:
    """A scan in units in which its innovations are white, and its states are of about unit size.

    y = `colouring` @ data.y for each sample, and p = `state_unit` times the p that `H` measures.
    """

    data: Measurements
    H: np.ndarray
    R: np.ndarray
    colouring: np.ndarray
    state_unit: float
    moments: np.ndarray  # of the training data, up to a lag of BASELINE_ORDER


def standardise(scan: Scan, data: Measurements, mapper: Mapper = map) -> Standardised:
    """Standardise `data`, which are the scan's samples or a cleaned copy of them."""
    training, m, n_samples = data.training, len(scan.H), count_samples([data.training])
    sizes = np.maximum(data.y.max(0), -data.y.min(0)).astype(float)
    sizes[sizes == 0] = 1
    # Whitened twice: first by the data themselves, so that lagged moments are safe in single precision.
    covariance = sum((scaled := rows / sizes).T @ scaled for rows in lagged(data.y, training, 0))
    covariance = np.asarray(covariance) / n_samples
    require_full_rank(covariance)
    first = np.linalg.cholesky(covariance)
    y = _transform(data.y, np.linalg.inv(first) / sizes, np.empty(data.y.shape, np.float32))
    moments = lagged_moments(y, training, BASELINE_ORDER, mapper)
    # With few samples a regression leaves residuals that are far too small.
    residual = least_squares(moments, m, 2 if n_samples > 20 * m else 1)[1]
    second = np.linalg.cholesky(residual + max(1e-5, (m / n_samples) ** 2) * np.eye(m))
    whitener = np.linalg.inv(second)
    _transform(y, whitener.astype(np.float32), y)
    each_lag = np.kron(np.eye(BASELINE_ORDER + 1), whitener)
    moments = each_lag @ moments @ each_lag.T

    whitener = whitener @ np.linalg.inv(first) / sizes
    H = whitener @ scan.H
    if not H.any():
        raise InputError("`H` is zero, so no region reaches the data. Check the lead field.")
    state_unit = float(np.sqrt(np.trace(moments[:m, :m]) / np.vdot(H, H)))
    colouring = sizes[:, None] * first @ second
    R = whitener @ scan.R @ whitener.T
    return Standardised(replace(data, y=y), H * state_unit, R, colouring, state_unit, moments)


def _transform(y: np.ndarray, matrix: np.ndarray, out: np.ndarray) -> np.ndarray:
    """Multiply each sample by a matrix, in parts, so that a long scan is never held in double precision."""
    for first in range(0, len(y), _ROWS_AT_ONCE):
        out[first : first + _ROWS_AT_ONCE] = y[first : first + _ROWS_AT_ONCE] @ matrix.T
    return out


def as_recorded(scan: Scan) -> Measurements:
    """Give the scan's own samples, without cleaning, split into training and held-out data."""
    segments = scan.segments[np.diff(scan.segments).ravel() >= MIN_SEGMENT]
    require_samples(n_samples := count_samples([segments]), len(scan.H))
    block = int(np.clip(n_samples / 40, 50, 500))
    return Measurements(scan.y, *hold_out(segments, held_out_share(n_samples), block))


def scale_states(system: System, factors: np.ndarray | float) -> System:
    """Give the same model for states multiplied by `factors`. The excitatory ones must share one factor."""
    params = system.params
    a = np.broadcast_to(factors, params["s"].shape)
    scaled = params | {"W": params["W"] * a[:, None], "J": params["J"] * a, "s": params["s"] / a}
    return System(scaled, system.Q * np.outer(a, a), [H / a[0] for H in system.H], system.R)


def state_signs(system: System) -> np.ndarray:
    """Give the factor by which `settle_signs` multiplies each state."""
    params, n = system.params, system.params["W"].shape[1]
    return np.r_[np.ones(n), np.where(params["J"][:n] * params["s"][n:] < 0, -1.0, 1.0)]


def settle_signs(system: System) -> System:
    """Give the same model with s and Jp not negative."""
    system, n = scale_states(system, state_signs(system)), system.params["W"].shape[1]
    params = system.params
    sign = np.where(params["s"] < 0, -1.0, 1.0)  # tanh is odd, so its sign can move to the weights
    params |= {
        "W": params["W"] * sign[:n],
        "J": params["J"] * np.tile(sign[n:], 2),
        "s": params["s"] * sign,
        "c": params["c"] * sign,
    }
    return system


def conventional_factors(system: System) -> np.ndarray:
    """Give all inhibitory states equal noise, and each population's gains a geometric mean of 1."""
    gains = system.params["s"].reshape(2, -1)
    relative = np.array([np.ones(gains.shape[1]), np.split(np.diag(system.Q), 2)[1] ** -0.5])
    return (relative * np.exp(np.log(gains / relative).mean(1, keepdims=True))).ravel()
