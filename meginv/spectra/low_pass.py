"""A gentle low-pass filter, which takes power within the fitted band and would pass for a steep floor.

It can be told only where the weakest patterns of the data hold white sensor noise, as they do in MEG. Their
spectrum is then a multiple of the strong patterns', plus a multiple of the filter's gain, which is taken for
a Butterworth's.
"""

from dataclasses import replace

import numpy as np

from meginv.spectra.epochs import Epochs
from meginv.spectra.usable_band import UsableBand

_WEAKEST_SHARE = 0.1  # of the patterns
_CHOSEN_ON = 3.0, 30.0  # Hz
_MOST_DEPTH = 7.0  # in log power; further down lies the noise of rounding
_MOST_ERROR, _LEAST_LOSS = 0.07, 0.3  # in log power: of the fit above that depth, and at 45 Hz
_LEAST_NOISE = 0.3  # its share of the weakest patterns' power, in a typical band
_N_BANDS = 24


def low_pass_gain(
    spectrum: np.ndarray, colouring: np.ndarray, epochs: Epochs, band: UsableBand
) -> np.ndarray:
    """Give the filter's gain on the power in each bin, which is 1 if the data show no filter.

    `spectrum` has the axes (bin, epoch, component), and `colouring` leads to the scan's own components.
    """
    frequencies, sfreq, m = epochs.frequencies, epochs.sfreq, len(colouring)
    bins = np.flatnonzero(
        replace(band, high=0.49 * sfreq).holds(frequencies) & (frequencies >= _CHOSEN_ON[0])
    )
    # The patterns are chosen on other epochs than they are measured on, or chance would make them too weak.
    chosen = spectrum[bins[frequencies[bins] <= _CHOSEN_ON[1]], ::2].reshape(-1, m) @ colouring.T.astype("f4")
    if len(chosen) < 4 * m or len(bins) < 2 * _N_BANDS or m < 2:
        return np.ones(len(frequencies))
    patterns = colouring.T @ np.linalg.eigh((chosen.T @ chosen.conj()).real)[1] / np.linalg.norm(colouring)
    power = np.mean(np.abs(spectrum[:, 1::2] @ patterns.astype(spectrum.dtype)) ** 2, axis=1)
    bands = np.split(bins, np.unique(np.geomspace(6, len(bins), _N_BANDS)[:-1].astype(int)))
    means = np.array([np.isin(np.arange(len(frequencies)), own) / len(own) for own in bands])
    weak, strong = (
        means @ power[:, : 1 + int(_WEAKEST_SHARE * m)].mean(1),
        means @ (power / power[bins].mean(0))[:, m // 2 :].mean(1),
    )
    kept = weak > weak[0] * np.exp(-_MOST_DEPTH)

    gains = _butterworth_gains(frequencies, sfreq)
    terms = (np.stack(np.broadcast_arrays(gains @ means.T, strong), 2) / weak[:, None])[:, kept]
    parts = terms * np.linalg.pinv(terms).sum(2).clip(0)[:, None]
    errors = (parts.sum(2) - 1).std(1)
    best = errors.argmin()
    is_clear = errors[best] < _MOST_ERROR and np.median(parts[best, :, 0]) > _LEAST_NOISE
    return (
        gains[best]
        if is_clear and np.interp(45, frequencies, gains[best]) < np.exp(-_LEAST_LOSS)
        else np.ones(len(frequencies))
    )


def _butterworth_gains(frequencies: np.ndarray, sfreq: float) -> np.ndarray:
    """Give those of many corners and orders, applied once or both ways, as rows."""
    warped = np.tan(np.pi * frequencies.clip(0, 0.499 * sfreq) / sfreq)
    ratios = warped / np.tan(np.pi * np.geomspace(15, 0.49 * sfreq, 60) / sfreq)[:, None]
    return np.vstack(
        [(1 + ratios ** (2 * order)) ** -passes for order in (1, 2, 3, 4) for passes in (1.0, 2.0)]
    )
