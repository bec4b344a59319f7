"""How the excitatory states become a scan's samples.

y = filter(loudness (H p + background + sensor noise))
"""

from dataclasses import dataclass

import numpy as np
import scipy.fft

from meginv.model.background import AutoregressiveBackground, StoredBackground
from meginv.model.roots import covariance_root


@dataclass
class Measurement:
    H: np.ndarray
    R: np.ndarray
    background: StoredBackground | AutoregressiveBackground | None = None
    filter_gain: np.ndarray | None = None  # of the power, at even steps from 0 to half the sampling rate
    loudness: np.ndarray | None = None  # factors on the power, each of which lasts about one `period`

    @property
    def period(self) -> int:
        """In samples; its inverse is the step in frequency of `filter_gain`."""
        return 0 if self.filter_gain is None else 2 * (len(self.filter_gain) - 1)

    @property
    def margin(self) -> int:
        """Samples that the filter uses up at each end of a stretch."""
        return self.period // 4

    def gain_at(self, angles: np.ndarray) -> np.ndarray:
        if self.filter_gain is None:
            return np.ones(len(angles))
        grid = np.linspace(0, np.pi, len(self.filter_gain))
        return np.exp(np.interp(angles, grid, np.log(self.filter_gain.clip(1e-30))))

    def noise_at(self, angles: np.ndarray) -> np.ndarray:
        """The cross-spectrum of all but H p, before the filter."""
        return self.R + (
            np.zeros((len(angles), 1, 1)) if self.background is None else self.background.at(angles)
        )

    def measure(self, stretches: list[np.ndarray], rng: np.random.Generator) -> np.ndarray:
        """Samples, end to end, from stretches of H p. Each loses `margin` samples at both ends."""
        root, block = covariance_root(self.R).T, 2 * self.period
        colouring = None
        if self.background is not None:
            angles = 2 * np.pi * np.fft.rfftfreq(block)
            colouring = self.background.roots(angles).mT
        measured = []
        for signal in stretches:
            y = signal + rng.standard_normal(signal.shape) @ root
            if colouring is not None:
                y += _coloured_noise(colouring, len(y), rng)
            if self.loudness is not None:
                knots = rng.choice(self.loudness, len(y) // self.period + 2)
                y *= np.sqrt(np.interp(np.arange(len(y)) / self.period, range(len(knots)), knots))[:, None]
            measured.append(y if self.filter_gain is None else self._filtered(y))
        return np.concatenate(measured)

    def _filtered(self, y: np.ndarray) -> np.ndarray:
        times = np.arange(len(y)) + 0.5
        fade = np.sin(np.pi / 2 * (np.minimum(times, times[::-1]) / self.margin).clip(0, 1)) ** 2
        size = scipy.fft.next_fast_len(len(y), real=True)
        amplitude = np.sqrt(self.gain_at(2 * np.pi * np.fft.rfftfreq(size)))
        spectrum = scipy.fft.rfft(y * fade[:, None], size, axis=0) * amplitude[:, None]
        return scipy.fft.irfft(spectrum, size, axis=0)[self.margin : len(y) - self.margin]


def _coloured_noise(colouring: np.ndarray, n_samples: int, rng: np.random.Generator) -> np.ndarray:
    """Independent blocks that overlap by half, under a window whose squares sum to 1."""
    half, m = len(colouring) - 1, colouring.shape[1]
    n_blocks = -(-n_samples // half) + 1
    white = scipy.fft.rfft(rng.standard_normal((2 * half, n_blocks, m)), axis=0)
    window = np.sin(np.pi / 2 * np.sin(np.pi * (np.arange(2 * half) + 0.5) / (2 * half)) ** 2)
    blocks = scipy.fft.irfft(white @ colouring, axis=0) * window[:, None, None]
    return (blocks[half:, :-1] + blocks[:half, 1:]).swapaxes(0, 1).reshape(-1, m)[:n_samples]
