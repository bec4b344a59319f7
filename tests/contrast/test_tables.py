"""A study's table means what its author meant, or the doubt is named."""

import numpy as np
import pytest
from made_up_fits import made_up_fit

from meginv import InputError, compare_scans, contrast_fits
from meginv.storage.tables import column_numbers
from meginv.workflows import contrast

pytestmark = pytest.mark.slow

N = 18
SITES = np.arange(N) // 6


@pytest.fixture(scope="module")
def fits():
    """Frequencies are 2 Hz higher at the second site, and after treatment in the odd people."""
    fits, rng = [], np.random.default_rng(0)
    for k, session in np.ndindex(N, 2):
        frequency = rng.normal(10, 0.1, 6) + 2 * (SITES[k] == 1) + 2 * session * (k % 2)
        scan, rhythm = (
            f"ses-{['pre', 'post'][session]}_run-01",
            {"frequency": frequency, "damping": np.ones(6)},
        )
        fits.append(made_up_fit(f"s{k:02}", scan, 6, rhythm=rhythm))
    return fits


@pytest.fixture
def run(fits, tmp_path, monkeypatch):
    """`cells` gives each person's row. Returns the result, with the mean effect on frequency."""
    monkeypatch.setattr(contrast, "write_contrast_page", lambda *_: None)

    def run(header, cells, by=None, **options):
        (tmp_path / "t.csv").write_text(
            "\n".join([header, *(cells(k).replace("@", f"s{k:02}") for k in range(N))])
        )
        result = contrast_fits(
            fits,
            tmp_path / "out",
            labels=tmp_path / "t.csv",
            by=by or header.split(",")[1],
            permutations=200,
            **options,
        )
        effect = np.mean([row["effect"] for row in result["tests"] if row["measure"] == "frequency"])
        return effect, " ".join(result["warnings"]), result

    return run


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["1,200", "3,5"], [1.2, 3.5]),
        (["1,200", "1,200,000"], [1200, 1.2e6]),
        (["1.200", "0,5"], [1200, 0.5]),
        (["1,200", "12.5"], [1200, 12.5]),
        (["1 200", "1'300.5", "1.200,5", "1,20,000", "−3", "45%"], [1200, 1300.5, 1200.5, 120000, -3, 45]),
        (["1.200", "2.345"], [1.2, 2.345]),
        (["2", "1.125"], [2, 1.125]),
        (["700", "1,200"], None),
        (["700", "1.200"], None),
        (["1,200", "1,5", "2.5"], None),
    ],
)
def test_a_cell_that_could_be_two_numbers_is_settled_by_its_column_or_refused(cells, values):
    if values:
        assert list(column_numbers(cells, "dose").values()) == values
    else:
        with pytest.raises(InputError, match=r"1[.,]200, which could be 1.2 or 1200"):
            column_numbers(cells, "dose")


@pytest.mark.parametrize("row", ["@,20,5,61", "@,20,5,"])
def test_a_row_longer_than_its_header_is_refused(run, row):
    with pytest.raises(InputError, match=r"s03.*more cells"):
        run("subject,bmi,age", lambda k: row if k == 3 else f"@,{20 + k},{k * 7 % 30}")


def test_a_short_row_is_named_and_notes_under_no_heading_are_passed_over(run):
    assert "'s03', '61'" in run("subject,bmi,age", lambda k: "@,61" if k == 3 else f"@,{20 + k},1")[1]
    assert "cells" not in run("subject,bmi,,", lambda k: f"@,{20 + k},,{'moved' * (k == 3)}")[1]


@pytest.mark.parametrize(
    ("heading", "cell"), [("session_id", "ses-pre"), ("Visit", "pre"), ("when", "ses-PRE")]
)
def test_a_column_that_names_recordings_chooses_them(run, heading, cell):
    effect, _, result = run(f"subject,arm,{heading},run", lambda k: f"@,{'ab'[k % 2]},{cell},1")
    assert abs(effect) < 0.1 and result["n_fits"] == N


def test_sessions_can_be_compared_and_one_that_names_nothing_is_warned_of(run):
    effect, _, result = run("subject,session", lambda k: "@,pre\n@,post", paired=True)
    assert effect == pytest.approx(-1, abs=0.1) and result["tests"][0]["direction"] == "pre minus post"
    assert "`session` chooses no recording" in run("subject,arm,session", lambda k: f"@,{k % 2},baseline")[1]
    assert "s03 pree" in run("subject,arm,session", lambda k: f"@,{k % 2},pre{'e' * (k == 3)}")[1]


