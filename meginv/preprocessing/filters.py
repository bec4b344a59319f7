"""Zero-phase filters for one continuous stretch, shape (n_channels, n_times), applied in place."""

import numpy as np
import scipy.fft

_LINE_WINDOW = 4.0  # seconds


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
    for first in range(0, len(data), 16):
        rows = data[first : first + 16].astype(float)
        rows -= rows.mean(axis=1, keepdims=True)
        if low * n_times > sfreq:  # a mirrored slope has a corner, which would ring
            rows -= np.outer(rows @ ramp / (ramp @ ramp), ramp)
        if low > 0 or np.isfinite(high):
            rows = np.pad(rows, ((0, 0), (0, n_padded - n_times)), mode="symmetric")
            rows = scipy.fft.idct(scipy.fft.dct(rows) * gain)[:, :n_times]
        data[first : first + 16] = rows


def remove_line(data: np.ndarray, sfreq: float, line: float) -> None:
    """Subtract sinusoids at `line` Hz and its harmonics, fitted in overlapping windows.

    Their amplitude and phase may drift within a window. Unlike a notch filter, this works up to the
    ends of a stretch and takes out only a few tenths of a hertz.
    """
    n_times = data.shape[1]
    length, harmonics = _line_window(n_times, sfreq, line)
    if not len(harmonics):
        return
    phases = 2 * np.pi * np.outer(np.arange(length) / sfreq, harmonics)
    waves = np.hstack([np.cos(phases), np.sin(phases)])
    if length > sfreq:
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
        data[:, start : start + length] -= amplitude @ waves.T * (taper / total[start : start + length])


def line_bands(n_times: int, sfreq: float, line: float) -> list[tuple[float, float]]:
    """The bands that `remove_line` alters in a stretch this long: the main lobe of its window."""
    length, harmonics = _line_window(n_times, sfreq, line)
    return [(centre - 2 * sfreq / length, centre + 2 * sfreq / length) for centre in harmonics]


def _line_window(n_times: int, sfreq: float, line: float) -> tuple[int, np.ndarray]:
    """The window's length, and the frequencies to fit: none if it is too short for them all."""
    length = min(n_times, round(_LINE_WINDOW * sfreq))
    harmonics = np.arange(line, sfreq / 2, line)
    return length, harmonics if length >= 16 * len(harmonics) else harmonics[:0]


def mains_peak(frequencies: np.ndarray, power: np.ndarray, prominence: float = 3.0) -> float:
    """50 or 60 if the spectra, shape (n_channels, n_frequencies), have a sharp peak there; otherwise 0."""
    relative = (power / np.maximum(np.median(power, axis=1, keepdims=True), 1e-300)).mean(axis=0)
    heights = {0.0: prominence}
    for line in (50.0, 60.0):
        distance = np.abs(frequencies - line)
        peak, around = distance < 0.6, np.abs(distance - 3.5) < 1.5
        if peak.any() and around.any():
            heights[line] = relative[peak].max() / max(relative[around].max(), 1e-300)
    return max(heights, key=heights.__getitem__)
