"""Linear algebra for a matrix of values whose information, in each band, is rows (x) columns."""

from collections.abc import Callable

import numpy as np

from meginv.estimation.linear_systems import conjugate_gradients

_SOLVE_STEPS = 6  # it only preconditions, so it need not be exact


def diagonals_in(basis: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    """Give the diagonal of basis' matrix basis, for each of a stack of matrices."""
    return np.vecdot((matrices @ basis).mT, basis.T)


class KroneckerSystem:
    """Keeps the exact diagonal of that information, in the bases that suit all bands together.

    A step D changes the gradient by left @ (left' D right * values) @ right'.
    """

    def __init__(self, rows: np.ndarray, columns: np.ndarray) -> None:
        row_sizes, column_sizes = (np.einsum("fii->f", stack, dtype=float) for stack in (rows, columns))
        self._left, self._right = (
            np.linalg.eigh(np.tensordot(sizes, stack, 1))[1].astype(np.float32)
            for sizes, stack in ((column_sizes, rows), (row_sizes, columns))
        )
        by_row, by_column = (
            diagonals_in(basis, stack) for stack, basis in ((rows, self._left), (columns, self._right))
        )
        self._values = (by_row.T @ by_column).clip(0).astype(np.float32)

    def _scaled(self, matrix: np.ndarray, factors: np.ndarray) -> np.ndarray:
        inner = self._left.T @ matrix.reshape(factors.shape).astype(np.float32) @ self._right * factors
        return (self._left @ inner @ self._right.T).reshape(matrix.shape)

    def _kept(self, variance: float) -> np.ndarray:
        """The share of a prior's variance that the data leave, in each direction."""
        return 1 / (1 + np.float32(variance) * self._values)

    def times(self, step: np.ndarray) -> np.ndarray:
        return self._scaled(step, self._values)

    def n_determined(self, variance: float) -> float:
        """Count how many entries' worth the data determine, under a prior with this variance for each."""
        return float(np.sum(1 - self._kept(variance), dtype=float))

    def solver(self, variances: np.ndarray | float) -> Callable[[np.ndarray], np.ndarray]:
        """Give what multiplies by the posterior's covariance. A variance of zero holds an entry."""
        kept, sd = self._kept(float(np.mean(variances))), np.sqrt(variances).astype(np.float32)
        if not np.ptp(sd):
            return lambda gradient: self._scaled(gradient, kept) * sd**2

        def solve(gradient: np.ndarray) -> np.ndarray:
            right = gradient * sd
            norm = np.abs(right).max() + 1e-300
            step = conjugate_gradients(
                lambda part: part + sd * self.times(sd * part),
                lambda part: self._scaled(part, kept) * (sd > 0),
                (right / norm).astype(np.float32),
                _SOLVE_STEPS,
                1e-4,
            )
            return step * sd * norm

        return solve

    def information_of_each(self, posterior_variance: float) -> np.ndarray:
        """Give what the data say of each entry while all others are as uncertain as this."""
        variance = posterior_variance
        for _ in range(4):  # toward the uniform prior that leaves as much uncertainty
            used, variance = variance, posterior_variance / float(self._kept(variance).mean())
        kept = (self._left**2 @ self._kept(used) @ self._right.T**2).astype(float)
        return (1 / kept - 1).clip(1e-6) / used
