"""Fitting the network with all that surrounds it. Each round estimates the curvature, learns the priors with
it, and takes some steps.

The last rounds minimise the extended filter's loss. Those before take the linearised network's for it, which
is nearly the same and far cheaper.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from meginv.estimation.monitor import Monitor, Progress
from meginv.estimation.snapshot import from_arrays, to_arrays
from meginv.estimation.threads import Mapper
from meginv.fitting.evidence.observed import Observed
from meginv.fitting.full.coordinates import Reference
from meginv.fitting.full.likelihood.filter_objective import FilterObjective
from meginv.fitting.full.likelihood.objective import SpectralObjective
from meginv.fitting.full.priors.connections import ConnectionPrior
from meginv.fitting.full.priors.group import GroupConnections
from meginv.fitting.full.priors.joint import Posterior, Priors
from meginv.fitting.full.priors.kronecker import MatrixPrior
from meginv.fitting.full.priors.regions import RegionPrior
from meginv.fitting.full.start import FAINT_BEND, Start
from meginv.fitting.full.steps import Memory, Point, descend

MAX_ROUNDS = 40  # a backstop; fits settle in about a third of these
_LINEAR_STEPS, _FILTER_STEPS = (3, 20), (1, 8)  # the fewest and the most in a round
# In the second round the weights have one common pattern, and from the third their own prior. On recordings,
# which no model describes exactly, the priors would creep on for ever, so their learning ends.
_COMMON_ROUND, _FEWEST_LINEAR_ROUNDS, _LEARNING_ROUNDS, _MOST_LINEAR_ROUNDS = 1, 8, 10, 14
# A round's fall of the loss, over how far chance alone would move it.
_LINEAR_SETTLED, _FILTER_SETTLED = 0.3, 1.0
_STUCK_FALL = 10.0  # times that, promised by a step that gains nothing
# A rise of the loss when the filter takes over, per component and sample. Filled bands explain up to a third.
_FILTER_ASTRAY = 1.0

SETTLED = "the loss fell by less than chance would move it"
_STUCK = "no step lowered the loss, although its gradient is far from zero"
_ASTRAY = "the filter in time could not follow the network, so the fit of its linearisation was kept"
_LIMIT = "the limit on iterations was reached"


@dataclass
class State:
    vector: np.ndarray
    priors: Priors
    reference: Reference
    memory: Memory = field(default_factory=Memory)
    linear: bool = True
    losses: list[float] = field(default_factory=list)  # per sample
    variances: np.ndarray | None = None  # of the posterior, for the coordinates `regions`
    stop_reason: str | None = None


_CLASSES = State, Priors, RegionPrior, ConnectionPrior, GroupConnections, MatrixPrior, Reference, Memory


def fit_in_rounds(
    start: Start,
    observed: Sequence[Observed],
    seed: int,
    max_rounds: int | None,
    monitor: Monitor,
    mapper: Mapper,
) -> State:
    """Raises `FilterDiverged`."""
    coordinates, saved = start.coordinates, monitor.restore()
    if saved is None:
        state = State(
            coordinates.layout.join(coordinates.start),
            Priors.first(coordinates, start.units_known, start.group),
            start.reference,
        )
    else:
        state = from_arrays(saved, _CLASSES)
    limit = max_rounds or MAX_ROUNDS
    while state.stop_reason is None and len(state.losses) < limit:
        _round(state, SpectralObjective(coordinates, observed, state.reference, mapper), seed)
        share_done = 1 - np.exp(-len(state.losses) / _FEWEST_LINEAR_ROUNDS)
        monitor.update(
            Progress(len(state.losses), float(share_done), state.losses[-1]), lambda: to_arrays(state)
        )
    state.stop_reason = state.stop_reason or _LIMIT
    return state


def _round(state: State, linear: SpectralObjective, seed: int) -> None:
    coordinates, priors, n_done = linear.coordinates, state.priors, len(state.losses)
    layout, values = coordinates.layout, coordinates.layout.split(state.vector)
    values["weights"][:], values["coupling"][:] = coordinates.weights(values), 0
    priors.free_coupling(layout, n_done == _COMMON_ROUND)
    objective = linear if state.linear else FilterObjective(linear, state.vector, seed)
    state.reference, n_samples = objective.reference, sum(objective.n_samples)
    point = Point(state.vector, *objective(state.vector))
    n_components = len(linear.observed[0].whitener)
    if not state.linear and point.loss / n_samples - state.losses[-1] > _FILTER_ASTRAY * n_components:
        state.reference, state.stop_reason = linear.reference, _ASTRAY
        return
    information = objective.information(state.vector, priors.n_exact)
    if state.linear and 0 < n_done < _LEARNING_ROUNDS:
        priors.learn(layout, point.vector, point.gradient, information, near=n_done > _COMMON_ROUND)
    posterior = Posterior(priors, layout, information)

    chance = np.sqrt(_n_values(objective) * priors.connections.misfit)
    settled = (_LINEAR_SETTLED if state.linear else _FILTER_SETTLED) * chance
    steps = _LINEAR_STEPS if state.linear else _FILTER_STEPS
    enough = settled / (200 if state.linear else 50)  # of one step; the filter's cost more
    point, fall, promised = descend(objective, n_samples, posterior, point, state.memory, steps, enough)
    state.vector, state.variances = point.vector, np.diag(posterior.covariance)[layout.slices["regions"]]
    state.losses.append(point.loss / n_samples)
    if n_done <= _COMMON_ROUND:
        state.memory = Memory()  # the first steps cross ground of quite another curvature

    if not state.linear:
        if fall < settled:
            state.stop_reason = _STUCK if not fall and promised > _STUCK_FALL * settled else SETTLED
    elif n_done + 1 >= (_FEWEST_LINEAR_ROUNDS if fall < settled else _MOST_LINEAR_ROUNDS):
        state.linear = False
        _straighten(state, FilterObjective(linear, state.vector, seed))


def _n_values(objective: SpectralObjective) -> float:
    scans = zip(objective.n_samples, objective.observed, strict=True)
    return sum(n_samples * scan.bands.shares.sum() * len(scan.whitener) for n_samples, scan in scans)


def _straighten(state: State, objective: FilterObjective) -> None:
    """Make the gains faint for the size that the states now have. The linear model stays as it is."""
    coordinates, state.reference = objective.coordinates, objective.reference
    squares = coordinates.given["s"] ** 2 * ((state.reference.states**2).mean(0) + state.reference.variances)
    gains = coordinates.layout.slices["bend"].start + np.arange(2)
    state.vector[gains] = state.priors.centre[gains] = np.log(
        FAINT_BEND / np.sqrt(squares.reshape(2, -1).max(1))
    )
