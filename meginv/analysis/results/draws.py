"""Models that are as likely as a fit's own, and the spectrum of one for which none is stored."""

from dataclasses import replace

import numpy as np

from meginv.fitting.stored_model import fitted_scans, model_of
from meginv.measures import RHYTHM, WEIGHTS
from meginv.model.loops import retuned
from meginv.model.model import Model
from meginv.storage.fit import FitRecord

_N_RUNS, _N_SAMPLES = 12, 2000


def drawn_model(fit: FitRecord, rng: np.random.Generator, share: float = 1.0, rhythms: bool = True) -> Model:
    """Add this share of an error to each weight, and to each alpha's frequency and damping."""
    model, n = model_of(fit), len(fit.regions)
    of_loops = 2 * np.pi / fit.sfreq * np.array([fit.uncertainty.get(name, np.zeros(n)) for name in RHYTHM])
    # The diagonal is part of a region's loop, and counts only where the loop's own uncertainty is not given.
    drawn = 1 - np.eye(n) * (of_loops.any() or not rhythms)
    sds = np.vstack([fit.uncertainty.get(name, 0) * drawn for name in WEIGHTS])
    errors, changes = (
        sds * rng.standard_normal((2 * n, n)),
        share * rhythms * of_loops * rng.standard_normal((2, n)),
    )
    model = replace(model, params=model.params | {"W": model.params["W"] + share * errors})
    return model.changed(model.weights, retuned(model.loops[0], *changes))


def model_spectrum(fit: FitRecord, frequencies: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """Give frequencies, and the power per Hz that the model gives there, summed over components."""
    if fit.sources and frequencies is not None:  # the full model is nearly linear, and has a background
        angles, measurement = 2 * np.pi * frequencies / fit.sfreq, fitted_scans(fit)[0].measurement
        cross = measurement.spectrum(angles, fit.H @ model_of(fit).spectrum(angles) @ fit.H.T)
        return frequencies, 2 / fit.sfreq * np.einsum("fii->f", cross).real * measurement.gain_at(angles)
    from scipy.signal import welch  # slow to import

    states = model_of(fit).run(_N_RUNS, _N_SAMPLES, seed=0)
    signal = states[..., : len(fit.regions)] @ fit.H.T
    own, power = welch(signal, fit.sfreq, nperseg=np.clip(round(fit.sfreq), 64, _N_SAMPLES), axis=1)
    frequencies = own if frequencies is None else frequencies
    return frequencies, np.interp(frequencies, own, power.mean(0).sum(1)) + 2 * np.trace(fit.R) / fit.sfreq
