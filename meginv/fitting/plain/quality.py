"""How well the plain model predicts held-out data, and how far each connection can be believed."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from meginv.estimation.autoregression import Autoregression, lagged_moments, least_squares
from meginv.estimation.riccati import FilterDiverged, SteadyState, steady_state
from meginv.estimation.threads import Mapper, meanwhile
from meginv.estimation.time_domain.descent import Descent
from meginv.estimation.time_domain.parametrisation import System
from meginv.estimation.time_domain.shared_filter import FixedGainPass
from meginv.estimation.time_domain.windows import gather, warmup_for
from meginv.fitting.cautions import VAR_ORDERS
from meginv.fitting.checks import free_run_errors, one_step_scores
from meginv.fitting.plain.parametrisation import EIParametrisation
from meginv.fitting.plain.units import BASELINE_ORDER, Standardised
from meginv.model.ei_network import EINetwork
from meginv.model.interface import Arrays, Layout, cast
from meginv.model.loops import angle_and_rate, mean_slope
from meginv.model.model import covariance_root

_FREE_RUNS, _SETTLING_SAMPLES, _SPECTRUM_SAMPLES = 24, 200, 500  # many short runs, to meet every attractor
_RIVAL_SAMPLES = 400  # per component, for an autoregression whose moments are not at hand

Rivals = dict[int, Autoregression]  # by order

# The curvature misses the bias that comes from approximating the filter. These allowances for it were set on
# simulated networks; docs/evidence.md gives the coverage on others. Each is twice as large for Wr as for Wp.
_BIAS_OF_WEIGHT = 0.2  # share of the weight itself
_BIAS_EVERYWHERE, _BIAS_IF_HIDDEN = 0.04, 1.5  # shares of the spread of all weights
_SPARSE_WIDTH = 0.77  # a sparse posterior has long tails, so 90 % of it lies within fewer deviations
_MOST_ERROR, _MOST_ERROR_WITHOUT_PRIOR = 0.5, 2.0  # of a well determined weight, in spreads of all weights
_N_DRAWS = 64  # gives each standard deviation to a tenth


@dataclass
class Assessment:
    """A fit's figures of quality, and the arrays that show them."""

    quality: dict[str, Any]
    diagnostics: Arrays


def assess(
    system: System,
    states: np.ndarray,
    scans: Sequence[Standardised],
    rivals: Sequence[Rivals],
    sfreq: float,
    mapper: Mapper,
) -> Assessment:
    """Judge a system in standardised units, given a sample of its filtered `states`."""
    network, free_run = (
        EINetwork(system.params),
        meanwhile(mapper, lambda: _run_free(system, scans[0], sfreq)),
    )
    F = network.mean_jacobian(states.astype(float))[0]
    predicted = [_predict(network, states, system, k, scan, rivals[k]) for k, scan in enumerate(scans)]
    quality: dict[str, Any] = {
        name: float(np.mean([part.quality[name] for part in predicted])) for name in predicted[0].quality
    }
    radius, free = float(np.abs(np.linalg.eigvals(F)).max()), free_run()
    quality |= free.quality | {"spectral_radius": radius, "stable": radius < 1}
    return Assessment(quality, predicted[0].diagnostics | free.diagnostics)


def _steady_filter(network: EINetwork, states: np.ndarray, system: System, k: int) -> SteadyState:
    """Give recording k's steady filter.

    Hidden states are estimated as near zero, where tanh is steepest. If that is unstable, widen them.
    """
    scatter = np.random.default_rng(0).standard_normal(states.shape)
    for spread in 0, 1, 10:
        F = network.mean_jacobian(states + spread * scatter)[0]
        with suppress(FilterDiverged):
            return steady_state(F, system.H[k], system.Q, system.R[k])
    return steady_state(np.diag(network.decay), system.H[k], system.Q, system.R[k])


def _predict(
    network: EINetwork, states: np.ndarray, system: System, k: int, scan: Standardised, rivals: Rivals
) -> Assessment:
    """Score the prediction of one recording's held-out samples, beside that of autoregressions."""
    y, held_out, H = scan.data.y, scan.data.held_out, system.H[k]
    steady = _steady_filter(network, states, system, k)
    warmup = max(warmup_for([held_out]), BASELINE_ORDER)
    windows = gather(y, held_out, warmup)
    innovations = FixedGainPass(network, H, steady.gain, windows.y.mT.astype(float)).innovations.mT.copy()

    data, scored = windows.y.swapaxes(0, 1), windows.scored.T > 0
    errors = {"heldout_r2": innovations.swapaxes(0, 1), "persistence_r2": np.diff(data, axis=1, prepend=0)}
    theirs = {order: rival.errors(data) for order, rival in rivals.items()}
    errors |= {f"var{order}_r2": theirs[order] for order in (1, BASELINE_ORDER)}
    noise = np.linalg.inv(steady.precision)
    quality, diagnostics = one_step_scores(data, errors, scored, noise, scan.colouring)
    quality["heldout_loss"] = _loss(errors["heldout_r2"][scored], noise)
    for order in VAR_ORDERS:
        quality[f"var{order}_loss"] = _loss(theirs[order][scored], rivals[order].noise)
    return Assessment(quality, diagnostics)


