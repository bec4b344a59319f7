"""Conduction delays. A lag that is no whole number of samples is shared between its two neighbours."""

import numpy as np

from meginv.model.ei_network import EINetwork
from meginv.model.interface import Arrays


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


class DelayedNetwork:
    """An `EINetwork` that remembers the activations of its earlier steps. Runs are rows."""

    def __init__(self, params: Arrays, lags: np.ndarray | None, n_runs: int) -> None:
        n, W = params["W"].shape[1], params["W"]
        taps = W[None] if lags is None else (W * np.tile(lag_shares(lags), (1, 2, 1))).astype(W.dtype)
        self._now = EINetwork(params | {"W": taps[0]})
        # Most of a step's work, and a small part of its result, so single precision will do.
        self._later = np.ascontiguousarray(taps[1:].mT.reshape(-1, 2 * n), np.float32)
        self._past = np.zeros((n_runs, len(self._later)), np.float32)

    def step(self, states: np.ndarray) -> np.ndarray:
        result, psi = self._now.step(states)
        if self._past.size:
            n = self._now.n
            result += self._past @ self._later
            self._past = np.hstack([psi[:, :n], self._past[:, :-n]], dtype=self._past.dtype)
        return result
