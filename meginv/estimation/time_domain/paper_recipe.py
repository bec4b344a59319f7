"""The method as published: NADAM on minibatches of short windows, each with its own covariance."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from meginv.estimation.monitor import Monitor, Progress
from meginv.estimation.riccati import FilterDiverged
from meginv.estimation.threads import Mapper
from meginv.estimation.time_domain.batches import Measurements
from meginv.estimation.time_domain.estimate import Estimate, History
from meginv.estimation.time_domain.parametrisation import System
from meginv.estimation.time_domain.snapshot import from_arrays, to_arrays
from meginv.estimation.time_domain.window_filter import filter_step, window_objective
from meginv.estimation.time_domain.windows import draw_starts, gather
from meginv.model.aligned import keep_freed_memory
from meginv.model.interface import Arrays, Model, accumulate, cast

_MOMENTUM, _MEMORY, _EPSILON = 0.98, 0.95, 1e-8  # the paper's memories, and NADAM's usual floor
_INITIAL_STATE_SD, _INITIAL_VARIANCE = 0.01, 1.0  # in whitened units: near zero, and known to be vague
_CHUNK_BYTES = 2**20  # of one covariance per window, so that a step's matrices stay in the processor's cache
_N_CHECKS = 40  # of the held-out loss, so that each quarter of a run has ten
_FEWEST_TO_CONVERGE = 2000  # before this, the small learning rate alone keeps the loss nearly still
_SETTLED = 1e-3  # of the held-out loss, between the last two quarters
_MAX_RETREATS = 5  # each halves the rate; past these, the rate is not the cause


@dataclass(frozen=True)
class PaperSettings:
    iterations: int = 50_000
    n_windows: int = 150
    n_steps: int = 16
    warmup: int = 5
    rate: float = 0.00025


@dataclass
class _PaperState:
    params: Arrays
    mean: Arrays
    square: Arrays
    last_sound: Arrays  # the parameters that last gave a finite loss
    retreats: int = 0
    history: History = field(default_factory=History)


class Minibatches:
    """The mean loss and gradient of windows drawn at random."""

    def __init__(
        self,
        model: Model,
        system: System,
        data: Sequence[Measurements],
        settings: PaperSettings,
        mapper: Mapper = map,
    ) -> None:
        self._model, self._system, self._data, self._settings, self._mapper = (
            model,
            system,
            data,
            settings,
            mapper,
        )
        keep_freed_memory()

    def _draw(
        self, k: int, segments: np.ndarray, count: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        starts = draw_starts(segments, self._settings.n_steps, count, rng)
        initial = _INITIAL_STATE_SD * rng.standard_normal((count, len(self._system.Q)))
        return np.c_[starts, starts + self._settings.n_steps], initial.astype(self._data[k].y.dtype)

    def __call__(
        self, params: Arrays, rng: np.random.Generator, held_out: bool = False
    ) -> tuple[float, Arrays]:
        system, settings, dtype = self._system, self._settings, self._data[0].y.dtype
        dynamics = self._model(cast(params, dtype))
        covariance = _INITIAL_VARIANCE * np.eye(len(system.Q))
        count = max(settings.n_windows // len(self._data), 1)
        at_once = max(_CHUNK_BYTES // (system.Q.size * dtype.itemsize), 1)
        chunks = []
        for k, part in enumerate(self._data):
            bounds, initial = self._draw(k, part.held_out if held_out else part.training, count, rng)
            chunks += [
                (k, bounds[i : i + at_once], initial[i : i + at_once]) for i in range(0, count, at_once)
            ]

        @np.errstate(all="ignore")
        def run(chunk: tuple[int, np.ndarray, np.ndarray]) -> tuple[float, Arrays]:
            k, bounds, initial = chunk
            windows = gather(self._data[k].y, bounds, settings.warmup)
            return window_objective(
                dynamics, system.H[k], system.Q, system.R[k], windows, initial, covariance
            )

        loss, gradient = 0.0, Arrays()
        for part_loss, part_gradient in self._mapper(run, chunks):
            loss += part_loss
            accumulate(gradient, part_gradient)
        if not (np.isfinite(loss) and all(np.isfinite(value).all() for value in gradient.values())):
            raise FilterDiverged("the loss or its gradient overflowed")
        n_scored = count * len(self._data) * (settings.n_steps - settings.warmup)
        return loss / n_scored, {name: value.astype(float) / n_scored for name, value in gradient.items()}

    @np.errstate(all="ignore")
    def filtered_states(self, params: Arrays, rng: np.random.Generator) -> np.ndarray:
        """The states after warm-up in a few windows."""
        system, states = self._system, []
        bounds, x = self._draw(0, self._data[0].training, 16, rng)
        P = np.broadcast_to(_INITIAL_VARIANCE * np.eye(len(system.Q)), (len(x), *system.Q.shape))
        for y in gather(self._data[0].y, bounds, 0).y:
            step = filter_step(self._model(params), system.H[0], system.Q, system.R[0], x, P, y)
            x, P = step.states, step.covariances
            states.append(x)
        return np.vstack(states[self._settings.warmup :])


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
    """Q and R keep their values, as do the entries of each parameter that are True in `held`."""
    monitor = monitor or Monitor()
    minibatch = Minibatches(model, start, data, settings, mapper)
    zeros = {name: np.zeros_like(value) for name, value in start.params.items()}
    saved = monitor.restore()
    state = (
        _PaperState(start.params, zeros, dict(zeros), start.params)
        if saved is None
        else from_arrays(saved, (_PaperState, History))
    )
    history = state.history
    while (iteration := len(history.loss)) < settings.iterations:
        try:
            loss, gradient = minibatch(state.params, np.random.default_rng([seed, state.retreats, iteration]))
        except FilterDiverged:
            if state.retreats == _MAX_RETREATS:
                raise
            state.params, state.mean, state.retreats = state.last_sound, dict(zeros), state.retreats + 1
            continue
        state.last_sound = state.params
        steps = _nadam(state, gradient, iteration + 1, settings.rate / 2**state.retreats)
        state.params = {
            name: np.where(
                held.get(name, False),
                value,
                (value - steps[name]).clip(*(limits or {}).get(name, (None, None))),
            )
            for name, value in state.params.items()
        }
        history.loss.append(loss)
        if (iteration + 1) % max(settings.iterations // _N_CHECKS, 25) == 0:
            history.add_check(minibatch(state.params, np.random.default_rng(0), held_out=True)[0])
        monitor.update(
            Progress(iteration + 1, (iteration + 1) / settings.iterations, loss), lambda: to_arrays(state)
        )

    converged = settings.iterations >= _FEWEST_TO_CONVERGE and _has_settled(history.heldout_loss)
    reason = f"all {settings.iterations} minibatches were run"
    if state.retreats:
        reason += f", with the learning rate halved after each of {state.retreats} divergences"
    states = minibatch.filtered_states(state.params, np.random.default_rng(seed))
    return Estimate(replace(start, params=state.params), states, history, converged, reason)


def _nadam(state: _PaperState, gradient: Arrays, count: int, rate: float) -> Arrays:
    steps = {}
    for name, value in gradient.items():
        mean = state.mean[name] = _MOMENTUM * state.mean[name] + (1 - _MOMENTUM) * value
        square = state.square[name] = _MEMORY * state.square[name] + (1 - _MEMORY) * value**2
        ahead = _MOMENTUM * mean / (1 - _MOMENTUM ** (count + 1)) + (1 - _MOMENTUM) * value / (
            1 - _MOMENTUM**count
        )
        steps[name] = rate * ahead / (np.sqrt(square / (1 - _MEMORY**count)) + _EPSILON)
    return steps


def _has_settled(heldout_loss: list[float]) -> bool:
    """The last quarter of the run did as well as the quarter before it, and no better."""
    before, last = (np.mean(part) for part in np.array_split(heldout_loss, 4)[2:])
    return bool(abs(before - last) < _SETTLED * last and last < heldout_loss[0])


def saved_parameters(saved: Arrays) -> Arrays:
    """The parameters in a state that a monitor was offered."""
    return from_arrays(saved, (_PaperState, History)).params
