"""One coefficient of a linear model, estimated in many columns at once. Arrays in, arrays out.

Its standard error lets every family have a covariance of its own (the CR2 sandwich of Bell and McCaffrey).
For unrelated people that is HC2, which gives Welch's t for two groups and Student's for one.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.sparse import csr_array
from scipy.special import fdtri, stdtrit

from meginv.analysis.comparison.similarity import summing

FEWEST_PER_GROUP, FEWEST_DOF = 3, 2  # with fewer, a variance is not worth the name
_CONSTANT = 1e-6  # of a column's size, below which its residuals are single-precision rounding
_ALIKE = 1.25  # two groups' standard deviations count as equal within this factor
_NO_FREEDOM = 1e-8  # of a residual's variance, below which the model fits that person whatever their value


@dataclass(frozen=True, eq=False)
class Design:
    """Rows are people. If `paired`, each row is a change within one person."""

    tested: np.ndarray
    nuisance: np.ndarray  # (n_people, n_terms), of full rank; with an intercept unless `paired`
    paired: bool
    families: np.ndarray  # each person's, numbered from 0 with none unused

    @property
    def dof(self) -> int:
        return len(self.tested) - 1 - self.nuisance.shape[1]

    @property
    def n_families(self) -> int:
        return int(self.families.max()) + 1

    @cached_property
    def by_family(self) -> csr_array:
        """Add up each family's people, shape (n_families, n_people)."""
        return summing(self.families)

    @cached_property
    def siblings(self) -> list[np.ndarray]:
        """List the people of the families of each size, with shape (n_such_families, size)."""
        people = np.argsort(self.families, kind="stable")
        sizes = np.bincount(self.families)[self.families[people]]
        return [people[sizes == size].reshape(-1, size) for size in np.unique(sizes)]

    @cached_property
    def basis(self) -> np.ndarray:
        """Span the model with orthonormal columns. The last is along the tested one, less the others."""
        basis, triangle = np.linalg.qr(np.c_[self.nuisance, self.tested])
        return basis * np.sign(np.diag(triangle))

    def among(self, kept: np.ndarray) -> "Design":
        if kept.all():
            return self
        families = np.unique(self.families[kept], return_inverse=True)[1]
        nuisance = scipy.linalg.orth(self.nuisance[kept]) if self.nuisance[kept].size else self.nuisance[kept]
        return Design(self.tested[kept], nuisance, self.paired, families)

    def without_nuisance(self, values: np.ndarray) -> np.ndarray:
        return values - self.basis[:, :-1] @ (self.basis[:, :-1].T @ values)

    @cached_property
    def error_weights(self) -> np.ndarray:
        """Weigh the residuals so that their sums by family, squared, add up to the squared error."""
        weights = np.zeros(len(self.tested))
        for people in self.siblings:
            own = self.basis[people]
            left, patterns = np.linalg.eigh(np.eye(people.shape[1]) - own @ own.mT)
            inflation = (left > _NO_FREEDOM) / np.sqrt(left.clip(_NO_FREEDOM))
            weights[people] = np.einsum("fik,fk,fjk,fj->fi", patterns, inflation, patterns, own[..., -1])
        return weights

    def error_terms(self, values: np.ndarray) -> np.ndarray:
        """Give each family's weighted sum of these columns, shape (n_families, n_columns)."""
        return self.by_family @ (self.error_weights[:, None] * values)

    def degrees_of_freedom(self, variances: np.ndarray | None = None) -> np.ndarray:
        """Give Satterthwaite's, from each family's share of the squared error, or else for equal spreads.

        The families of one group are taken to vary alike. For white values their terms of the error have the
        covariance diag(sizes) - fitted fitted', which is never formed, since it grows with their square.
        """
        sizes, fitted = self.by_family @ self.error_weights**2, self.error_terms(self.basis)
        expected = sizes - np.vecdot(fitted, fitted)
        variances = expected[:, None] if variances is None else variances
        groups, doubt = np.zeros(self.n_families), np.zeros(variances.shape[1])
        if len(set(self.tested)) == 2:
            groups = np.sign(self.by_family @ np.where(self.tested == self.tested.max(), 1, -1))
        for own in (groups == group for group in set(groups)):
            squares = sizes[own] @ (2 * expected - sizes)[own] + np.square(fitted[own].T @ fitted[own]).sum()
            share = variances[own].sum(0) / variances.sum(0)
            doubt += share**2 * squares / (expected[own].sum() ** 2 + 1e-300)
        return 1 / doubt.clip(1e-9, 1)


def complete_cases(design: Design, values: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray, Design]]:
    """Give the columns that lack the same people's values, the others and their design, if they are enough.

    A family is left out as a whole, since it is rearranged as one.
    """
    alike = defaultdict(list)
    for column, lacking in enumerate((design.by_family @ np.isnan(values)).T > 0):
        alike[lacking.tobytes()].append(column)
    for lacking, columns in alike.items():
        kept = ~np.frombuffer(lacking, bool)[design.families]
        if (own := design.among(kept)) is design or _is_testable(own, set(design.tested)):
            yield np.array(columns), kept, own


def _is_testable(design: Design, levels: set[float]) -> bool:
    groups = [design.families[design.tested == k] for k in levels] if len(levels) <= 2 else [design.families]
    return bool(
        design.dof >= FEWEST_DOF
        and min(len(set(families)) for families in groups) >= FEWEST_PER_GROUP
        and np.linalg.matrix_rank(np.c_[design.nuisance, design.tested]) > design.nuisance.shape[1]
    )


class Estimates(NamedTuple):
    effect: np.ndarray
    margin: np.ndarray  # half the width of its 95 % interval
    t: np.ndarray
    n_people: np.ndarray  # it is zero where the values do not vary, or too few people have them

    @property
    def varies(self) -> np.ndarray:
        return self.n_people > 0


def estimate(design: Design, values: np.ndarray) -> Estimates:
    """Estimate the tested coefficient in each column. A value that a person lacks is NaN."""
    found = np.zeros((4, values.shape[1]))
    for columns, kept, own in complete_cases(design, values):
        y, tested = own.without_nuisance(given := values[np.ix_(kept, columns)]), own.basis[:, -1]
        along, unit, size = tested @ y, tested @ own.tested, np.linalg.norm(given, axis=0)
        variances = np.square(own.error_terms(y - np.outer(tested, along))) + np.square(1e-12 * size + 1e-70)
        error, varies = np.sqrt(variances.sum(0)), np.linalg.norm(y, axis=0) > _CONSTANT * size
        margin = stdtrit(own.degrees_of_freedom(variances), 0.975) * error / unit
        found[:, columns] = along / unit, margin, along / error, len(y) * varies
    return Estimates(*found)


def group_spreads(design: Design, values: np.ndarray) -> np.ndarray:
    """Give each person their group's standard deviation over the first group's, in the median column."""
    later, free = design.tested == design.tested.max(), 1 - np.square(design.basis).sum(1)
    dofs = free[later].sum(), free[~later].sum()
    if len(set(design.tested)) != 2 or min(dofs) < 1:
        return np.ones(len(later))
    squares = np.square(values - design.basis @ (design.basis.T @ values)) + _CONSTANT**2 * values.var(0)
    ratios = squares[later].sum(0) / dofs[0] / (squares[~later].sum(0) / dofs[1])
    ratio = np.sqrt(np.median(ratios) / fdtri(*dofs, 0.5))
    return np.where(later & (max(ratio, 1 / ratio) > _ALIKE), ratio, 1.0)
