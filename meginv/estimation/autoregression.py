"""Linear autoregressions: the start of a fit, and the yardstick for its predictions."""

from collections.abc import Iterator

import numpy as np

from meginv.estimation.threads import Mapper

_ROWS_AT_ONCE = 8192
_N_SHARES = 4  # of the segments, for threads; fixed, so that the sum does not depend on them


def lagged(y: np.ndarray, segments: np.ndarray, order: int, skip: int = 0) -> Iterator[np.ndarray]:
    """Rows (y_t, y_{t-1}, ..., y_{t-order}) within segments, leaving out the first `skip` samples of each."""
    for first, last in segments:
        for start in range(first + max(order, skip), last, _ROWS_AT_ONCE):
            stop = min(start + _ROWS_AT_ONCE, last)
            yield np.hstack([y[start - lag : stop - lag] for lag in range(order + 1)])


def lagged_moments(y: np.ndarray, segments: np.ndarray, order: int, mapper: Mapper = map) -> np.ndarray:
    """The mean outer product of those rows."""

    def summed(some: np.ndarray) -> np.ndarray:
        total = np.zeros(((order + 1) * y.shape[1],) * 2)
        for rows in lagged(y, some, order):
            total += rows.T @ rows
        return total

    count = (np.diff(segments) - order).clip(0).sum()
    return np.sum(list(mapper(summed, np.array_split(segments, _N_SHARES))), axis=0) / max(count, 1)


def least_squares(moments: np.ndarray, n_components: int, order: int) -> tuple[np.ndarray, np.ndarray]:
    """Coefficients on the last `order` samples, shape (order * m, m), and the residual covariance."""
    m, past = n_components, slice(n_components, (order + 1) * n_components)
    gram = moments[past, past]
    coefficients = np.linalg.solve(gram + np.diag(1e-10 * np.diag(gram)), moments[past, :m])
    return coefficients, moments[:m, :m] - moments[:m, past] @ coefficients
