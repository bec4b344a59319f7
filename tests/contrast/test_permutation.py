"""The statistics, against other libraries' and against null studies."""

import mne
import numpy as np
import pytest
import scipy.linalg
import statsmodels.api as sm
from scipy import stats

from meginv.analysis.contrast.linear_model import Design, estimate, group_spreads
from meginv.analysis.contrast.permutation import p_values, rearrangements, smallest_p

pytestmark = pytest.mark.slow


def design_of(tested, *covariates, paired=False, families=None):
    n, columns = len(tested), [np.ones(len(tested))] * (not paired) + list(covariates)
    families = np.arange(n) if families is None else np.array(families)
    return Design(np.asarray(tested, float), np.array(columns).reshape(-1, n).T, paired, families)


def run(design, values, count=5000, kinds=slice(None)):
    return p_values(design, [values], rearrangements(design, count, 0)[kinds])[0]


def sandwich_t(X, y, families):
    """Bell and McCaffrey's CR2 for the first coefficient, as the formula stands."""
    bread, meat = np.linalg.inv(X.T @ X), 0
    residuals = y - X @ bread @ X.T @ y
    for own in (families == family for family in set(families)):
        adjusted = scipy.linalg.sqrtm(np.linalg.inv(np.eye(own.sum()) - X[own] @ bread @ X[own].T))
        meat = meat + np.outer(score := X[own].T @ adjusted @ residuals[own], score)
    return (bread @ X.T @ y)[0] / np.sqrt((bread @ meat @ bread)[0, 0])


def test_effect_and_t_are_those_of_statsmodels():
    x, age, *y = np.random.default_rng(0).normal(size=(4, 15))
    found = estimate(design_of(x, age + x), np.transpose(y))
    for k, column in enumerate(y):
        fit = sm.OLS(column, np.c_[x, age + x, np.ones(15)]).fit(cov_type="HC2")
        assert (found.effect[k], found.t[k]) == pytest.approx((fit.params[0], fit.tvalues[0]))


def test_two_groups_get_welchs_t_and_interval():
    group = np.arange(20) < 6
    y = np.random.default_rng(0).normal(size=(20, 3)) * (1 + 2 * group[:, None])
    found, expected = estimate(design_of(group), y), stats.ttest_ind(y[group], y[~group], equal_var=False)
    np.testing.assert_allclose(found.t, expected.statistic)
    np.testing.assert_allclose(found.effect + found.margin, expected.confidence_interval().high)


def test_pairs_of_twins_count_as_one_person_each():
    y, families = np.random.default_rng(0).normal(size=(24, 3)), np.arange(24) // 2
    means = y.reshape(12, 2, 3).mean(1)
    for tested, expected in [
        (families < 5, stats.ttest_ind(means[:5], means[5:], equal_var=False)),
        (np.arange(24) % 2, stats.ttest_rel(y[1::2], y[::2])),
    ]:
        found = estimate(design_of(tested, families=families), y)
        np.testing.assert_allclose(found.t, expected.statistic)
        np.testing.assert_allclose(found.effect + found.margin, expected.confidence_interval().high)


def test_the_permutations_of_two_small_groups_get_scipys_exact_p():
    group = np.array([0, 1, 1, 0, 0, 1, 0, 1, 0])
    y = np.random.default_rng(1).normal(size=(9, 5))
    y[group == 1] *= np.median(y[group == 0].std(0, ddof=1) / y[group == 1].std(0, ddof=1))
    y += np.outer(group, np.arange(5))

    def size(a, b, axis=0):
        return np.abs(stats.ttest_ind(a, b, axis=axis, equal_var=False).statistic)

    expected = stats.permutation_test((y[group == 0], y[group == 1]), size, alternative="greater")
    p = run(design_of(group), y, kinds=slice(1))
    np.testing.assert_allclose(p.alone, expected.pvalue)
    largest = expected.null_distribution.max(1, keepdims=True)
    np.testing.assert_allclose(p.level, np.mean(largest >= expected.statistic - 1e-9, axis=0))


def test_paired_correction_is_that_of_mne():
    y = np.random.default_rng(2).normal(size=(10, 20)) + np.linspace(0, 1.5, 20)
    t, expected, _ = mne.stats.permutation_t_test(y, "all", verbose="error")
    design = design_of(np.ones(10), paired=True)
    np.testing.assert_allclose(estimate(design, y).t, t)
    np.testing.assert_allclose(run(design, y).level, expected, atol=3 / 512)


