"""Zero-phase filters and resampling for one continuous stretch, shape (n_channels, n_times).

Rates such as 2034.5101 Hz are no simple fraction of 500 Hz. FFT resampling rounds the length, which
stretches time, so the band-limited signal is evaluated at the exact new sample times instead.
"""

from collections.abc import Callable

import numpy as np
import scipy.fft

_LINE_WINDOW = 4.0  # seconds
TONE_WINDOW = 1.0  # shorter, since the field of a coil on the head changes as the head moves

REACH = 16  # of the sinc to each side, in new samples
_BLOCK = 32  # new samples per matrix product; small, because the matrix is banded
_VALUES_AT_ONCE = 2**19  # few enough to stay in the processor's cache
_GRID = np.linspace(-REACH, REACH, 2**16 + 1)
_KERNEL = np.sinc(_GRID) * np.kaiser(len(_GRID), 8.0)


def band_pass(data: np.ndarray, sfreq: float, low: float, high: float) -> None:
    """Remove the mean, and what lies outside [low, high] Hz; 0 and infinity leave a side open.

    The gain is that of a Butterworth filter run both ways, of order 4 below and 8 above. It is applied
    to the cosine transform, which mirrors the ends, so it suits stretches of any length.
    """
    n_times = data.shape[1]
    # A length with a large prime factor is many times slower, so long stretches are padded.
    n_padded = n_times if n_times < 10_000 else scipy.fft.next_fast_len(n_times, real=True)
    frequencies = np.arange(n_padded) * sfreq / (2 * n_padded)
    gain = 1 / (1 + (frequencies / high) ** 16)
    gain[1:] /= 1 + (low / frequencies[1:]) ** 8
    gain[0] = 0
    ramp = np.linspace(-1, 1, n_times)
    for block in np.array_split(data, 1 + len(data) // max(4, _VALUES_AT_ONCE // n_times)):
        rows = block.astype(float)
        rows -= rows.mean(axis=1, keepdims=True)
        if low * n_times > sfreq:  # a mirrored slope has a corner, which would ring
            rows -= np.outer(rows @ ramp / (ramp @ ramp), ramp)
        if low > 0 or np.isfinite(high):
            rows = np.pad(rows, ((0, 0), (0, n_padded - n_times)), mode="symmetric")
            rows = scipy.fft.idct(scipy.fft.dct(rows, overwrite_x=True) * gain, overwrite_x=True)
        block[:] = rows[:, :n_times]


def harmonics(line: float, sfreq: float) -> np.ndarray:
    return np.arange(line, sfreq / 2, line)


def remove_tones(data: np.ndarray, sfreq: float, tones: np.ndarray, window: float = _LINE_WINDOW) -> None:
    """Subtract sinusoids at these frequencies, fitted in overlapping windows.

    Their amplitude and phase may drift within a window. Unlike a notch filter, this works up to the
    ends of a stretch and takes out only a few tenths of a hertz.
    """
    n_times = data.shape[1]
    length = _window_length(n_times, sfreq, tones, window)
    if not length:
        return
    phases = 2 * np.pi * np.outer(np.arange(length) / sfreq, tones)
    waves = np.hstack([np.cos(phases), np.sin(phases)])
    if length > sfreq * window / 4:
        waves = np.hstack([waves, waves * np.linspace(-1, 1, length)[:, None]])
    taper = np.hanning(length + 2)[1:-1]
    # Weighting keeps slow, strong signals from leaking into the fit.
    fit = np.linalg.pinv(waves * np.sqrt(taper)[:, None], rcond=1e-6) * np.sqrt(taper)
    starts = np.linspace(0, n_times - length, 1 + int(np.ceil(2 * (n_times - length) / length))).astype(int)
    amplitudes = [data[:, start : start + length] @ fit.T for start in starts]
    total = np.zeros(n_times)
    for start in starts:
        total[start : start + length] += taper
    for start, amplitude in zip(starts, amplitudes, strict=True):
        data[:, start : start + length] -= amplitude @ (waves.T * (taper / total[start : start + length]))


def tone_bands(
    n_times: int, sfreq: float, tones: np.ndarray, window: float = _LINE_WINDOW
) -> list[tuple[float, float]]:
    """Give the bands that `remove_tones` alters in a stretch this long: the main lobe of its window."""
    length = _window_length(n_times, sfreq, tones, window)
    return [(centre - 2 * sfreq / length, centre + 2 * sfreq / length) for centre in tones if length]


def _window_length(n_times: int, sfreq: float, tones: np.ndarray, window: float) -> int:
    """Give it in samples, or 0 if there is nothing to fit or the stretch is too short for it all."""
    length = min(n_times, round(window * sfreq))
    return length if 0 < 16 * len(tones) <= length else 0


def peak_height(frequencies: np.ndarray, power: np.ndarray, hertz: float) -> float:
    """Give the height of spectra, shape (n_channels, n_frequencies), over their level a few hertz away."""
    relative = (power / np.maximum(np.median(power, axis=1, keepdims=True), 1e-300)).mean(axis=0)
    distance = np.abs(frequencies - hertz)
    peak, around = distance < 0.6, np.abs(distance - 3.5) < 1.5
    return relative[peak].max() / max(relative[around].max(), 1e-300) if peak.any() and around.any() else 0.0


def mains_peak(frequencies: np.ndarray, power: np.ndarray, prominence: float = 3.0) -> float:
    """Give 50 or 60 if the spectra have a sharp peak there, and otherwise 0."""
    heights = {0.0: prominence} | {line: peak_height(frequencies, power, line) for line in (50.0, 60.0)}
    return max(heights, key=heights.__getitem__)


def resampled_length(n_times: int, step: float) -> int:
    """Count the new samples, `step` old ones apart, from the first old one to no later than the last."""
    return int((n_times - 1) / step + 1e-9) + 1


def resample(read: Callable[[int, int], np.ndarray], n_times: int, step: float, out: np.ndarray) -> None:
    """Fill `out` (n_channels, resampled_length) from `read(start, stop)`, a piece at a time; step >= 1.

    The cut-off is the new Nyquist frequency itself, so no band is left empty.
    """
    half = int(np.ceil(REACH * step))
    chunk = _BLOCK * max(16, int(_VALUES_AT_ONCE / (_BLOCK * step * len(out))))  # new samples per read
    for first in range(0, out.shape[1], chunk):
        last = min(first + chunk, out.shape[1])
        if step == 1:
            out[:, first:last] = read(first, last)
            continue
        start, stop = int(first * step) - half, int((last - 1) * step) + half + 2
        padding = (max(-start, 0), max(stop - n_times, 0))
        old = read(max(start, 0), min(stop, n_times))
        if any(padding):
            old = np.pad(old, ((0, 0), padding), mode="reflect", reflect_type="odd")
        for block in range(first, last, _BLOCK):
            times = np.arange(block, min(block + _BLOCK, last)) * step - start
            low, high = max(int(times[0]) - half, 0), min(int(times[-1]) + half + 1, old.shape[1])
            lags = (np.arange(low, high)[:, None] - times) / step
            index = np.rint((lags + REACH) / (_GRID[1] - _GRID[0])).astype(np.intp)
            weights = _KERNEL.take(index, mode="clip")
            out[:, block : block + len(times)] = old[:, low:high] @ (weights / weights.sum(axis=0))
