"""The model running free, with its tanh, against the data within their usable band."""

from dataclasses import replace

import numpy as np

from meginv.estimation.parametrisation import System
from meginv.fitting.evidence.observed import Observed
from meginv.model.ei_network import split_populations
from meginv.model.interface import Arrays
from meginv.model.known_networks import simulate_states
from meginv.model.measurement import Measurement

_SAMPLES, _MOST_RUNS = 24_000, 48  # short, so a tenth or so of the covariance's error is chance


def run_free(
    system: System, delays: np.ndarray | None, measurement: Measurement, observed: Observed, sfreq: float
) -> tuple[dict[str, float], Arrays]:
    """`system` and `measurement` are in the scan's units."""
    length, (m, n), bands = observed.training.y.shape[1], measurement.H.shape, observed.bands
    n_runs = min(-(-_SAMPLES // length), _MOST_RUNS)
    states = simulate_states(
        split_populations(system.params), system.Q, n_runs, length + 2 * measurement.margin, 0, delays
    )
    y = replace(measurement, loudness=None).measure(
        list(states[..., :n] @ measurement.H.T), np.random.default_rng(1)
    )
    y = y.reshape(n_runs, length, m) @ observed.whitener.T
    pieces = replace(
        observed.training[np.arange(n_runs) % len(observed.training)], y=y - y.mean(1, keepdims=True)
    )

    colouring = np.linalg.inv(observed.whitener)
    spectra = colouring @ np.array([observed.spectra, bands.cross_spectra(pieces)]).real @ colouring.T
    data, model = 2 / sfreq * np.einsum("kfii->kf", spectra)
    covariances = np.tensordot(spectra, bands.shares, (1, 0))
    quality = {
        "spectrum_error_db": np.average(np.abs(10 * np.log10(model / data)), weights=data * bands.shares),
        "covariance_error": np.linalg.norm(covariances[1] - covariances[0]) / np.linalg.norm(covariances[0]),
    }
    frequencies = bands.angles * sfreq / (2 * np.pi)
    return quality, {"frequencies": frequencies, "data_spectrum": data, "model_spectrum": model}
