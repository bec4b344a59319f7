"""Fitting a recurrent network: a cheap filter, a search from several starts, and a refinement.

Each stream goes on from the state that it last reached: a network can rest far from zero, or in several
places, which a short warm-up would not find. The shared covariance takes a step now and then, rather than
being solved for, and is not differentiated.

With most states hidden the loss has many local minima, and a descent that is exact stops in the first. Three
things pass through most of them: many small, noisy steps; a blurred tanh; and letting the weights that a mask
forbids only fade, so that hidden states can turn into each other on the way.
"""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from meginv.estimation.riccati import FilterDiverged, require_finite, symmetric
from meginv.estimation.time_domain.fast_recipe import fit_fast
from meginv.estimation.time_domain.parametrisation import Block, System
from meginv.general.inputs import Observations
from meginv.general.user_fit import Solution, split_for_stopping
from meginv.model.interface import Arrays, Model, cast
from meginv.model.recurrent_network import RecurrentNetwork

# Many short stretches make a step cheap and noisy, which is what the search needs.
_N_STREAMS, _SCORED_STEPS, _WARMUP = 128, 6, 2
_STEPS_PER_GAIN = 3  # the Riccati equation would otherwise cost as much as the filter
_SETTLING_STEPS, _MOST_SCORED_STEPS = 8, 40  # steps, when two starts are compared

_MOMENTUM, _RATE = 0.7, 0.15
_CLOSING_FADE = 0.3  # the fading at which the mask is as good as closed
_STEPS_PER_ROUND, _PATIENCE, _TOLERANCE = 40, 3, 5e-5  # the last two in rounds, and in loss per measurement
# Steps to close the mask, and as many to stop; then two backstops.
_COOLING_STEPS, _MAX_STEPS, _MAX_RETREATS = 40, 4000, 6

# Starts fall with the square of the size, as their cost rises; large networks have fewer wrong minima.
_MOST_STARTS, _SINGLE_START_NODES = 16, 80
_SAME_MINIMUM = 0.9  # correlation of weights


