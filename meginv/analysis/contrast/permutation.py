"""The p values of `linear_model`'s t, corrected for the number of tests. Arrays in, arrays out.

Residuals of the model without the tested column are rearranged (Freedman and Lane), and each |t| is set
against the largest under the same rearrangement (Westfall and Young). Permutations are right for errors of
any shape, if people differ in spread only by their group, alike in all tests. Sign flips are right whatever
each person's spread, if errors are symmetric. Both are made, and the larger p is kept, so that either
condition is enough.

It is written here because SciPy's and MNE's tests take no covariates, and Nilearn's no families.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations, permutations, product
from math import comb, factorial
from typing import NamedTuple

import numpy as np
from scipy.sparse import triu
from scipy.special import stdtr, stdtrit

from meginv.analysis.contrast.linear_model import Design, complete_cases, group_spreads

_TESTS_AT_ONCE, _COLUMNS_AT_ONCE = 2**16, 512  # so that the products stay in the processor's cache
_ROUNDING_TOLERANCE = 1 - 1e-9  # a statistic that differs only by rounding counts as reached
_LEAST_ERROR = 1e-7  # of the residuals' variance; an error below it is rounding


@dataclass(frozen=True, eq=False)
class Rearrangements:
    """Rows of signs, or of the places that the people's residuals take. The first changes nothing."""

    rows: np.ndarray
    flips: bool
    exact: bool

    def among(self, kept: np.ndarray) -> "Rearrangements":
        """Keep some people. Whoever would take another's place moves on, to where that person would go."""
        if kept.all():
            return self
        rows = self.rows.compress(kept, axis=1)
        if not self.flips:
            places, moving = rows.ravel(), np.flatnonzero(~kept[rows])
            while len(moving):
                places[moving] = further = self.rows[moving // rows.shape[1], places[moving]]
                moving = moving[~kept[further]]
            rows = (kept.cumsum() - 1)[rows]
        return replace(self, rows=rows)


class PValues(NamedTuple):
    """Two-sided: of each test alone, corrected over its level, and corrected over all levels."""

    alone: np.ndarray
    level: np.ndarray
    study: np.ndarray


def rearrangements(design: Design, count: int, seed: int, complete: bool = True) -> list[Rearrangements]:
    """List, of each kind, all that differ if there are no more than `count`; else that many at random.

    Unless the values are `complete`, the order within a group matters too.
    """
    rng = np.random.default_rng(seed)
    flips = _sign_flips(design, count, rng)
    return [flips] if design.paired else [_permutations(design, count, rng, complete), flips]


def _sign_flips(design: Design, count: int, rng: np.random.Generator) -> Rearrangements:
    """Flip signs, with all of a family's together."""
    n = design.n_families
    exact = 2**n <= count
    signs = list(product((1, -1), repeat=n)) if exact else [np.ones(n), *rng.choice((1, -1), (count, n))]
    return Rearrangements(np.array(signs)[:, design.families], True, exact)


def _permutations(design: Design, count: int, rng: np.random.Generator, complete: bool) -> Rearrangements:
    """Permute the families of each size, and the people within each family."""
    n, later = len(design.tested), design.tested == design.tested.max()
    two_groups = complete and len(set(design.tested)) == 2 and design.nuisance.shape[1] == 1
    if design.n_families == n and two_groups and comb(n, later.sum()) <= count:
        order, every = np.argsort(~later, kind="stable"), []
        for chosen in combinations(order, later.sum()):
            every.append(order[np.argsort([*chosen, *(k for k in order if k not in chosen)])])
        return Rearrangements(np.array(every), False, True)
    if design.n_families == n and factorial(n) <= count:
        return Rearrangements(np.array(list(permutations(range(n)))), False, True)
    rows = np.tile(np.arange(n), (count + 1, 1))
    for people in design.siblings:
        order = rng.permuted(np.tile(np.arange(len(people)), (count, 1)), axis=1)
        rows[1:, people] = rng.permuted(people[order], axis=2)
    return Rearrangements(rows, False, False)


def smallest_p(design: Design, kinds: Sequence[Rearrangements]) -> float:
    """Give the p of a perfect effect."""
    return float(p_values(design, [design.tested[:, None].astype(float)], kinds)[0].alone[0])


def p_values(design: Design, levels: Sequence[np.ndarray], kinds: Sequence[Rearrangements]) -> list[PValues]:
    """Test each level, which is a matrix with a column for each test. Every column must vary."""
    found = [_p_values(design, levels, moves) for moves in kinds]
    return [PValues(*np.max(of_level, axis=0)) for of_level in zip(*found, strict=True)]


def _p_values(design: Design, levels: Sequence[np.ndarray], moves: Rearrangements) -> list[PValues]:
    statistics = [_of_a_level(design, values, moves) for values in levels]
    # The smaller of the levels' corrected p is itself held against the rearrangements. One largest |t| over
    # both would let thousands of connections drown the few tests by network.
    least = np.min([_share_reaching(largest, largest) for _, _, largest in statistics], axis=0)
    corrected = [_share_reaching(largest, observed) for observed, _, largest in statistics]
    return [
        PValues(alone, level, np.maximum(np.searchsorted(np.sort(least), level, "right") / len(least), level))
        for (_, alone, _), level in zip(statistics, corrected, strict=True)
    ]


def _of_a_level(
    design: Design, values: np.ndarray, moves: Rearrangements
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    (observed, alone), largest = np.zeros((2, values.shape[1])), np.zeros(len(moves.rows))
    for columns, kept, own in complete_cases(design, values):
        given = values[np.ix_(kept, columns)]
        squares, alone[columns], most = _against_rearrangements(own, given, moves.among(kept))
        if own is not design:
            # A test of few people has a large t by chance, and would hide every other. So its t² is replaced
            # by the one that is as rare among all, where that could be the largest.
            few, every = own.degrees_of_freedom(), design.degrees_of_freedom()
            matters = most >= _as_rare(largest.min(), every, few) * _ROUNDING_TOLERANCE
            most[matters], most[~matters] = _as_rare(most[matters], few, every), 0
            squares = _as_rare(squares, few, every)
        observed[columns], largest = squares, np.maximum(largest, most)
    return observed, alone, largest


def _as_rare(squares: np.ndarray, dof: np.ndarray, other_dof: np.ndarray) -> np.ndarray:
    return stdtrit(other_dof, stdtr(dof, -np.sqrt(squares)).clip(1e-100)) ** 2


def _share_reaching(draws: np.ndarray, values: np.ndarray) -> np.ndarray:
    return (len(draws) - np.searchsorted(np.sort(draws), values * _ROUNDING_TOLERANCE)) / len(draws)


def _against_rearrangements(
    design: Design, values: np.ndarray, moves: Rearrangements
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give each column's t², the share of rearrangements that reach it, and each one's largest t².

    The model is moved in place of the residuals, and the squared error expanded into products of matrices:
    the sum over families of (u - C b)², for u their weighted residuals and b the fitted coefficients.
    """
    y = design.without_nuisance(values)
    spreads = np.ones(len(y)) if moves.flips else group_spreads(design, y)
    y /= spreads[:, None] * np.linalg.norm(y, axis=0)
    basis, weights = design.basis, design.error_weights
    left, sizes, right = np.linalg.svd(design.error_terms(basis), full_matrices=False)
    # In these axes that sum is |u|² + sum_k b_k (b_k - 2 a_k).
    used = sizes > 1e-9
    b, a = (sizes[:, None] * right @ basis.T)[used], (left[design.families].T * weights)[used]
    terms, weights = np.vstack([basis[:, -1], b, b - 2 * a]) * spreads, weights * spreads
    first, second = triu(design.by_family.T @ design.by_family).coords
    observed, reached, largest = np.zeros(y.shape[1]), np.zeros(y.shape[1]), np.zeros(len(moves.rows))
    for start in range(0, y.shape[1], _COLUMNS_AT_ONCE):
        columns = slice(start, start + _COLUMNS_AT_ONCE)
        part = np.ascontiguousarray(y[:, columns])
        pairs = part[first] * part[second] * (1 + (first != second))[:, None]
        unmoved = (weights[first] * weights[second]) @ pairs
        for top in range(0, len(moves.rows), n_rows := _TESTS_AT_ONCE // max(part.shape[1], len(y))):
            rows = moves.rows[top : top + n_rows]
            moved = terms[:, None] * rows if moves.flips else terms.take(rows, 1)
            products = (moved.reshape(-1, len(y)) @ part).reshape(len(terms), len(rows), -1)
            variance = np.einsum("krc,krc->rc", *np.split(products[1:], 2))
            own = None if moves.flips else weights[rows]
            variance += unmoved if own is None else (own[:, first] * own[:, second]) @ pairs
            squares = np.square(products[0]) / np.maximum(variance, _LEAST_ERROR / len(y), out=variance)
            if not top:
                observed[columns] = squares[0]
            reached[columns] += np.count_nonzero(squares >= observed[columns] * _ROUNDING_TOLERANCE, axis=0)
            largest[top : top + n_rows] = np.maximum(largest[top : top + n_rows], squares.max(1))
    return observed, reached / len(moves.rows), largest
