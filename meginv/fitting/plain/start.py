"""Where a fit of the plain model begins, with whatever the user knows put into it.

It begins as a network that rings. But where the regions do not look equally and independently active, as in
recordings, it may begin from a linear fit: the paper's recipe takes small steps, and keeps its first noise.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from meginv.errors import InputError
from meginv.estimation.autoregression import least_squares
from meginv.estimation.riccati import symmetric
from meginv.estimation.time_domain.parametrisation import System
from meginv.estimation.time_domain.windows import count_samples
from meginv.fitting.plain.units import BASELINE_ORDER, Standardised, scale_states, settle_signs
from meginv.fitting.settings import FitSettings, factor_between, held_entries, require_usable
from meginv.fitting.stored_model import model_of
from meginv.model.ei_network import stack_populations
from meginv.model.interface import Arrays
from meginv.model.priors import distance_bands
from meginv.storage.fit import FitRecord
from meginv.storage.scan import Scan

_COUPLING_SPREAD = 10.0  # of the weights' prior, times the number of regions
_LINEAR_GAIN, _GAIN_PER_NOISE = 0.1, 2.0  # tanh must stay linear to well within the noise
# An autoregression fixes only the loop's product, so r starts as a quiet, fast relay of p.
_INHIBITION, _SELF_INHIBITION, _INHIBITORY_DECAY, _INHIBITORY_NOISE = 0.5, 0.02, 0.1, 0.03
# An exact start stays linear through the largest waves, but its weights are too large for the paper's steps.
_EXACT_GAIN, _EXACT_NOISE = 0.002, 0.003
_SENSOR_NOISE = 0.02  # as a share of the innovations' variance

_RINGING_GAIN = 2.0  # states of unit size then reach the bend of tanh
_NOISE_SHARES = 0.002, 0.9  # the least and most of an innovation that starts as sensor noise
_MOST_UNEVENNESS = 20  # ratio of the variances of strong and weak patterns of activity

_N_DISTANCE_BANDS = 8  # few enough that each has the pairs to learn a prior from


def linear_start(scans: Sequence[Standardised], connected: bool, exact: bool) -> System:
    """Give the network that an autoregression of order 2 implies.

    With little leak and noise of its own, r is a delayed copy of Wr p. Then p depends on the sample before it
    through Wp, and on the one before that through -Jp Wr. Unless `connected`, each region has only the
    dynamics that all of them share.
    """
    n = scans[0].H.shape[1]
    own, coupling, Q = (np.mean(parts, axis=0) for parts in zip(*map(_in_regions, scans), strict=True))
    one_back, two_back = connected * coupling + own[:, None, None] * np.eye(n)
    # r leaks a little into its next value, which the other weights must take back.
    leak, decay = _INHIBITORY_DECAY - _SELF_INHIBITION, np.clip(own[0], 0.1, 0.9)
    excitation = one_back - leak * np.eye(n)
    gain, relayed = (_EXACT_GAIN, _EXACT_NOISE) if exact else (_LINEAR_GAIN, _INHIBITORY_NOISE)
    gain *= min(1, _GAIN_PER_NOISE * np.sqrt(np.trace(Q) / n))
    Wp, Wr = excitation - decay * np.eye(n), -(two_back + leak * excitation) / _INHIBITION
    params = {
        "W": np.vstack([Wp, Wr]) / gain,
        "J": np.repeat([_INHIBITION, _SELF_INHIBITION], n) / gain,
        "decay": np.repeat([decay, _INHIBITORY_DECAY], n),
        "s": np.full(2 * n, gain),
        "c": np.zeros(2 * n),
    }
    R = [_SENSOR_NOISE * np.eye(len(scan.H)) + _unreachable(scan.H) for scan in scans]
    return System(params, np.kron(np.diag([1, relayed]), Q), [scan.H for scan in scans], R)


def _in_regions(scan: Standardised) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Fit an autoregression to the minimum-norm sources, with noise of typical size where nothing is seen."""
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
    """Give, for each of two lags, a coefficient that all sources share and a matrix on top; and the noise."""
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


def looks_even(H: np.ndarray, moments: np.ndarray) -> bool:
    """Say whether the regions look equally and independently active, as in no recording.

    `moments` are those of a sample and the ones before it. The lag leaves out sensor noise.
    """
    m = len(H)
    left, values, _ = np.linalg.svd(H, full_matrices=False)
    to_sources = (left / np.maximum(values, 1e-300)).T[values > 1e-6 * values[0]]
    variances = np.linalg.eigvalsh(to_sources @ symmetric(moments[:m, m : 2 * m]) @ to_sources.T)
    low, high = np.quantile(variances, [0.15, 0.85])
    return bool(high < _MOST_UNEVENNESS * low)


