"""Noise in place of the bands that hold no evidence, for filters that run in time and cannot skip a band."""

import numpy as np
import scipy.fft

from meginv.spectra.bands import Bands, make_bands
from meginv.spectra.epochs import Epochs
from meginv.spectra.observed import Observed


def fill_bands(
    epochs: Epochs, empty: Bands, spectra: np.ndarray, usable: np.ndarray, rng: np.random.Generator
) -> Epochs:
    """Replace what the `empty` bands hold by noise with these real cross-spectra."""
    n_bins, roots = len(usable), np.linalg.cholesky(spectra).astype(epochs.y.dtype)
    near_usable = np.convolve(usable, np.ones(3), "same") > 0  # left as they are, so that no noise leaks in
    band_of_bin = np.searchsorted(empty.bounds[:, 1], np.arange(n_bins), "right").clip(0, len(empty) - 1)
    y, lengths = epochs.y.copy(), np.diff(epochs.bounds).ravel()
    for length in np.unique(lengths):
        rows = lengths == length
        cosines = scipy.fft.dct(y[rows, :length], axis=1, norm="ortho")
        bins = np.rint(np.arange(length) * epochs.n_fft / (2 * length)).astype(int).clip(0, n_bins - 1)
        for band, root in enumerate(roots):
            chosen = np.flatnonzero((band_of_bin[bins] == band) & ~near_usable[bins])
            cosines[:, chosen] = rng.standard_normal((len(cosines), len(chosen), len(root)), y.dtype) @ root.T
        y[rows, :length] = scipy.fft.idct(cosines, axis=1, norm="ortho")
    return epochs.holding(y)


def filled_like_the_data(observed: Observed, epochs: Epochs) -> Epochs:
    """Each emptied band gets the spectrum of the nearest usable one."""
    emptied = observed.usable.emptied(epochs.frequencies)
    if not emptied.any():
        return epochs
    empty = make_bands(epochs, emptied)
    spectra = observed.nearest_spectra(empty.angles)
    spectra += 1e-4 * spectra * np.eye(len(observed.whitener))  # a short scan's may be singular
    return fill_bands(epochs, empty, spectra, ~emptied, np.random.default_rng(len(epochs)))
