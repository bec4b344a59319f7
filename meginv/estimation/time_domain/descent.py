"""Minimising the loss on one batch, plus the priors, by L-BFGS with the Fisher information as its start."""

from dataclasses import dataclass, field

import numpy as np

from meginv.estimation.lbfgs import backtrack, lbfgs_direction
from meginv.estimation.time_domain.curvature import Factors, Posterior, estimate_factors
from meginv.estimation.time_domain.objective import Chunk, Evaluation, Objective
from meginv.estimation.time_domain.overlap import Overlap
from meginv.estimation.time_domain.priors import Prior, learn_connections, learn_spread

_MEMORY = 30  # steps; each costs two copies of the parameters
_NOISE_ROWS = 48  # the latest only, since older gradients belong to another model


@dataclass
class Descent:
    """Holds only arrays and numbers, so that it can be saved and resumed."""

    vector: np.ndarray
    priors: dict[str, Prior]
    latest: Evaluation | None = None
    factors: dict[str, Factors] = field(default_factory=dict)
    noise: list[np.ndarray] = field(default_factory=list)
    steps: list[np.ndarray] = field(default_factory=list)
    changes: list[np.ndarray] = field(default_factory=list)  # of the gradient per sample, without priors
    posteriors: dict[str, Posterior] = field(default_factory=dict)
    overlaps: dict[str, Overlap] = field(default_factory=dict)
    expected_fall: float = 0.0  # of the last step that was tried

    @property
    def evaluation(self) -> Evaluation:
        assert self.latest is not None
        return self.latest

    def accept(self, objective: Objective, evaluation: Evaluation) -> None:
        self.latest, objective.guesses = evaluation, evaluation.covariances
        self.noise = [*self.noise, *evaluation.noise][-_NOISE_ROWS:]
        evaluation.noise = evaluation.noise[:0]

    def refresh(self, objective: Objective, spreads: bool, connections: bool) -> None:
        """Estimate the curvature again, and with it learn the priors' spreads or the connections' prior."""
        split, evaluation = objective.layout.split, self.evaluation
        noise, values, gradient = split(np.array(self.noise)), split(self.vector), split(evaluation.gradient)
        blocks = objective.parametrisation.blocks

        def refresh_block(name: str) -> tuple[Factors, Posterior]:
            block, prior = blocks[name], self.priors[name]
            factors = estimate_factors(noise[name], block, self.factors.get(name))
            posterior = Posterior(factors, evaluation.n_scored, prior.spread, block.reach)
            if spreads and block.n_groups:
                learn = learn_connections if connections and block.pair_kinds is not None else learn_spread
                learn(block, prior, posterior, posterior.information_times(values[name]) - gradient[name])
            return factors, posterior

        for name, refreshed in zip(blocks, list(objective.mapper(refresh_block, list(blocks))), strict=True):
            self.factors[name], self.posteriors[name] = refreshed
        names = {block.adds_to_diagonal for block in blocks.values() if block.adds_to_diagonal}
        self.overlaps = {name: Overlap(name, blocks, self.posteriors) for name in sorted(names)}

    def n_determined(self, objective: Objective) -> float:
        blocks = objective.parametrisation.blocks.items()
        return sum(float(self.posteriors[name].determined(block.free).sum()) for name, block in blocks)

    def step(self, objective: Objective, chunks: list[Chunk]) -> float:
        """Take one step, and return how far the loss with its priors fell: 0 if no step lowered it."""
        layout, blocks, before = objective.layout, objective.parametrisation.blocks, self.evaluation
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

        changes = [
            before.n_scored * y + prior_times(s) for s, y in zip(self.steps, self.changes, strict=True)
        ]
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
        self.steps = [*self.steps, step.astype(np.float32)][-_MEMORY:]
        self.changes = [*self.changes, change.astype(np.float32)][-_MEMORY:]
        self.vector = self.vector + step
        self.accept(objective, after)
        return fall
