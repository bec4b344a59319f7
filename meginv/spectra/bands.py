"""Fourier bins pooled into bands, and how loud each epoch is in them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from meginv.spectra.epochs import Epochs

# Bands are narrowest around the alpha peak, where spectra change fastest. All are shares of a frequency.
_AROUND_THE_PEAK, NARROW_WIDTH, _WIDE_WIDTH = (0.72, 1.35), 0.05, 0.11
_FINE_STEP, _GRID_STEP = 1 / 16, 0.25  # Hz
_GRID_WIDENING = 0.04  # the share by which the grid's steps grow above alpha
_EPOCHS_AT_ONCE = 64

_TRIMMED_SHARE = 0.25  # of the epochs, the loudest, that the yardstick leaves out
_MOST_DEVIATIONS, _LEAST_RATIO = 6.0, 1.25  # an epoch beyond both, from the median loudness, is dropped
_QUIETEST = 0.2  # of the median loudness; below it lie padding and dropouts


@dataclass(frozen=True, eq=False)
class Bands:
    """Runs of neighbouring Fourier bins."""

    bounds: np.ndarray  # [start, stop) bins
    angles: np.ndarray  # of each band's centre, per sample
    shares: np.ndarray  # independent complex values in each band, per sample of data

    def __len__(self) -> int:
        return len(self.bounds)

    def __getitem__(self, rows: np.ndarray | slice) -> "Bands":
        return Bands(self.bounds[rows], self.angles[rows], self.shares[rows])

    def products(self, spectrum: np.ndarray) -> np.ndarray:
        """Give each band's outer products, summed over epochs and averaged over bins: (n_bands, m, m)."""
        flat = (spectrum[first:last].reshape(-1, spectrum.shape[2]) for first, last in self.bounds)
        return np.array([rows.T @ rows.conj() for rows in flat], complex) / np.diff(self.bounds)[..., None]

    def pooled(self, bins: "Bands", spectra: np.ndarray) -> np.ndarray:
        """Average the cross-spectra of single bins over each band."""
        return np.array([spectra[a:b].mean(0) for a, b in np.searchsorted(bins.bounds[:, 0], self.bounds)])

    def cross_spectra(self, epochs: Epochs) -> np.ndarray:
        """Give the epochs' cross-spectra, shape (n_bands, m, m). White noise gives its covariance in each."""
        parts = (self.products(some.transform(self.bounds.max())) for some in epochs.groups(_EPOCHS_AT_ONCE))
        return sum(parts) / epochs.weights.sum()


def make_bands(epochs: Epochs, chosen: np.ndarray, peak: float = 10.0) -> Bands:
    """Pool the `chosen` bins into bands, narrowest around `peak` Hz. A real bin is a band of its own."""
    frequencies = epochs.frequencies
    near = (frequencies > _AROUND_THE_PEAK[0] * peak) & (frequencies < _AROUND_THE_PEAK[1] * peak)
    widths = np.where(near, NARROW_WIDTH * peak, _WIDE_WIDTH * np.maximum(frequencies, peak))
    labels = np.where(chosen, np.floor(np.cumsum(np.minimum(frequencies[1] / widths, 1)) + 1e-6), -1)
    labels = np.r_[-1, np.where(chosen & (epochs.bin_shares < 1), labels + 0.5, labels), -1]
    edges = np.flatnonzero(np.diff(labels))
    bounds = np.c_[edges[:-1], edges[1:]][labels[edges[:-1] + 1] >= 0]
    return _bands(epochs, bounds)


def smoothing(epochs: Epochs, bands: Bands, peak: float) -> tuple[np.ndarray, np.ndarray]:
    """Give a grid of frequencies, and the matrix that blurs a spectrum on it as the data's is blurred.

    Without that, a sharp peak would seem as broad as the taper and the bands make it.
    """
    top = min(1.15 * epochs.frequencies[bands.bounds[-1, 1] - 1] + 2, epochs.sfreq / 2)
    grid = [_GRID_STEP / 2]
    while grid[-1] < top:
        grid.append(grid[-1] + _GRID_STEP + _GRID_WIDENING * max(grid[-1] - 1.3 * peak, 0))
    fine = np.arange(_FINE_STEP / 2, top, _FINE_STEP)
    by_bin = epochs.leakage(fine)
    between = np.array([np.interp(fine, grid, row) for row in np.eye(len(grid))])
    return np.array(grid), np.array([by_bin[first:last].mean(0) for first, last in bands.bounds]) @ between.T


