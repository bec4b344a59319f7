"""The paper's Algorithm 1: an extended Kalman filter on short windows, its adjoint, and NADAM on minibatches.

    loss = sum over scored steps of z_t' M z_t,   z_t = y_t - H f(x_{t-1}),   M = (H Q H' + R)^-1

| In Algorithm 1                   | Here               |
|----------------------------------|--------------------|
| The forward pass, for one t      | `filter_step`      |
| The backward pass, for one t     | `backward_step`    |
| Both loops over t                | `window_objective` |
| "Randomly select t_0", and 1 / k | `Minibatches`      |
| "SGD update"                     | `fit_paper`        |

Names are the paper's symbols: dx and dP are the loss's gradients by x and P, and F is its F'_t, the Jacobian.
In comments, ' is a transpose. Arrays begin with an axis of windows. H has columns only for the first n
states, since the others are hidden. Lines marked (*) correct a misprint; docs/paper.md derives them.

Each step back adds one term U + U' of rank two to dP, so a window's dP has far fewer terms than states. It is
kept as rows D = (a_k, ..., a_1, b_1, ..., b_k), which stand for the sum of all a b' + b a', or D' D[::-1].
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from meginv.estimation.monitor import Monitor, Progress, from_arrays, to_arrays
from meginv.estimation.riccati import FilterDiverged, require_finite, watching_divergence
from meginv.estimation.solvers import whiteners
from meginv.estimation.threads import Mapper
from meginv.estimation.time_domain.parametrisation import Estimate, History, System
from meginv.estimation.time_domain.windows import Measurements, Windows, draw_starts, gather
from meginv.model.interface import Arrays, Dynamics, Jacobians, Model, accumulate, cast, keep_freed_memory

_MEAN_MEMORY, _SQUARE_MEMORY, _EPSILON = 0.98, 0.95, 1e-8  # the paper's for NADAM, and its usual floor
_INITIAL_STATE_SD, _INITIAL_VARIANCE = 0.01, 1.0  # in whitened units: near zero, and known to be vague
_CHUNK_BYTES = 2**21  # of one covariance per window, so that a step's matrices stay in the processor's cache
_N_CHECKS = 40  # of the held-out loss, so that each quarter of a run has ten
_FEWEST_TO_CONVERGE = 2000  # iterations; before this, the small rate alone keeps the loss nearly still
_SETTLED_CHANGE = 1e-3  # of the held-out loss, between the last two quarters
_MAX_RETREATS = 5  # each halves the rate; past these, the rate is not the cause


class Setting(NamedTuple):
    """The model at one t. Each matrix is one for all windows, or a stack with one for each."""

    f: Dynamics
    H: np.ndarray
    Q: np.ndarray
    R: np.ndarray


class Step(NamedTuple):
    """What the forward pass found at one t. The gain is K = P_{t|t-1} H' S^-1 = V' whitener."""

    setting: Setting
    x_before: np.ndarray  # x_{t-1}
    P_before: np.ndarray  # P_{t-1}
    memo: Any  # of f(x_{t-1})
    F: Jacobians
    z: np.ndarray
    whitener: np.ndarray  # S^-1 = whitener' whitener
    V: np.ndarray
    scaled_z: np.ndarray  # S^-1 z
    x: np.ndarray
    P: np.ndarray

    def times_G(self, rows: np.ndarray) -> None:
        """Multiply each window's rows by G = I - K H in place, which takes an adjoint v to G' v."""
        H = self.setting.H
        rows[..., : H.shape[-1]] -= rows @ self.V.mT @ self.whitener @ H


def filter_step(setting: Setting, x: np.ndarray, P: np.ndarray, y: np.ndarray) -> Step:
    """Predict one sample ahead from estimates x with covariances P, and correct by the measurements y."""
    (f, H, Q, R), n = setting, setting.H.shape[-1]
    # z_t = y_t - H f(x_{t-1})
    predicted, memo = f.step(x)
    z = y - _rows_times(predicted[:, :n], H.mT)

    # P_{t|t-1} = F P_{t-1} F' + Q
    F = f.jacobians(x, memo)
    P_after = F.carry(P)
    P_after += Q

    # S_t = H P_{t|t-1} H' + R. With many small S, NumPy's loop is faster.
    HP = H @ P_after[:, :n]
    S = HP[:, :, :n] @ H.mT + R
    whitener = np.linalg.inv(np.linalg.cholesky(S)) if len(S) > S.shape[1] else whiteners(S)
    V, white_z = whitener @ HP, _rows_times(z, whitener.mT)

    # x_t = f(x_{t-1}) + K z_t,   P_t = G_t P_{t|t-1} (*)
    x_after = predicted + _rows_times(white_z, V)
    P_after -= V.mT @ V
    return Step(setting, x, P, memo, F, z, whitener, V, _rows_times(white_z, whitener), x_after, P_after)


def backward_step(
    step: Step, Mz: np.ndarray, dx: np.ndarray, D: np.ndarray, dtheta: Arrays
) -> tuple[np.ndarray, np.ndarray]:
    """Turn dx_t and the rows D of dP_t into those of t - 1, and add to dtheta."""
    H, n, n_states = step.setting.H, step.setting.H.shape[-1], dx.shape[1]
    # dP_{t|t-1} = G' dP_t G + (U + U') / 2,   U_t = H' S^-1 z_t (G' dx_t)' (*)
    D = np.concatenate([np.zeros_like(dx[:, None]), D, dx[:, None]], axis=1)
    step.times_G(D[:, 1:])
    D[:, 0, :n] = _rows_times(step.scaled_z, H) / 2

    # dx_{t|t-1} = G' dx_t - 2 H' M z_t
    dx = D[:, -1].copy()
    dx[:, :n] -= 2 * _rows_times(Mz, H)

    if D.shape[1] > 2 * n_states:  # with few states, dP's own rows beside the identity's are fewer
        dP = D.mT @ D[:, ::-1]
        D = np.concatenate([dP / 2, np.broadcast_to(np.eye(n_states, dtype=D.dtype)[::-1], dP.shape)], axis=1)

    # Z_t = 2 dP_{t|t-1} F,   dP_{t-1} = F' Z_t / 2
    D_before = step.F.rows_times(D)

    # dx_{t-1} = F' dx_{t|t-1} + <Z_t P_{t-1}, dF/dx>
    # dtheta  += (df/dtheta)' dx_{t|t-1} + <Z_t P_{t-1}, dF/dtheta>
    dx_through_f, dtheta_through_f = step.setting.f.pull_back(step.x_before, step.memo, dx)
    dx_through_F, dtheta_through_F = step.F.pull_back(D, 2 * D_before[:, ::-1] @ step.P_before)
    accumulate(dtheta, dtheta_through_f)
    accumulate(dtheta, dtheta_through_F)
    return dx_through_f + dx_through_F, D_before


def _rows_times(rows: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    """Multiply each row by the one matrix, or by its own in a stack."""
    return rows @ matrices if matrices.ndim == 2 else (rows[:, None] @ matrices)[:, 0]


@watching_divergence()
def window_objective(
    settings: Sequence[Setting], windows: Windows, x: np.ndarray, P: np.ndarray
) -> tuple[float, Arrays]:
    """Give the loss and its gradient dtheta, from a setting for each t, each window's x_0, and one P_0."""
    n, dtype, M = settings[0].H.shape[-1], windows.y.dtype, {}
    for key, (_, H, Q, R) in {id(setting): setting for setting in settings}.items():
        M[key] = np.linalg.inv(H.astype(float) @ Q[..., :n, :n] @ H.mT + R).astype(dtype)

    x, P, steps = x.astype(dtype), np.broadcast_to(P.astype(dtype), (len(x), *P.shape)), []
    for setting, y in zip(settings[:-1], windows.y[:-1], strict=True):
        steps.append(step := filter_step(setting, x, P, y))
        x, P = step.x, step.P

    # Nothing follows the last sample, so it needs only its prediction.
    last, dx = settings[-1], np.zeros_like(x)
    predicted, memo = last.f.step(x)
    z = windows.y[-1] - _rows_times(predicted[:, :n], last.H.mT)
    Mz = windows.scored[-1, :, None] * _rows_times(z, M[id(last)])
    dx[:, :n] = -2 * _rows_times(Mz, last.H)
    dx, dtheta = last.f.pull_back(x, memo, dx)
    loss, D = float(np.vdot(Mz, z)), P[:, :0]

    for step, scored in zip(steps[::-1], windows.scored[-2::-1], strict=True):
        Mz = scored[:, None] * _rows_times(step.z, M[id(step.setting)])
        loss += float(np.vdot(Mz, step.z))
        dx, D = backward_step(step, Mz, dx, D, dtheta)
    return loss, dtheta