@pytest.mark.parametrize(
    ("name", "declared", "right"),
    [
        ("site", {}, True),
        ("place", {"categorical": ["place"]}, True),
        ("place", {"continuous": ["place"]}, False),
    ],
)
def test_categories_written_as_numbers(run, name, declared, right):
    ill = np.arange(N) % 6 < np.where(SITES == 1, 5, 1)
    table = f"subject,ill,{name},session", lambda k: f"@,{ill[k]},{SITES[k] + 1},pre"
    effect, _, result = run(*table, covariates=[name], **declared)
    assert (abs(effect) < 0.1) == right == (f"{name} as 3 categories" in result["findings"][-1])
    if declared:
        with pytest.raises(InputError, match=r"--categorical place.*--continuous place"):
            run(*table, covariates=[name])


@pytest.mark.parametrize("values", [("AA", "Aa"), ("+", "-")])
def test_values_that_differ_only_in_case_or_sign_may_be_two_groups(run, values):
    effect, _, result = run("subject,gene,session", lambda k: f"@,{values[k % 2]},post")
    assert result["n_people"] == N and effect == pytest.approx(2, abs=0.1)


def test_every_output_says_which_way_the_effect_is_taken(run, tmp_path):
    effect, warnings, result = run("subject,dose", lambda k: f"@,{5 + 5 * (k % 2)}")
    assert effect == pytest.approx(-1, abs=0.1)
    assert all(
        "5 minus 10" in text
        for text in (warnings, result["findings"][-1], (tmp_path / "out/tests.csv").read_text())
    )


def test_dates_count_in_days_and_large_numbers_can_be_tested(run):
    days = run("subject,day", lambda k: f"@,{20 * k}")[0]
    for mark in "-", "":
        effect, _, result = run(
            "subject,day",
            lambda k, mark=mark: f"@,{str(np.datetime64('2024-01-01') + 20 * k).replace('-', mark)}",
        )
        assert effect == pytest.approx(days) and result["tests"][0]["direction"] == "per day of day"
    assert run("subject,day", lambda k: f"@,{10**9 + 20 * k}")[0] == pytest.approx(days, rel=1e-4)


def test_values_that_cannot_be_what_the_column_holds(run):
    for name, odd in ("age", -4), ("age", 410), ("score", 999):
        with pytest.raises(InputError, match=f"is {odd} for s03"):
            run(f"subject,{name}", lambda k, odd=odd: f"@,{odd if k == 3 else 30 + k}")
    assert "is 410 for s03" in run("subject,score", lambda k: f"@,{410 if k == 3 else 30 + k}")[1]
    assert "`score`" not in run("subject,score", lambda k: f"@,{82 + k}")[1]
    warnings = run(
        "subject,arm,sex", lambda k: f"@,{k % 2},{'male' if k == 3 else 'mf'[k // 9]}", covariates=["sex"]
    )[1]
    assert "only one person each has male" in warnings


def test_a_column_that_suggests_relatives_is_not_passed_over(run):
    with pytest.raises(InputError, match=r"Mother_ID.*--families none"):
        run("subject,group,Mother_ID", lambda k: f"@,{k // 2 % 2},f{k // 2}")


@pytest.mark.parametrize(
    ("heading", "named", "used"),
    [("Family_ID", None, True), ("Mother_ID", "none", False), ("home", "home", True)],
)
def test_families_are_used(run, fits, tmp_path, monkeypatch, heading, named, used):
    monkeypatch.setattr("meginv.workflows.compare.write_comparison_page", lambda *_: None)
    _, _, result = run(f"subject,group,{heading}", lambda k: f"@,{k // 2 % 2},f{k // 2}", families=named)
    assert ("9 families" in result["findings"][-1]) == used
    summary = compare_scans(fits, tmp_path / "c", labels=tmp_path / "t.csv", families=named)
    counts = [summary["parameters"]["Wp"][kind]["n"] for kind in ("within", "relatives", "between")]
    assert (
        counts == [18, 36 * used, 612 - 36 * used]
        and (tmp_path / "c/pairs.csv").read_text().count("relatives") == 36 * used
    )
