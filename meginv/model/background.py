"""Activity that reaches the sensors and is not the regions' mean activity, as a fit stores it."""

from dataclasses import dataclass

import numpy as np

from meginv.model.other_sources import on_grid

_LEAST_ANGLE = 0.02  # times the reference; the power law levels off below it


@dataclass
class StoredBackground:
    """S = sum_b spectra[b] covariances[b] + sum_i own_power[:, i] P_i P_i', where P_i is `parts[:, i]`.

    Spectra are at even steps from 0 to half the sampling rate.
    """

    covariances: np.ndarray  # (n_terms, m, m)
    spectra: np.ndarray  # (n_terms, n_steps)
    parts: np.ndarray  # (m, n, n_contrasts)
    own_power: np.ndarray  # (n_steps, n), of each region without its inputs

    def at(self, angles: np.ndarray) -> np.ndarray:
        by_region = np.ascontiguousarray(self.parts.swapaxes(0, 1), float)
        of_parts = np.tensordot(on_grid(self.own_power, angles), by_region @ by_region.mT, 1)
        return of_parts + np.tensordot(on_grid(self.spectra.T, angles), self.covariances, 1)

    def roots(self, angles: np.ndarray) -> np.ndarray:
        S = self.at(angles)
        return np.linalg.cholesky(S + (1e-10 * S + 1e-300) * np.eye(S.shape[1]))

    @property
    def root(self) -> np.ndarray:
        """Of a typical covariance."""
        return self.roots(np.array([np.pi / 10]))[0]


@dataclass
class AutoregressiveBackground:
    """That of format version 2.

    At an angle w per sample, with z = exp(i w), its cross-spectrum is G G*, where

        G = (w / reference)^(-exponent / 2) root A^-1
        A = terms[0] + sum_k terms[k] (1 - poles[k]) / (z - poles[k])
    """

    root: np.ndarray  # (m, m)
    terms: np.ndarray  # (1 + n_poles, m, m)
    poles: np.ndarray
    exponent: float
    reference: float

    def roots(self, angles: np.ndarray) -> np.ndarray:
        basis = np.c_[np.ones(len(angles)), (1 - self.poles) / (np.exp(1j * angles)[:, None] - self.poles)]
        size = np.maximum(angles / self.reference, _LEAST_ANGLE) ** (-self.exponent / 2)
        return size[:, None, None] * (self.root @ np.linalg.inv(np.tensordot(basis, self.terms, 1)))

    def at(self, angles: np.ndarray) -> np.ndarray:
        roots = self.roots(angles)
        return roots @ roots.conj().mT
