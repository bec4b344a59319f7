"""Lowering a problem's loss and priors by L-BFGS, on top of its curvature."""

from dataclasses import dataclass, field

import numpy as np

from meginv.estimation.solvers import backtrack, lbfgs_direction
from meginv.estimation.spectral.curvature import Solver
from meginv.estimation.spectral.likelihood import loss_and_gradient
from meginv.estimation.spectral.problem import Problem
from meginv.model.interface import Arrays, Layout

_REMEMBERED_STEPS = 20
_MOST_STEP = 0.5  # of any value; nearly all are logarithms or shares


@dataclass(eq=False)
class Descent:
    """L-BFGS that remembers its steps between calls, so it must be made anew if the priors change."""

    problem: Problem
    loss: float = np.inf  # without the priors
    gradient: Arrays = field(default_factory=dict)  # of that
    _steps: list[np.ndarray] = field(default_factory=list)
    _changes: list[np.ndarray] = field(default_factory=list)

    def run(self, solvers: dict[str, Solver], n_steps: int) -> float:
        """Move the values that have a solver. Gives how far the loss and the priors fell together."""
        problem = self.problem
        layout = Layout(start := {name: problem.values[name] for name in solvers})

        def evaluate(vector: np.ndarray) -> tuple[float, np.ndarray, float, Arrays]:
            """Give the loss and its gradient with the priors, and then without them."""
            values = layout.split(vector)
            loss, gradient = loss_and_gradient(problem, problem.values | values)
            penalties = {name: problem.priors[name].penalty(value) for name, value in values.items()}
            whole = {k: (gradient[k] + pull) * problem.priors[k].free for k, (_, pull) in penalties.items()}
            return loss + sum(size for size, _ in penalties.values()), layout.join(whole), loss, gradient

        def fall_after(step: np.ndarray) -> tuple[float, tuple]:
            return total - (after := evaluate(vector + step))[0], after

        def precondition(gradient: np.ndarray) -> np.ndarray:
            return layout.join({name: solvers[name](part) for name, part in layout.split(gradient).items()})

        vector = layout.join(start)
        total, gradient, self.loss, self.gradient = evaluate(vector)
        first = total
        for _ in range(n_steps):
            step = lbfgs_direction(gradient, self._steps, self._changes, precondition, problem.mapper)
            found = backtrack(fall_after, step / max(1, np.abs(step).max() / _MOST_STEP), gradient)
            if found is None:
                if not self._steps:
                    break
                self._steps, self._changes = [], []
                continue
            step, _, (total, after, self.loss, self.gradient) = found
            self._steps = [*self._steps, step.astype(np.float32)][-_REMEMBERED_STEPS:]
            self._changes = [*self._changes, (after - gradient).astype(np.float32)][-_REMEMBERED_STEPS:]
            vector, gradient = vector + step, after
        problem.values |= layout.split(vector)
        return first - total
