"""What fits share by their making must not pass for reliability."""

from dataclasses import replace

import numpy as np
import pytest
from made_up_fits import made_up_fit

from meginv import compare_scans
from meginv.analysis.comparison.summary import similarity_summary
from meginv.fitting.settings import FitSettings
from meginv.workflows.compare import select_fits

BETWEEN = ~np.eye(12, dtype=bool)


def cohort():
    return [made_up_fit(subject, scan) for subject in "abc" for scan in "12"]


def helped(fit, by, **settings):
    hashes = [digest for other in by for digest in other.provenance["data"]]
    return replace(fit, settings=fit.settings | settings, provenance=fit.provenance | {"helped_by": hashes})


def test_a_shared_prior_raises_the_weights_similarity_but_not_that_of_the_departures(tmp_path):
    rng, fits = np.random.default_rng(0), cohort()
    usual, own = rng.normal(size=(12, 12)), rng.normal(size=(6, 12, 12))
    for fit, departure in zip(fits, own, strict=True):
        fit.params["Wp"], fit.prior["Wp"] = usual + 0.1 * departure, usual
        fit.source_autoregression = np.array([departure, -departure])
    summary = compare_scans(fits, tmp_path)
    expected = np.mean([np.corrcoef(own[k][BETWEEN], own[k + 1][BETWEEN])[0, 1] for k in (0, 2, 4)])
    assert summary["parameters"]["Wp"]["within"]["mean"] > 0.98
    assert summary["departures"]["Wp"]["within"]["mean"] == pytest.approx(expected, abs=1e-5)
    assert summary["baseline"]["var2"]["within"]["mean"] == pytest.approx(expected, abs=0.02)
    assert "Wp less its prior" in (tmp_path / "report.html").read_text()
    assert sorted(path.name for path in tmp_path.glob("[!.]*")) == [
        "group_mean_Wp.csv",
        "group_mean_Wr.csv",
        "pairs.csv",
        "report.html",
        "summary.json",
    ]


@pytest.mark.parametrize("how", ["start", "start of an older release", "prior", "one prior for all"])
def test_a_retest_counts_only_if_neither_scan_helped_the_other_more_than_it_helped_strangers(how):
    fits = cohort()
    if how == "start":
        fits[0] = helped(fits[0], [fits[1]], start="an earlier fit of that scan")
    elif how == "start of an older release":
        fits[0].settings["start"] = FitSettings(start=fits[1]).record()["start"]
    elif how == "prior":
        fits[0] = helped(fits[0], fits[1::2], prior="group")
    else:
        fits = [helped(fit, fits, prior="group") for fit in fits]
    selection, is_fair = select_fits(fits, None), how == "one prior for all"
    assert len(selection.members) == 5 + is_fair
    assert any("a_1.h5 is left out" in text and "helped" in text for text in selection.warnings) != is_fair


def test_a_groups_interval_does_not_depend_on_who_else_is_in_the_cohort():
    similarity, subjects = np.corrcoef(np.random.default_rng(0).normal(size=(10, 30))), np.arange(10) // 2
    assert similarity_summary(similarity, 7 * subjects + 3, 2 * subjects) == similarity_summary(
        similarity, subjects, subjects
    )
