"""Changing a scan's units so that innovations and states are of about unit size, and changing back."""

from dataclasses import dataclass

import numpy as np

from meginv.errors import InputError
from meginv.estimation.autoregression import lagged, lagged_moments, least_squares
from meginv.estimation.threads import Mapper
from meginv.estimation.time_domain.batches import Measurements, count_samples
from meginv.estimation.time_domain.windows import hold_out
from meginv.spectra.epochs import MIN_SEGMENT, require_full_rank, require_samples
from meginv.storage.scan import Scan

BASELINE_ORDER = 5  # the longest autoregression that one-step scores are set against
_ROWS_AT_ONCE = 4096
_HELD_OUT_SAMPLES = 8000  # wanted, between a twentieth and a tenth of the data


@dataclass
class Standardised:
    """y = `colouring` @ data.y for each sample, and p = `state_unit` times the p that `H` measures."""

    data: Measurements
    H: np.ndarray
    R: np.ndarray
    colouring: np.ndarray
    state_unit: float
    moments: np.ndarray  # of the training data, up to a lag of BASELINE_ORDER


def standardise(scan: Scan, data: Measurements, mapper: Mapper = map) -> Standardised:
    """`data` are the scan's samples, or a cleaned copy of them."""
    training, held_out = data.training, data.held_out
    m = len(scan.H)
    sizes = np.maximum(data.y.max(0), -data.y.min(0)).astype(float)
    sizes[sizes == 0] = 1
    # Whitened twice: first by the data themselves, so that lagged moments are safe in single precision.
    covariance = sum((scaled := rows / sizes).T @ scaled for rows in lagged(data.y, training, 0))
    covariance = np.asarray(covariance) / count_samples([training])
    require_full_rank(covariance)
    first = np.linalg.cholesky(covariance)
    y = _transform(data.y, np.linalg.inv(first) / sizes, np.empty(data.y.shape, np.float32))
    moments = lagged_moments(y, training, BASELINE_ORDER, mapper)
    # With few samples a regression leaves residuals that are far too small.
    residual = least_squares(moments, m, 2 if count_samples([training]) > 20 * m else 1)[1]
    second = np.linalg.cholesky(residual + max(1e-5, (m / count_samples([training])) ** 2) * np.eye(m))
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
    return Standardised(
        Measurements(y, training, held_out), H * state_unit, R, colouring, state_unit, moments
    )


def _transform(y: np.ndarray, matrix: np.ndarray, out: np.ndarray) -> np.ndarray:
    """In parts, so that a long scan is never held in double precision."""
    for first in range(0, len(y), _ROWS_AT_ONCE):
        out[first : first + _ROWS_AT_ONCE] = y[first : first + _ROWS_AT_ONCE] @ matrix.T
    return out


def as_recorded(scan: Scan) -> Measurements:
    segments = scan.segments[np.diff(scan.segments).ravel() >= MIN_SEGMENT]
    require_samples(n_samples := count_samples([segments]), len(scan.H))
    share = float(np.clip(_HELD_OUT_SAMPLES / n_samples, 0.05, 0.1))
    return Measurements(scan.y, *hold_out(segments, share, int(np.clip(n_samples / 40, 50, 500))))
