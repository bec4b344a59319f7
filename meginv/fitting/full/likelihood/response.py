"""The frequency response of the linearised network, with the inhibitory states eliminated.

At z = exp(i angle), an input e to p and e' to r gives p = M^-1 (e + u e'), where

    u = -inhibition / (z - kept)        M = z I - Wp(z) - u Wr(z)

and W(z) holds each weight, times the slope of its activation and the phase of its delay.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import get_lapack_funcs

from meginv.model.delays import lag_offsets, lag_shares
from meginv.model.interface import Arrays


def adjoint_of(matrices: np.ndarray) -> np.ndarray:
    return matrices.conj().mT


class LinearNetwork:
    """An `EINetwork` with each activation replaced by a line of the given slope."""

    def __init__(self, params: Arrays, slope: np.ndarray, lags: np.ndarray, dtype: type = np.float32) -> None:
        self._params, self._slope = params, slope
        self._lags: np.ndarray = lags.astype(dtype)
        self.n = n = len(lags)
        self.W = params["W"] * slope[:n]
        self.W[range(n), range(n)] += params["decay"][:n]
        self.inhibition, self.kept = (
            params["J"][:n] * slope[n:],
            params["decay"][n:] - params["J"][n:] * slope[n:],
        )
        self.shares = lag_shares(self._lags)
        self.taps = self.shares * self.W.astype(dtype)

    def jacobian(self) -> np.ndarray:
        """As if there were no delays."""
        return np.hstack([self.W, np.vstack([-np.diag(self.inhibition), np.diag(self.kept)])])

    def taps_per_lag(self) -> np.ndarray:
        """The derivative of `taps` with respect to each connection's lag."""
        offsets = lag_offsets(self._lags)
        return -np.sign(offsets) * (self.shares > 0) * self.W.astype(offsets.dtype)

    def pull_back(self, gradient: Arrays) -> Arrays:
        """From what `Response.pull_back` gives to the gradient of the parameters, the slope and the lags."""
        n, params, slope = self.n, self._params, self._slope
        W = (gradient["taps"] * self.shares).sum(0, dtype=float)
        by_target = np.array([gradient["inhibition"], -gradient["kept"]])
        return {
            "W": W * slope[:n],
            "J": (by_target * slope[n:]).ravel(),
            "decay": np.r_[np.diag(W), gradient["kept"]],
            "slope": np.r_[(W * params["W"]).sum(0), (by_target * params["J"].reshape(2, n)).sum(0)],
            "lags": (gradient["taps"] * self.taps_per_lag()).reshape(-1, n, n).sum(0, dtype=float),
        }


@dataclass
class Response:
    phases: np.ndarray  # of each tap, shape (n_angles, n_taps)
    leak: np.ndarray  # z - kept
    u: np.ndarray
    Wr: np.ndarray
    inverse: np.ndarray  # of M

    @classmethod
    def of(cls, network: LinearNetwork, angles: np.ndarray) -> "Response":
        n, dtype = network.n, np.result_type(network.taps, np.complex64)
        z = np.exp(1j * angles)[:, None]
        phases, leak = (z ** -np.arange(len(network.taps))).astype(dtype), z - network.kept
        u = (-network.inhibition / leak).astype(dtype)
        Wp, Wr = at_frequencies(phases, network.taps)
        M = Wr * -u[..., None]
        M -= Wp
        M[:, range(n), range(n)] += z
        factorise, invert = get_lapack_funcs(("getrf", "getri"), (M,))  # NumPy would use double precision
        for matrix in M:
            matrix.T[...] = invert(
                *factorise(matrix.T, overwrite_a=True)[:2], lwork=64 * n, overwrite_lu=True
            )[0]
        return cls(phases, leak, u, Wr, M)

    def pull_back(self, minus_M: np.ndarray, u: np.ndarray) -> Arrays:
        """The loss changes by 2 Re sum(minus_M * -dM) + 2 Re sum(u * du)."""
        n = minus_M.shape[1]
        u = u + (minus_M[..., None, :] @ self.Wr[..., None])[..., 0, 0]
        halves = [
            2 * (self.phases.T @ part.reshape(-1, n * n)).real
            for part in (minus_M, minus_M * self.u[..., None])
        ]
        return {
            "taps": np.hstack(halves).reshape(-1, 2 * n, n),
            "inhibition": -2 * (u / self.leak).real.sum(0),
            "kept": 2 * (u * self.u / self.leak).real.sum(0),
        }


def at_frequencies(phases: np.ndarray, taps: np.ndarray) -> np.ndarray:
    """Wp(z) and Wr(z), shape (2, n_angles, n, n)."""
    n = taps.shape[2]
    return (phases @ taps.reshape(len(taps), -1)).reshape(-1, 2, n, n).swapaxes(0, 1)
