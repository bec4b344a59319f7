"""The statistics, against other libraries'."""

import mne
import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats

from meginv.analysis.contrast.permutation import Design, estimate, p_values, rearrangements, smallest_p


def design_of(tested, *covariates, flips=False):
    columns = [np.ones(len(tested))] * (not flips) + list(covariates)
    return Design(np.asarray(tested, float), np.array(columns).reshape(-1, len(tested)).T, flips)


def run(design, values, count=5000):
    return p_values(design, values, rearrangements(design, count, 0))


def test_effect_t_and_interval_are_those_of_statsmodels():
    x, age, *y = np.random.default_rng(0).normal(size=(4, 15))
    found = estimate(design_of(x, age + x), np.transpose(y))
    for k, column in enumerate(y):
        fit = sm.OLS(column, np.c_[x, age + x, np.ones(15)]).fit()
        ours = found.effect[k], found.t[k], found.effect[k] + found.margin[k]
        assert ours == pytest.approx((fit.params[0], fit.tvalues[0], fit.conf_int()[0, 1]))


def test_two_small_groups_get_scipys_exact_p():
    group = np.array([0, 1, 1, 0, 0, 1, 0, 1, 0])
    y = np.random.default_rng(1).normal(size=(9, 5)) + np.outer(group, np.arange(5))

    def size(a, b, axis=0):
        return np.abs(stats.ttest_ind(a, b, axis=axis).statistic)

    expected = stats.permutation_test((y[group == 0], y[group == 1]), size, alternative="greater")
    p, p_fwe = run(design_of(group), y)
    np.testing.assert_allclose(p, expected.pvalue)
    largest = expected.null_distribution.max(1, keepdims=True)
    np.testing.assert_allclose(p_fwe, np.mean(largest >= expected.statistic - 1e-9, axis=0))


def test_paired_correction_is_that_of_mne():
    y = np.random.default_rng(2).normal(size=(10, 20)) + np.linspace(0, 1.5, 20)
    t, expected, _ = mne.stats.permutation_t_test(y, "all", verbose="error")
    design = design_of(np.ones(10), flips=True)
    np.testing.assert_allclose(estimate(design, y).t, t)
    np.testing.assert_allclose(run(design, y)[1], expected, atol=3 / 512)


@pytest.mark.parametrize("flips", [False, True])
def test_with_a_covariate_it_equals_refitting_every_rearrangement(flips):
    rng = np.random.default_rng(3)
    x, age, y = np.ones(6) if flips else rng.normal(size=6), rng.normal(size=6), rng.normal(size=(6, 3))
    design = design_of(x, age, flips=flips)
    moves, whole = rearrangements(design, 1000, 0), np.c_[x, design.nuisance]
    residuals = sm.OLS(y, design.nuisance).fit().resid
    moved = [row[:, None] * residuals if flips else residuals[row] for row in moves.rows]
    t = np.abs([[sm.OLS(column, whole).fit().tvalues[0] for column in (y - residuals + e).T] for e in moved])
    assert moves.exact and len(t) == (64 if flips else 720)
    np.testing.assert_allclose(p_values(design, y, moves)[1], np.mean(t.max(1)[:, None] >= t[0] - 1e-9, 0))


@pytest.mark.parametrize("flips", [False, True])
def test_a_confound_that_is_a_covariate_gives_no_more_than_chance_findings(flips):
    rng, group, n_found = np.random.default_rng(4), np.arange(20) % 2, 0
    for _ in range(400):
        age = rng.normal(size=20) + (1 if flips else 2 * group)
        y = rng.normal(size=(20, 30)) + rng.normal(size=(20, 1)) + 3 * age[:, None]
        n_found += run(design_of(np.ones(20) if flips else group, age, flips=flips), y, 199)[1].min() <= 0.05
    assert 0.02 < n_found / 400 < 0.08


def test_the_smallest_p_counts_the_mirror_image():
    for design, expected in [
        (design_of([0, 0, 0, 1, 1, 1]), 2 / 20),
        (design_of([0, 0, 0, 1, 1, 1, 1]), 1 / 35),
        (design_of(np.ones(6), flips=True), 2 / 64),
    ]:
        assert smallest_p(design, rearrangements(design, 5000, 0)) == pytest.approx(expected)
