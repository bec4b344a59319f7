"""The first steps of a fit, along a few directions that move all of a model's parts alike.

Far from the optimum the gradient's noise says little about curvature, and thousands of free parameters
would each make up for an error that they share. BFGS in a handful of directions removes that error first.
"""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import BFGS

from meginv.estimation.lbfgs import backtrack
from meginv.estimation.time_domain.objective import Chunk, Evaluation, Objective

_MAX_EVALUATIONS = 60  # this stage need only come near, and the descent does the rest
_STEPS_PER_REFERENCE = 5  # the reference states go stale as the model moves
_MAX_STEP = 0.5  # a longer one risks a filter that diverges
_ENOUGH = 1e-2  # fall in the loss per sample and component, over the steps of one reference


def coarse_search(
    objective: Objective, vector: np.ndarray, directions: np.ndarray, chunks: Sequence[Chunk]
) -> np.ndarray:
    """`directions` has one row per direction, scaled so that a step of 1 is a large change."""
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
        if first_loss - loss < _ENOUGH:
            break
    evaluate(position, done.states)
    return vector + position @ directions
