"""A model without noise: its fixed points, and what becomes of small changes around a state."""

from dataclasses import replace

import numpy as np
from scipy.optimize import root
from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigs

from meginv.model.model import Model

_MOST_DENSE = 400  # entries of a state; beyond this only the leading modes are computed
_N_LEADING = 16  # modes; they come in conjugate pairs, and five are reported
_ROUGH = 1e-3  # error of an eigenvalue that will do for its stability, if it is five times that from the edge
_AT_REST = 1e-9  # in units in which tanh bends at 1


class FreeNetwork:
    """Runs are rows. An x is the p and r with which a state begins."""

    def __init__(self, model: Model) -> None:
        model.require_bounded()
        self.model, self.n, self.step = model, model.n, model.step
        self.gains = np.abs(model.params["s"])  # x times these has no units, and tanh bends at about 1
        # Delays move no fixed point. There the rest of a state is linear in x and psi.
        self._prompt = prompt = replace(model, delays=None)
        size, n_main = prompt.n_states, 2 * self.n
        by_state = prompt.step(np.eye(size), np.zeros((size, n_main)))
        by_psi = prompt.step(np.zeros((n_main, size)), np.eye(n_main))
        given, rest = np.vstack([by_state[:n_main], by_psi]), by_state[n_main:]
        self._to_rest = given[:, n_main:] @ np.linalg.inv(np.eye(len(rest)) - rest[:, n_main:])
        self._to_next = given[:, :n_main] + self._to_rest @ rest[:, :n_main]

    def slope(self, states: np.ndarray) -> np.ndarray:
        return self.model.params["s"] * (1 - self.model.tanh(states) ** 2)

    def held_at(self, x: np.ndarray) -> np.ndarray:
        """Give the state of a network that has long been at x."""
        n, psi = self.n, self.model.activation(x)
        prompt = np.atleast_2d(np.concatenate([x, np.concatenate([x, psi], -1) @ self._to_rest], -1))
        sent = psi[..., :n] + self.model.slope[:n] * (self._prompt.activity(prompt) - x[..., :n])
        past = np.tile(sent, (self.model.n_states - self._prompt.n_states) // n)
        return np.hstack([prompt, past]).reshape(*x.shape[:-1], -1)

    def step_changes(self, slope: np.ndarray, changes: np.ndarray) -> np.ndarray:
        """Advance small changes to a state whose activations have this slope."""
        return self.step(changes, slope * changes[:, : 2 * self.n])

    def fixed_point_near(self, x: np.ndarray) -> np.ndarray | None:
        """Find one, stable or not."""
        scale, (by_x, by_psi) = 1 / self.gains.clip(1e-300), np.split(self._to_next, 2)

        def drift(scaled: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            x = scaled * scale
            jacobian = (by_x + self.slope(x)[:, None] * by_psi).T * scale / scale[:, None] - np.eye(len(x))
            return (x @ by_x + self.model.activation(x) @ by_psi) / scale - scaled, jacobian

        found = root(drift, x / scale, jac=True, options={"xtol": 1e-12}).x
        return found * scale if np.abs(drift(found)[0]).max() < _AT_REST else None

    def is_stable(self, x: np.ndarray) -> bool:
        radius = abs(self.modes(x, 2, _ROUGH)[0][0])
        return bool((radius if abs(radius - 1) > 5 * _ROUGH else abs(self.modes(x)[0][0])) < 1)

    def modes(
        self, x: np.ndarray, count: int = _N_LEADING, error: float = 1e-8
    ) -> tuple[np.ndarray, np.ndarray]:
        """Give the leading eigenvalues around x, one of each conjugate pair, and their activity as rows."""
        slope, size, found = self.slope(x), self.model.n_states, None
        if size > max(_MOST_DENSE, self._prompt.n_states):
            operator = LinearOperator(
                (size, size), lambda v: self.step_changes(slope, v.reshape(1, -1)), dtype=float
            )
            start = np.random.default_rng(0).standard_normal(size)
            try:
                found = eigs(operator, count, ncv=32 + 4 * count, v0=start, tol=error, maxiter=100)
            except ArpackNoConvergence:
                found = None
        values, vectors = found or np.linalg.eig(self.step_changes(slope, np.eye(size)).T)
        order = [k for k in np.argsort(-np.abs(values)) if values[k].imag >= 0]
        return values[order].astype(complex), self.model.activity(vectors[:, order].T)
