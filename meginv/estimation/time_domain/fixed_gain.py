"""The prediction errors of a filter with a given gain, and the gradient of any function of them.

z_t = y_t - H f(x_{t-1}),   x_t = f(x_{t-1}) + K z_t
"""

import numpy as np

from meginv.model.aligned import aligned_zeros, reused
from meginv.model.interface import Arrays, Dynamics
from meginv.model.sweep import sweep_of


class FixedGainPass:
    """Filters `y`, shape (n_steps, n_components, n_windows). Its arrays last until the thread's next pass."""

    def __init__(
        self,
        dynamics: Dynamics,
        H: np.ndarray,
        gain: np.ndarray,
        y: np.ndarray,
        initial: np.ndarray | None = None,
    ) -> None:
        (n_steps, _, n_windows), dtype, n = y.shape, y.dtype, H.shape[1]
        self._H, self._gain = (np.ascontiguousarray(matrix, dtype) for matrix in (H, gain))
        self._sweep = sweep_of(dynamics, n_windows)
        self.states = reused("states", (n_steps + 1, len(gain), n_windows), dtype)
        self.innovations = reused("innovations", y.shape, dtype)
        self._change = reused("change", self.states.shape[1:], dtype)
        self.states[0] = 0 if initial is None else initial.T
        for previous, x, sample, z in zip(
            self.states[:-1], self.states[1:], y, self.innovations, strict=True
        ):
            self._sweep.step(previous, x)
            np.subtract(sample, np.matmul(self._H, x[:n], out=z), out=z)
            x += np.matmul(self._gain, z, out=self._change)

    def pull_back(self, direct: np.ndarray, with_gain: bool = False) -> Arrays:
        """From the adjoint of the innovations to the gradient of the parameters. `direct` becomes that of y.

        `with_gain` adds "K", and "scatter", the sum of `direct` times the innovations.
        """
        (m, n), n_states = self._H.shape, len(self._gain)
        H_transposed, gain_transposed = (np.ascontiguousarray(a.T) for a in (self._H, self._gain))
        # Stacked, so that one product serves both sums.
        stacked = reused("adjoints", (n_states + m, direct.shape[2]), self._H.dtype)
        adjoint, own = stacked[:n_states], stacked[n_states:]
        part, total = aligned_zeros((2, n_states + m, m), self._H.dtype)
        adjoint[:] = 0
        for t in range(len(direct) - 1, -1, -1):
            own[:] = direct[t]
            if with_gain:
                total += np.matmul(stacked, self.innovations[t].T, out=part)
            np.matmul(gain_transposed, adjoint, out=direct[t])
            direct[t] += own
            adjoint[:n] -= np.matmul(H_transposed, direct[t], out=self._change[:n])
            self._sweep.pull_back(self.states[t], adjoint)
        return self._sweep.gradient() | (
            {"K": total[:n_states], "scatter": total[n_states:]} if with_gain else {}
        )
