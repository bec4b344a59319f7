"""Neighbouring Fourier bins pooled into bands, over which a model's spectrum is taken to be constant."""

from dataclasses import dataclass

import numpy as np

from meginv.fitting.data.epochs import Epochs

# A band is 1 Hz wide up to the end of the alpha range, where rhythms are sharpest, and then widens steadily.
_NARROW_UP_TO, _WIDENING = 12.0, 0.14
_EPOCHS_AT_ONCE = 64


@dataclass(frozen=True, eq=False)
class Bands:
    bounds: np.ndarray  # [start, stop) bins
    angles: np.ndarray  # of each band's centre, per sample
    shares: np.ndarray  # independent complex values in each band, per sample of data

    def __len__(self) -> int:
        return len(self.bounds)

    def __getitem__(self, rows: np.ndarray | slice) -> "Bands":
        return Bands(self.bounds[rows], self.angles[rows], self.shares[rows])

    def products(self, spectrum: np.ndarray) -> np.ndarray:
        """Each band's outer products, summed over epochs and averaged over bins."""
        flat = (spectrum[first:last].reshape(-1, spectrum.shape[2]) for first, last in self.bounds)
        return np.array([rows.T @ rows.conj() for rows in flat], complex) / np.diff(self.bounds)[..., None]

    def cross_spectra(self, epochs: Epochs) -> np.ndarray:
        """Shape (n_bands, m, m), scaled so that white noise gives its covariance in every band."""
        parts = (self.products(some.transform()) for some in epochs.groups(_EPOCHS_AT_ONCE))
        return sum(parts) / epochs.weights.sum()


def make_bands(epochs: Epochs, chosen: np.ndarray) -> Bands:
    """Bands of the `chosen` bins. A real bin is a band of its own."""
    frequencies = epochs.frequencies
    beyond = np.log1p(_WIDENING * (frequencies - _NARROW_UP_TO).clip(0)) / _WIDENING
    labels = np.where(chosen, np.floor(np.minimum(frequencies, _NARROW_UP_TO) + beyond + 1e-9), -1)
    labels = np.r_[-1, np.where(chosen & (epochs.bin_shares < 1), labels + 0.5, labels), -1]
    edges = np.flatnonzero(np.diff(labels))
    bounds = np.c_[edges[:-1], edges[1:]][labels[edges[:-1] + 1] >= 0]
    return _bands(epochs, bounds)


def single_bins(epochs: Epochs) -> Bands:
    return _bands(epochs, np.arange(len(epochs.frequencies))[:, None] + [0, 1])


def even_bands(epochs: Epochs, n_bands: int) -> Bands:
    """About this many, of equal width, over all the complex bins."""
    n_bins = int(np.count_nonzero(epochs.bin_shares == 1))
    edges = np.linspace(1, 1 + n_bins, np.clip(n_bands, 1, max(n_bins // 4, 1)) + 1).astype(int)
    return _bands(epochs, np.c_[edges[:-1], edges[1:]])


def bands_between(epochs: Epochs, edges: np.ndarray) -> Bands:
    """The edges are shares of half the sampling rate. Each band has one bin at least."""
    bins = np.rint(edges * (len(epochs.frequencies) - 1)).astype(int)
    return _bands(epochs, np.c_[bins[:-1], np.maximum(bins[1:], bins[:-1] + 1)])


def _bands(epochs: Epochs, bounds: np.ndarray) -> Bands:
    shares = np.diff(bounds).ravel() * epochs.bin_shares[bounds[:, 0]] / epochs.n_fft
    return Bands(bounds, np.pi * (bounds.sum(1) - 1) / epochs.n_fft, shares)
