"""A start that behaves like a second-order autoregression of the data.

With little leak and noise of its own, r is a delayed copy of Wr p. Then p depends on the sample before it
through Wp, and on the one before that through -Jp Wr.
"""

from collections.abc import Sequence

import numpy as np

from meginv.estimation.autoregression import least_squares
from meginv.estimation.time_domain.batches import count_samples
from meginv.estimation.time_domain.parametrisation import System
from meginv.fitting.plain.units import Standardised

_COUPLING_SPREAD = 10.0  # of the weights' prior, times the number of regions
_GAIN, _QUIET = 0.1, 2.0  # tanh must stay linear to well within the noise, which is small in smooth data
# An autoregression fixes only the loop's product, so r starts as a quiet, fast relay of p.
_INHIBITION, _SELF_INHIBITION, _INHIBITORY_DECAY, _INHIBITORY_NOISE = 0.5, 0.02, 0.1, 0.03
# An exact start stays linear through the largest waves, but its weights are too large for the paper's steps.
_EXACT_GAIN, _EXACT_NOISE = 0.002, 0.003
_SENSOR_NOISE = 0.02  # as a share of the innovations' variance


def linear_start(scans: Sequence[Standardised], connected: bool, exact: bool) -> System:
    """Unless `connected`, each region has only the dynamics that all of them share."""
    n = scans[0].H.shape[1]
    own, coupling, Q = (np.mean(parts, axis=0) for parts in zip(*map(_in_regions, scans), strict=True))
    one_back, two_back = connected * coupling + own[:, None, None] * np.eye(n)
    # r leaks a little into its next value, which the other weights must take back.
    leak, decay = _INHIBITORY_DECAY - _SELF_INHIBITION, np.clip(own[0], 0.1, 0.9)
    excitation = one_back - leak * np.eye(n)
    gain, relayed = (_EXACT_GAIN, _EXACT_NOISE) if exact else (_GAIN, _INHIBITORY_NOISE)
    gain *= min(1, _QUIET * np.sqrt(np.trace(Q) / n))
    params = {
        "W": np.vstack([excitation - decay * np.eye(n), -(two_back + leak * excitation) / _INHIBITION])
        / gain,
        "J": np.repeat([_INHIBITION, _SELF_INHIBITION], n) / gain,
        "decay": np.repeat([decay, _INHIBITORY_DECAY], n),
        "s": np.full(2 * n, gain),
        "c": np.zeros(2 * n),
    }
    R = [_SENSOR_NOISE * np.eye(len(scan.H)) + _unreachable(scan.H) for scan in scans]
    return System(params, np.kron(np.diag([1, relayed]), Q), [scan.H for scan in scans], R)


def _in_regions(scan: Standardised) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The autoregression of the minimum-norm sources, with noise of typical size where nothing is seen."""
    m, n = scan.H.shape
    left, values, seen = np.linalg.svd(scan.H, full_matrices=False)
    rank = np.count_nonzero(values > 1e-6 * values[0])
    to_sources, seen = (left[:, :rank] / values[:rank]).T, seen[:rank]
    each_lag = np.kron(np.eye(3), to_sources)
    moments = each_lag @ scan.moments[: 3 * m, : 3 * m] @ each_lag.T
    own, coupling, noise = _shrunk_autoregression(moments, count_samples([scan.data.training]), n)
    typical = np.quantile(np.linalg.eigvalsh(noise), 0.3)
    Q = seen.T @ noise @ seen + typical * (np.eye(n) - seen.T @ seen)
    return own, seen.T @ coupling @ seen, Q


def _unreachable(H: np.ndarray) -> np.ndarray:
    """Where there are more components than regions, the rest can only be sensor noise."""
    return np.eye(len(H)) - H @ np.linalg.pinv(H, 1e-6)


def _shrunk_autoregression(moments: np.ndarray, n_samples: int, n_regions: int) -> tuple[np.ndarray, ...]:
    """For each of two lags, a coefficient that all sources share and a matrix on top; and the noise."""
    rank = len(moments) // 3
    coefficients, noise = least_squares(moments, rank, 2)
    noise += np.diag(max(1e-6, (2 * rank / n_samples) ** 2) * np.diag(moments)[:rank])
    own = np.trace(coefficients.reshape(2, rank, rank), axis1=1, axis2=2) / rank
    own[1] = np.clip(own[1], -0.9, 0.5)  # patterns that no sensor sees get these alone, and must be stable
    own[0] = np.clip(own[0], *(0.98 * (1 - own[1]) * np.array([-1, 1])))
    rest = coefficients.T - np.kron(own, np.eye(rank))
    variances, rows = np.linalg.eigh(noise)
    sizes, columns = np.linalg.eigh(moments[rank:, rank:])
    evidence = n_samples * (_COUPLING_SPREAD / n_regions) ** 2 * np.outer(1 / variances, sizes.clip(0))
    shrunk = rows @ (rows.T @ rest @ columns * evidence / (1 + evidence)) @ columns.T
    return own, np.array(np.split(shrunk, 2, axis=1)), noise
