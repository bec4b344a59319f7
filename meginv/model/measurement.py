"""How the excitatory states become a scan's samples, which is in this order:

y = filter(leakage(loudness (H p + background + sensor noise)))
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import scipy  # its parts load when first used, and a page often needs none

from meginv.model.model import covariance_root, on_grid


@dataclass(frozen=True, eq=False)
class Background:
    """What reaches the sensors and is not the regions' mean activity.

        S = sum_b spectra[b] covariances[b] + sum_i own_power[:, i] P_i P_i'        P_i = parts[:, i]

    Spectra are at even steps from 0 to half the sampling rate.
    """

    covariances: np.ndarray  # (n_terms, m, m)
    spectra: np.ndarray  # (n_terms, n_steps)
    parts: np.ndarray  # (m, n, n_contrasts)
    own_power: np.ndarray  # (n_steps, n), of each region without its inputs

    def at(self, angles: np.ndarray) -> np.ndarray:
        """Give the cross-spectra at these angles, shape (n_angles, m, m)."""
        by_region = np.ascontiguousarray(self.parts.swapaxes(0, 1), float)
        of_parts = np.tensordot(on_grid(self.own_power, angles), by_region @ by_region.mT, 1)
        return of_parts + np.tensordot(on_grid(self.spectra.T, angles), self.covariances, 1)

    def roots(self, angles: np.ndarray) -> np.ndarray:
        """Give the Cholesky factors of those cross-spectra."""
        S = self.at(angles)
        return np.linalg.cholesky(S + (1e-10 * S + 1e-300) * np.eye(S.shape[1]))


@dataclass(frozen=True, eq=False)
class Leakage:
    """A real mixing of the components, which corrects the lead field differently in each rhythm."""

    mixings: np.ndarray  # (n_terms, m, m), less the identity
    spectra: np.ndarray  # (n_terms, n_steps): the share of each, at even steps up to half the sampling rate

    def shares(self, angles: np.ndarray) -> np.ndarray:
        """Give the share of each mixing at these angles, shape (n_angles, n_terms)."""
        return np.transpose([np.interp(angles, np.linspace(0, np.pi, len(own)), own) for own in self.spectra])


@dataclass(frozen=True, eq=False)
class Measurement:
    """One scan's lead field H, shape (m, n), its sensor noise R, shape (m, m), and its nuisances."""

    H: np.ndarray
    R: np.ndarray
    background: Background | None = None
    filter_gain: np.ndarray | None = None  # of the power, at even steps from 0 to half the sampling rate
    loudness: np.ndarray | None = None  # factors on the power, each of which lasts about one `period`
    leakage: Leakage | None = None

    @property
    def period(self) -> int:
        """Give the inverse of the step in frequency of `filter_gain`, in samples."""
        return 0 if self.filter_gain is None else 2 * (len(self.filter_gain) - 1)

    @property
    def margin(self) -> int:
        """Count the samples that the filter uses up at each end of a stretch."""
        return self.period // 4

    def gain_at(self, angles: np.ndarray) -> np.ndarray:
        """Give the filter's gain on the power at these angles."""
        if self.filter_gain is None:
            return np.ones(len(angles))
        grid = np.linspace(0, np.pi, len(self.filter_gain))
        return np.exp(np.interp(angles, grid, np.log(self.filter_gain.clip(1e-30))))

    def noise_at(self, angles: np.ndarray) -> np.ndarray:
        """Give the cross-spectra of all but H p, before the filter, shape (n_angles, m, m)."""
        background = np.zeros((len(angles), 1, 1)) if self.background is None else self.background.at(angles)
        return self.R + background

    def leaked(self, angles: np.ndarray, matrices: np.ndarray) -> np.ndarray:
        """Mix the components along the last axis of a matrix for each angle."""
        if self.leakage is None:
            return matrices
        return matrices + matrices @ np.tensordot(self.leakage.shares(angles), self.leakage.mixings, 1).mT

    def spectrum(self, angles: np.ndarray, of_regions: np.ndarray) -> np.ndarray:
        """Give the cross-spectra before the filter, from those of H p."""
        return self.leaked(angles, self.leaked(angles, of_regions + self.noise_at(angles)).mT).mT

    def measure(
        self, stretches: Iterable[np.ndarray], n_samples: int, rng: np.random.Generator
    ) -> np.ndarray:
        """Turn stretches of H p into `n_samples`, end to end. Each loses `margin` samples at both ends."""
        root, block = covariance_root(self.R).T, 2 * self.period
        colouring = None
        if self.background is not None:
            angles = 2 * np.pi * np.fft.rfftfreq(block)
            colouring = self.background.roots(angles).mT
        measured, done = np.empty((n_samples, len(root))), 0
        for signal in stretches:
            y = signal + rng.standard_normal(signal.shape) @ root
            if colouring is not None:
                y += _coloured_noise(colouring, len(y), rng)
            if self.loudness is not None:
                knots = rng.choice(self.loudness, len(y) // self.period + 2)
                y *= np.sqrt(np.interp(np.arange(len(y)) / self.period, range(len(knots)), knots))[:, None]
            y = y if self.filter_gain is None else self._filtered(y)
            measured[done : done + len(y)], done = y, done + len(y)
        return measured

    def _filtered(self, y: np.ndarray) -> np.ndarray:
        """Apply the filter and the leakage to one stretch, and cut off its margins."""
        times = np.arange(len(y)) + 0.5
        fade = np.sin(np.pi / 2 * (np.minimum(times, times[::-1]) / self.margin).clip(0, 1)) ** 2
        size = scipy.fft.next_fast_len(len(y), real=True)
        angles = 2 * np.pi * np.fft.rfftfreq(size)
        spectrum = scipy.fft.rfft(y * fade[:, None], size, axis=0) * np.sqrt(self.gain_at(angles))[:, None]
        if self.leakage is not None:
            mixed = spectrum @ self.leakage.mixings.mT
            spectrum += np.einsum("fk,kfm->fm", self.leakage.shares(angles), mixed)
        return scipy.fft.irfft(spectrum, size, axis=0)[self.margin : len(y) - self.margin]


def _coloured_noise(colouring: np.ndarray, n_samples: int, rng: np.random.Generator) -> np.ndarray:
    """Draw noise, shape (n_samples, m), whose cross-spectra have the transposed roots `colouring`.

    It is made of independent blocks that overlap by half, under a window whose squares sum to 1.
    """
    half, m = len(colouring) - 1, colouring.shape[1]
    n_blocks = -(-n_samples // half) + 1
    white = scipy.fft.rfft(rng.standard_normal((2 * half, n_blocks, m)), axis=0)
    window = np.sin(np.pi / 2 * np.sin(np.pi * (np.arange(2 * half) + 0.5) / (2 * half)) ** 2)
    real, imaginary = np.split(np.hstack([white.real, white.imag]) @ colouring, 2, 1)  # the roots are real
    blocks = scipy.fft.irfft(real + 1j * imaginary, axis=0) * window[:, None, None]
    return (blocks[half:, :-1] + blocks[:half, 1:]).swapaxes(0, 1).reshape(-1, m)[:n_samples]