class Streams:
    """A cheap filter that runs along many short stretches of the data at once.

    tanh is averaged over `blur` times the variance of the states' errors, which smooths the loss.
    """

    def __init__(self, data: Observations, rng: np.random.Generator) -> None:
        whitener = np.linalg.inv(np.linalg.cholesky(data.R))
        self._H, self._Q = (whitener @ data.H).astype(np.float32), data.Q.astype(np.float32)
        steps = np.arange(_SCORED_STEPS + _WARMUP)
        starts = np.concatenate([np.arange(a, b - steps[-1], _SCORED_STEPS) for a, b in data.segments])
        self._stretches = (data.y @ whitener.T).astype(np.float32)[starts[:, None] + steps]
        self._first_places = np.arange(_N_STREAMS) * len(starts) // _N_STREAMS
        self._places = self._first_places + rng.integers(len(starts))
        self.states = np.tile(data.guess.astype(np.float32), (_N_STREAMS, 1)).T  # a column for each stream
        self.blur = 0.0
        self.restart_gain()

    def restart_gain(self) -> None:
        self._P, self._slopes, self._n_steps = self._Q, np.ones((len(self._Q), 1), np.float32), 0

    def _update_gain(self, params: Arrays) -> None:
        W, H, P, mean = params["W"], self._H, self._P, self._slopes.mean(1)
        F, deviations = W * mean + np.diag(params["D"]), self._slopes - mean[:, None]
        P = F @ P @ F.T + W @ (deviations @ deviations.T / deviations.shape[1] * P) @ W.T + self._Q
        cross = P @ H.T
        self._precision = np.linalg.inv(H @ cross + np.eye(len(H), dtype=H.dtype))
        self._gain = cross @ self._precision
        self._P = symmetric(P - self._gain @ cross.T)
        self._kept = np.eye(len(P), dtype=H.dtype) - self._gain @ H
        sharpness = (1 + np.float32(self.blur * np.pi / 2) * np.diag(self._P)) ** -0.5
        self._sharpness = _in_each_stream(sharpness)

    def advance(self, params: Arrays, backward: bool = True) -> tuple[np.ndarray, Arrays]:
        """Filter each stream's next few samples. Give the innovations' covariance and the loss's gradient."""
        if self._n_steps % _STEPS_PER_GAIN == 0:
            self._update_gain(params)
        y = self._stretches.take(self._places, axis=0, mode="wrap").transpose(1, 2, 0)
        self._places, self._n_steps = self._places + 1, self._n_steps + 1
        W, D, (m, n) = params["W"], params["D"], self._H.shape
        # Each step is one product with the rows (psi, x, 1, y).
        inputs = np.empty((len(y) + 1, 2 * n + 1 + m, _N_STREAMS), y.dtype)
        psi, x = inputs[:-1, :n], inputs[:, n : 2 * n]
        x[0], inputs[:, 2 * n], inputs[:-1, -m:] = self.states, 1, y
        f = np.hstack([W, np.diag(D), params["c"][:, None]])
        seen = self._H @ f
        update = np.hstack([f - self._gain @ seen, self._gain])
        for t in range(len(y)):
            np.tanh(x[t] * self._sharpness, out=psi[t])
            np.matmul(update, inputs[t], out=x[t + 1])
        z = inputs[_WARMUP:-1, -m:] - seen @ inputs[_WARMUP:-1, :-m]
        require_finite("the filtered states", covariance := (z @ (z / _N_STREAMS).mT).mean(0))
        slopes = psi * psi
        np.subtract(1, slopes, out=slopes)
        slopes *= self._sharpness
        self.states, self._slopes = x[_SCORED_STEPS], slopes[-1]
        if not backward:
            return covariance, {}

        adjoint, decay = np.zeros(psi.shape, psi.dtype), _in_each_stream(D)  # that of f
        np.matmul(-self._H.T @ self._precision, z, out=adjoint[_WARMUP:])
        for t in range(len(y) - 1, 0, -1):
            adjoint[t - 1] += self._kept.T @ (W.T @ adjoint[t] * slopes[t] + adjoint[t] * decay)
        gradient = {"W": adjoint @ psi.mT, "D": np.vecdot(adjoint, x[:-1]), "c": adjoint @ inputs[0, 2 * n]}
        return covariance, {name: each_step.sum(0) for name, each_step in gradient.items()}

    def loss(self, params: Arrays) -> float:
        """Give the loss over all the data, or 30,000 samples of it, after the states have settled."""
        params = cast(params, np.float32)
        n_steps = min(-(-len(self._stretches) // _N_STREAMS), _MOST_SCORED_STEPS)
        self._places, self.blur = self._first_places - _SETTLING_STEPS, 0
        covariances = [self.advance(params, backward=False)[0] for _ in range(_SETTLING_STEPS + n_steps)]
        return loss_of(covariances[_SETTLING_STEPS:])


def _in_each_stream(values: np.ndarray) -> np.ndarray:
    """Give a copy of the values in each stream's column. NumPy is slow to broadcast along short rows."""
    return values[:, None].repeat(_N_STREAMS, axis=1)


def loss_of(covariances: list[np.ndarray]) -> float:
    """Give the loss per sample, for whichever covariance of the innovations suits them best."""
    return float(np.linalg.slogdet(np.mean(covariances, 0))[1] / 2)


@dataclass(frozen=True)
class Manner:
    """How freely one search may wander."""

    fading: float  # the share that a forbidden weight loses in a step
    blur: float
    decay: float  # of all weights, against the size of a step


LOOSE = Manner(fading=0.02, blur=3.0, decay=0.01)
STRICT = Manner(fading=1.0, blur=0.1, decay=0.08)  # suits a handful of measurements better
_MANNERS = LOOSE, LOOSE, STRICT  # of the starts, in turn


class _Walk:
    """Small steps with momentum, which retreat if the filter diverges."""

    def __init__(self, start: Arrays, free: Arrays, streams: Streams, decay: float) -> None:
        self.params = self._sound = cast(start, np.float32)
        self._streams, self._forbidden, self._decay = streams, ~free["W"], decay
        self._momentum = {name: 0 * self.params[name] for name in free if free[name].any()}
        # Weights matter in proportion to how much of itself a state loses in one step.
        self._unit = max(1 - float(np.abs(start["D"]).mean()), 0.02)
        self._retreats = 0

    def step(self, heat: float, fading: float) -> np.ndarray | None:
        """Take one step, and give the innovations' covariance before it, unless the filter diverged."""
        try:
            covariance, gradient = self._streams.advance(self.params)
        except (FilterDiverged, np.linalg.LinAlgError) as error:
            if self._retreats == _MAX_RETREATS:
                raise FilterDiverged("the filtered states overflowed") from error
            self.params, self._retreats = self._sound, self._retreats + 1
            self._streams.restart_gain()
            return None
        self._sound, self.params = self.params, dict(self.params)
        rate = _RATE * float(heat) / 2**self._retreats
        for name, momentum in self._momentum.items():
            momentum[...] = _MOMENTUM * momentum + gradient[name]
            direction, value = _MOMENTUM * momentum + gradient[name], self.params[name]
            direction /= np.linalg.norm(direction) + 1e-30
            if name == "W":
                value = value - rate * (self._unit * orthogonalised(direction) + self._decay * value)
                self.params[name] = value - float(fading) * (self._forbidden * value)
            else:
                self.params[name] = value - rate * self._unit * direction
        return covariance


def orthogonalised(matrix: np.ndarray) -> np.ndarray:
    """Push singular values of at most 1 toward 1, so that weak directions move as far as strong ones."""
    for _ in range(4):  # a Newton-Schulz iteration with the steep coefficients of the Muon optimiser
        gram = matrix @ matrix.T
        matrix = 3.4445 * matrix + (2.0315 * gram @ gram - 4.775 * gram) @ matrix
    return matrix


@np.errstate(all="ignore")
def search(
    start: Arrays, free: Arrays, streams: Streams, n_measured: int, limit: int | None, manner: Manner
) -> Arrays:
    """Walk until the loss has stopped falling, close the mask, and end with steps that shrink to nothing."""
    walk, limit = _Walk(start, free, streams, manner.decay), limit or _MAX_STEPS
    best, stale, streams.blur = np.inf, 0, manner.blur
    for _ in range(limit // _STEPS_PER_ROUND):
        covariances = [walk.step(1, manner.fading) for _ in range(_STEPS_PER_ROUND)]
        loss = loss_of([covariance for covariance in covariances if covariance is not None])
        best, stale = (loss, 0) if loss < best - _TOLERANCE * n_measured else (best, stale + 1)
        if stale == _PATIENCE:
            break
    n_steps = min(_COOLING_STEPS, limit)
    for share in np.linspace(0, 1, n_steps):
        streams.blur = manner.blur ** (1 - share)
        walk.step(1, manner.fading * max(1, _CLOSING_FADE / manner.fading) ** share)
    for heat in np.linspace(1, 0, n_steps, endpoint=False):
        walk.step(heat, 1)
    return {name: np.where(free[name], walk.params[name], value) for name, value in start.items()}


class _NetworkParametrisation:
    """Implements `Parametrisation`. Weights have a Gaussian prior as wide as those found so far."""

    def __init__(self, start: Arrays, free: Arrays, data: Observations, origin: np.ndarray) -> None:
        self.model: Model = RecurrentNetwork
        self.coarse: list[Arrays] = []
        self.blocks: dict[str, Block] = {}
        self._start, self._data, self._origin = start, data, origin
        for name, value in start.items():
            if free[name].any():
                spread = max(np.sqrt(np.mean(value[free[name]] ** 2)), 1e-3) if name == "W" else 1.0
                matrix = np.atleast_2d(value)
                entries = None if free[name].all() else free[name]
                self.blocks[name] = Block(matrix, np.full(len(matrix), spread), max_step=spread, free=entries)

    def system(self, values: Arrays) -> System:
        params = self._start | {name: part.reshape(self._start[name].shape) for name, part in values.items()}
        return System(params, self._data.Q, [self._data.H], [self._data.R], self._origin)

    def pull_back(self, values: Arrays, recording: int, gradient: Arrays) -> Arrays:
        # Unmasked, or its noise would misjudge the curvature. The descent holds the forbidden entries.
        return {name: gradient[name] for name in values}


def fit_network(
    start: Arrays, free: Arrays, data: Observations, iterations: int | None, seed: int
) -> Solution:
    """Search from several starts, and refine the best by the fast recipe. Raises `FilterDiverged`."""
    loss, params, streams = _best_of_searches(start, free, data, iterations, seed)
    parametrisation = _NetworkParametrisation(params, free, data, origin=streams.states.mean(1))
    parts = split_for_stopping(data.y.astype(np.float32), data.segments)
    with suppress(FilterDiverged), np.errstate(all="ignore"):
        estimate = fit_fast(parametrisation, parts, seed=seed, max_iterations=iterations, good_start=True)[0]
        # Its windows all start at the origin, which misleads it if the network has several resting places.
        if (polished := streams.loss(estimate.system.params)) <= loss:
            return Solution(estimate.system.params, polished, estimate.converged, estimate.stop_reason)
    return Solution(params, loss, False, "the last stage did not improve on the search, whose result is kept")


def _best_of_searches(
    start: Arrays, free: Arrays, data: Observations, iterations: int | None, seed: int
) -> tuple[float, Arrays, Streams]:
    """Give the loss, parameters and streams of the best search.

    Small networks have the worst local minima, and are the cheapest to search again.
    """
    n = len(data.Q)
    n_starts = int(np.clip((_SINGLE_START_NODES / n) ** 2, 1, _MOST_STARTS)) if free["W"].sum() > 1 else 1
    found: list[tuple[float, Arrays, Streams]] = []
    for attempt in range(n_starts):
        rng = np.random.default_rng([seed, attempt])
        streams, params = Streams(data, rng), dict(start)
        if attempt:
            spread = 0.5 * np.sqrt(np.mean(found[0][1]["W"] ** 2)) if found else 0.1 / np.sqrt(n)
            params["W"] = start["W"] + spread * rng.standard_normal((n, n)) * free["W"]
        try:
            params = search(params, free, streams, len(data.H), iterations, _MANNERS[attempt % len(_MANNERS)])
            found.append((streams.loss(params), params, streams))
        except FilterDiverged:
            continue
        found.sort(key=lambda result: result[0])
        weights = [result[1]["W"][free["W"]] for result in found[:2]]
        if len(found) > max(1, n_starts // 3) and np.corrcoef(weights)[0, 1] > _SAME_MINIMUM:
            break
    if not found:
        raise FilterDiverged("no stable filter was found near the starting values")
    return found[0]
