"""Fitting any model, by the paper's recipe or by the paper's objective on all the data.

That objective has a gain for each state. The fast recipe, with its one gain, gives it a start where it can.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy.optimize import minimize

from meginv.estimation.monitor import Monitor
from meginv.estimation.riccati import FilterDiverged
from meginv.estimation.time_domain.fast_recipe import fit_fast
from meginv.estimation.time_domain.kalman import extended_kalman
from meginv.estimation.time_domain.paper_recipe import PaperSettings, fit_paper, window_objective
from meginv.estimation.time_domain.parametrisation import Block, System
from meginv.estimation.time_domain.windows import Measurements, gather, hold_out, tile
from meginv.general.inputs import Observations
from meginv.general.transition import (
    AnyModel,
    GeneralDynamics,
    Transition,
    check_derivatives,
    in_units,
    packed,
    setting_at,
    settings_from,
)
from meginv.model.interface import Arrays, Layout, Model, flatten

PAPER_ITERATIONS = 125_000  # as in the paper's benchmark
_WINDOW, _WARMUP, _MAX_ITERATIONS = 64, 16, 500  # short windows keep the loss smooth for unstable models
_CHUNK_NUMBERS = 10**6  # in one call's second derivatives
_FIRST_STEP = 0.01  # L-BFGS begins with a step of length 1, which may diverge
_TYPICAL_SAMPLES = 1000  # they only set the units


@dataclass(frozen=True, eq=False)
class Solution:
    """What each way of fitting gives back."""

    params: Arrays
    loss: float
    converged: bool
    stop_reason: str


def split_for_stopping(y: np.ndarray, segments: np.ndarray) -> list[Measurements]:
    """Hold out a twentieth of the samples, by which the fast recipe knows when to stop."""
    return [Measurements(y, *hold_out(segments, 0.05, min(250, len(y) // 8)))]


def fit_as_published(
    model: Model,
    start: Arrays,
    free: Arrays,
    data: Observations,
    iterations: int | None,
    seed: int,
    monitor: Monitor | None = None,
) -> Solution:
    """Fit with the settings of the paper's benchmark, which holds no data back."""
    settings = PaperSettings(iterations or PAPER_ITERATIONS, n_windows=1, n_steps=16, warmup=5, rate=0.001)
    estimate = fit_paper(
        model,
        System(start, data.Q, [data.H], [data.R]),
        [Measurements(data.y, data.segments, data.segments)],
        settings,
        held={name: ~value for name, value in free.items()},
        seed=seed,
        monitor=monitor,
    )
    loss = float(np.mean(estimate.history.loss[-1000:]))
    return Solution(estimate.system.params, loss, estimate.converged, estimate.stop_reason)


