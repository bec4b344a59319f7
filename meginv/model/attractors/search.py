"""The distinct attractors that some starts lead to."""

from dataclasses import dataclass

import numpy as np

from meginv.model.attractors.free_network import FreeNetwork
from meginv.model.attractors.orbits import Orbit, follow
from meginv.model.attractors.settling import Ending, settle

FIXED_POINT, CYCLE, OTHER = "fixed point", "cycle", "other"
_SAME_POINT = 1e-3  # in units in which tanh bends at 1
# Of the mean and spread of the states, over the motion's size. Irregular motion repeats them only roughly.
_SAME_CYCLE, _SAME_OTHER = 0.03, 0.25
_SAME_ANGLE = 0.02  # relative


@dataclass(frozen=True)
class Effort:
    window: int  # in samples; it should span several periods
    patience: int
    orbit: int  # samples by which the kind of a motion is judged


@dataclass
class Attractor:
    kind: str
    starts: list[int]
    state: np.ndarray  # a vector of the `FreeNetwork` that lies on it
    centre: np.ndarray
    spread: np.ndarray
    orbit: Orbit | None
    settled: bool


def attractors_from(network: FreeNetwork, starts: np.ndarray, effort: Effort) -> list[Attractor]:
    """In order of how many of the starts, rows of x, end in each."""
    resting: list[Attractor] = []
    moving: list[Attractor] = []
    for number, ending in enumerate(settle(network, starts, effort.window, effort.patience)):
        _merge(_attractor(number, ending, network), resting if ending.at_rest else moving, network)
    distinct: list[Attractor] = []
    orbits = follow(network, np.array([one.state for one in moving]), effort.orbit) if moving else []
    for one, orbit in zip(moving, orbits, strict=True):
        one.kind, one.orbit = CYCLE if orbit.closed and one.settled else OTHER, orbit
        one.centre, one.spread = orbit.x.mean(0), orbit.x.std(0)
        _merge(one, distinct, network)
    return sorted(resting + distinct, key=lambda attractor: -len(attractor.starts))


def _attractor(number: int, ending: Ending, network: FreeNetwork) -> Attractor:
    if ending.at_rest:
        x = ending.state[: 2 * network.n]
        return Attractor(FIXED_POINT, [number], ending.state, x, 0 * x, None, True)
    return Attractor(CYCLE, [number], ending.state, ending.centre, ending.spread, None, ending.settled)


def _merge(new: Attractor, known: list[Attractor], network: FreeNetwork) -> None:
    for old in known:
        if old.kind == new.kind and _are_one(old, new, network.gains):
            old.starts += new.starts
            return
    known.append(new)


def _are_one(a: Attractor, b: Attractor, gains: np.ndarray) -> bool:
    distance = np.linalg.norm([(a.centre - b.centre) * gains, (a.spread - b.spread) * gains])
    if a.kind == FIXED_POINT:
        return bool(distance < _SAME_POINT)
    if a.kind == CYCLE and a.orbit and b.orbit and abs(a.orbit.angle / b.orbit.angle - 1) > _SAME_ANGLE:
        return False
    return bool(
        distance < (_SAME_CYCLE if a.kind == CYCLE else _SAME_OTHER) * np.linalg.norm(a.spread * gains)
    )
