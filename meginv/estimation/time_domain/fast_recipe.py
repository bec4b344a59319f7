"""The default recipe: descend on ever larger batches, and then on all the data until the loss settles.

A descent needs some thirty steps however many samples it has, so most are taken on small batches. The priors
are learned early, which keeps a small batch's optimum near that of all the data.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from meginv.estimation.monitor import Monitor, Progress, from_arrays, to_arrays
from meginv.estimation.threads import Mapper
from meginv.estimation.time_domain.curvature import Factors, Overlap, Posterior
from meginv.estimation.time_domain.descent import Descent, coarse_search
from meginv.estimation.time_domain.parametrisation import Estimate, History, Parametrisation
from meginv.estimation.time_domain.priors import MixturePrior, Prior
from meginv.estimation.time_domain.shared_filter import N_REFERENCE_STATES, Evaluation, Objective
from meginv.estimation.time_domain.windows import (
    Chunk,
    Measurements,
    count_samples,
    draw_chunks,
    held_out_chunks,
)

MAX_ITERATIONS = 300  # a backstop; fits end by their held-out loss long before
_COARSE_SAMPLES = 2000  # far from the optimum, a little data shows the way
_STAGES = 4000, 8000, 24_000, 150_000  # samples in each batch, before the last stage's of all the data
_LARGE_BATCH = _STAGES[2]  # beyond it, a step costs so much that each gets a curvature of its own
_PRIMING_EVALUATIONS = 3  # to gather gradient noise for the first curvature
_STEPS_PER_REFERENCE = 12  # each renewal changes the loss, and costs an evaluation
_LEAST_FALL_IN_STAGE = 0.25  # per step and determined coordinate; sampling noise alone is worth 0.5 each
_LEAST_FALL = 8e-4  # per round, sample and component: 0.16 % of the variance of the errors
_USUAL_STEPS = 30  # a descent that needs more is in a long valley, where much is left after a small fall
_FEWEST_ROUNDS = 4  # in the last stage; the priors need as many to catch up with its data
_PATIENCE = 5  # rounds without a new least held-out loss

_SETTLED = "the held-out error stopped falling"
_STUCK = "no step lowered the loss, although its gradient is far from zero"
_CUT_SHORT = "the limit on iterations was reached"


@dataclass
class _State:
    """Where a fit stands. A round is a few steps with one curvature."""

    descent: Descent
    reference: np.ndarray
    size: int  # samples in this stage's batch
    falls: list[float] = field(default_factory=list)  # of the loss, at each step of this stage
    work: int = 0  # samples in the batches of all steps so far
    history: History = field(default_factory=History)
    best: np.ndarray | None = None  # the coordinates with the least held-out loss in the last stage
    best_loss: float = np.inf
    rounds_since_best: int = 0
    stop_reason: str | None = None


# All that a checkpoint may hold.
_CLASSES = _State, Descent, Prior, MixturePrior, Evaluation, Factors, Posterior, Overlap, History


def fit_fast(
    parametrisation: Parametrisation,
    data: Sequence[Measurements],
    *,
    seed: int = 0,
    max_iterations: int | None = None,
    good_start: bool = False,
    monitor: Monitor | None = None,
    mapper: Mapper = map,
) -> tuple[Estimate, Descent]:
    """Estimate a system from data whose states are of about unit size. Raises `FilterDiverged`.

    With `good_start`, the stages that only serve to get near the optimum are left out. The descent that is
    given back holds the priors and the curvature.
    """
    monitor, run = monitor or Monitor(), _Run(parametrisation, data, seed, mapper)
    saved = monitor.restore()
    state = run.begin(good_start) if saved is None else from_arrays(saved, _CLASSES)
    history, descent = state.history, state.descent
    while state.stop_reason is None and len(history.loss) < (max_iterations or MAX_ITERATIONS):
        run.iterate(state)
        share_done = float(1 - np.exp(-state.work / (4 * run.n_samples)))
        monitor.update(Progress(len(history.loss), share_done, history.loss[-1]), lambda: to_arrays(state))
    vector = descent.vector if state.best is None or state.rounds_since_best < _PATIENCE else state.best
    system = parametrisation.system(run.objective.layout.split(vector))
    reason = state.stop_reason or _CUT_SHORT
    return Estimate(system, descent.latest.states, history, reason == _SETTLED, reason), descent


class _Run:
    """What stays the same through a fit, and the steps that move its `_State` on."""

    def __init__(
        self, parametrisation: Parametrisation, data: Sequence[Measurements], seed: int, mapper: Mapper
    ) -> None:
        self._data, self._seed = data, seed
        self.n_samples = count_samples([part.training for part in data])
        self._held_out = held_out_chunks(data)
        self.objective = Objective(parametrisation, np.empty(0), mapper)

    def _rng(self, *purpose: int) -> np.random.Generator:
        """Give a generator for this purpose. None lives on between iterations, so none has to be saved."""
        return np.random.default_rng([self._seed, *purpose])

    def _chunks(self, size: int, *purpose: int) -> list[Chunk]:
        """Give the windows of the batch of this size, which are always the same.

        They are grouped anew for each purpose, which gives a fresh sample of the gradient's noise.
        """
        return draw_chunks(self._data, size, self._rng(0, size), self._rng(*purpose) if purpose else None)

    def _next_size(self, size: int) -> int:
        """Give the samples of the next stage: all of them, if its own number comes near that."""
        return next((later for later in _STAGES if size < later < self.n_samples / 1.5), self.n_samples)

    def begin(self, good_start: bool) -> _State:
        """Search coarsely unless the start is good, and gather the gradient's noise for a first curvature."""
        objective, parametrisation = self.objective, self.objective.parametrisation
        layout, blocks = objective.layout, parametrisation.blocks
        vector = layout.join({name: block.start for name, block in blocks.items()})
        start, chunks = parametrisation.system(layout.split(vector)), self._chunks(_COARSE_SAMPLES)
        objective.reference = self._rng(1).standard_normal(
            (N_REFERENCE_STATES, len(start.Q)), self._data[0].y.dtype
        )
        objective.reference += start.origin
        priors = {name: Prior.of(block) for name, block in blocks.items()}
        if parametrisation.coarse and not good_start:
            directions = np.array([layout.join(direction) for direction in parametrisation.coarse])
            shift = coarse_search(objective, vector, directions, chunks) - vector
            vector += shift
            for name, part in layout.split(shift).items():
                priors[name].centre += part
        else:
            objective.with_reference(objective(vector, chunks, backward=False).states, vector, chunks)

        descent = Descent(vector, priors)
        for repeat in range(_PRIMING_EVALUATIONS):
            descent.accept(objective, objective(vector, self._chunks(_STAGES[0], 2, repeat)))
        return _State(descent, objective.reference, self.n_samples if good_start else self._next_size(0))

    def iterate(self, state: _State) -> None:
        """Take one step. Renew the curvature before a round, and after it see if the stage is over."""
        objective, descent, history = self.objective, state.descent, state.history
        objective.reference, objective.guesses = state.reference, descent.latest.covariances
        iteration, last_stage = len(history.loss), state.size == self.n_samples
        per_round = 1 if state.size > _LARGE_BATCH else 3
        if len(state.falls) % _STEPS_PER_REFERENCE == 0:
            chunks = self._chunks(state.size, 3, iteration)
            descent.accept(objective, objective.with_reference(descent.latest.states, descent.vector, chunks))
            state.reference = objective.reference
        if len(state.falls) % per_round == 0:
            # Priors learned on the first batch would close around what the start cannot yet explain.
            descent.refresh(objective, learning=last_stage or state.size > _STAGES[0])
        state.falls.append(descent.step(objective, self._chunks(state.size, 4, iteration)))
        history.loss.append(descent.latest.loss / descent.latest.n_scored)
        state.work += state.size
        if len(state.falls) % per_round:
            return

        fall = sum(state.falls[-per_round:])
        if last_stage:
            self._check(state)
            state.stop_reason = self._judge(state, fall, len(state.falls) // per_round)
        elif fall < _LEAST_FALL_IN_STAGE * per_round * descent.n_determined(objective):
            self._check(state)
            state.size, state.falls = self._next_size(state.size), []

    def _check(self, state: _State) -> None:
        """Note the loss per held-out sample."""
        done = self.objective(state.descent.vector, self._held_out, backward=False)
        state.history.add_check(done.loss / done.n_scored)

    def _judge(self, state: _State, fall: float, n_rounds: int) -> str | None:
        """Say why the last stage should end after this round, if it should."""
        descent, losses = state.descent, state.history.heldout_loss
        state.rounds_since_best += 1
        if losses[-1] < state.best_loss:
            state.best, state.best_loss, state.rounds_since_best = descent.vector, losses[-1], 0
        if n_rounds < _FEWEST_ROUNDS:
            return None
        enough = _LEAST_FALL * self._data[0].y.shape[1] * min(_USUAL_STEPS / len(state.history.loss), 1)
        if not fall and descent.expected_fall > enough * self.n_samples:
            return _STUCK if state.rounds_since_best else None
        level = losses[-3] - losses[-1] < 2 * enough and fall < 2 * enough * self.n_samples
        return _SETTLED if level or state.rounds_since_best >= _PATIENCE else None
