"""The Kalman filter of a model, for the epochs of one scan."""

import numpy as np
import scipy.fft

from meginv.estimation.spectral.filter import Filter
from meginv.estimation.spectral.problem import adjoint_of, whiteners
from meginv.model.measurement import Measurement
from meginv.model.model import Model
from meginv.spectra.autoregressions import innovation_filter
from meginv.spectra.epochs import Epochs
from meginv.spectra.observed import Observed

_MOST_ORDER, _MOST_UNKNOWNS = 24, 800  # of the autoregression that gives the innovations
# If two circular normal z share a small part of their variance, their z^2 / |z| correlate by this times it.
_FAINTLY = 9 * np.pi / 32


def filters_of(
    model: Model, measurement: Measurement, observed: Observed, sets: list[Epochs]
) -> list[Filter]:
    """Give the same filter for each set of epochs. `measurement` is in the scan's units."""
    usable, n_fft = observed.usable.holds(sets[0].frequencies), sets[0].n_fft
    half = min(scipy.fft.next_fast_len(int(np.flatnonzero(usable)[-1]) + 1, real=True), n_fft // 2)
    angles, fitted = (
        2 * np.pi * np.arange(half + 1) / n_fft,
        usable[: half + 1] & (np.arange(half + 1) % half > 0),
    )

    # From what the sensors would see without leakage or a filter, to the whitened data.
    colouring, H = np.linalg.inv(observed.whitener), observed.whitener @ measurement.H
    mixing = measurement.leaked(angles, np.broadcast_to(colouring.T, (len(angles), *colouring.shape))).mT
    mixing = observed.whitener @ mixing * np.sqrt(measurement.gain_at(angles))[:, None, None]
    of_x, *of_loop = model.with_states(angles, H, "xpr")
    S = (
        mixing
        @ (H @ of_x + observed.whitener @ measurement.noise_at(angles) @ observed.whitener.T)
        @ mixing.mT
    )
    S[[0, -1]] = S[[0, -1]].real

    order = int(np.clip(_MOST_UNKNOWNS // len(H), 1, min(_MOST_ORDER, half // 2)))
    to_innovations, whitener = innovation_filter(S, order), whiteners(S)
    with_data = np.hstack(of_loop) @ mixing.mT
    kernel = scipy.fft.irfft(with_data @ adjoint_of(to_innovations), axis=0)
    kernel[0] = kernel[half + 1 :] = 0  # a prediction uses the past alone
    gain = scipy.fft.rfft(kernel, axis=0) @ to_innovations * fitted[:, None, None]
    to_z, with_z = (part[:, : model.n] + 1j * part[:, model.n :] for part in (gain, with_data))
    gain, whitener = gain @ np.linalg.inv(whitener), whitener * fitted[:, None, None]
    spectra = np.array([np.vecdot(to_z, with_z), np.vecdot(to_z, to_z @ S)]) / n_fft
    seen = whitener @ mixing @ H
    trust = _trust(spectra, 2 * model.loop_variance, np.sum(np.abs(seen) ** 2, 1))
    seen, gain, whitener = (part.astype(np.complex64) for part in (seen, gain, whitener))
    times = (np.arange(2 * half) * n_fft / (2 * half)).astype(int)
    return [
        Filter(
            model,
            angles,
            n_fft,
            seen,
            gain,
            trust,
            epochs.transform()[: half + 1] @ whitener.mT,
            np.pad(epochs.tapers, [(0, 0), (0, n_fft)]).T[times, :, None] ** 8,
            epochs.weights.sum() / n_fft * fitted.sum() * len(H),
        )
        for epochs in sets
    ]


def _trust(spectra: np.ndarray, variance: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Give the slope of each loop's true harmonic on that of its predicted z = p + i r.

    `spectra` are each bin's parts of the covariance of z with its prediction, and of the latter's variance.
    `variance` is that of z, and `counts` are the loss's weights on each region in each bin.
    """
    by_lag = scipy.fft.ifft(spectra, 2 * len(counts) - 2, axis=1, norm="forward")
    predicted = by_lag[1, 0].real + 1e-300
    sizes = np.array([np.sqrt(variance * predicted), predicted])[:, None]
    of_harmonics = by_lag**2 / sizes * (_FAINTLY + (1 - _FAINTLY) * np.abs(by_lag / sizes) ** 2)
    shared, own = np.sum(counts * scipy.fft.fft(of_harmonics, axis=1)[:, : len(counts)].real, 1)
    return (shared / (own + 1e-300)).clip(0).astype(np.float32)
