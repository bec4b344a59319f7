"""Lowering the loss on one batch, plus the priors: first along a few directions, then by L-BFGS."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.optimize import BFGS

from meginv.estimation.solvers import backtrack, lbfgs_direction
from meginv.estimation.time_domain.curvature import Factors, Overlap, Posterior, estimate_factors
from meginv.estimation.time_domain.priors import Prior, learn
from meginv.estimation.time_domain.shared_filter import Evaluation, Objective
from meginv.estimation.time_domain.windows import Chunk

_REMEMBERED_STEPS = 30  # each costs two copies of the parameters
_NOISE_ROWS = 48  # the latest only, since older gradients belong to another model

_MAX_EVALUATIONS = 60  # this stage need only come near, and the descent does the rest
_STEPS_PER_REFERENCE = 5  # the reference states go stale as the model moves
_MAX_STEP = 0.5  # a longer one risks a filter that diverges
_LEAST_FALL = 1e-2  # fall in the loss per sample and component, over the steps of one reference


@dataclass
class Descent:
    """L-BFGS over all blocks. It holds only arrays and numbers, so that it can be saved and resumed."""

    vector: np.ndarray
    priors: dict[str, Prior]
    latest: Evaluation = field(init=False)  # at `vector`
    factors: dict[str, Factors] = field(default_factory=dict)
    noise: list[np.ndarray] = field(default_factory=list)
    steps: list[np.ndarray] = field(default_factory=list)
    changes: list[np.ndarray] = field(default_factory=list)  # of the gradient per sample, without priors
    posteriors: dict[str, Posterior] = field(default_factory=dict)
    overlaps: dict[str, Overlap] = field(default_factory=dict)
    expected_fall: float = 0.0  # of the last step that was tried

    def accept(self, objective: Objective, evaluation: Evaluation) -> None:
        """Go on from this evaluation, and keep its gradient's noise for the curvature."""
        self.latest, objective.guesses = evaluation, evaluation.covariances
        self.noise = [*self.noise, *evaluation.noise][-_NOISE_ROWS:]
        evaluation.noise = evaluation.noise[:0]

    def refresh(self, objective: Objective, learning: bool) -> None:
        """Estimate the curvature again, and with it the priors if they are `learning`."""
        split, evaluation = objective.layout.split, self.latest
        noise, values, gradient = split(np.array(self.noise)), split(self.vector), split(evaluation.gradient)
        blocks = objective.parametrisation.blocks

        def refresh_block(name: str) -> tuple[Factors, Posterior]:
            block, prior = blocks[name], self.priors[name]
            factors = estimate_factors(noise[name], block, self.factors.get(name))
            posterior = Posterior(factors, evaluation.n_scored, prior.spread, block.reach)
            if learning and block.n_groups:
                learn(block, prior, posterior, posterior.information_times(values[name]) - gradient[name])
            return factors, posterior

        for name, refreshed in zip(blocks, list(objective.mapper(refresh_block, list(blocks))), strict=True):
            self.factors[name], self.posteriors[name] = refreshed
        names = {block.adds_to_diagonal for block in blocks.values() if block.adds_to_diagonal}
        self.overlaps = {name: Overlap(name, blocks, self.posteriors) for name in sorted(names)}

    def n_determined(self, objective: Objective) -> float:
        """Count how many coordinates' worth the data determine."""
        blocks = objective.parametrisation.blocks.items()
        return sum(float(self.posteriors[name].determined(block.free).sum()) for name, block in blocks)

    def step(self, objective: Objective, chunks: list[Chunk]) -> float:
        """Take one step, and return how far the loss with its priors fell: 0 if no step lowered it."""
        layout, blocks, before = objective.layout, objective.parametrisation.blocks, self.latest
        centre = layout.join({name: prior.centre for name, prior in self.priors.items()})

        def precondition(vector: np.ndarray) -> np.ndarray:
            parts = layout.split(vector)
            steps = {k: self.posteriors[k].solve(part, blocks[k].free) for k, part in parts.items()}
            for k, overlap in self.overlaps.items():
                overlap.add_to(steps, parts, self.posteriors[k], blocks[k].free)
            return layout.join(steps)

        def prior_times(vector: np.ndarray) -> np.ndarray:
            parts = layout.split(vector).items()
            return np.concatenate([self.posteriors[k].prior_times(part).ravel() for k, part in parts])

        def total(vector: np.ndarray, evaluation: Evaluation) -> float:
            return evaluation.loss + float(prior_times(vector - centre) @ (vector - centre)) / 2

        pairs = zip(self.steps, self.changes, strict=True)
        changes = [before.n_scored * change + prior_times(step) for step, change in pairs]
        gradient = before.gradient + prior_times(self.vector - centre)
        step = lbfgs_direction(gradient, self.steps, changes, precondition, objective.mapper)
        self.expected_fall = -float(gradient @ step) / 2
        step /= max(1, *(np.abs(part).max() / blocks[k].max_step for k, part in layout.split(step).items()))

        def fall_after(step: np.ndarray) -> tuple[float, Evaluation]:
            after = objective(self.vector + step, chunks)
            return total(self.vector, before) - total(self.vector + step, after), after

        found = backtrack(fall_after, step, gradient)
        if found is None:
            self.steps, self.changes = [], []
            return 0.0
        step, fall, after = found
        change = (after.gradient - before.gradient) / before.n_scored
        self.steps = [*self.steps, step.astype(np.float32)][-_REMEMBERED_STEPS:]
        self.changes = [*self.changes, change.astype(np.float32)][-_REMEMBERED_STEPS:]
        self.vector = self.vector + step
        self.accept(objective, after)
        return fall


