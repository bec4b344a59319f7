"""Linear algebra for a matrix of coordinates whose information is rows (x) columns."""

from collections.abc import Callable
from typing import Self

import numpy as np

from meginv.estimation.linear_systems import conjugate_gradients

_SOLVE_STEPS = 7  # it only preconditions, so it need not be exact


def common_factors(rows: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The one Kronecker product with the same partial traces as the sum of those of two stacks."""
    row_traces, column_traces = (np.einsum("fii->f", stack) for stack in (rows, columns))
    total = row_traces @ column_traces + 1e-300
    return np.tensordot(column_traces, rows, 1), np.tensordot(row_traces, columns, 1) / total


class KroneckerSystem:
    """For a stack of square matrices, such as Wp and Wr, under a prior with a variance for each entry."""

    def __init__(self, rows: np.ndarray, columns: np.ndarray) -> None:
        # Each factor alone may be beyond single precision.
        self._size, column_size = np.trace(rows) * np.trace(columns) + 1e-300, np.trace(columns) + 1e-300
        self._rows = (rows * column_size / self._size).astype(np.float32)
        self._columns = (columns / column_size).astype(np.float32)
        values, vectors = np.linalg.eigh(columns / column_size)
        self._column_values, self._right, self._n = values.clip(0), vectors.astype(np.float32), len(columns)

    def times(self, step: np.ndarray) -> np.ndarray:
        flat = step.reshape(-1, self._n).astype(np.float32)
        return (self._rows @ flat @ self._columns).reshape(step.shape) * np.float32(self._size)

    def _diagonalise(self, variances: np.ndarray) -> None:
        """Under a prior with one variance for each matrix."""
        sd = np.repeat(np.sqrt(variances), self._n)
        values, vectors = np.linalg.eigh(self._size * np.outer(sd, sd) * self._rows)
        self._left = vectors.astype(np.float32)
        self._kept = (1 / (1 + np.outer(values.clip(0), self._column_values))).astype(np.float32)

    def use(self, variances: np.ndarray) -> None:
        """The prior for `solve`. A variance of zero holds an entry."""
        self._diagonalise(variances.mean((1, 2)))
        self.rescale(variances)

    def rescale(self, variances: np.ndarray) -> None:
        """As `use`, for variances near the last ones."""
        self._sd, self._free = np.sqrt(variances).astype(np.float32), variances > 0

    def solve(self, gradient: np.ndarray) -> np.ndarray:
        """(information + prior precision)^-1 times the gradient, by a few conjugate gradients."""

        def precondition(part: np.ndarray) -> np.ndarray:
            inner = self._left.T @ part.reshape(-1, self._n) @ self._right * self._kept
            return (self._left @ inner @ self._right.T).reshape(part.shape) * self._free

        residual = gradient * self._sd
        if not (norm := np.abs(residual).max()):
            return np.zeros_like(residual)
        step = conjugate_gradients(
            lambda part: part + self._sd * self.times(self._sd * part),
            precondition,
            (residual / norm).astype(np.float32),
            _SOLVE_STEPS,
            1e-4,
        )
        return step * self._sd * norm

    def information_of_each(self, posterior: np.ndarray, free: np.ndarray) -> np.ndarray:
        """What the data say of each entry while all others are uncertain, with these posterior variances."""
        wanted = (posterior * free).mean((1, 2)) + 1e-30
        variances = wanted
        for _ in range(4):  # toward the uniform prior that leaves as much uncertainty
            self._diagonalise(variances)
            kept = (self._left**2 @ self._kept @ self._right.T**2).reshape(free.shape).astype(float)
            used, variances = variances, wanted / kept.mean((1, 2))
            if np.allclose(used, variances, rtol=0.05, atol=0):
                break
        return (1 / kept - 1).clip(1e-6) / used[:, None, None]


class DiagonalisedSystem(KroneckerSystem):
    """A step D changes the gradient by left @ (left' D right * values) @ right', for orthogonal factors."""

    def __init__(self, left: np.ndarray, right: np.ndarray, values: np.ndarray) -> None:
        self._left, self._right, self._values = (part.astype(np.float32) for part in (left, right, values))
        self._n = len(right)

    @classmethod
    def of(cls, rows: np.ndarray, columns: np.ndarray) -> Self:
        """The sum of the Kronecker products of two stacks, with its exact diagonal in a common basis."""
        left, right = (np.linalg.eigh(factor)[1] for factor in common_factors(rows, columns))
        values = ((rows @ left) * left).sum(1).T @ ((columns @ right) * right).sum(1)
        return cls(left, right, values.clip(0))

    def solver(self, variance: float) -> Callable[[np.ndarray], np.ndarray]:
        """Multiplies by the posterior's covariance, under a prior with one variance for all entries."""
        self._diagonalise(np.array(variance))
        left, right, kept = self._left, self._right, self._kept * np.float32(variance)
        return lambda step: (
            left @ (left.T @ step.reshape(-1, self._n).astype(np.float32) @ right * kept) @ right.T
        )

    def kept_of_each(self, variance: float) -> np.ndarray:
        """The share of that prior's variance that the data leave."""
        self._diagonalise(np.array(variance))
        return self._left**2 @ self._kept @ self._right.T**2

    def times(self, step: np.ndarray) -> np.ndarray:
        inner = self._left.T @ step.reshape(-1, self._n).astype(np.float32) @ self._right * self._values
        return (self._left @ inner @ self._right.T).reshape(step.shape)

    def _diagonalise(self, variances: np.ndarray) -> None:
        self._kept = 1 / (1 + np.float32(variances.mean()) * self._values)

    def n_determined(self) -> float:
        """How many entries' worth the data determine, under the prior in use."""
        return float(np.sum(1 - self._kept, dtype=float))
