"""Linear algebra for a matrix of coordinates whose information is rows (x) columns."""

from dataclasses import dataclass

import numpy as np

_SOLVE_STEPS = 7  # it only preconditions, so it need not be exact
_MOST_CHANGE = 9.0  # of a learned variance in one round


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
        residual = (residual / norm).astype(np.float32)
        step, direction = np.zeros_like(residual), precondition(residual)
        size = first_size = np.vdot(residual, direction)
        for _ in range(_SOLVE_STEPS):
            if size <= 1e-8 * first_size:
                break
            change = direction + self._sd * self.times(self._sd * direction)
            length = size / np.vdot(direction, change)
            step += length * direction
            residual -= length * change
            solved = precondition(residual)
            size, previous = np.vdot(residual, solved), size
            direction = solved + size / previous * direction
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

    def times(self, step: np.ndarray) -> np.ndarray:
        inner = self._left.T @ step.reshape(-1, self._n).astype(np.float32) @ self._right * self._values
        return (self._left @ inner @ self._right.T).reshape(step.shape)

    def _diagonalise(self, variances: np.ndarray) -> None:
        self._kept = 1 / (1 + np.float32(variances.mean()) * self._values)

    def n_determined(self) -> float:
        """How many entries' worth the data determine, under the prior in use."""
        return float(np.sum(1 - self._kept, dtype=float))


@dataclass
class MatrixPrior:
    """Independent Gaussian entries around their start, with a learned variance for each group of columns."""

    variances: np.ndarray
    most: np.ndarray
    groups: np.ndarray  # of each column
    counted: np.ndarray  # share of each group's entries that the data can tell apart

    def by_column(self) -> np.ndarray:
        return self.variances[self.groups]

    def diagonalised(
        self, rows: np.ndarray, columns: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The posterior covariance times G is left @ (left' G right * kept) @ right'."""
        sd = np.sqrt(self.by_column())
        (row_values, left), (column_values, right) = map(np.linalg.eigh, (rows, columns * np.outer(sd, sd)))
        return left, right * sd[:, None], 1 / (1 + np.outer(row_values.clip(0), column_values.clip(0)))

    def learn(self, values: np.ndarray, rows: np.ndarray, columns: np.ndarray, widening: float) -> None:
        """MacKay's update: the squares of the values, over how many of them the data determine."""
        _, right, kept = self.diagonalised(rows, columns)
        determined = np.bincount(self.groups, right**2 @ (1 - kept).sum(0) / self.by_column()) * self.counted
        wanted = (np.bincount(self.groups, (values**2).sum(0)) + self.variances) / (determined / widening + 1)
        self.variances = np.minimum(
            wanted.clip(self.variances / _MOST_CHANGE, self.variances * _MOST_CHANGE), self.most
        )
