"""Conduction delays. A lag that is no whole number of samples is shared between its two neighbours."""

import numpy as np

from meginv.model.ei_network import EINetwork
from meginv.model.interface import Arrays

_DISTURBANCES, _PERIODS, _PERIOD = 4, 100, 20  # the growth is read, and undone, after each period of samples
_SMALL = 1e-9  # so that tanh is straight


def lag_offsets(lags: np.ndarray) -> np.ndarray:
    """Each connection's lag less 0, 1, 2, ... samples, for as many as it takes: shape (n_taps, 2n, n)."""
    return np.tile(lags, (2, 1)) - np.arange(int(np.ceil(lags.max())) + 1, dtype=lags.dtype)[:, None, None]


def lag_shares(lags: np.ndarray) -> np.ndarray:
    """[k, i, j] is the share of W[i, j] that acts k samples late."""
    return np.maximum(1 - np.abs(lag_offsets(lags)), 0)


class DelayedNetwork:
    """An `EINetwork` that remembers the activations of its earlier steps. Runs are rows."""

    def __init__(self, params: Arrays, lags: np.ndarray | None, n_runs: int) -> None:
        n, W = params["W"].shape[1], params["W"]
        taps = W[None] if lags is None else (W * lag_shares(lags)).astype(W.dtype)
        self._now = EINetwork(params | {"W": taps[0]})
        # Most of a step's work, and a small part of its result, so single precision will do.
        self._later = np.ascontiguousarray(taps[1:].mT.reshape(-1, 2 * n), np.float32)
        self._past = np.zeros((n_runs, len(self._later)), np.float32)

    def rescale(self, factor: float) -> None:
        self._past *= factor

    def step(self, states: np.ndarray) -> np.ndarray:
        result, psi = self._now.step(states)
        if self._past.size:
            n = self._now.n
            result += self._past @ self._later
            self._past = np.hstack([psi[:, :n], self._past[:, :-n]], dtype=self._past.dtype)
        return result


def spectral_radius(params: Arrays, slope: np.ndarray, lags: np.ndarray) -> float:
    """Of the linearised network with its delays, as the growth per sample of a small disturbance.

    The eigenvalues themselves would be those of a matrix with a row for every region and lag.
    """
    line = params | {"s": slope, "c": 0 * slope}
    network = DelayedNetwork(line, lags, _DISTURBANCES)
    states, growth = np.random.default_rng(0).standard_normal((_DISTURBANCES, len(slope))), []
    size = _SMALL / np.abs(slope).max()
    states *= size
    for _ in range(_PERIODS):
        for _ in range(_PERIOD):
            states = network.step(states)
        growth.append(np.sqrt(np.mean(states**2)) / size + 1e-300)
        states /= growth[-1]
        network.rescale(1 / growth[-1])
    return float(np.exp(np.mean(np.log(growth[_PERIODS // 2 :])) / _PERIOD))
