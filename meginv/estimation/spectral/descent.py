"""Minimising a `TermModel`'s loss and priors. Each round renews the curvature, and takes steps of L-BFGS."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from meginv.estimation.lbfgs import backtrack, lbfgs_direction
from meginv.estimation.spectral.curvature import Curvature, join, split
from meginv.estimation.spectral.likelihood import TermModel, Values

_MEMORY = 30
_MOST_STEP = 0.5  # of any parameter; nearly all are logarithms or shares
_FIRST_STEPS = 10  # the first rounds cross ground of quite another curvature
# Falls of the loss, over how far chance alone would move it.
_ENOUGH_FOR_A_STEP, _SETTLED, _CONVERGED = 2e-4, 0.02, 0.5

# Changes the priors, given the curvature and the gradient of the loss without them.
Learner = Callable[[Curvature, Values], None]


@dataclass(eq=False)
class Search:
    """`limit` is on the rounds of all calls together, and `report` hears of each."""

    model: TermModel
    limit: int | None = None
    report: Callable[[float], None] = lambda loss: None
    losses: list[float] = field(default_factory=list)  # per component and frequency, without the priors
    converged: bool = False
    curvature: Curvature = field(init=False)

    @property
    def exhausted(self) -> bool:
        return self.limit is not None and len(self.losses) >= self.limit

    def run(self, n_rounds: int, n_steps: int, n_rough: int = 0, learn: Learner | None = None) -> None:
        """The first `n_rough` rounds are short. Priors are learned before each later one but the last."""
        steps: list[np.ndarray] = []
        changes: list[np.ndarray] = []  # of the gradient without the priors
        chance = np.sqrt(self.model.n_values)
        for done in range(n_rounds):
            if self.exhausted:
                self.converged = False
                return
            self.curvature, point = Curvature(self.model), self.model.loss(self.model.values)
            self.curvature.use_priors()
            if learn and n_rough <= done < n_rounds - 1:
                learn(self.curvature, point[1])
                self.curvature.use_priors()
            if done < n_rough:
                steps, changes = [], []
            loss, fall = self._descend(point, steps, changes, _FIRST_STEPS if done < n_rough else n_steps)
            self.losses.append(loss / self.model.n_values)
            self.report(self.losses[-1])
            self.converged = bool(fall < _CONVERGED * chance)
            if fall < _SETTLED * chance and not learn:
                return

    def _descend(
        self, point: tuple[float, Values], steps: list[np.ndarray], changes: list[np.ndarray], n_steps: int
    ) -> tuple[float, float]:
        """Returns the loss, and how far it fell with its priors."""
        model, free = self.model, self.model.free

        def priors(vector: np.ndarray) -> tuple[float, np.ndarray]:
            parts = [term.penalty(value) for term, value in split(vector, free).items()]
            return sum(part[0] for part in parts), np.concatenate([part[1].ravel() for part in parts])

        def fall_after(step: np.ndarray) -> tuple[float, tuple]:
            after, by_term = model.loss(model.values | split(vector + step, free))
            new_penalty, new_pull = priors(vector + step)
            return loss + penalty - after - new_penalty, (after, join(by_term, free), new_penalty, new_pull)

        def precondition(gradient: np.ndarray) -> np.ndarray:
            return join(self.curvature.solve(split(gradient, free)), free)

        vector, loss, gradient = join(model.values, free), point[0], join(point[1], free)
        penalty, pull = priors(vector)
        # The priors may have changed since these steps were taken.
        whole = [
            change + pull - priors(vector - step)[1] for step, change in zip(steps, changes, strict=True)
        ]
        falls: list[float] = []
        enough = _ENOUGH_FOR_A_STEP * np.sqrt(model.n_values)
        while len(falls) < n_steps and (len(falls) < 3 or max(falls[-3:]) > enough):
            step = lbfgs_direction(gradient + pull, steps, whole, precondition)
            found = backtrack(fall_after, step / max(1, np.abs(step).max() / _MOST_STEP), gradient + pull)
            if found is None:
                falls.append(0.0)
                if not steps:
                    break
                steps[:], changes[:], whole = [], [], []
                continue
            step, fall, (loss, new_gradient, penalty, new_pull) = found
            steps[:] = [*steps, step][-_MEMORY:]
            changes[:] = [*changes, new_gradient - gradient][-_MEMORY:]
            whole = [*whole, changes[-1] + new_pull - pull][-_MEMORY:]
            vector, gradient, pull = vector + step, new_gradient, new_pull
            falls.append(fall)
        model.values |= split(vector, free)
        return loss, sum(falls)
