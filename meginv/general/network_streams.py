"""A cheap filter for the recurrent network, at many places in the data at once.

Each stream goes on from the state that it last reached: a network can rest far from zero, or in several
places, which a short warm-up would not find. The shared covariance takes a step now and then, rather than
being solved for, and is not differentiated.
"""

import numpy as np

from meginv.estimation.riccati import FilterDiverged, symmetric
from meginv.general.inputs import Observations
from meginv.model.interface import Arrays

# Many short stretches make a step cheap and noisy, which is what the search needs.
_N_STREAMS, _SCORED, _WARMUP = 128, 6, 2
_STEPS_PER_GAIN = 2  # the Riccati equation would otherwise cost as much as the filter
_SETTLING, _MOST_SCORED_STEPS = 8, 40  # steps, when two starts are compared


class Streams:
    """tanh is averaged over `blur` times the variance of the states' errors, which smooths the loss."""

    def __init__(self, data: Observations, rng: np.random.Generator) -> None:
        whitener = np.linalg.inv(np.linalg.cholesky(data.R))
        self._y, self._H, self._Q = (
            a.astype(np.float32) for a in (data.y @ whitener.T, whitener @ data.H, data.Q)
        )
        self._starts = np.concatenate(
            [np.arange(a, b - _SCORED - _WARMUP + 1, _SCORED) for a, b in data.segments]
        )
        self._first_places = np.arange(_N_STREAMS) * len(self._starts) // _N_STREAMS
        self._places = self._first_places + rng.integers(len(self._starts))
        self.states = np.tile(data.guess.astype(np.float32), (_N_STREAMS, 1))
        self.blur = 0.0
        self.restart_gain()

    def restart_gain(self) -> None:
        self._P, self._slopes, self._n_steps = self._Q, np.ones((1, len(self._Q)), np.float32), 0

    def _update_gain(self, params: Arrays) -> None:
        W, H, P, mean = params["W"], self._H, self._P, self._slopes.mean(0)
        F, scatter = W * mean + np.diag(params["D"]), (self._slopes - mean).T @ (self._slopes - mean)
        P = F @ P @ F.T + W @ (scatter / len(self._slopes) * P) @ W.T + self._Q
        cross = P @ H.T
        self._precision = np.linalg.inv(H @ cross + np.eye(len(H), dtype=H.dtype))
        self._gain = cross @ self._precision
        self._P, self._kept = (
            symmetric(P - self._gain @ cross.T),
            np.eye(len(P), dtype=H.dtype) - self._gain @ H,
        )
        self._sharpness = (1 + np.float32(self.blur * np.pi / 2) * np.diag(self._P)) ** -0.5

    def advance(self, params: Arrays, backward: bool = True) -> tuple[np.ndarray, Arrays]:
        """Over each stream's next few samples: the innovations' covariance, and the loss's gradient."""
        if self._n_steps % _STEPS_PER_GAIN == 0:
            self._update_gain(params)
        y = self._y[self._starts[self._places % len(self._starts)] + np.arange(_SCORED + _WARMUP)[:, None]]
        self._places, self._n_steps = self._places + 1, self._n_steps + 1
        W, D, n = params["W"], params["D"], len(self._Q)
        x, (psi, predicted) = (
            np.empty((len(y) + 1, _N_STREAMS, n), y.dtype),
            np.empty((2, len(y), _N_STREAMS, n), y.dtype),
        )
        x[0], x[1:] = self.states, y @ self._gain.T
        for t in range(len(y)):
            np.matmul(np.tanh(x[t] * self._sharpness, out=psi[t]), W.T, out=predicted[t])
            predicted[t] += x[t] * D + params["c"]
            x[t + 1] += predicted[t] @ self._kept.T
        z = y[_WARMUP:].reshape(-1, len(self._H)) - predicted[_WARMUP:].reshape(-1, n) @ self._H.T
        if not np.isfinite(covariance := z.T @ z / len(z)).all():
            raise FilterDiverged("the filtered states overflowed")
        slopes = (1 - psi * psi) * self._sharpness
        self.states, self._slopes = x[_SCORED], slopes[-1]
        if not backward:
            return covariance, {}

        adjoint = np.zeros_like(predicted)
        adjoint[_WARMUP:] = (z @ (self._precision @ -self._H)).reshape(-1, _N_STREAMS, n)
        for t in range(len(y) - 1, 0, -1):
            adjoint[t - 1] += (adjoint[t] @ W * slopes[t] + adjoint[t] * D) @ self._kept
        adjoint, before = adjoint.reshape(-1, n), x[:-1].reshape(-1, n)
        return covariance, {
            "W": adjoint.T @ psi.reshape(-1, n),
            "D": np.einsum("bi,bi->i", adjoint, before),
            "c": np.einsum("bi->i", adjoint),
        }

    def loss(self, params: Arrays) -> float:
        """Over all the data, or 30,000 samples of it, after the states have settled."""
        params = {name: value.astype(np.float32) for name, value in params.items()}
        n_steps = min(-(-len(self._starts) // _N_STREAMS), _MOST_SCORED_STEPS)
        self._places, self.blur = self._first_places - _SETTLING, 0
        covariances = [self.advance(params, backward=False)[0] for _ in range(_SETTLING + n_steps)]
        return loss_of(covariances[_SETTLING:])


def loss_of(covariances: list[np.ndarray]) -> float:
    """Per sample, for whichever covariance of the innovations suits them best."""
    return float(np.linalg.slogdet(np.mean(covariances, 0))[1] / 2)
