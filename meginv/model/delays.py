"""Conduction delays. A lag that is no whole number of samples is shared between its two neighbours."""

import numpy as np


def lag_shares(lags: np.ndarray) -> np.ndarray:
    """[k, i, j] is the share of region j's effect on region i that acts k samples late."""
    return np.maximum(
        1 - np.abs(lags - np.arange(int(np.ceil(lags.max())) + 1, dtype=lags.dtype)[:, None, None]), 0
    )


def delay_phases(lags: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """The factor on each connection, shape (n_angles, n, n), in the precision of `lags`."""
    shares = lag_shares(lags)
    turns, flat = np.outer(angles, np.arange(len(shares))).astype(lags.dtype), shares.reshape(len(shares), -1)
    phases = np.empty((len(angles), lags.size), np.result_type(lags, 1j))
    phases.real, phases.imag = np.cos(turns) @ flat, -np.sin(turns) @ flat
    return phases.reshape(len(angles), *lags.shape)