def coarse_search(
    objective: Objective, vector: np.ndarray, directions: np.ndarray, chunks: Sequence[Chunk]
) -> np.ndarray:
    """Move the vector by BFGS along a few `directions`: rows, in which a step of 1 is a large change.

    Far from the optimum the gradient's noise says little about curvature, and thousands of free parameters
    would each make up for an error that they share. This removes that error first.
    """
    n_components = chunks[0][1].y.shape[2]
    n_evaluations = 0

    def evaluate(
        position: np.ndarray, states: np.ndarray | None = None
    ) -> tuple[float, np.ndarray, Evaluation]:
        nonlocal n_evaluations
        n_evaluations += 1
        moved = vector + position @ directions
        done = objective(moved, chunks) if states is None else objective.with_reference(states, moved, chunks)
        size = done.n_scored * n_components
        # A unit Gaussian prior holds the directions that the data leave open.
        loss = (done.loss + position @ position / 2) / size
        return loss, (directions @ done.gradient + position) / size, done

    def fall_after(step: np.ndarray) -> tuple[float, tuple[float, np.ndarray, Evaluation]]:
        trial = evaluate(position + step)
        return loss - trial[0], trial

    # Only SciPy's update: its `minimize` would forget the curvature at each new reference.
    position, inverse = np.zeros(len(directions)), BFGS("damp_update", init_scale=1)
    inverse.initialize(len(directions), "inv_hess")
    done = evaluate(position)[2]
    while n_evaluations < _MAX_EVALUATIONS:
        objective.guesses = done.covariances
        loss, gradient, done = evaluate(position, done.states)
        first_loss = loss
        for _ in range(_STEPS_PER_REFERENCE):
            step = -inverse.dot(gradient)
            step /= max(1, np.abs(step).max() / _MAX_STEP)
            if (found := backtrack(fall_after, step, gradient)) is None:
                break
            step, _, trial = found
            inverse.update(step, trial[1] - gradient)
            position, (loss, gradient, done) = position + step, trial
            objective.guesses = done.covariances
        if first_loss - loss < _LEAST_FALL:
            break
    evaluate(position, done.states)
    return vector + position @ directions