@pytest.mark.parametrize("paired", [False, True])
def test_with_families_and_a_covariate_it_equals_refitting_every_rearrangement(paired):
    rng, families = np.random.default_rng(3), np.array([0, 1, 1, 2, 3, 2, 4, 5, 5, 5, 6, 6])
    x, age, y = np.ones(12) if paired else rng.normal(size=12), rng.normal(size=12), rng.normal(size=(12, 3))
    design = design_of(x, age, paired=paired, families=families)
    residuals, whole = sm.OLS(y, design.nuisance).fit().resid, np.c_[x, design.nuisance]
    for moves in rearrangements(design, 40, 0):
        moved = [
            row[:, None] * residuals if moves.flips else residuals[np.argsort(row)] for row in moves.rows
        ]
        t = np.abs([[sandwich_t(whole, column, families) for column in e.T] for e in moved])
        np.testing.assert_allclose(
            p_values(design, [y], [moves])[0].level, np.mean(t.max(1)[:, None] >= t[0] - 1e-9, 0)
        )
        together = families[:, None] == families
        assert all(
            (row[:, None] == row)[together].all()
            if moves.flips
            else (together[row][:, row] == together).all()
            for row in moves.rows
        )


def test_a_groups_spread_is_found_only_if_it_differs():
    group, y = np.arange(32) < 8, np.random.default_rng(0).normal(size=(32, 500))
    assert set(group_spreads(design_of(group), y)) == {1}
    assert group_spreads(design_of(group), y * (1 + 2 * group[:, None]))[0] == pytest.approx(3, rel=0.05)


def null_study(kind, rng):
    few, y, twins = np.arange(32) < 8, rng.normal(size=(32, 60)), np.arange(32) // 2
    age = rng.normal(size=32) + 2 * few
    return {
        "small group varies more": (design_of(few), y * (1 + few[:, None])),
        "one wild person": (design_of(few), y * (1 + 9 * (np.arange(32) == 31)[:, None])),
        "twins": (design_of(twins % 2, families=twins), y + 1.5 * rng.normal(size=(16, 60))[twins]),
        "confound": (design_of(few, age), y + 3 * age[:, None]),
        "paired": (design_of(np.ones(32), age, paired=True), y + 3 * age[:, None]),
    }[kind]


@pytest.mark.parametrize(
    "kind", ["small group varies more", "one wild person", "twins", "confound", "paired"]
)
def test_null_studies_have_a_finding_at_either_level_by_chance_alone(kind):
    rng, n_found = np.random.default_rng(4), 0
    for seed in range(500):
        design, y = null_study(kind, rng)
        levels = p_values(design, [y[:, :10], y[:, 10:]], rearrangements(design, 199, seed))
        n_found += min(level.study.min() for level in levels) <= 0.05
    assert 0.005 < n_found / 500 <= 0.075


def test_tests_of_three_people_do_not_hide_one_of_twelve():
    rng = np.random.default_rng(0)
    values = rng.normal(size=(12, 200)) + 2.5 * (np.arange(200) == 0)
    values[:, 100:][rng.random((12, 100)).argsort(0) >= 3] = np.nan
    design = Design(np.ones(12), np.empty((12, 0)), True, np.arange(12))
    found = p_values(design, [values], rearrangements(design, 2000, 0, complete=False))[0].level
    assert found[0] < 0.01


def test_whoever_would_take_a_missing_persons_place_moves_on_along_the_cycle():
    kept = np.random.default_rng(0).random(20) < 0.3
    moves = rearrangements(design_of(np.arange(20)), 30, 0)[0]
    for row, shortened in zip(moves.rows, moves.among(kept).rows, strict=True):
        for place, found in zip(row[kept], shortened, strict=True):
            while not kept[place]:
                place = row[place]
            assert np.flatnonzero(kept)[found] == place


def test_the_smallest_p_counts_the_mirror_image():
    for design, expected in [
        (design_of([0, 0, 0, 1, 1, 1]), 2 / 20),
        (design_of([0, 0, 0, 1, 1, 1, 1]), 1 / 35),
        (design_of(np.ones(6), paired=True), 2 / 64),
    ]:
        assert smallest_p(design, rearrangements(design, 5000, 0)) == pytest.approx(expected)
