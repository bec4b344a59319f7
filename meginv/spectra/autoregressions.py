"""Linear autoregressions from cross-spectra: the yardstick for a fit, and a way to predict with a model."""

from dataclasses import dataclass

import numpy as np
import scipy.fft
import scipy.linalg

from meginv.spectra.bands import Bands, single_bins
from meginv.spectra.observed import Observed

_RIDGE = 1e-7  # of each variance; a band that a filter emptied leaves the equations nearly singular
BINS_AT_ONCE = 32


@dataclass
class Autoregression:
    coefficients: np.ndarray  # [k] acts on the sample k + 1 steps back
    noise: np.ndarray

    @classmethod
    def matching(cls, lagged: np.ndarray, order: int) -> "Autoregression":
        """Solves the Yule-Walker equations. `lagged[k]` is the mean of y_t y_{t-k}'."""
        m, lags = lagged.shape[1], range(order)
        gram = np.block([[lagged[j - i] if j >= i else lagged[i - j].T for j in lags] for i in lags])
        gram[np.diag_indices_from(gram)] *= 1 + _RIDGE
        cross = np.hstack(list(lagged[1 : order + 1]))
        coefficients = scipy.linalg.cho_solve(scipy.linalg.cho_factor(gram, overwrite_a=True), cross.T).T
        noise = lagged[0] + _RIDGE * np.diag(np.diag(lagged[0])) - coefficients @ cross.T
        return cls(coefficients.reshape(m, order, m).swapaxes(0, 1), (noise + noise.T) / 2)

    def errors(self, y: np.ndarray) -> np.ndarray:
        """Time is the last axis but one. Before the first sample the data count as zero."""
        errors = y.astype(float)
        for lag, matrix in enumerate(self.coefficients, start=1):
            errors[..., lag:, :] -= y[..., :-lag, :] @ matrix.T
        return errors

    def response(self, angles: np.ndarray) -> np.ndarray:
        """From the data to their errors."""
        phases = np.exp(-1j * np.outer(angles, 1 + np.arange(len(self.coefficients))))
        return np.eye(len(self.noise)) - np.tensordot(phases, self.coefficients, 1)


def innovation_filter(S: np.ndarray, order: int) -> np.ndarray:
    """Give the causal filter that whitens a series with these cross-spectra, at even steps from 0 to pi."""
    model = Autoregression.matching(scipy.fft.irfft(S, axis=0)[: order + 1], order)
    return np.linalg.inv(np.linalg.cholesky(model.noise)) @ model.response(np.linspace(0, np.pi, len(S)))


def lagged_covariances(spectra: np.ndarray, bins: Bands, n_lags: int) -> np.ndarray:
    """What these bins add to the mean of y_t y_{t-k}', for k from 0 to `n_lags`."""
    phases = 2 * bins.shares * np.exp(1j * np.outer(np.arange(n_lags + 1), bins.angles))
    return np.tensordot(phases, spectra, 1).real


@dataclass
class DataMoments:
    """Of the training epochs."""

    power: np.ndarray  # in each bin, summed over the scan's own components
    lagged: np.ndarray
    lagged_if_filled: np.ndarray  # with the nearest usable band in place of every unusable bin


def data_moments(observed: Observed, n_lags: int) -> DataMoments:
    """An autoregression of the filled data spends nothing on imitating a filter, and so is a fair rival."""
    epochs, colouring = observed.training, np.linalg.inv(observed.whitener)
    bins, usable = single_bins(epochs), observed.usable.holds(epochs.frequencies)
    groups = [slice(first, first + BINS_AT_ONCE) for first in range(0, len(bins), BINS_AT_ONCE)]
    power, lagged = np.zeros(len(bins)), np.zeros((2, n_lags + 1, *colouring.shape))
    for spectrum in (some.transform() for some in epochs.groups()):
        for rows in groups:
            part = spectrum[rows].astype(complex)  # in single precision the equations would be indefinite
            spectra = part.mT @ part.conj() / epochs.weights.sum()
            power[rows] += np.tensordot(spectra.real, colouring.T @ colouring, 2)
            lagged[0] += lagged_covariances(spectra, bins[rows], n_lags)
            lagged[1] += lagged_covariances(spectra[usable[rows]], bins[rows][usable[rows]], n_lags)
    for unusable in (bins[rows][~usable[rows]] for rows in groups):
        lagged[1] += lagged_covariances(observed.nearest_spectra(unusable.angles), unusable, n_lags)
    return DataMoments(power, *lagged)
