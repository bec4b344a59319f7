"""The model's cross-spectrum, and the likelihood of the data's under it (Whittle's).

    S = gain (T Q T* + G G* + R)        T = H M^-1 [I, u]
    loss = sum over bands of  count (trace(S^-1 C) + log det S)

For a linear model this is the Kalman filter's prediction error, split by frequency.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from meginv.fitting.full.likelihood.response import LinearNetwork, Response, adjoint_of
from meginv.model.background import Background
from meginv.model.interface import Arrays

_HIGH_POWERS, _LOW_POWERS = np.array([6, 16]), np.array([4, 10])  # a gentle and a steep filter at each edge
N_ROLL_OFF = len(_HIGH_POWERS) + len(_LOW_POWERS)


@dataclass
class Sensors:
    """How one scan sees the network, and what else it holds."""

    H: np.ndarray
    R: np.ndarray
    background: Background
    edges: np.ndarray  # angles of the first and last usable band
    roll_off: np.ndarray  # how much power the filters take there, as logarithms

    def roll_off_basis(self, angles: np.ndarray) -> np.ndarray:
        inside = angles.clip(*self.edges)[:, None]
        return -np.c_[(inside / self.edges[1]) ** _HIGH_POWERS, (self.edges[0] / inside) ** _LOW_POWERS]


class Prediction:
    """S at some angles. Matrices with a side of n are in the network's precision, and the rest in double."""

    def __init__(self, network: LinearNetwork, Q: np.ndarray, sensors: Sensors, angles: np.ndarray) -> None:
        self.sensors, self.angles, self.response = sensors, angles, Response.of(network, angles)
        n, u, dtype = network.n, self.response.u[:, None], self.response.u.dtype
        self.T = sensors.H.astype(dtype) @ self.response.inverse
        self.T_r = self.T * u
        self.TQ_p, self.TQ_r = _times(self.T, Q[:n, :n]), _times(self.T_r, Q[n:, n:])
        if Q[:n, n:].any():
            self.TQ_p += _times(self.T_r, Q[n:, :n])
            self.TQ_r += _times(self.T, Q[:n, n:])
        self.TQ = self.TQ_p + self.TQ_r * u.conj()
        self.G, self.mixing = sensors.background.factors(angles)
        self.from_network, self.from_background = self.TQ @ adjoint_of(self.T), self.G @ adjoint_of(self.G)
        self.gain = np.exp(sensors.roll_off_basis(angles) @ sensors.roll_off)[:, None, None]
        total = self.from_network + self.from_background + sensors.R
        self.S = (total + adjoint_of(total)) * (self.gain / 2)
        root = np.linalg.cholesky(self.S)
        self.whitener = np.array([lapack.ztrtri(matrix, lower=1)[0] for matrix in root])
        self.precision = adjoint_of(self.whitener) @ self.whitener
        self.log_det = 2 * np.log(np.einsum("fii->fi", root).real).sum(1)

    def with_states(self) -> np.ndarray:
        """The cross-spectrum of y with p, before the filter's gain."""
        return self.TQ @ adjoint_of(self.response.inverse)

    def losses(self, C: np.ndarray) -> np.ndarray:
        """Per independent value of each band."""
        return np.einsum("fij,fji->f", self.precision, C).real + self.log_det

    def pull_back(self, C: np.ndarray, counts: np.ndarray) -> tuple[Arrays, Arrays]:
        """The gradient of counts @ losses(C): that of the network and its noise, and that of the sensors."""
        sensors, background, m = self.sensors, self.sensors.background, C.shape[1]
        ratio = self.precision @ C
        adjoint = counts[:, None, None] * self.gain * (self.precision - ratio @ self.precision)
        weighted = adjoint.astype(self.T.dtype) @ self.T
        X = self.with_states()
        shared = self.response.pull_back(weighted.mT @ X.conj(), np.vecdot(self.TQ_r.mT, weighted.mT))
        shared["Q_p"] = _summed_products(self.T, weighted)
        shared["Q_r"] = _summed_products(self.T_r, weighted * self.response.u[:, None])

        inner = adjoint_of(self.G) @ adjoint @ self.G
        sizes = np.einsum("fii->f", inner).real
        own = {
            "H": 2 * (adjoint.astype(X.dtype) @ X).real.sum(0, dtype=float),
            "R": adjoint.real.sum(0),
            "background_size": sizes.sum(keepdims=True),
            "exponent": -(background.log_angles(self.angles) * sizes).sum(keepdims=True),
            "terms": -2
            * np.tensordot(
                adjoint_of(background.basis(self.angles)), inner @ adjoint_of(self.mixing), 1
            ).real,
            "roll_off": counts * (m - np.einsum("fii->f", ratio).real) @ sensors.roll_off_basis(self.angles),
        }
        return shared, own


def _times(stack: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    return (stack.reshape(-1, len(matrix)) @ matrix.astype(stack.dtype)).reshape(stack.shape)


def _summed_products(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    n = left.shape[2]
    return (adjoint_of(left.reshape(-1, n)) @ right.reshape(-1, n)).real.astype(float)
