"""How alike fits are within and between subjects. Arrays in, numbers out.

`subjects` and `families` give each fit's as a number from 0, with none unused. What cannot be computed is
None.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.sparse import csr_array
from scipy.special import ndtri, stdtrit

N_RESAMPLES = 2000  # puts 50 in each tail of a 95 % interval
N_PERMUTATIONS = 9999  # so that p can reach 0.0001
FEWEST_SHARED = 10  # regions in which two fits both show a rhythm; fewer correlate by chance
MIN_SUBJECTS_FOR_INTERVAL = 3  # two give only one resample with a pair between them

IDENTIFICATION = "identification", "identification_of_retested", "identification_chance", "identification_p"
FORM = "ICC(1,1): one-way random effects, absolute agreement, single scan"


def correlations(rows: Sequence[np.ndarray | None]) -> np.ndarray:
    """Give Pearson's correlation between fits, shape (n_fits, n_fits), with NaN where there is none.

    A fit has none if its row is None, or is constant up to single-precision rounding.
    """
    usable = [k for k, row in enumerate(rows) if row is not None and _varies(row)]
    similarity = np.full((len(rows), len(rows)), np.nan)
    if usable:
        similarity[np.ix_(usable, usable)] = _pearson(np.array([rows[k] for k in usable], float))
    return similarity


def _varies(row: np.ndarray) -> bool:
    high, low = (float(extreme.reduce(row, initial=np.nan)) for extreme in (np.fmax, np.fmin))
    return high - low > 1e-6 * max(abs(high), abs(low))


def _pearson(features: np.ndarray) -> np.ndarray:
    """Leave out the entries that are NaN in either row. A pair with too few others has no correlation."""
    if (given := ~np.isnan(features)).all():  # one product in place of four, for thousands of weights
        features -= features.mean(1, keepdims=True)
        features /= np.sqrt(np.vecdot(features, features))[:, None]
        return (features @ features.T).clip(-1, 1)
    centred, weights = np.nan_to_num(features - np.nanmean(features, 1, keepdims=True)), given.astype(float)
    counts = weights @ weights.T
    sums, squares = centred @ weights.T, centred**2 @ weights.T
    with np.errstate(invalid="ignore", divide="ignore"):
        spreads = squares - sums**2 / counts
        similarity = (centred @ centred.T - sums * sums.T / counts) / np.sqrt(spreads * spreads.T)
    enough = (counts >= min(FEWEST_SHARED, features.shape[1])) & (np.minimum(spreads, spreads.T) > 0)
    return np.where(enough, similarity.clip(-1, 1), np.nan)


def complete(similarity: np.ndarray) -> np.ndarray:
    """Mark fits that all have a correlation with each other, by leaving out first those that lack most."""
    lacking, kept = np.isnan(similarity), np.ones(len(similarity), bool)
    counts = lacking.sum(1)
    while (counts * kept).any():
        kept[worst := (counts * kept).argmax()] = False
        counts -= lacking[worst]
    return kept


def summing(numbers: np.ndarray, weights: np.ndarray | float = 1.0) -> csr_array:
    """Give the matrix that adds up the weighted rows of each number, shape (n_numbers, n_rows)."""
    matrix = csr_array((weights * np.ones(len(numbers)), (numbers, np.arange(len(numbers)))))
    matrix.eliminate_zeros()  # or a row of no weight would pass on its NaN
    return matrix


def describe(values: np.ndarray) -> dict[str, Any]:
    return {
        "mean": float(values.mean()) if len(values) else None,
        "sd": float(values.std(ddof=1)) if len(values) > 1 else None,
        "n": len(values),
    }


def pairs_by_kind(subjects: np.ndarray, families: np.ndarray) -> dict[str, np.ndarray]:
    """Mark the pairs of one subject, of unrelated subjects and of relatives, each pair once."""
    same, related = subjects[:, None] == subjects, families[:, None] == families
    return {
        "within": np.triu(same, 1),
        "between": np.triu(~related, 1),
        "relatives": np.triu(related & ~same, 1),
    }


def resampled_intervals(
    similarity: np.ndarray, subjects: np.ndarray, families: np.ndarray
) -> dict[str, list[float] | None]:
    """Resample families, for 95 % intervals of the within and between means and of their difference.

    A family drawn twice weighs twice, but is never paired with its own copy as if with strangers.
    """
    n_scans = np.bincount(families)
    n_families, own = len(n_scans), pairs_by_kind(subjects, families)["within"]
    by_family = summing(families)
    sums = by_family @ (by_family @ similarity).T
    own_sums, own_counts = by_family @ similarity.sum(1, where=own), by_family @ own.sum(1)
    np.fill_diagonal(sums, 0)
    draws = np.random.default_rng(0).multinomial(n_families, [1 / n_families] * n_families, N_RESAMPLES)
    with np.errstate(invalid="ignore", divide="ignore"):  # a draw may hold no pair of one kind
        within = draws @ own_sums / (draws @ own_counts)
        between = np.vecdot(draws @ sums, draws) / ((draws @ n_scans) ** 2 - draws**2 @ n_scans**2)
    n_retested = int((own_counts > 0).sum())
    return {
        "within": _interval(within, n_retested),
        "between": _interval(between, n_families),
        "difference": _interval(within - between, n_retested, limit=2),
    }


def _interval(means: np.ndarray, n_subjects: int, limit: float = 1) -> list[float] | None:
    """Give percentiles, widened about their centre as Student's t widens a normal interval.

    Plain percentiles are far too narrow for the handful of subjects that many cohorts have.
    """
    if n_subjects < MIN_SUBJECTS_FOR_INTERVAL:
        return None
    low, centre, high = np.percentile(means[np.isfinite(means)], [2.5, 50, 97.5])
    widening = np.sqrt(n_subjects / (n_subjects - 1)) * stdtrit(n_subjects - 1, 0.975) / ndtri(0.975)
    return np.clip(centre + widening * (np.array([low, high]) - centre), -limit, limit).tolist()


def identification(similarity: np.ndarray, subjects: np.ndarray) -> dict[str, float]:
    """Test the share of fits whose nearest other fit has their subject, against shuffled labels."""
    nearest = np.where(np.eye(len(similarity), dtype=bool), -np.inf, similarity).argmax(1)
    hits = subjects[nearest] == subjects
    n_partners = np.bincount(subjects)[subjects] - 1
    shuffles = np.tile(subjects.astype(np.min_scalar_type(subjects.max())), (N_PERMUTATIONS, 1))
    np.random.default_rng(0).permuted(shuffles, axis=1, out=shuffles)
    n_as_good = np.count_nonzero((shuffles.take(nearest, 1) == shuffles).sum(1) >= hits.sum())
    chance, p = n_partners.mean() / (len(subjects) - 1), (n_as_good + 1) / (N_PERMUTATIONS + 1)
    scores = hits.mean(), hits[n_partners > 0].mean(), chance, p
    return dict(zip(IDENTIFICATION, map(float, scores), strict=True))


def intraclass_correlation(features: np.ndarray, subjects: np.ndarray) -> np.ndarray:
    """Give ICC(1,1) of each column of `features`, shape (n_fits, n_features); NaN where it never varies.

    One-way, because scan 1 of one person has nothing in common with scan 1 of another. Unequal
    numbers of scans enter through the analysis of variance's effective group size.
    A column needs two subjects, one of them with two scans. Values that are NaN are left out.
    """
    own, given = summing(subjects), ~np.isnan(features)
    with np.errstate(invalid="ignore", divide="ignore"):
        n_scans = own @ given
        n_fits, n_subjects = n_scans.sum(0), np.count_nonzero(n_scans, 0)
        grand_mean = np.nansum(features, 0) / n_fits
        centred = np.nan_to_num(features - grand_mean, copy=False)
        of_means = ((own @ centred) ** 2 / n_scans.clip(1)).sum(0)
        between = of_means / (n_subjects - 1)
        within = (np.vecdot(centred.T, centred.T) - of_means) / (n_fits - n_subjects)
        group_size = (n_fits - (n_scans**2).sum(0) / n_fits) / (n_subjects - 1)
        total = between + (group_size - 1) * within
        is_defined = (total > (1e-6 * grand_mean) ** 2) & (n_fits > n_subjects) & (n_subjects > 1)
        return np.where(is_defined, (between - within) / total, np.nan)
