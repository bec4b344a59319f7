"""The fast recipe's loss and its gradient, with one steady Kalman gain for all windows.

F      = the model's Jacobian, averaged over fixed reference states
K, S   = the steady gain and innovation covariance for F, H, Q and R
z_t    = y_t - H f(x_{t-1}),   x_t = f(x_{t-1}) + K z_t,   x = the origin before each window
loss   = sum over scored steps of  (z_t' S^-1 z_t + log det S) / 2
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from meginv.estimation.riccati import FilterDiverged, require_finite, steady_state, symmetric
from meginv.estimation.threads import Mapper
from meginv.estimation.time_domain.parametrisation import Parametrisation
from meginv.estimation.time_domain.windows import Chunk, Windows
from meginv.model.interface import (
    Arrays,
    Dynamics,
    Layout,
    Sweep,
    accumulate,
    aligned_zeros,
    cast,
    keep_freed_memory,
    reused,
)

N_REFERENCE_STATES = 512  # enough for each mean slope to a few per cent


class FixedGainPass:
    """The filter's pass over `y`, shape (n_steps, m, n_windows).

    Its arrays last until the thread's next pass.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        H: np.ndarray,
        gain: np.ndarray,
        y: np.ndarray,
        origin: np.ndarray | float = 0.0,
    ) -> None:
        (n_steps, _, n_windows), dtype, n = y.shape, y.dtype, H.shape[1]
        self._H, self._gain = (np.ascontiguousarray(matrix, dtype) for matrix in (H, gain))
        own_sweep = getattr(dynamics, "sweep", None)
        self._sweep: Sweep = own_sweep(n_steps, n_windows) if own_sweep else Sweep(dynamics)
        self.states = reused("states", (n_steps + 1, len(gain), n_windows), dtype)
        self.innovations = reused("innovations", y.shape, dtype)
        self._change = reused("change", self.states.shape[1:], dtype)
        self.states[0].T[...] = origin
        for (previous, x), sample, z in zip(pairwise(self.states), y, self.innovations, strict=True):
            self._sweep.step(previous, x)
            np.subtract(sample, np.matmul(self._H, x[:n], out=z), out=z)
            x += np.matmul(self._gain, z, out=self._change)

    def pull_back(self, direct: np.ndarray) -> tuple[Arrays, np.ndarray, np.ndarray]:
        """Backpropagate the innovations' adjoint `direct`, which becomes that of y.

        Gives the parameters' gradient, the gain's adjoint, and the sum of `direct` times the innovations.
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
            total += np.matmul(stacked, self.innovations[t].T, out=part)
            np.matmul(gain_transposed, adjoint, out=direct[t])
            direct[t] += own
            adjoint[:n] -= np.matmul(H_transposed, direct[t], out=self._change[:n])
            self._sweep.pull_back(self.states[t], adjoint)
        return self._sweep.gradient(), total[:n_states], total[n_states:]


class Pass(NamedTuple):
    """What filtering one chunk of windows gave."""

    loss: float
    states: np.ndarray  # rows spread evenly over the scored samples
    gradient: Arrays


def _dot(a: np.ndarray, b: np.ndarray) -> float:
    """Sum the products of all entries, in double precision from step to step."""
    return float(np.vecdot(a.reshape(len(a), -1), b.reshape(len(b), -1)).sum(dtype=float))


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

    def run(
        self, windows: Windows, backward: bool = True, n_kept: int = 0, origin: np.ndarray | float = 0.0
    ) -> Pass:
        """Filter the windows, and backpropagate through their states and then through the gain.

        The gradient also holds Q, R, and `log_gain`, for multiplying H and the root of R by one factor.
        """
        (n_steps, n_windows, m), dtype, steady = windows.y.shape, windows.y.dtype, self.steady
        y, scaled = reused("samples", (2, n_steps, m, n_windows), dtype)
        y[...] = windows.y.mT
        done = FixedGainPass(self._dynamics, steady.H, steady.gain, y, origin)
        np.matmul(np.ascontiguousarray(steady.precision, dtype), done.innovations, out=scaled)
        scaled *= windows.scored[:, None]
        steps, columns = np.nonzero(windows.scored)
        loss = _dot(scaled, done.innovations) / 2 + len(steps) * steady.log_det / 2
        require_finite("the filtered states", loss)
        picks = np.linspace(0, len(steps) - 1, n_kept).astype(int)
        kept = done.states[steps[picks] + 1, :, columns[picks]]
        if not backward:
            return Pass(loss, kept, {})

        gradient, gain_adjoint, scatter = done.pull_back(scaled)
        S_adjoint = (len(steps) * steady.precision - symmetric(scatter @ steady.precision)) / 2
        F_adjoint, gradient["Q"], gradient["R"] = self._through_steady(gain_adjoint, S_adjoint)
        gradient["log_gain"] = np.array(len(steps) * m - _dot(scaled, y))
        accumulate(gradient, self._through_jacobian(F_adjoint))
        return Pass(loss, kept, gradient)


@dataclass
class Evaluation:
    """The summed loss at one vector of coordinates, with all that the descent learns from it."""

    loss: float
    n_scored: int
    gradient: np.ndarray
    noise: np.ndarray  # a row per independent contrast between chunks, scaled to the noise of one sample
    states: np.ndarray  # a sample of the filtered states
    covariances: dict[int, np.ndarray]  # the steady P of each recording


class Objective:
    """The loss over chunks of windows, as a function of a parametrisation's coordinates.

    Chunks are filtered apart and summed in order, so the result does not depend on `mapper`'s threads.
    """

    def __init__(self, parametrisation: Parametrisation, reference: np.ndarray, mapper: Mapper = map) -> None:
        self.parametrisation = parametrisation
        self.layout = Layout({name: block.start for name, block in parametrisation.blocks.items()})
        self.reference = reference
        self.guesses: dict[int, np.ndarray] = {}
        self.mapper = mapper
        keep_freed_memory()

    @np.errstate(all="ignore")
    def __call__(self, vector: np.ndarray, chunks: Sequence[Chunk], backward: bool = True) -> Evaluation:
        """Evaluate the loss, and with `backward` its gradient. Raises `FilterDiverged`."""
        values = self.layout.split(vector)
        system = self.parametrisation.system(values)
        dynamics = self.parametrisation.model(cast(system.params, self.reference.dtype))
        filters = {
            k: SharedFilter(dynamics, system.H[k], system.Q, system.R[k], self.reference, self.guesses.get(k))
            for k in sorted({recording for recording, _ in chunks})
        }

        @np.errstate(all="ignore")
        def run(chunk: Chunk) -> tuple[float, np.ndarray, np.ndarray]:
            recording, windows = chunk
            done = filters[recording].run(
                windows, backward, -(-N_REFERENCE_STATES // len(chunks)), system.origin
            )
            gradient = self.parametrisation.pull_back(values, recording, done.gradient) if backward else {}
            return done.loss, self.layout.join(gradient), done.states

        losses, gradients, states = zip(*self.mapper(run, chunks), strict=True)
        counts = np.array([windows.n_scored for _, windows in chunks])
        gradient = sum(gradients[1:], gradients[0])
        require_finite("the loss or its gradient", losses, gradient)
        noise = _contrasts(gradients, counts)
        covariances = {k: shared.steady.predicted for k, shared in filters.items()}
        return Evaluation(sum(losses), int(counts.sum()), gradient, noise, np.vstack(states), covariances)

    def with_reference(self, states: np.ndarray, vector: np.ndarray, chunks: Sequence[Chunk]) -> Evaluation:
        """Evaluate, averaging the Jacobian over `states` from now on, unless that leaves no stable filter."""
        previous, self.reference = self.reference, states
        try:
            return self(vector, chunks)
        except FilterDiverged:
            self.reference = previous
            return self(vector, chunks)


def _contrasts(gradients: Sequence[np.ndarray], counts: np.ndarray) -> np.ndarray:
    """Set each chunk's gradient against the mean of those before it, which leaves only independent noise."""
    rows = np.empty((len(gradients) - 1, len(gradients[0])), np.float32)
    total, n_total = gradients[0], counts[0]
    for row, gradient, count in zip(rows, gradients[1:], counts[1:], strict=True):
        row[:] = (gradient - total * (count / n_total)) / np.sqrt(count * (1 + count / n_total))
        total, n_total = total + gradient, n_total + count
    return rows
