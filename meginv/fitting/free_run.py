"""The model running free, with its tanh, against the data within their usable band."""

from dataclasses import replace

import numpy as np

from meginv.model.interface import Arrays
from meginv.model.measurement import Measurement
from meginv.model.model import Model
from meginv.spectra.observed import Observed

_SAMPLES, _MOST_RUNS = 24_000, 48  # short, so a tenth or so of the covariance's error is chance


def free_run(model: Model, observed: Observed) -> np.ndarray:
    """Give what `Model.run` does, with the margin that a filter needs at each end."""
    length, gain = observed.training.n_times, np.ones(len(observed.training.frequencies))
    margin = Measurement(np.empty(0), np.empty(0), filter_gain=gain).margin
    return model.run(min(-(-_SAMPLES // length), _MOST_RUNS), length + 2 * margin, seed=0)


def judge_free_run(
    states: np.ndarray, measurement: Measurement, observed: Observed
) -> tuple[dict[str, float], Arrays]:
    """`states` and `measurement` are in the scan's units."""
    n_runs, length, (m, n), bands = (
        len(states),
        observed.training.n_times,
        measurement.H.shape,
        observed.bands,
    )
    y = replace(measurement, loudness=None).measure(
        list(states[..., :n] @ measurement.H.T), np.random.default_rng(1)
    )
    y = y.reshape(n_runs, length, m) @ observed.whitener.T
    epochs = observed.training[np.arange(n_runs) % len(observed.training)].holding(
        y - y.mean(1, keepdims=True)
    )

    colouring = np.linalg.inv(observed.whitener)
    spectra = colouring @ np.array([observed.spectra, bands.cross_spectra(epochs)]).real @ colouring.T
    data, model = 2 / observed.sfreq * np.einsum("kfii->kf", spectra)
    covariances = np.tensordot(spectra, bands.shares, (1, 0))
    quality = {
        "spectrum_error_db": np.average(np.abs(10 * np.log10(model / data)), weights=data * bands.shares),
        "covariance_error": np.linalg.norm(covariances[1] - covariances[0]) / np.linalg.norm(covariances[0]),
    }
    return quality, {"frequencies": observed.frequencies, "data_spectrum": data, "model_spectrum": model}
