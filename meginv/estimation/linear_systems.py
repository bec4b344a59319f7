"""Approximate solutions of large symmetric systems, whose unknowns may be matrices."""

from collections.abc import Callable

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

Operator = Callable[[np.ndarray], np.ndarray]


def conjugate_gradients(
    times: Operator,
    precondition: Operator,
    right: np.ndarray,
    n_steps: int,
    tolerance: float,
    start: np.ndarray | None = None,
) -> np.ndarray:
    """The x for which `times(x)` is `right`, after at most so many steps."""

    def flat(operator: Operator) -> LinearOperator:
        return LinearOperator(
            (right.size,) * 2,
            lambda vector: operator(vector.reshape(right.shape)).ravel().astype(right.dtype, copy=False),
            dtype=right.dtype,
        )

    found = cg(flat(times), right.ravel(), start, rtol=tolerance, maxiter=n_steps, M=flat(precondition))[0]
    return found.reshape(right.shape)
