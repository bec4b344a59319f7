"""EEG channels that were not sampled at the same moment.

An amplifier with one converter reads its channels in turn, and a second amplifier may run late. Such a delay
looks like one part of the brain leading another, which is the evidence on which connections are fitted. Above
the alpha range nearly all that two electrodes share reaches both at once, so the delays are those that bring
the cross-spectra there nearest to being real.

A reference that was subtracted afterwards is the same in every channel as they were sampled, and so differs
between them once they are aligned. The patterns that it then has are known, and are removed. Those of other
mixings are not.
"""

from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.linalg
from scipy.optimize import minimize
from scipy.sparse.csgraph import breadth_first_order, minimum_spanning_tree

from meginv.preprocessing.faults import window_starts
from meginv.preprocessing.signals import Signals
from meginv.reading.recording import Notes
from meginv.storage.cache import disk_cached

_LOWEST, _LOW, _HIGH, _BAND_WIDTH = 3, 18, 45, 3  # Hz; the first is for the coarse search alone
_MOST_WINDOWS = 600  # of one second; more would change no delay
_LEAST_SHARE = 0.15  # of the lagged part of the cross-spectra; amplifiers without delays give a few per cent
_TIMES_CHANCE = 10.0
_LEAST_SPAN = 3e-4  # seconds: a degree of an alpha cycle
_COARSE_SPAN = 8e-3  # seconds: what a descent from zero can reach
_EMPTY = 1e-3  # a pattern's power over the median pattern's, once mixing has emptied it
_LEAST_PATTERN = 0.1  # of a reference's size
_TIMES_ITS_SHARE = 2.0  # of the lags, that a reference's patterns hold if one was subtracted
_PADDING = 64


class Timing(NamedTuple):
    delays: np.ndarray  # seconds, about their mean; all zero unless they are clear
    patterns: np.ndarray  # columns, of a later reference
    is_unknown: bool = False  # other mixing hides them


def align_channels(signals: Signals, rows: np.ndarray, notes: Notes) -> Timing:
    """Shift these channels to one clock, if they clearly have several."""
    spectra = _fourier_values(signals, rows)
    # One recording is often preprocessed again, with other conditions or another head.
    timing = Timing(*disk_cached("timing", [*spectra, scipy.__version__], lambda: _find_timing(*spectra)))
    if timing.delays.any():
        for stretch in signals.stretches():
            for row, delay in zip(rows, timing.delays, strict=True):
                stretch[row] = _advanced(stretch[row], delay * signals.sfreq)
        notes.remove(
            f"delays of up to {1e3 * np.ptp(timing.delays):.1f} ms between channels",
            "the amplifier's timing, which would pass for connections",
        )
    if timing.patterns.size:
        notes.remove("the pattern of an earlier reference", "it was subtracted from channels that had delays")
    if timing.is_unknown:
        notes.advise(
            "The channels have delays between them, and were mixed afterwards, as by ICA or interpolation. "
            "So their timing cannot be restored, and a fit will estimate no connections. For those, give "
            "the recording as the amplifier saved it, with --clean."
        )
    return timing


def _find_timing(frequencies: np.ndarray, values: np.ndarray) -> Timing:
    m = values.shape[2]
    none, high = Timing(np.zeros(m), np.empty((m, 0))), frequencies >= _LOW
    if np.count_nonzero(high) < 2 * _BAND_WIDTH or values.shape[1] * _BAND_WIDTH < 2 * m:
        return none
    products = values.mT @ values.conj()
    variances, patterns = np.linalg.eigh(products[high].sum(0).real)
    empty = patterns[:, variances < _EMPTY * np.median(variances)]
    lags_without = partial(_Lags, frequencies[high], products[high])
    lags = lags_without(np.c_[np.ones(m), empty])
    coarse = _coarse_delays(frequencies, products)
    starts = [none.delays] + [coarse] * bool(np.ptp(coarse) > _COARSE_SPAN)
    with ThreadPoolExecutor() as pool:  # the descents take most of the time of preprocessing EEG
        delays = min(pool.map(lags.descend, starts), key=lags.size)
    before, after = lags.size(none.delays), lags.size(delays)
    chance = _TIMES_CHANCE * m / (2 * values.shape[1] * _BAND_WIDTH)
    if not before - after > max(_LEAST_SHARE * before, chance) or np.ptp(delays) < _LEAST_SPAN:
        return none

    turns = 2 * np.pi * np.outer(delays, frequencies[frequencies < 30])
    waves = np.c_[np.cos(turns), np.sin(turns)]
    patterns, sizes, _ = np.linalg.svd((waves - waves.mean(0)) / np.sqrt(turns.size), full_matrices=False)
    patterns = patterns[:, : max(1, np.count_nonzero(sizes > _LEAST_PATTERN))]
    unreferenced = lags_without(np.c_[np.ones(m), empty, patterns])
    n_emptied = m - 1 - lags.basis.shape[1]
    share = 2 * patterns.shape[1] / m
    if not empty.size and 1 - unreferenced.size(delays) / after < _TIMES_ITS_SHARE * share:
        return Timing(lags_without(empty).descend(delays), none.patterns)
    return Timing(unreferenced.descend(delays), patterns, n_emptied > 0)