def ringing_start(scans: Sequence[Standardised]) -> System:
    """Give unconnected regions that all ring as the data's autocorrelation does."""
    first = scans[0]
    m, n = first.H.shape
    retained, angle = _ringing(first.moments, m)
    nodes, weights = np.polynomial.hermite_e.hermegauss(31)
    slope = _RINGING_GAIN * np.average(1 - np.tanh(_RINGING_GAIN * nodes) ** 2, weights=weights)
    weight = retained * np.sin(angle) / slope
    params = {
        "W": np.vstack([np.zeros((n, n)), weight * np.eye(n)]),
        "J": np.repeat([weight, 0.2 * weight], n),
        "decay": np.full(2 * n, retained * np.cos(angle)),
        "s": np.full(2 * n, _RINGING_GAIN),
        "c": np.zeros(2 * n),
    }
    R = [_plausible_noise(scan.R) for scan in scans]
    variance = 0.8 * (m - np.trace(R[0])) / np.vdot(first.H, first.H)
    return System(params, variance * np.eye(2 * n), [scan.H for scan in scans], R)


def _plausible_noise(R: np.ndarray) -> np.ndarray:
    """Bring the stated sensor noise within the shares of an innovation that it can have."""
    values, vectors = np.linalg.eigh(R)
    return vectors * values.clip(*_NOISE_SHARES) @ vectors.T


def _ringing(moments: np.ndarray, m: int) -> tuple[float, float]:
    """Fit a damped cosine to the data's autocorrelation, and give what it keeps, and turns, per sample."""
    lags = np.arange(BASELINE_ORDER + 1)
    correlation = np.array([np.trace(moments[:m, lag * m : (lag + 1) * m]) for lag in lags])
    retained, angle = np.meshgrid(1 - np.geomspace(0.01, 0.8, 60), np.geomspace(0.05, 1.3, 60))
    curves = retained[..., None] ** lags * np.cos(angle[..., None] * lags)
    best = ((curves - correlation / correlation[0]) ** 2).sum(-1).argmin()
    return float(retained.flat[best]), float(angle.flat[best])


@dataclass
class Start:
    system: System  # in standardised units
    held: Arrays  # True for the entries that keep their value
    user_unit: float | None  # of the states, if held values tie the result to the user's own scale
    name: str


def pair_kinds(scan: Scan, settings: FitSettings) -> np.ndarray:
    """Number the pairs of regions that share a prior: all of them, or those about equally far apart."""
    n = len(scan.regions)
    if not settings.distance_prior or scan.positions is None:
        return np.zeros((n, n), int)
    distances = np.linalg.norm(scan.positions[:, None] - scan.positions, axis=2)
    return distance_bands(distances, _N_DISTANCE_BANDS)


def make_start(scans: Sequence[Scan], units: Sequence[Standardised], settings: FitSettings) -> Start:
    """Choose a start, and put into it an earlier fit and whatever is to be held."""
    scan, first, earlier, fixed = scans[0], units[0], settings.start, set(settings.fixed)
    is_paper, unit = settings.recipe == "paper", first.state_unit
    if (is_paper or settings.model) and not looks_even(first.H, first.moments):
        system, name = linear_start(units, settings.mask is None, exact=not is_paper), "linear"
    else:
        system, name = ringing_start(units), "generic"
    if earlier is not None:
        unit = _state_unit_of(earlier, scan, first)
        given = System(stack_populations(earlier.params), earlier.Q, [], [])
        given = scale_states(settle_signs(given), 1 / unit)
        system = replace(system, params=given.params, Q=given.Q)
        if factor_between(earlier.H, scan.H) is not None:
            whitener = np.linalg.inv(first.colouring)
            system.R[0] = whitener @ earlier.R @ whitener.T

    if scan.Q is not None and (is_paper or "Q" in fixed):  # the paper takes the noise as known
        system.Q = scan.Q / first.state_unit**2
        unit = unit if fixed - {"Q", "R"} else first.state_unit
    if "R" in fixed:
        system.R = [part.R for part in units]
        if min(np.linalg.eigvalsh(R)[0] for R in system.R) <= 0:
            raise InputError("`R` is singular, so it cannot be held fixed. Let the fit learn it.")
    require_usable(system.params, system.Q, fixed)
    held = held_entries(system.params, settings)
    held |= {key: np.array(True) for key in fixed & {"Q", "R"}}
    return Start(system, held, unit if fixed - {"R"} else None, "earlier fit" if earlier else name)


def _state_unit_of(fit: FitRecord, scan: Scan, standardised: Standardised) -> float:
    """Give the size, in the fit's own units, of one standardised unit of the scan's states."""
    factor = factor_between(fit.H, scan.H)
    if factor is not None:
        return standardised.state_unit / factor
    # Each H is known only up to a factor, so match the model's innovations to those of the new scan.
    n, H = len(fit.regions), standardised.H
    p = model_of(fit).run(20, 200, seed=0)[..., :n]
    m, moments = len(H), standardised.moments
    steps = 2 * np.trace(moments[:m, :m] - moments[:m, m : 2 * m])
    return float(np.sqrt(((np.diff(p, axis=1) @ H.T) ** 2).sum(2).mean() / steps))
