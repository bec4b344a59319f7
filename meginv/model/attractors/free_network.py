"""The network without noise, as a map of one vector.

That vector is x = (p, r) followed by the excitatory activations of earlier samples, which delays still carry.
"""

import numpy as np
from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigs

from meginv.model.delays import lag_shares
from meginv.model.ei_network import EINetwork
from meginv.model.fixed_points import find_fixed_points
from meginv.model.interface import Arrays

_MOST_DENSE = 400  # entries of the vector; beyond this only the leading modes are computed
_N_LEADING = 16  # modes; they come in conjugate pairs, and five are reported
_ROUGH = 1e-3  # error of an eigenvalue that will do for its stability, if it is five times that from the edge


class FreeNetwork:
    """Runs are rows."""

    def __init__(self, params: Arrays, lags: np.ndarray | None) -> None:
        self.params, self.n = params, params["W"].shape[1]
        taps = params["W"][None] if lags is None else params["W"] * np.tile(lag_shares(lags), (1, 2, 1))
        self._taps = np.ascontiguousarray(taps.mT.reshape(-1, 2 * self.n))
        self._J = params["J"].reshape(2, self.n)
        self.size = self.n + len(self._taps)
        self.gains = np.abs(params["s"])  # states times these have no units, and tanh bends at about 1

    def activation(self, states: np.ndarray) -> np.ndarray:
        return np.tanh(self.params["s"] * states[..., : 2 * self.n] + self.params["c"])

    def slope(self, states: np.ndarray) -> np.ndarray:
        return self.params["s"] * (1 - self.activation(states) ** 2)

    def held_at(self, x: np.ndarray) -> np.ndarray:
        """The vector of a network that has long been at x."""
        return np.concatenate([x, np.tile(self.activation(x)[..., : self.n], self.size // self.n - 2)], -1)

    def step(self, states: np.ndarray) -> np.ndarray:
        return self._advance(states, self.activation(states))

    def step_changes(self, slope: np.ndarray, changes: np.ndarray) -> np.ndarray:
        """What becomes of small changes to a vector whose activations have this slope."""
        return self._advance(changes, slope * changes[:, : 2 * self.n])

    def _advance(self, states: np.ndarray, psi: np.ndarray) -> np.ndarray:
        n, has_past = self.n, self.size > 2 * self.n
        heard = np.concatenate([psi[:, :n], states[:, 2 * n :]], axis=1) if has_past else psi[:, :n]
        x = heard @ self._taps
        x += self.params["decay"] * states[:, : 2 * n]
        x -= (psi[:, None, n:] * self._J).reshape(x.shape)
        return np.concatenate([x, heard[:, :-n]], axis=1) if has_past else x

    def fixed_point_near(self, x: np.ndarray) -> np.ndarray | None:
        """Stable or not. Delays move no fixed point."""
        found = find_fixed_points(EINetwork(self.params), x[None], 1 / self.gains.clip(1e-300))
        return found[0] if found else None

    def is_stable(self, x: np.ndarray) -> bool:
        radius = abs(self.modes(x, 2, _ROUGH)[0][0])
        return bool((radius if abs(radius - 1) > 5 * _ROUGH else abs(self.modes(x)[0][0])) < 1)

    def modes(
        self, x: np.ndarray, count: int = _N_LEADING, error: float = 1e-8
    ) -> tuple[np.ndarray, np.ndarray]:
        """Leading eigenvalues around x, largest first and one of each conjugate pair, and their p as rows."""
        slope, found = self.slope(x), None
        if self.size > _MOST_DENSE and self.size > 2 * self.n:
            operator = LinearOperator(
                (self.size, self.size), lambda v: self.step_changes(slope, v.reshape(1, -1)), dtype=float
            )
            start = np.random.default_rng(0).standard_normal(self.size)
            try:
                found = eigs(operator, count, ncv=32 + 4 * count, v0=start, tol=error, maxiter=100)
            except ArpackNoConvergence:
                found = None
        values, vectors = found or np.linalg.eig(self.step_changes(slope, np.eye(self.size)).T)
        order = [k for k in np.argsort(-np.abs(values)) if values[k].imag >= 0]
        return values[order].astype(complex), vectors[: self.n, order].T
