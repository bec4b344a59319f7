"""One coefficient of a linear model, tested in many columns at once. Arrays in, arrays out.

Residuals of the model without that coefficient are rearranged (Freedman and Lane), and each column's |t| is
set against the largest of its family under the same rearrangement (Westfall and Young). It is written here
because SciPy's and MNE's permutation tests take no covariates, and Nilearn's flips no signs beside them.
"""

from dataclasses import dataclass
from itertools import combinations, permutations, product
from math import comb, factorial

import numpy as np
from scipy.special import stdtrit

_VALUES_AT_ONCE = 2e6
_TIE = 1 - 1e-9  # a statistic that differs only by rounding counts as reached
_CONSTANT = 1e-6  # of a column's size, below which its residuals are single-precision rounding


@dataclass(frozen=True, eq=False)
class Design:
    """Rows are people. With `flips`, each row is a change within one person, and signs are rearranged."""

    tested: np.ndarray
    nuisance: np.ndarray  # (n_people, n_terms), of full rank; with an intercept unless `flips`
    flips: bool

    @property
    def dof(self) -> int:
        return len(self.tested) - 1 - self.nuisance.shape[1]

    @property
    def basis(self) -> np.ndarray:
        return np.linalg.qr(self.nuisance)[0]

    def residuals(self, values: np.ndarray) -> np.ndarray:
        return values - self.basis @ (self.basis.T @ values)


@dataclass
class Estimates:
    effect: np.ndarray
    margin: np.ndarray  # half the width of its 95 % interval
    t: np.ndarray
    varies: np.ndarray  # the others have no statistics


def estimate(design: Design, values: np.ndarray) -> Estimates:
    x, y = design.residuals(design.tested), design.residuals(values)
    effect, size = x @ y / (x @ x), np.linalg.norm(values, axis=0)
    error = np.maximum(np.linalg.norm(y - np.outer(x, effect), axis=0), 1e-12 * size + 1e-300)
    error /= np.sqrt(design.dof * (x @ x))
    varies = np.linalg.norm(y, axis=0) > _CONSTANT * size
    return Estimates(effect, stdtrit(design.dof, 0.975) * error, effect / error, varies)


@dataclass
class Rearrangements:
    """Rows of signs, or of the places that the people's residuals take. The first changes nothing."""

    rows: np.ndarray
    exact: bool


def rearrangements(design: Design, count: int, seed: int) -> Rearrangements:
    """All that differ, if there are no more than `count`. Else that many at random, beside the first."""
    n, rng = len(design.tested), np.random.default_rng(seed)
    if design.flips:
        if 2**n <= count:
            return Rearrangements(np.array(list(product((1, -1), repeat=n))), True)
        return Rearrangements(np.vstack([np.ones(n), rng.choice((1, -1), (count, n))]), False)
    later = design.tested == design.tested.max()
    two_groups = len(set(design.tested)) == 2 and design.nuisance.shape[1] == 1
    if two_groups and comb(n, later.sum()) <= count:
        order, rows = np.argsort(~later, kind="stable"), []
        for chosen in combinations(order, later.sum()):
            rows.append(order[np.argsort([*chosen, *(k for k in order if k not in chosen)])])
        return Rearrangements(np.array(rows), True)
    if factorial(n) <= count:
        return Rearrangements(np.array(list(permutations(range(n)))), True)
    return Rearrangements(
        np.vstack([np.arange(n), rng.permuted(np.tile(np.arange(n), (count, 1)), axis=1)]), False
    )


def smallest_p(design: Design, moves: Rearrangements) -> float:
    """That of a perfect effect."""
    return float(p_values(design, design.tested[:, None].astype(float), moves)[0][0])


def p_values(design: Design, values: np.ndarray, moves: Rearrangements) -> tuple[np.ndarray, np.ndarray]:
    """Two-sided, for each column alone and corrected over all of them. Every column must vary."""
    x, y = design.residuals(design.tested), design.residuals(values)
    y = y / np.linalg.norm(y, axis=0)
    # An intercept is orthogonal to the residuals in any order, so it needs no product.
    terms = np.vstack([x / np.linalg.norm(x), design.basis.T[0 if design.flips else 1 :]])
    observed, reached, largest = _explained(terms[:, None], y)[0] * _TIE, np.zeros(y.shape[1]), []
    at_once = max(1, int(_VALUES_AT_ONCE / y.shape[1]))
    for first in range(0, len(moves.rows), at_once):
        rows = moves.rows[first : first + at_once]
        explained = _explained(terms[:, None] * rows if design.flips else terms[:, rows], y)
        reached += np.count_nonzero(explained >= observed, axis=0)
        largest.append(explained.max(1))
    below = np.searchsorted(np.sort(np.concatenate(largest)), observed)
    return reached / len(moves.rows), (len(moves.rows) - below) / len(moves.rows)


def _explained(terms: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The squared partial correlation, which rises with |t|."""
    explained = np.square(terms[0] @ y)
    if len(terms) > 1:
        explained /= np.maximum(1 - sum(np.square(term @ y) for term in terms[1:]), 1e-12)
    return explained