@dataclass(frozen=True)
class PaperSettings:
    """The published settings for brain networks."""

    iterations: int = 50_000  # minibatches
    n_windows: int = 150
    n_steps: int = 16
    warmup: int = 5  # first steps of a window, which are not scored
    rate: float = 0.00025


@dataclass
class Minibatches:
    """Windows drawn at random from the data, filtered with the H, Q and R of `system`."""

    model: Model
    system: System
    data: Sequence[Measurements]
    settings: PaperSettings
    mapper: Mapper = map

    def __post_init__(self) -> None:
        keep_freed_memory()

    def _draw(self, segments: np.ndarray, count: int, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
        """Draw the [start, stop) rows of windows, and each one's x_0."""
        starts = draw_starts(segments, self.settings.n_steps, count, rng)
        x = _INITIAL_STATE_SD * rng.standard_normal((count, len(self.system.Q)))
        return np.c_[starts, starts + self.settings.n_steps], x.astype(self.data[0].y.dtype)

    def __call__(
        self, params: Arrays, rng: np.random.Generator, held_out: bool = False
    ) -> tuple[float, Arrays]:
        """Give the loss and its gradient on one minibatch, per scored sample. Raises `FilterDiverged`."""
        system, settings, dtype = self.system, self.settings, self.data[0].y.dtype
        f, P = self.model(cast(params, dtype)), _INITIAL_VARIANCE * np.eye(len(system.Q))
        count = max(settings.n_windows // len(self.data), 1)
        at_once = max(_CHUNK_BYTES // (system.Q.size * dtype.itemsize), 1)
        chunks = []
        for part, H, R in zip(self.data, system.H, system.R, strict=True):
            each_t = [Setting(f, H.astype(dtype), system.Q.astype(dtype), R.astype(dtype))] * settings.n_steps
            bounds, x = self._draw(part.held_out if held_out else part.training, count, rng)
            for rows in (slice(first, first + at_once) for first in range(0, count, at_once)):
                chunks.append((each_t, gather(part.y, bounds[rows], settings.warmup), x[rows], P))

        loss, gradient = 0.0, Arrays()
        for part_loss, part_gradient in self.mapper(lambda chunk: window_objective(*chunk), chunks):
            loss += part_loss
            accumulate(gradient, part_gradient)
        require_finite("the loss or its gradient", loss, *gradient.values())
        n_scored = count * len(self.data) * (settings.n_steps - settings.warmup)
        return loss / n_scored, {name: value.astype(float) / n_scored for name, value in gradient.items()}

    @watching_divergence()
    def filtered_states(self, params: Arrays, rng: np.random.Generator) -> np.ndarray:
        """Give the states after the warm-up in a few windows, as rows."""
        system, states = self.system, []
        setting = Setting(self.model(params), system.H[0], system.Q, system.R[0])
        bounds, x = self._draw(self.data[0].training, 16, rng)
        P = np.broadcast_to(_INITIAL_VARIANCE * np.eye(len(system.Q)), (len(x), *system.Q.shape))
        for y in gather(self.data[0].y, bounds, 0).y:
            step = filter_step(setting, x, P, y)
            x, P = step.x, step.P
            states.append(x)
        return np.vstack(states[self.settings.warmup :])


@dataclass
class _PaperState:
    """All that a checkpoint holds."""

    params: Arrays
    mean: Arrays  # NADAM's running mean of the gradient
    square: Arrays  # and of its square
    last_sound: Arrays  # the parameters that last gave a finite loss
    retreats: int = 0  # to those, after the filter diverged
    history: History = field(default_factory=History)


def nadam(gradient: np.ndarray, mean: np.ndarray, square: np.ndarray, count: int) -> tuple[np.ndarray, ...]:
    """Give the step at a rate of 1 for minibatch `count`, from 1 up, and the new running means."""
    a, b = _MEAN_MEMORY, _SQUARE_MEMORY
    mean, square = a * mean + (1 - a) * gradient, b * square + (1 - b) * gradient**2
    ahead = a * mean / (1 - a ** (count + 1)) + (1 - a) * gradient / (1 - a**count)
    return ahead / ((square / (1 - b**count)) ** 0.5 + _EPSILON), mean, square


def fit_paper(
    model: Model,
    start: System,
    data: Sequence[Measurements],
    settings: PaperSettings,
    *,
    held: Arrays,
    limits: dict[str, tuple[float, float]] | None = None,
    seed: int = 0,
    monitor: Monitor | None = None,
    mapper: Mapper = map,
) -> Estimate:
    """Repeat Algorithm 1. Q and R keep their values, as do the entries that are True in `held`."""
    monitor, limits = monitor or Monitor(), limits or {}
    minibatch = Minibatches(model, start, data, settings, mapper)
    zeros = {name: np.zeros_like(value) for name, value in start.params.items()}
    state = _PaperState(start.params, zeros, dict(zeros), start.params)
    if (saved := monitor.restore()) is not None:
        state = from_arrays(saved, (_PaperState, History))
    history = state.history
    while (count := len(history.loss) + 1) <= settings.iterations:
        try:
            loss, gradient = minibatch(state.params, np.random.default_rng([seed, state.retreats, count - 1]))
        except FilterDiverged:
            if state.retreats == _MAX_RETREATS:
                raise
            state.params, state.mean, state.retreats = state.last_sound, dict(zeros), state.retreats + 1
            continue
        state.last_sound, state.params = state.params, {}
        for name, value in state.last_sound.items():
            step, state.mean[name], state.square[name] = nadam(
                gradient[name], state.mean[name], state.square[name], count
            )
            moved = (value - settings.rate / 2**state.retreats * step).clip(
                *limits.get(name, (-np.inf, np.inf))
            )
            state.params[name] = np.where(held.get(name, False), value, moved)
        history.loss.append(loss)
        if count % max(settings.iterations // _N_CHECKS, 25) == 0:
            history.add_check(minibatch(state.params, np.random.default_rng(0), held_out=True)[0])
        monitor.update(Progress(count, count / settings.iterations, loss), lambda: to_arrays(state))

    converged = settings.iterations >= _FEWEST_TO_CONVERGE and _has_settled(history.heldout_loss)
    reason = f"all {settings.iterations} minibatches were run"
    if state.retreats:
        reason += f", with the learning rate halved after each of {state.retreats} divergences"
    states = minibatch.filtered_states(state.params, np.random.default_rng(seed))
    return Estimate(replace(start, params=state.params), states, history, converged, reason)


def _has_settled(heldout_loss: list[float]) -> bool:
    """Say whether the last quarter of the run did as well as the quarter before it, and no better."""
    before, last = (np.mean(part) for part in np.array_split(heldout_loss, 4)[2:])
    return bool(abs(before - last) < _SETTLED_CHANGE * last and last < heldout_loss[0])
