"""The steady Kalman filter and smoother of a linearised network with delays and a background.

Neither fits a state of modest size, so both are built from the model's cross-spectra, as Wiener did, and
applied as convolutions.
"""

import numpy as np
import scipy.fft

from meginv.estimation.spectral.problem import adjoint_of
from meginv.estimation.threads import Mapper
from meginv.model.measurement import Measurement
from meginv.model.model import Model
from meginv.spectra.autoregressions import BINS_AT_ONCE, innovation_filter

_MOST_ORDER, _MOST_UNKNOWNS = 40, 3000  # of the autoregression that gives the innovations
_BLOCKS_AT_ONCE = 16


class SteadyEstimator:
    """Looks half of the measurement's period back, and for the smoother as far ahead."""

    def __init__(self, network: Model, measurement: Measurement, mapper: Mapper) -> None:
        assert measurement.background is not None
        self._reach, self._block = measurement.period // 2, 2 * measurement.period
        angles = 2 * np.pi * np.fft.rfftfreq(self._block)
        self._whitener = whitener = np.linalg.inv(measurement.background.roots(np.array([np.pi / 10]))[0])
        H = whitener @ measurement.H

        def spectra(first: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            some = angles[first : first + BINS_AT_ONCE]
            states = np.hstack(list(network.with_states(some, H, "xr"))) @ np.linalg.inv(whitener).T
            S = whitener @ measurement.spectrum(some, measurement.H @ states[:, : network.n]) @ whitener.T
            states = measurement.leaked(some, states) @ whitener.T
            return S, states.astype(np.complex64), (states @ np.linalg.inv(S)).astype(np.complex64)

        parts = mapper(spectra, range(0, len(angles), BINS_AT_ONCE))
        S, states, smoother = map(np.concatenate, zip(*parts, strict=True))
        # Power beyond the model's, such as drift and mains noise, counts as noise.
        root = _minimum_phase(measurement.gain_at(angles).clip(1))[:, None, None]
        order = int(np.clip(_MOST_UNKNOWNS // len(whitener), 1, min(_MOST_ORDER, self._reach)))
        to_innovations = (innovation_filter(S, order) / root).astype(np.complex64)
        causal = self._within(states @ adjoint_of(to_innovations), 0) @ to_innovations
        smoother /= np.abs(root) ** 2
        self._responses = self._within(causal, 0).mT, self._within(smoother, self._reach).mT

    def _within(self, response: np.ndarray, ahead: int) -> np.ndarray:
        kernel = scipy.fft.irfft(response, axis=0)
        kernel[self._reach + 1 : self._block - ahead] = 0
        return scipy.fft.rfft(kernel, axis=0)

    def estimate(self, y: np.ndarray, filtered: np.ndarray, smoothed: np.ndarray) -> None:
        """Fill in the states of one segment. Beyond its ends, its first and last samples are repeated."""
        mean, step = y.mean(0, dtype=float), self._block - 2 * self._reach
        for first in range(0, len(y), _BLOCKS_AT_ONCE * step):
            last = min(first + _BLOCKS_AT_ONCE * step, len(y))
            rows = np.arange(first, last, step) + np.arange(self._block)[:, None] - self._reach
            blocks = (y[rows.clip(0, len(y) - 1)] - mean) @ self._whitener.T
            spectrum = scipy.fft.rfft(blocks.astype(np.float32), axis=0)
            for response, states in zip(self._responses, (filtered, smoothed), strict=True):
                valid = scipy.fft.irfft(spectrum @ response, axis=0)[self._reach : self._reach + step]
                states[first:last] = valid.swapaxes(0, 1).reshape(-1, valid.shape[2])[: last - first]


def _minimum_phase(power: np.ndarray) -> np.ndarray:
    """The causal filter with this power, whose inverse is causal too."""
    cepstrum = scipy.fft.irfft(np.log(power) / 2)
    half = len(cepstrum) // 2
    cepstrum[1:half] *= 2
    cepstrum[half + 1 :] = 0
    return np.exp(scipy.fft.rfft(cepstrum))
