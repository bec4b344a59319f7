"""EEG channels that were not sampled at the same moment.

An amplifier with one converter reads its channels in turn, and a channel with a lower cut-off runs late. Such
a delay looks like one part of the brain leading another, which is the evidence on which connections are
fitted. Above the alpha range nearly all that two electrodes share reaches both at once, so the delays are
those that bring the cross-spectra there nearest to being real.
"""

import numpy as np
import scipy.fft

from meginv.preprocessing.signals import Signals
from meginv.reading.recording import Notes

_LOW, _HIGH, _BAND_WIDTH = 18, 45, 3  # Hz
_MOST_WINDOWS = 600  # of one second; more would change no delay
_LEAST_SHARE = 0.15  # of the lagged part of the cross-spectra; amplifiers without delays give a few per cent
_TIMES_CHANCE = 10.0
_LEAST_SPAN = 3e-4  # seconds; a degree of an alpha cycle
_PADDING = 64


def align_channels(signals: Signals, rows: np.ndarray, notes: Notes) -> np.ndarray:
    """Shift these channels to one clock, if they clearly have several. Returns their delays in seconds."""
    delays = channel_delays(signals, rows)
    if delays.any():
        for stretch in signals.stretches():
            for row, delay in zip(rows, delays, strict=True):
                stretch[row] = _advanced(stretch[row], delay * signals.sfreq)
        notes.remove(
            f"delays of up to {1e3 * np.ptp(delays):.1f} ms between channels",
            "the amplifier's timing, which would pass for connections",
        )
    return delays


def channel_delays(signals: Signals, rows: np.ndarray) -> np.ndarray:
    """In seconds, about their mean. All are zero unless they explain much of the lagged cross-spectra."""
    none, (frequencies, spectra, count) = np.zeros(len(rows)), _cross_spectra(signals, rows)
    if len(frequencies) < 2 or count < 2 * len(rows):
        return none
    from scipy.optimize import minimize  # slow to import, and MEG never needs it

    angles = 2e-3 * np.pi * frequencies[:, None]  # per millisecond

    def loss(delays: np.ndarray) -> tuple[float, np.ndarray]:
        turn = np.exp(1j * angles * delays)
        aligned = turn[:, :, None] * spectra * turn.conj()[:, None]
        by_phase = -2 * (np.linalg.inv(aligned.real) * aligned.imag).sum(2)
        return np.linalg.slogdet(aligned.real)[1].sum(), (angles * by_phase).sum(0)

    found = minimize(loss, none, jac=True, method="L-BFGS-B", options={"maxiter": 200})
    before = loss(none)[0]
    fall, lagged = before - found.fun, before - np.linalg.slogdet(spectra)[1].sum()
    delays = 1e-3 * (found.x - found.x.mean())
    clear = fall > _LEAST_SHARE * lagged and 2 * count * fall > _TIMES_CHANCE * len(rows)
    return delays if clear and np.ptp(delays) > _LEAST_SPAN else none


def _cross_spectra(signals: Signals, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, int]:
    """The bands' centres, their cross-spectra scaled to one size, and the number of values in each."""
    length, m = round(signals.sfreq), len(rows)
    starts = np.concatenate([np.arange(a, b - length + 1, length) for a, b in signals.segments])
    starts = starts[:: 1 + len(starts) // _MOST_WINDOWS]
    edges = np.arange(_LOW, min(_HIGH, 0.45 * length) - _BAND_WIDTH + 1, _BAND_WIDTH).astype(int)
    bins, taper = edges[:, None] + np.arange(_BAND_WIDTH), np.hanning(length + 1)[:-1]
    spectra = np.zeros((len(edges), m, m), complex)
    for start in starts:
        values = np.fft.rfft(signals.data[rows, start : start + length] * taper).T[bins]
        # Each window counts alike, so that a burst of muscle does not set the delays.
        values /= np.linalg.norm(values) + 1e-300
        spectra += values.mT @ values.conj()
    spectra /= np.einsum("fii->f", spectra).real[:, None, None] + 1e-300
    spectra += 1e-6 * np.eye(m)  # a common reference leaves them singular
    return bins.mean(1) * signals.sfreq / length, spectra, len(starts) * _BAND_WIDTH


def _advanced(samples: np.ndarray, by: float) -> np.ndarray:
    """Moved earlier by this many samples."""
    size = scipy.fft.next_fast_len(len(samples) + 2 * _PADDING, real=True)
    padded = np.pad(samples.astype(float), (_PADDING, size - len(samples) - _PADDING), mode="reflect")
    turn = np.exp(2j * np.pi * np.fft.rfftfreq(size) * by)
    return scipy.fft.irfft(scipy.fft.rfft(padded) * turn, size)[_PADDING : _PADDING + len(samples)]
