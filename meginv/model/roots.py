"""Square roots of covariances."""

import numpy as np

from meginv.errors import InputError

_ROUNDING = 1e-5  # of a correlation matrix's eigenvalues, after storage in single precision


def symmetric_root(matrix: np.ndarray) -> np.ndarray:
    """Negative eigenvalues count as zero. It is unique, so a seed gives the same noise with any LAPACK."""
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.sqrt(values.clip(0)) @ vectors.T


def covariance_root(covariance: np.ndarray) -> np.ndarray:
    """A matrix L with L L' = `covariance`, which may be singular and in any units."""
    sd = np.sqrt(np.abs(np.diag(covariance)))
    sd[sd == 0] = 1
    correlation = covariance / np.outer(sd, sd)
    if np.linalg.eigvalsh(correlation)[0] < -_ROUNDING:
        raise InputError("A noise covariance has a negative variance. Check how `Q` and `R` were made.")
    return sd[:, None] * symmetric_root(correlation)