class Coordinates:
    """The free parameters, in units that do not depend on the user's, and the paper's loss in them.

    A coordinate of 1 changes a parameter from its start by as much as moves the next state by its `scale`.
    """

    def __init__(self, model: AnyModel, params: Arrays, free: Arrays, data: Observations) -> None:
        self._model, self.data, self.start = model, data, packed(model, params)
        self._layout, self._theta, self.free = Layout(self.start), flatten(params), flatten(free) > 0
        rows = np.arange(*data.segments[np.diff(data.segments).argmax()])[:_TYPICAL_SAMPLES]
        self._at = settings_from(model, self.start, data, rows[0])
        self._states = states = extended_kalman(self._at, data.y[rows], *data.initial(rows[0])).filtered
        if isinstance(model, Transition):
            some = slice(len(states) // 8, None, -(-len(states) // 8))
            check_derivatives(model, params, states[some], data.inputs_at(rows[some]))
        self.centre, self.scale = states.mean(0), np.sqrt(states.var(0) + np.diag(data.Q))

    @cached_property
    def units(self) -> np.ndarray:
        """Give the change of each free parameter that a coordinate of 1 makes."""
        times, squares = range(0, len(self._states), -(-len(self._states) // 100)), np.zeros(len(self.free))
        for t in times:
            f, x = self._at(t).f, self._states[t : t + 1]
            for adjoint in np.diag(1 / self.scale):
                squares += self._layout.join(f.pull_back(x, f.step(x)[1], adjoint[None])[1]) ** 2
        effect, sizes = np.sqrt(squares / len(times)), np.where(self._theta != 0, np.abs(self._theta), 1)
        return np.divide(1, effect, out=sizes, where=effect > 0)[self.free]

    def params(self, coordinates: np.ndarray) -> Arrays:
        """Give the `packed` parameters at these coordinates."""
        theta = self._theta.copy()
        theta[self.free] += self.units * coordinates.ravel()
        return self._layout.split(theta)

    def window_loss(self, coordinates: np.ndarray) -> tuple[float, np.ndarray]:
        """Give the loss per sample on all the data, infinite if the filter diverges, and its gradient."""
        data, n, params = self.data, len(self.scale), self.params(coordinates)
        warmup = min(_WARMUP, int(np.diff(data.segments).max()) // 3)
        bounds = tile(data.segments, _WINDOW, warmup)
        at_once = int(np.clip(_CHUNK_NUMBERS // (n * n * max(n, len(self.free))), 1, 1000))
        loss, gradient, n_scored = 0.0, np.zeros(len(self.free)), 0
        with suppress(FilterDiverged), np.errstate(all="ignore"):
            for chunk in np.split(bounds, range(at_once, len(bounds), at_once)):
                # Padding would show the filter measurements that never were.
                for length in np.unique(np.diff(chunk)):
                    alike = chunk[np.diff(chunk)[:, 0] == length]
                    settings = [setting_at(self._model, params, data, alike[:, 0] + t) for t in range(length)]
                    windows, x = gather(data.y, alike, warmup), np.tile(self.centre, (len(alike), 1))
                    part = window_objective(settings, windows, x, np.diag(self.scale**2))
                    loss, gradient = loss + part[0], gradient + self._layout.join(part[1])
                    n_scored += windows.n_scored
            if np.isfinite(loss) and np.isfinite(gradient).all():
                return loss / n_scored, gradient[self.free] * self.units / n_scored
        return np.inf, np.zeros(len(self.units))


class _Standardised:
    """A user's model for states with a mean of 0 and a deviation of 1. Implements `Parametrisation`."""

    def __init__(self, model: Transition, coordinates: Coordinates) -> None:
        self._coordinates, data, scale = coordinates, coordinates.data, coordinates.scale
        noise, size = np.sqrt(np.diag(data.R)), coordinates.free.sum()
        y, H = (data.y - data.H @ coordinates.centre) / noise, data.H * (scale / noise[:, None])
        Q, R = data.Q * (1 / np.outer(scale, scale)), data.R * (1 / np.outer(noise, noise))
        self.data = replace(data, y=y, H=H, Q=Q, R=R)
        self.model: Model = partial(GeneralDynamics, in_units(model, coordinates.centre, scale))
        self.blocks = {"theta": Block(np.zeros((size, 1)), np.ones(size), max_step=0.1)}
        self.coarse: list[Arrays] = []

    def system(self, values: Arrays) -> System:
        return System(self._coordinates.params(values["theta"]), self.data.Q, [self.data.H], [self.data.R])

    def pull_back(self, values: Arrays, recording: int, gradient: Arrays) -> Arrays:
        return {"theta": (gradient["theta"][self._coordinates.free] * self._coordinates.units)[:, None]}


def fit_any(
    model: AnyModel, coordinates: Coordinates, recipe: str, iterations: int | None, seed: int
) -> Solution:
    """Fit by either recipe, and give `packed` parameters. Raises `FilterDiverged`."""
    starts = [np.zeros(coordinates.free.sum())]
    if isinstance(model, Transition) and not coordinates.data.changing:
        problem, first, free = _Standardised(model, coordinates), coordinates.start, coordinates.free
        if recipe == "paper":  # NADAM moves the parameters in the user's units
            return fit_as_published(problem.model, first, {"theta": free}, problem.data, iterations, seed)
        with suppress(FilterDiverged, np.linalg.LinAlgError):  # one gain does not suit every model
            data = split_for_stopping(problem.data.y, problem.data.segments)
            found = fit_fast(problem, data, seed=seed, max_iterations=iterations)[0].system.params
            starts.append((found["theta"] - first["theta"])[free] / coordinates.units)
    return _minimised(coordinates, starts, iterations)


def _minimised(problem: Coordinates, starts: list[np.ndarray], iterations: int | None) -> Solution:
    """Lower the paper's loss by L-BFGS, from the best of these starts."""
    losses = [problem.window_loss(start)[0] for start in starts]
    if np.isinf(min(losses)):
        raise FilterDiverged("the filter overflows at the starting values")

    def objective(vector: np.ndarray) -> tuple[float, np.ndarray]:
        loss, gradient = problem.window_loss(_FIRST_STEP * vector)
        # The logarithm tames the steep walls around the valley, and the line search needs finite values.
        return float(np.log(min(loss, 1e6 * min(losses)))), _FIRST_STEP * gradient / loss

    options = {"maxiter": iterations or _MAX_ITERATIONS, "ftol": 1e-10, "gtol": 1e-7}
    start = starts[int(np.argmin(losses))] / _FIRST_STEP
    found = minimize(objective, start, jac=True, method="L-BFGS-B", options=options)
    reasons = {0: "the loss stopped falling", 1: "the limit on iterations was reached"}
    reason = reasons.get(found.status, "no step along the gradient lowers the loss")
    params = problem.params(_FIRST_STEP * found.x)
    return Solution(params, float(np.exp(found.fun)), bool(found.success), reason)
