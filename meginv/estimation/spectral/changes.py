"""Estimating small changes of many parameters from their scores, under a prior that is learned.

    z = A change + noise        change ~ N(0, sum_k variance_k K_k)

z holds the scores along the directions that the data inform. Whittle's likelihood would make the noise white.
But rhythms wax and wane by themselves, so the noise is learned too, as white noise plus changes of the same
kind, from how stretches of one condition differ.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

_LEAST_INFORMATION = 0.03  # of a direction, over the broad prior's
_DIRECTIONS_PER_PARAMETER, _FEWEST_DIRECTIONS = 0.35, 100
_ROUNDS = 12
_FIRST_SHARE, _PSEUDO_COUNT = 0.1, 0.5  # each variance is drawn to this share of the broad prior's, so weakly


@dataclass(frozen=True, eq=False)
class ChangeField:
    """Consecutive parameters, whose covariance is a sum of `kernels` times `variances`."""

    kernels: np.ndarray
    variances: np.ndarray  # broad ones, under which any change that a brain makes is likely


class Changes:
    """`information` is that of as much data as a condition has, and scores are scaled likewise."""

    def __init__(self, information: np.ndarray, fields: list[ChangeField]) -> None:
        self._fields, self.broad = fields, [field.variances for field in fields]
        ends = np.cumsum([field.kernels.shape[1] for field in fields])
        self._columns = [
            slice(end - field.kernels.shape[1], end) for end, field in zip(ends, fields, strict=True)
        ]
        roots = [
            np.linalg.cholesky(part + 1e-9 * np.eye(len(part)) * part.max() + 1e-30 * np.eye(len(part)))
            for part in self._prior(self.broad)
        ]
        values, vectors = np.linalg.eigh(
            self._times(self._times(information, roots).T, roots).astype(np.float32)
        )
        most = max(round(_DIRECTIONS_PER_PARAMETER * len(values)), _FEWEST_DIRECTIONS)
        kept = np.flatnonzero(values >= min(_LEAST_INFORMATION, values[-1]))[-most:]
        self._to_z = self._times(
            vectors[:, kept].T / np.sqrt(values[kept, None] + 1e-30), [root.T for root in roots]
        )
        self.A = self._to_z @ information

    def z(self, scores: np.ndarray) -> np.ndarray:
        return scores @ self._to_z.T

    def _prior(self, variances: list[np.ndarray]) -> list[np.ndarray]:
        return [
            np.tensordot(own, field.kernels, 1) for own, field in zip(variances, self._fields, strict=True)
        ]

    def _times(self, matrix: np.ndarray, blocks: list[np.ndarray]) -> np.ndarray:
        """With a block-diagonal matrix."""
        return np.hstack([matrix[:, own] @ block for own, block in zip(self._columns, blocks, strict=True)])

    def _of_z(self, variances: list[np.ndarray]) -> np.ndarray:
        return self._times(self.A, self._prior(variances)) @ self.A.T

    def learn_noise(self, deviations: np.ndarray, dof: float) -> np.ndarray:
        """Its covariance, from rows of z that hold `dof` independent draws of it."""
        variances, white = self._learn(deviations, dof, None)
        return self._of_z(variances) + white * np.eye(len(self.A))

    def learn_prior(self, z: np.ndarray, noise: np.ndarray) -> list[np.ndarray]:
        """From a row of z for each condition."""
        return self._learn(z - z.mean(0), len(z) - 1, noise)[0]

    def _learn(
        self, rows: np.ndarray, dof: float, noise: np.ndarray | None
    ) -> tuple[list[np.ndarray], float]:
        """The likeliest variances, by MacKay's fixed point; with no `noise`, a white one's too."""
        first = [_FIRST_SHARE * own for own in self.broad]
        variances, white, A = first, 1.0, self.A.astype(np.float32)
        for _ in range(_ROUNDS):
            rest = white * np.eye(len(A)) if noise is None else noise
            covariance = self._times(A, [part.astype(np.float32) for part in self._prior(variances)]) @ A.T
            covariance = covariance + rest + 1e-6 * np.diag(np.diag(covariance))
            whitener = scipy.linalg.lapack.dtrtri(np.linalg.cholesky(covariance), lower=1)[0].astype(
                np.float32
            )
            seen, pulls = whitener @ A, rows.astype(np.float32) @ whitener.T @ whitener
            new = []
            for field, own, now, usual in zip(self._fields, self._columns, variances, first, strict=True):
                found, expected = (
                    np.tensordot(field.kernels, part.T @ part, 2)
                    for part in (pulls @ A[:, own], seen[:, own])
                )
                new.append((now**2 * found + _PSEUDO_COUNT * usual) / (now * dof * expected + _PSEUDO_COUNT))
            variances = new
            white = max(1.0, white * np.square(pulls).sum() / (max(dof, 1) * np.square(whitener).sum()))
        return variances, white

    def gain(self, variances: list[np.ndarray], noise: np.ndarray) -> np.ndarray:
        """From a row of z to the posterior mean of the change."""
        spread = self._times(self.A, self._prior(variances))
        return scipy.linalg.solve(spread @ self.A.T + noise, spread, assume_a="pos")

    def posterior(self, variances: list[np.ndarray], noise: np.ndarray) -> np.ndarray:
        """The covariance of the change."""
        prior = self._prior(variances)
        return scipy.linalg.block_diag(*prior) - self._times(self.A, prior).T @ self.gain(variances, noise)
