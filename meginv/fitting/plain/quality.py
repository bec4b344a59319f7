"""How well a fitted model predicts held-out data, and how it behaves by itself."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from meginv.estimation.autoregression import lagged_moments, least_squares
from meginv.estimation.riccati import FilterDiverged, SteadyState, steady_state
from meginv.estimation.time_domain.batches import warmup_for
from meginv.estimation.time_domain.fixed_gain import FixedGainPass
from meginv.estimation.time_domain.parametrisation import System
from meginv.estimation.time_domain.windows import gather
from meginv.fitting.cautions import VAR_ORDERS
from meginv.fitting.one_step import one_step_scores
from meginv.fitting.plain.units import BASELINE_ORDER, Standardised
from meginv.model.ei_network import EINetwork
from meginv.model.interface import Arrays, cast
from meginv.model.roots import covariance_root
from meginv.spectra.autoregressions import Autoregression

# Short runs from many of the data's states, since a saturating network may have several attractors.
_FREE_RUNS, _SETTLING, _SPECTRUM_SAMPLES = 24, 200, 500
_RIVAL_SAMPLES = 400  # per component, for an autoregression whose moments are not at hand

Rivals = dict[int, Autoregression]  # by order


@dataclass
class Assessment:
    quality: dict[str, Any]
    diagnostics: Arrays


def assess(
    system: System, states: np.ndarray, scans: Sequence[Standardised], rivals: Sequence[Rivals], sfreq: float
) -> Assessment:
    """`system` is in standardised units, and `states` is a sample of its filtered states."""
    network = EINetwork(system.params)
    F = network.mean_jacobian(states.astype(float))[0]
    predicted = [_predict(network, states, system, k, scan, rivals[k]) for k, scan in enumerate(scans)]
    quality: dict[str, Any] = {
        name: float(np.mean([part.quality[name] for part in predicted])) for name in predicted[0].quality
    }
    free = _run_free(system, scans[0], sfreq)
    radius = float(np.abs(np.linalg.eigvals(F)).max())
    quality |= free.quality | {"spectral_radius": radius, "stable": radius < 1}
    return Assessment(quality, predicted[0].diagnostics | free.diagnostics)


def _steady_filter(network: EINetwork, states: np.ndarray, system: System, k: int) -> SteadyState:
    """Hidden states are estimated as near zero, where tanh is steepest. If that is unstable, widen them."""
    scatter = np.random.default_rng(0).standard_normal(states.shape)
    for spread in 0, 1, 10:
        with suppress(FilterDiverged):
            return steady_state(
                network.mean_jacobian(states + spread * scatter)[0], system.H[k], system.Q, system.R[k]
            )
    return steady_state(np.diag(network.decay), system.H[k], system.Q, system.R[k])


def _predict(
    network: EINetwork, states: np.ndarray, system: System, k: int, scan: Standardised, rivals: Rivals
) -> Assessment:
    y, held_out, H = scan.data.y, scan.data.held_out, system.H[k]
    steady = _steady_filter(network, states, system, k)
    warmup = max(warmup_for([held_out]), BASELINE_ORDER)
    windows = gather(y, held_out, warmup)
    innovations = FixedGainPass(network, H, steady.gain, windows.y.mT.astype(float)).innovations.mT.copy()

    data, scored = windows.y.swapaxes(0, 1), windows.scored.T > 0
    errors = {"heldout_r2": innovations.swapaxes(0, 1), "persistence_r2": np.diff(data, axis=1, prepend=0)}
    errors |= {f"var{order}_r2": rivals[order].errors(data) for order in (1, BASELINE_ORDER)}
    noise = np.linalg.inv(steady.precision)
    quality, diagnostics = one_step_scores(data, errors, scored, noise, scan.colouring)
    quality["heldout_loss"] = _loss(errors["heldout_r2"][scored], noise)
    for order in VAR_ORDERS:
        quality[f"var{order}_loss"] = _loss(rivals[order].errors(data)[scored], rivals[order].noise)
    return Assessment(quality, diagnostics)


def rivals_of(scan: Standardised) -> Rivals:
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
    """Per component and sample, which is Whittle's loss per component and frequency."""
    return float(
        np.vdot(errors @ np.linalg.inv(noise), errors) / len(errors) + np.linalg.slogdet(noise)[1]
    ) / len(noise)


def _run_free(system: System, scan: Standardised, sfreq: float) -> Assessment:
    segments, H = scan.data.training, system.H[0]
    length = min(_SPECTRUM_SAMPLES, int(np.diff(segments).max()))
    starts = np.concatenate([np.arange(first, last - length + 1, length) for first, last in segments])
    starts = starts[np.unique(np.linspace(0, len(starts) - 1, _FREE_RUNS).astype(int))]
    data = scan.data.y[starts + np.arange(length)[:, None]] @ scan.colouring.T

    rng, network = np.random.default_rng(0), EINetwork(cast(system.params, np.float32))
    root = covariance_root(system.Q).T.astype(np.float32)
    x, p = np.zeros((_FREE_RUNS, len(root)), np.float32), []
    for _ in range(_SETTLING + length):
        x = network.step(x)[0] + rng.standard_normal(x.shape, np.float32) @ root
        p.append(x[:, : H.shape[1]])
    model = np.array(p[_SETTLING:]) @ (scan.colouring @ H).T
    model += rng.standard_normal(model.shape) @ (scan.colouring @ covariance_root(system.R[0])).T

    spectra = [_spectrum(series, sfreq) for series in (data, model)]
    m = len(H)
    covariance = scan.colouring @ scan.moments[:m, :m] @ scan.colouring.T
    flat = model.reshape(-1, m)
    quality = {
        # Weighted by the data's power, so that bands which a filter emptied do not count.
        "spectrum_error_db": float(
            np.average(np.abs(10 * np.log10(spectra[1] / spectra[0])), weights=spectra[0])
        ),
        "covariance_error": float(
            np.linalg.norm(flat.T @ flat / len(flat) - covariance) / np.linalg.norm(covariance)
        ),
    }
    frequencies = np.fft.rfftfreq(length, 1 / sfreq)[1:]
    return Assessment(
        quality, {"frequencies": frequencies, "data_spectrum": spectra[0], "model_spectrum": spectra[1]}
    )


def _spectrum(series: np.ndarray, sfreq: float) -> np.ndarray:
    """Power per Hz above 0 Hz, summed over components, for a shape of (samples, stretches, components)."""
    taper = np.hanning(len(series))
    power = np.abs(np.fft.rfft((series - series.mean(0)) * taper[:, None, None], axis=0)[1:]) ** 2
    return 2 * power.sum(2).mean(1) / (sfreq * taper @ taper)
