"""The spectrum of a fitted model that has no data to follow, for fit files that store none."""

import numpy as np

from meginv.fitting.stored_model import model_of
from meginv.storage.fit import Fit

_N_RUNS, _N_SAMPLES = 12, 2000


def free_spectrum(fit: Fit) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies, and the power per Hz of the simulated measurements, summed over components."""
    from scipy.signal import welch  # slow to import

    states = model_of(fit).run(_N_RUNS, _N_SAMPLES, seed=0)
    signal = states[..., : len(fit.regions)] @ fit.H.T
    frequencies, power = welch(signal, fit.sfreq, nperseg=np.clip(round(fit.sfreq), 64, _N_SAMPLES), axis=1)
    return frequencies, power.mean(0).sum(1) + 2 * np.trace(fit.R) / fit.sfreq