def single_bins(epochs: Epochs) -> Bands:
    """Give a band for each bin."""
    return _bands(epochs, np.arange(len(epochs.frequencies))[:, None] + [0, 1])


def bands_between(epochs: Epochs, edges: np.ndarray) -> Bands:
    """Give the bands between edges that are shares of half the sampling rate. Each has one bin at least."""
    bins = np.rint(edges * (len(epochs.frequencies) - 1)).astype(int)
    return _bands(epochs, np.c_[bins[:-1], np.maximum(bins[1:], bins[:-1] + 1)])


def _bands(epochs: Epochs, bounds: np.ndarray) -> Bands:
    """Give the bands of these [start, stop) bins."""
    shares = np.diff(bounds).ravel() * epochs.bin_shares[bounds[:, 0]] / epochs.n_fft
    return Bands(bounds, np.pi * (bounds.sum(1) - 1) / epochs.n_fft, shares)


def variances(epochs: Epochs, sample: Epochs, spectrum: np.ndarray, bands: Bands) -> np.ndarray:
    """Give each epoch's power, with every band and pattern counted alike. The median epoch has 1.

    `spectrum` is that of `sample`, which sets the yardstick. A spike in one pattern would hide behind a
    covariance that it had itself inflated; hence the trimming.
    """
    parts, trusted = _by_band(spectrum, bands), np.ones(len(sample), bool)
    for _ in range(3):
        precisions = [_precision(part[:, trusted].reshape(-1, epochs.n_components)) for part in parts]
        power = _power(parts, precisions) / sample.weights
        trusted = power <= np.quantile(power, 1 - _TRIMMED_SHARE)
    if sample is not epochs:
        del parts
        groups = (_by_band(some.transform(), bands) for some in epochs.groups())
        power = np.concatenate([_power(parts, precisions) for parts in groups]) / epochs.weights
    return power / np.median(power)


def _by_band(spectrum: np.ndarray, bands: Bands) -> list[np.ndarray]:
    """Give each band's real and imaginary parts, shape (2 * n_bins, n_epochs, m)."""
    return [np.concatenate([spectrum[a:b].real, spectrum[a:b].imag], dtype=float) for a, b in bands.bounds]


def _precision(rows: np.ndarray) -> np.ndarray:
    """Give the inverse of the rows' covariance, shrunk toward the identity if they are few."""
    covariance, m = rows.T @ rows / len(rows), rows.shape[1]
    # With few values the covariance fits the trusted epochs too well, and others would seem loud.
    doubt = min(1, (3 * m / len(rows)) ** 2)
    return np.linalg.inv((1 - doubt) * covariance + (doubt + 1e-12) * np.trace(covariance) / m * np.eye(m))


def _power(parts: list[np.ndarray], precisions: list[np.ndarray]) -> np.ndarray:
    """Give each epoch's whitened power, summed over the bands."""
    return np.sum([np.vecdot(a @ b, a).sum(0) for a, b in zip(parts, precisions, strict=True)], 0)


def ordinary(loud: np.ndarray, conditions: Sequence[str] | None) -> np.ndarray:
    """Mark the epochs that are about as loud as the others of their condition."""
    marks, names = np.zeros(len(loud), bool), np.array(conditions or [""] * len(loud))
    for own in names == np.unique(names)[:, None]:
        logs = np.log(loud[own] / np.median(loud[own]) + 1e-300)
        most = max(_MOST_DEVIATIONS * 1.4826 * np.median(np.abs(logs)), np.log(_LEAST_RATIO))
        marks[own] = (logs <= most) & (logs > np.log(_QUIETEST))
    return marks