class _Lags:
    """How far cross-spectra are from being real, in all patterns but the `ignored` columns."""

    def __init__(self, frequencies: np.ndarray, products: np.ndarray, ignored: np.ndarray) -> None:
        n_bins = len(frequencies) // _BAND_WIDTH * _BAND_WIDTH
        self._angles, self._products = 2 * np.pi * frequencies[:n_bins, None], products[:n_bins]
        self.basis = scipy.linalg.null_space((ignored / np.linalg.norm(ignored, axis=0)).T, rcond=0.05)

    def _size_and_slope(self, delays: np.ndarray) -> tuple[float, np.ndarray]:
        turn, basis = np.exp(1j * self._angles * delays), self.basis
        aligned = turn[:, :, None] * self._products * turn.conj()[:, None]
        aligned = aligned.reshape(-1, _BAND_WIDTH, len(basis), len(basis))
        spectra = basis.T @ aligned.sum(1) @ basis
        spectra += 1e-7 * np.einsum("fii->f", spectra)[:, None, None] / len(basis) * np.eye(basis.shape[1])
        size = np.linalg.slogdet(spectra.real)[1].sum() - np.linalg.slogdet(spectra)[1].sum()
        adjoint = basis @ (np.linalg.inv(spectra.real) - np.linalg.inv(spectra)) @ basis.T
        by_phase = -2 * np.vecdot(adjoint[:, None], aligned).imag
        return float(size), (self._angles * by_phase.reshape(len(self._angles), -1)).sum(0)

    def size(self, delays: np.ndarray) -> float:
        return self._size_and_slope(delays)[0]

    def descend(self, delays: np.ndarray) -> np.ndarray:
        def in_milliseconds(values: np.ndarray) -> tuple[float, np.ndarray]:
            size, slope = self._size_and_slope(values / 1e3)
            return size, slope / 1e3

        limits = {"maxiter": 200, "ftol": 1e-7}
        found = minimize(in_milliseconds, 1e3 * delays, jac=True, method="L-BFGS-B", options=limits).x
        return (found - found.mean()) / 1e3


def _coarse_delays(frequencies: np.ndarray, products: np.ndarray) -> np.ndarray:
    """Give the lags at which channels are most alike, along the tree that joins the most alike ones."""
    sd, lags = np.sqrt(np.einsum("fii->fi", products).real + 1e-300), np.arange(-0.25, 0.25, 1 / 400)
    coherency = (products / (sd[:, None] * sd[..., None])).astype(np.complex64)
    turns = np.exp(2j * np.pi * np.outer(lags, frequencies)).astype(np.complex64)
    likeness = np.tensordot(turns / len(frequencies), coherency, 1).real
    order, parents = breadth_first_order(minimum_spanning_tree(2 - likeness.max(0)), 0, directed=False)
    delays = np.zeros(len(order))
    for channel in order[1:]:
        delays[channel] = delays[parents[channel]] + lags[likeness[:, channel, parents[channel]].argmax()]
    return delays


def _fourier_values(signals: Signals, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give frequencies about 1 Hz apart, and the values there by frequency, window and channel."""
    length = round(signals.sfreq)
    starts = window_starts(signals.segments, length)
    bins, taper = np.arange(_LOWEST, min(_HIGH, int(0.45 * length))), np.hanning(length + 1)[:-1]
    starts = starts[:: 1 + len(starts) // _MOST_WINDOWS]
    values = np.array([np.fft.rfft(signals.data[rows, at : at + length] * taper)[:, bins] for at in starts])
    values = values.reshape(len(starts), len(rows), len(bins)).transpose(2, 0, 1)
    # Each window counts alike, so that a burst of muscle does not set the delays.
    sizes = np.linalg.norm(values[bins >= _LOW], axis=(0, 2), keepdims=True) + 1e-300
    return bins * signals.sfreq / length, values / sizes


def _advanced(samples: np.ndarray, by: float) -> np.ndarray:
    """Move them earlier by this many samples."""
    padding = _PADDING + int(abs(by))
    size = scipy.fft.next_fast_len(len(samples) + 2 * padding, real=True)
    padded = np.pad(samples.astype(float), (padding, size - len(samples) - padding), mode="reflect")
    turn = np.exp(2j * np.pi * np.fft.rfftfreq(size) * by)
    return scipy.fft.irfft(scipy.fft.rfft(padded) * turn, size)[padding : padding + len(samples)]
