"""Fitting a recurrent network: a search from several starts, then the fast recipe from the best."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np

from meginv.estimation.riccati import FilterDiverged
from meginv.estimation.time_domain.fast_recipe import fit_fast
from meginv.estimation.time_domain.parametrisation import Block, System
from meginv.general.inputs import Observations
from meginv.general.network_search import LOOSE, STRICT, search
from meginv.general.network_streams import Streams
from meginv.general.solution import Solution, split_for_stopping
from meginv.model.interface import Arrays, Model
from meginv.model.recurrent_network import RecurrentNetwork

# Starts fall with the square of the size, as their cost rises; large networks have fewer wrong minima.
_MOST_STARTS, _SINGLE_START_NODES = 16, 80
_MANNERS = LOOSE, LOOSE, STRICT  # of the starts, in turn
_SAME_MINIMUM = 0.9  # correlation of weights


class _ShiftedNetwork(RecurrentNetwork):
    """States are counted from `origin`, where the fast recipe's windows then start."""

    def __init__(self, params: Arrays, origin: np.ndarray) -> None:
        super().__init__(params)
        self._origin, self.c = origin, self.c - origin

    def step(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return super().step(states + self._origin)

    def pull_back(
        self, states: np.ndarray, memo: np.ndarray, adjoint: np.ndarray
    ) -> tuple[np.ndarray, Arrays]:
        return super().pull_back(states + self._origin, memo, adjoint)

    def mean_jacobian(self, states: np.ndarray) -> tuple[np.ndarray, Callable[[np.ndarray], Arrays]]:
        return super().mean_jacobian(states + self._origin)


class _NetworkParametrisation:
    """Implements `Parametrisation`. Weights have a Gaussian prior as wide as those found so far."""

    def __init__(self, start: Arrays, free: Arrays, data: Observations, origin: np.ndarray) -> None:
        self.model: Model = partial(_ShiftedNetwork, origin=origin)
        self.coarse: list[Arrays] = []
        self.blocks: dict[str, Block] = {}
        self._start, self._data = start, data
        for name, value in start.items():
            if free[name].any():
                spread = max(np.sqrt(np.mean(value[free[name]] ** 2)), 1e-3) if name == "W" else 1.0
                matrix = np.atleast_2d(value)
                entries = None if free[name].all() else free[name]
                self.blocks[name] = Block(matrix, np.full(len(matrix), spread), max_step=spread, free=entries)

    def system(self, values: Arrays) -> System:
        params = self._start | {
            name: value.reshape(self._start[name].shape) for name, value in values.items()
        }
        return System(params, self._data.Q, [self._data.H], [self._data.R])

    def pull_back(self, values: Arrays, recording: int, gradient: Arrays) -> Arrays:
        # Unmasked, or its noise would misjudge the curvature. The descent holds the forbidden entries.
        return {name: gradient[name] for name in values}


def fit_network(
    start: Arrays, free: Arrays, data: Observations, iterations: int | None, seed: int
) -> Solution:
    loss, params, streams = _best_of_searches(start, free, data, iterations, seed)
    origin = streams.states.mean(0)
    centred = split_for_stopping((data.y - data.H @ origin).astype(np.float32), data.segments)
    parametrisation = _NetworkParametrisation(params, free, data, origin)
    with suppress(FilterDiverged), np.errstate(all="ignore"):
        estimate = fit_fast(parametrisation, centred, seed=seed, max_iterations=iterations, good_start=True)
        # Its windows all start at the origin, which misleads it if the network has several resting places.
        if (polished := streams.loss(estimate.system.params)) <= loss:
            return Solution(estimate.system.params, polished, estimate.converged, estimate.stop_reason)
    return Solution(params, loss, False, "the last stage did not improve on the search, whose result is kept")


def _best_of_searches(
    start: Arrays, free: Arrays, data: Observations, iterations: int | None, seed: int
) -> tuple[float, Arrays, Streams]:
    """Small networks have the worst local minima, and are the cheapest to search again."""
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
