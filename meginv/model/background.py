"""Activity that reaches the sensors and is no part of the network.

At an angle w per sample, with z = exp(i w), its cross-spectrum is G G*, where

    G = (w / reference)^(-exponent / 2) root A^-1        A = terms[0] + sum_k terms[k] (1 - a_k) / (z - a_k)

This is a power law times an autoregression on running means of the past, whose poles are the a_k. A few such
means, from slow to fast, let each pattern have a smooth spectrum of its own at any sampling rate.
"""

from dataclasses import dataclass

import numpy as np

_LEAST_ANGLE = 0.02  # times the reference; the power law levels off below it


@dataclass
class Background:
    root: np.ndarray  # (m, m)
    terms: np.ndarray  # (1 + n_poles, m, m)
    poles: np.ndarray
    exponent: float
    reference: float

    def basis(self, angles: np.ndarray) -> np.ndarray:
        """The factor of each term, shape (n_angles, n_terms)."""
        return np.c_[np.ones(len(angles)), (1 - self.poles) / (np.exp(1j * angles)[:, None] - self.poles)]

    def log_angles(self, angles: np.ndarray) -> np.ndarray:
        return np.log(np.maximum(angles / self.reference, _LEAST_ANGLE))

    def factors(self, angles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """G and A^-1 at each angle."""
        inverse = np.linalg.inv(np.tensordot(self.basis(angles), self.terms, 1))
        size = np.exp(-self.exponent / 2 * self.log_angles(angles))
        return size[:, None, None] * (self.root @ inverse), inverse
