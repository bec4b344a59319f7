"""The prediction errors of a filter with a given gain, and the gradient of any function of them.

z_t = y_t - H f(x_{t-1}),   x_t = f(x_{t-1}) + K z_t,   x = 0 before the first sample
"""

import numpy as np

from meginv.model.aligned import aligned_zeros, reused
from meginv.model.interface import Arrays, Dynamics
from meginv.model.sweep import sweep_of


class FixedGainPass:
    """Filters `y`, shape (n_steps, n_components, n_windows). Its arrays last until the thread's next pass."""

    def __init__(self, dynamics: Dynamics, H: np.ndarray, gain: np.ndarray, y: np.ndarray) -> None:
        (n_steps, _, n_windows), dtype, n = y.shape, y.dtype, H.shape[1]
        self._H, self._gain = (np.ascontiguousarray(matrix, dtype) for matrix in (H, gain))
        self._sweep = sweep_of(dynamics, n_windows)
        self.states = reused("states", (n_steps + 1, len(gain), n_windows), dtype)
        self.innovations = reused("innovations", y.shape, dtype)
        self._predicted = reused("predicted", (n_steps, n, n_windows), dtype)
        change = aligned_zeros(self.states.shape[1:], dtype)
        self.states[0] = 0
        for t, (x, z) in enumerate(zip(self.states[1:], self.innovations, strict=True)):
            self._sweep.step(self.states[t], x)
            self._predicted[t] = x[:n]
            np.subtract(y[t], np.matmul(self._H, x[:n], out=z), out=z)
            x += np.matmul(self._gain, z, out=change)

    def pull_back(self, direct: np.ndarray) -> Arrays:
        """From the adjoint of the innovations to the gradient of the parameters and of H."""
        dtype, n = self._H.dtype, self._H.shape[1]
        H_transposed, gain_transposed = (np.ascontiguousarray(a.T) for a in (self._H, self._gain))
        adjoint, change = aligned_zeros((2, *self.states.shape[1:]), dtype)
        z_adjoint = aligned_zeros(direct.shape[1:], dtype)
        part, total = aligned_zeros((2, *self._H.shape), dtype)
        for t in range(len(direct) - 1, -1, -1):
            np.matmul(gain_transposed, adjoint, out=z_adjoint)
            z_adjoint += direct[t]
            total -= np.matmul(z_adjoint, self._predicted[t].T, out=part)
            adjoint[:n] -= np.matmul(H_transposed, z_adjoint, out=change[:n])
            self._sweep.pull_back(self.states[t], adjoint)
        return self._sweep.gradient() | {"H": total}
