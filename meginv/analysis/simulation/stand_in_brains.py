"""The networks of the two controls, made from fits: one that is unrelated to any, and one for everybody."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from meginv.analysis.results.values import WEIGHTS, connection_values
from meginv.fitting.stored_model import mean_slopes, other_sources
from meginv.model.ei_network import stack_populations
from meginv.model.interface import Arrays
from meginv.model.known_networks import simulate_activity
from meginv.model.linearised import LinearNetwork
from meginv.model.other_sources import OtherSources
from meginv.storage.fit import Fit

_SHARES = (1, 0.7, 0.5, 0.35, 0.25, 0.12, 0)  # of a change, tried in turn
_MOST_GROWTH = 1.25  # of the activity; more would make the control another kind of brain
_SHUFFLES = 8  # within a mask, from which the one most like the fit in activity is taken


@dataclass(frozen=True, eq=False)
class Brain:
    params: Arrays
    Q: np.ndarray
    delays: np.ndarray | None
    slope: np.ndarray
    others: OtherSources | None

    @classmethod
    def of(cls, fit: Fit) -> Self:
        return cls(fit.params, fit.Q, fit.delays, mean_slopes(fit), other_sources(fit))

    @cached_property
    def activity(self) -> np.ndarray:
        """A sample of what the sensors see, shape (n_samples, n_regions)."""
        with np.errstate(all="ignore"):
            activity = simulate_activity(self.params, self.Q, (4, 1000), 0, self.delays, self.others)
        return activity.reshape(-1, len(self.Q) // 2).astype(float)

    @property
    def linearised(self) -> LinearNetwork:
        return LinearNetwork(stack_populations(self.params), self.slope, self.Q, self.delays, self.others)

    @cached_property
    def size(self) -> float:
        """Infinite if it runs away: no tanh bounds a region's further rhythms."""
        if self.others is not None and self.linearised.growth() >= 1:
            return np.inf
        return float(np.sqrt(np.mean(self.activity**2)))

    def changed(self, changes: Arrays, largest: float) -> Self:
        """With as much of the changes added as leaves its `size` below `largest`."""
        for share in _SHARES:
            added = {name: self.params[name] + share * change for name, change in changes.items()}
            brain = replace(self, params=self.params | added)
            if brain.size <= largest:
                break
        return brain


def fitted_mask(fit: Fit) -> np.ndarray | None:
    """The connections that the fit was allowed, if it was given a mask."""
    if not fit.settings.get("mask"):
        return None
    return (fit.params["Wp"] != 0) | (fit.params["Wr"] != 0)


def _allowed(fit: Fit) -> np.ndarray:
    between, mask = ~np.eye(len(fit.regions), dtype=bool), fitted_mask(fit)
    return between if mask is None else between & mask


def drawn_brain(fit: Fit, rng: np.random.Generator, about_the_fit: bool = True) -> Brain:
    """Weights drawn from their uncertainty, as far as the network's activity stays what it was.

    A fit shrinks the weights that its sensors cannot see, and another head would see those too weak.
    But a whole draw can tip a nearly unstable network into a large oscillation that the data never had.
    """
    brain, values, allowed = Brain.of(fit), connection_values(fit), _allowed(fit)
    largest = _MOST_GROWTH * brain.size
    if not about_the_fit:
        brain = replace(brain, params=brain.params | {name: fit.params[name] * ~allowed for name in WEIGHTS})
    errors = {name: values.get(f"{name}_sd", 0) * rng.standard_normal(allowed.shape) for name in WEIGHTS}
    return brain.changed({name: error * allowed for name, error in errors.items()}, largest)


def unrelated_brain(fit: Fit, rng: np.random.Generator) -> Brain:
    """A drawn brain with its regions in a random order, so with the same rhythms and none of the wiring.

    Delays and a mask belong to the places, and stay there. Since that changes the network's modes, the
    weights between regions are weakened if it would be more active than the fit.
    """
    drawn, n, allowed = drawn_brain(fit, rng), len(fit.regions), _allowed(fit)
    order = rng.permutation(n)
    states = np.r_[order, n + order]
    params = {name: value[order if len(value) == n else states] for name, value in drawn.params.items()}
    params |= {name: params[name][:, order] for name in WEIGHTS}
    others = None if drawn.others is None else drawn.others.reordered(order)
    brain = Brain(params, fit.Q[np.ix_(states, states)], fit.delays, drawn.slope[states], others)
    alone = replace(brain, params=params | {name: np.diag(np.diag(params[name])) for name in WEIGHTS})
    if fitted_mask(fit) is not None:
        shuffles = [_shuffled(alone, drawn.params, allowed, rng) for _ in range(_SHUFFLES)]
        brain = min(shuffles, key=lambda shuffle: abs(np.log(shuffle.size / drawn.size)))
    between = {name: brain.params[name] - alone.params[name] for name in WEIGHTS}
    return (
        brain
        if brain.size <= _MOST_GROWTH * drawn.size
        else alone.changed(between, _MOST_GROWTH * drawn.size)
    )


def _shuffled(alone: Brain, weights: Arrays, allowed: np.ndarray, rng: np.random.Generator) -> Brain:
    moves, params = rng.permutation(allowed.sum()), dict(alone.params)
    for name in WEIGHTS:
        params[name] = params[name].copy()
        params[name][allowed] = weights[name][allowed][moves]
    return replace(alone, params=params)


def common_brain(fit: Fit, donor: Fit, rng: np.random.Generator) -> Brain:
    """A drawn brain of the donor's, under the fit's own mask. With one rhythm it has the fit's own noise.

    Weights from lags keep only the smooth part of a network, which all heads see alike. Such a network would
    understate what heads can do, so they are drawn about zero, and have detail everywhere.
    """
    drawn, n = drawn_brain(donor, rng, about_the_fit=not donor.sources), len(fit.regions)
    kept = _allowed(fit) | np.eye(n, dtype=bool)
    params = drawn.params | {name: drawn.params[name] * kept for name in WEIGHTS}
    if drawn.others is not None:  # its noise sets each rhythm's power, which is the brain's
        return replace(drawn, params=params)
    # Only the pattern of the noise, since its size in each population depends on a fit's units.
    own, usual = (np.diag(Q).reshape(2, n).mean(1) for Q in (fit.Q, donor.Q))
    factors = np.repeat(np.sqrt(usual / own), n)
    return replace(drawn, params=params, Q=fit.Q * np.outer(factors, factors))
