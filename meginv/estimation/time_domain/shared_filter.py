"""The fast path's objective: one steady Kalman gain for all windows, and its exact gradient.

F      = the model's Jacobian, averaged over fixed reference states
K, S   = the steady gain and innovation covariance for F, H, Q and R
z_t    = y_t - H f(x_{t-1}),   x_t = f(x_{t-1}) + K z_t,   x = 0 before each window
loss   = sum over scored steps of  (z_t' S^-1 z_t + log det S) / 2
"""

from dataclasses import dataclass, field

import numpy as np

from meginv.estimation.riccati import FilterDiverged, SteadyState, steady_state, symmetric
from meginv.estimation.time_domain.fixed_gain import FixedGainPass
from meginv.estimation.time_domain.windows import Windows
from meginv.model.aligned import reused
from meginv.model.interface import Arrays, Dynamics, accumulate


@dataclass
class Pass:
    """What filtering one batch of windows gave."""

    loss: float
    states: np.ndarray  # `n_kept` rows spread over the scored samples; or all, before each window's steps
    gradient: Arrays = field(default_factory=dict)


def _filter_windows(
    dynamics: Dynamics, steady: SteadyState, windows: Windows, backward: bool, n_kept: int | None
) -> Pass:
    """Filter with a fixed gain, then backpropagate with that gain held constant. Windows are columns."""
    (n_steps, n_windows, m), dtype = windows.y.shape, windows.y.dtype
    y, scaled = reused("samples", (2, n_steps, m, n_windows), dtype)
    y[...] = windows.y.mT
    done = FixedGainPass(dynamics, steady.H, steady.gain, y, windows.initial)
    states, innovations = done.states, done.innovations

    np.matmul(np.ascontiguousarray(steady.precision, dtype), innovations, out=scaled)
    scaled *= windows.scored[:, None]
    loss = np.vecdot(_by_step(scaled), _by_step(innovations)).sum(dtype=float) / 2
    steps, columns = np.nonzero(windows.scored)
    if n_kept is None:
        kept = states[:-1].mT.copy()
    else:
        picks = np.linspace(0, len(steps) - 1, n_kept).astype(int)
        kept = states[steps[picks] + 1, :, columns[picks]]
    result = Pass(float(loss), kept)
    if not np.isfinite(result.loss):
        raise FilterDiverged("the filtered states overflowed")
    if not backward:
        return result

    gradient = done.pull_back(scaled, with_gain=True)
    scatter = gradient.pop("scatter")
    result.gradient = gradient | {
        "S": -symmetric(scatter @ steady.precision) / 2,
        "log_gain": len(steps) * m - np.vecdot(_by_step(scaled), _by_step(y)).sum(dtype=float),
    }
    return result


def _by_step(values: np.ndarray) -> np.ndarray:
    return values.reshape(len(values), -1)


class SharedFilter:
    """The loss stated above for one set of parameters. `guess` is a nearby steady covariance."""

    def __init__(
        self,
        dynamics: Dynamics,
        H: np.ndarray,
        Q: np.ndarray,
        R: np.ndarray,
        reference: np.ndarray,
        guess: np.ndarray | None = None,
    ) -> None:
        self._dynamics = dynamics
        F, self._through_jacobian = dynamics.mean_jacobian(reference)
        self.steady = steady_state(F.astype(float), H, Q, R, guess, reference.dtype)
        self._through_steady = self.steady.derivative(reference.dtype)

    def run(self, windows: Windows, backward: bool = True, n_kept: int | None = None) -> Pass:
        """The gradient also holds Q, R, and `log_gain`, for multiplying H and the root of R by one factor."""
        steady, n_scored = self.steady, windows.n_scored
        done = _filter_windows(self._dynamics, steady, windows, backward, n_kept)
        done.loss += n_scored * steady.log_det / 2
        if backward:
            gradient = done.gradient
            S_adjoint = gradient.pop("S") + n_scored * steady.precision / 2
            F_adjoint, gradient["Q"], gradient["R"] = self._through_steady(gradient.pop("K"), S_adjoint)
            accumulate(gradient, self._through_jacobian(F_adjoint))
        return done
