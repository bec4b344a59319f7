"""Where a fit of the plain model begins: unconnected regions that ring as the data do.

The paper's recipe takes small steps and keeps the noise that it starts with. So where the regions do not look
equally and independently active, as in recordings, it begins from a linear fit instead.
"""

from collections.abc import Sequence

import numpy as np

from meginv.estimation.riccati import symmetric
from meginv.estimation.time_domain.parametrisation import System
from meginv.fitting.plain.linear_start import linear_start
from meginv.fitting.plain.units import BASELINE_ORDER, Standardised

_GAIN = 2.0  # states of unit size then reach the bend of tanh
_NOISE_SHARES = 0.002, 0.9  # the least and most of an innovation that starts as sensor noise
_EVEN_ENOUGH = 20  # ratio of the variances of strong and weak patterns of activity


def _looks_even(scan: Standardised) -> bool:
    """Whether the regions look equally and independently active. The lag leaves out sensor noise."""
    m = len(scan.H)
    left, values, _ = np.linalg.svd(scan.H, full_matrices=False)
    to_sources = (left / np.maximum(values, 1e-300)).T[values > 1e-6 * values[0]]
    variances = np.linalg.eigvalsh(to_sources @ symmetric(scan.moments[:m, m : 2 * m]) @ to_sources.T)
    low, high = np.quantile(variances, [0.15, 0.85])
    return bool(high < _EVEN_ENOUGH * low)


def first_guess(scans: Sequence[Standardised], masked: bool, exact: bool) -> tuple[System, str]:
    """Also returns its name."""
    if _looks_even(scans[0]):
        return ringing_start(scans), "generic"
    return linear_start(scans, not masked, exact), "linear"


def ringing_start(scans: Sequence[Standardised]) -> System:
    first = scans[0]
    m, n = first.H.shape
    retained, angle = _ringing(first.moments, m)
    nodes, weights = np.polynomial.hermite_e.hermegauss(31)
    slope = _GAIN * np.average(1 - np.tanh(_GAIN * nodes) ** 2, weights=weights)
    weight = retained * np.sin(angle) / slope
    params = {
        "W": np.vstack([np.zeros((n, n)), weight * np.eye(n)]),
        "J": np.repeat([weight, 0.2 * weight], n),
        "decay": np.full(2 * n, retained * np.cos(angle)),
        "s": np.full(2 * n, _GAIN),
        "c": np.zeros(2 * n),
    }
    R = [_plausible_noise(scan.R) for scan in scans]
    variance = 0.8 * (m - np.trace(R[0])) / np.vdot(first.H, first.H)
    return System(params, variance * np.eye(2 * n), [scan.H for scan in scans], R)


def _plausible_noise(R: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(R)
    return vectors * values.clip(*_NOISE_SHARES) @ vectors.T


def _ringing(moments: np.ndarray, m: int) -> tuple[float, float]:
    """The damped cosine nearest to the data's autocorrelation: what it keeps, and turns, per sample."""
    lags = np.arange(BASELINE_ORDER + 1)
    correlation = np.array([np.trace(moments[:m, lag * m : (lag + 1) * m]) for lag in lags])
    retained, angle = np.meshgrid(1 - np.geomspace(0.01, 0.8, 60), np.geomspace(0.05, 1.3, 60))
    curves = retained[..., None] ** lags * np.cos(angle[..., None] * lags)
    best = ((curves - correlation / correlation[0]) ** 2).sum(-1).argmin()
    return float(retained.flat[best]), float(angle.flat[best])