def rivals_of(scan: Standardised) -> Rivals:
    """Fit the autoregressions that the model is set against."""
    return {order: _autoregression(scan, order) for order in {1, BASELINE_ORDER, *VAR_ORDERS}}


def _autoregression(scan: Standardised, order: int) -> Autoregression:
    moments, m, segments = scan.moments, len(scan.H), scan.data.training
    if order > BASELINE_ORDER:
        step = max(1, int(np.diff(segments).sum() / (_RIVAL_SAMPLES * m)))
        moments = lagged_moments(scan.data.y, segments[::step], order)
    coefficients, noise = least_squares(moments, m, order)
    values, vectors = np.linalg.eigh(noise)  # with few samples the regression leaves none
    return Autoregression(coefficients.reshape(order, m, m).mT, vectors * values.clip(1e-6) @ vectors.T)


def _loss(errors: np.ndarray, noise: np.ndarray) -> float:
    """Give the loss per component and sample, which is Whittle's per component and frequency."""
    surprise = np.vdot(errors @ np.linalg.inv(noise), errors) / len(errors)
    return float(surprise + np.linalg.slogdet(noise)[1]) / len(noise)


@np.errstate(all="ignore")
def _run_free(system: System, scan: Standardised, sfreq: float) -> Assessment:
    """Compare the model under noise alone with the training data, at all frequencies."""
    segments, H = scan.data.training, system.H[0]
    length = min(_SPECTRUM_SAMPLES, int(np.diff(segments).max()))
    starts = np.concatenate([np.arange(first, last - length + 1, length) for first, last in segments])
    starts = starts[np.unique(np.linspace(0, len(starts) - 1, _FREE_RUNS).astype(int))]
    data = scan.data.y[starts + np.arange(length)[:, None]] @ scan.colouring.T

    rng, (m, n) = np.random.default_rng(0), H.shape
    # `Model.run` would serve, but its step, which allows for delays and further loops, is half as fast.
    network, root = EINetwork(cast(system.params, np.float32)), covariance_root(system.Q).T.astype(np.float32)
    x, p = np.zeros((_FREE_RUNS, 2 * n), np.float32), []
    for _ in range(_SETTLING_SAMPLES + length):
        x = network.step(x)[0] + rng.standard_normal(x.shape, np.float32) @ root
        p.append(x[:, :n])
    model = np.array(p[_SETTLING_SAMPLES:]) @ (scan.colouring @ H).T
    model += rng.standard_normal(model.shape) @ (scan.colouring @ covariance_root(system.R[0])).T

    power, flat = (_spectrum(data, sfreq), _spectrum(model, sfreq)), model.reshape(-1, m)
    covariances = scan.colouring @ scan.moments[:m, :m] @ scan.colouring.T, flat.T @ flat / len(flat)
    return Assessment(*free_run_errors(np.fft.rfftfreq(length, 1 / sfreq)[1:], 1.0, power, covariances))


def _spectrum(series: np.ndarray, sfreq: float) -> np.ndarray:
    """Give the power per Hz above 0 Hz, summed over the m components of a shape (n_times, n_runs, m)."""
    taper = np.hanning(len(series))
    power = np.abs(np.fft.rfft((series - series.mean(0)) * taper[:, None, None], axis=0)[1:]) ** 2
    return 2 * power.sum(2).mean(1) / (sfreq * taper @ taper)


@dataclass
class Trust:
    """How far each connection can be believed. Arrays are stacked as W is."""

    sd: np.ndarray
    well_determined: np.ndarray
    share_from_data: float | None  # of the variance of the visible part of Wp


def connection_uncertainty(
    descent: Descent, coupling: np.ndarray, held: np.ndarray, projector: np.ndarray
) -> Trust:
    """Give the weights' errors, in the coupling block's units. `held` marks those that were not estimated."""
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
        heard = information[half] * total * _MOST_ERROR_WITHOUT_PRIOR**2 > 1
        well_determined[half] = free & heard & (sd[half] ** 2 < _MOST_ERROR**2 * total)
        if share is None:
            departure = projector @ ((weights - weights[free].mean()) * free) @ projector
            share = float(min(np.sum(departure**2) / (total * visible[free].sum() + 1e-300), 1))
    return Trust(sd * ~held, well_determined, share)


def rhythm_uncertainty(
    parametrisation: EIParametrisation, descent: Descent, states: np.ndarray
) -> np.ndarray:
    """Give the standard errors of each loop's angle and rate, shape (2, n), from draws of its parameters."""
    layout = Layout({name: block.start for name, block in parametrisation.blocks.items()})
    values = layout.split(descent.vector)
    sd = {name: np.sqrt(descent.posteriors[name].variances()) for name in ("local", "pooled")}
    rng, draws = np.random.default_rng(0), []
    for _ in range(_N_DRAWS):
        drawn = {name: values[name] + sd[name] * rng.standard_normal(sd[name].shape) for name in sd}
        params = parametrisation.params(values | drawn)
        draws.append(angle_and_rate(params, mean_slope(params, states)))
    return np.hypot(np.std(draws, axis=0), _BIAS_OF_WEIGHT * np.abs(np.mean(draws, axis=0)))
