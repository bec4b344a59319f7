"""The background's terms as matrices between regions, in which different scans can share them.

Whitened components mean something else in every scan. The rotation that brings them nearest to the regions
which they see gives them one meaning, whatever the sensors and the rank.
"""

import numpy as np
import scipy.linalg

from meginv.storage.prior import N_TERMS


def to_regions(H: np.ndarray, whitener: np.ndarray) -> np.ndarray:
    """Shape (n_regions, n_components). Its columns are orthonormal, unless they outnumber the regions."""
    return scipy.linalg.polar(scipy.linalg.polar(H.T)[0] @ np.linalg.inv(whitener))[0]


def _without_traces(terms: np.ndarray) -> np.ndarray:
    """What all patterns have in common is left to the background's size and exponent."""
    return terms - np.einsum("kii->k", terms)[:, None, None] / terms.shape[1] * np.eye(terms.shape[1])


def between_regions(terms: np.ndarray, rotation: np.ndarray) -> np.ndarray:
    """From the coordinates `terms` to shape (N_TERMS, n, n)."""
    m = len(terms)
    stack = rotation @ _without_traces(terms.reshape(m, -1, m).swapaxes(0, 1)) @ rotation.T
    return np.pad(stack, [(0, N_TERMS - len(stack)), (0, 0), (0, 0)])


def as_coordinates(pattern: np.ndarray, rotation: np.ndarray, n_terms: int) -> np.ndarray:
    return np.hstack(list(_without_traces(rotation.T @ pattern[:n_terms] @ rotation)))
