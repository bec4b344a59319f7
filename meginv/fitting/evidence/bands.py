"""Neighbouring Fourier bins pooled into bands, over which a model's spectrum is taken to be constant."""

from dataclasses import dataclass

import numpy as np

from meginv.fitting.evidence.pieces import Pieces

# A band is 1 Hz wide up to the end of the alpha range, where rhythms are sharpest, and then widens steadily.
_NARROW_UP_TO, _WIDENING = 12.0, 0.14
_PIECES_AT_ONCE = 64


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
        """Each band's outer products, summed over pieces and averaged over bins."""
        flat = (spectrum[first:last].reshape(-1, spectrum.shape[2]) for first, last in self.bounds)
        return np.array([rows.T @ rows.conj() for rows in flat], complex) / np.diff(self.bounds)[..., None]

    def cross_spectra(self, pieces: Pieces) -> np.ndarray:
        """Shape (n_bands, m, m), scaled so that white noise gives its covariance in every band."""
        groups = range(0, len(pieces), _PIECES_AT_ONCE)
        parts = (self.products(pieces[first : first + _PIECES_AT_ONCE].transform()) for first in groups)
        return sum(parts) / pieces.weights.sum()


def make_bands(pieces: Pieces, chosen: np.ndarray) -> Bands:
    """Bands of the `chosen` bins. A real bin is a band of its own."""
    frequencies = pieces.frequencies
    beyond = np.log1p(_WIDENING * (frequencies - _NARROW_UP_TO).clip(0)) / _WIDENING
    labels = np.where(chosen, np.floor(np.minimum(frequencies, _NARROW_UP_TO) + beyond + 1e-9), -1)
    labels = np.r_[-1, np.where(chosen & (pieces.bin_shares < 1), labels + 0.5, labels), -1]
    edges = np.flatnonzero(np.diff(labels))
    bounds = np.c_[edges[:-1], edges[1:]][labels[edges[:-1] + 1] >= 0]
    return _bands(pieces, bounds)


def single_bins(pieces: Pieces) -> Bands:
    return _bands(pieces, np.arange(len(pieces.frequencies))[:, None] + [0, 1])


def even_bands(pieces: Pieces, n_bands: int) -> Bands:
    """About this many, of equal width, over all the complex bins."""
    n_bins = int(np.count_nonzero(pieces.bin_shares == 1))
    edges = np.linspace(1, 1 + n_bins, np.clip(n_bands, 1, max(n_bins // 4, 1)) + 1).astype(int)
    return _bands(pieces, np.c_[edges[:-1], edges[1:]])


def bands_between(pieces: Pieces, edges: np.ndarray) -> Bands:
    """The edges are shares of half the sampling rate. Each band has one bin at least."""
    bins = np.rint(edges * (len(pieces.frequencies) - 1)).astype(int)
    return _bands(pieces, np.c_[bins[:-1], np.maximum(bins[1:], bins[:-1] + 1)])


def _bands(pieces: Pieces, bounds: np.ndarray) -> Bands:
    shares = np.diff(bounds).ravel() * pieces.bin_shares[bounds[:, 0]] / pieces.n_fft
    return Bands(bounds, np.pi * (bounds.sum(1) - 1) / pieces.n_fft, shares)
