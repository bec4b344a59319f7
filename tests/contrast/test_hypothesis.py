"""A stated hypothesis: only what is named is tested, and corrected for."""

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from made_up_fits import made_up_fit

from meginv import InputError, contrast_fits, export_fit, write_fit
from meginv.measures import MEASURES, Measure
from meginv.meshes.template import region_names
from meginv.storage.conditions import Blocks, Condition

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

REGIONS = [
    name
    for name in region_names()
    if name.endswith(("_1", "_2")) and any(k in name for k in ("Vis", "SomMot", "Default_PFC"))
]
N = len(REGIONS)
LEFT, RIGHT, FRONT = (
    np.array([part in name for name in REGIONS]) for part in ("LH_SomMot", "RH_SomMot", "PFC")
)


def person(k):
    rng = np.random.default_rng(k)
    base = made_up_fit(str(k), "1", n=N, regions=REGIONS)

    def condition(fall, lead):
        lags = rng.normal(0, 0.01, (N, N)) + lead * np.outer(FRONT, LEFT)
        powers = {
            name: 1e-11 * np.exp(rng.normal(0, 0.2, N) - fall * LEFT)
            for name in ("alpha_power", "beta_power")
        }
        return Condition(
            rhythm=powers | {"frequency": rng.normal(10, 0.1, N), "damping": rng.normal(1, 0.1, N)},
            minimum_norm={"beta_power": np.sqrt(powers["beta_power"])},
            params=base.params | {"Wp": base.params["Wp"] + rng.normal(0, 1e-3, (N, N))},
            Q=base.Q,
            lagged_coherence=np.zeros((N, N)),
            beta_lagged_coherence=lags - lags.T,
            seconds=60,
        )

    conditions = {"rest": condition(0, 0), "move": condition(0.25, 0.02)}
    return made_up_fit(
        str(k), "1", n=N, regions=REGIONS, rhythm=conditions["rest"].rhythm, conditions=conditions
    )


@pytest.fixture(scope="module")
def fits():
    return [person(k) for k in range(9)]


def changes(fits, value):
    return np.array([value(fit.conditions["move"]) - value(fit.conditions["rest"]) for fit in fits])


def test_one_hypothesis_is_one_test_with_scipys_p_and_the_minimum_norm_effect(fits, tmp_path):
    found = contrast_fits(
        fits, tmp_path, conditions=["rest", "move"], measures="Beta_Power", regions="lh_sommot"
    )
    (row,), own = found["tests"], changes(fits, lambda one: np.log(one.rhythm["beta_power"])[LEFT].mean())
    p = scipy.stats.permutation_test([own], np.mean, permutation_type="samples").pvalue
    assert [row[key] for key in ("measure", "level", "target", "unit")] == [
        "beta_power",
        "network",
        "LH_SomMot",
        "ln ratio",
    ]
    assert [row[key] for key in ("p", "p_fwe", "p_study")] == pytest.approx([p] * 3)
    assert (row["effect"], row["effect_minimum_norm"]) == pytest.approx((own.mean(), own.mean() / 2))
    assert found["findings"][0].startswith("Beta power in LH_SomMot is lower for move than for rest")
    assert f"−{-100 * np.expm1(own.mean()):.0f} %" in found["findings"][0]
    methods = (tmp_path / "report.html").read_text("utf-8").split('id="methods"')[1]
    assert "LH_SomMot (2 regions)" in methods and "only test" in methods
    assert "Wp" not in methods and "confirmed" not in methods


def test_left_against_right_and_a_route_in_beta_have_their_sign(fits, tmp_path):
    places, measures = (
        "LH_SomMot-RH_SomMot,LH_SomMot:PFC,PFC:LH_SomMot",
        ["beta_power", "beta_lagged_coherence"],
    )
    rows = contrast_fits(fits, tmp_path, conditions=["rest", "move"], measures=measures, regions=places)[
        "tests"
    ]
    sides = changes(
        fits, lambda one: np.log(one.rhythm["beta_power"]) @ (LEFT / LEFT.sum() - RIGHT / RIGHT.sum())
    )
    lead = changes(fits, lambda one: one.beta_lagged_coherence[FRONT][:, LEFT].mean()).mean()
    assert lead > 0.01 and [row["effect"] for row in rows] == pytest.approx([sides.mean(), lead, -lead])
    assert (rows[1]["source"], rows[1]["target"], rows[1]["effect_minimum_norm"]) == (
        "LH_SomMot",
        "PFC",
        None,
    )


@pytest.mark.parametrize(
    ("named", "words"),
    [
        ({"measures": "beta"}, "such as .*beta_"),
        ({"regions": "LH_Motor"}, "no region or network LH_Motor"),
        ({"measures": "theta_power"}, "does not hold theta_power"),
        ({"measures": "beta_power", "regions": "LH_SomMot:PFC"}, "measure of regions"),
        ({"measures": "beta_power", "regions": "Vis,LH_SomMot:PFC"}, "Add Wp"),
        ({"regions": ","}, "empty"),
    ],
)
def test_a_hypothesis_that_cannot_be_tested_is_refused(fits, tmp_path, named, words):
    with pytest.raises(InputError, match=words):
        contrast_fits(fits, tmp_path, conditions=["rest", "move"], **named)


def test_an_interval_holds_zero_exactly_when_p_is_not_below_the_limit(tmp_path):
    rng = np.random.default_rng(0)
    rhythms = [{name: 10 + rng.standard_cauchy(40) for name in ("frequency", "damping")} for _ in range(14)]
    fits = [made_up_fit(str(k), "1", n=40, rhythm=own) for k, own in enumerate(rhythms)]
    labels = pd.DataFrame({"subject": range(14), "group": ["a", "b"] * 7})
    rows = contrast_fits(fits, tmp_path, labels=labels, by="group", permutations=500)["tests"]
    assert sum(row["p"] < 0.05 for row in rows) > 50
    assert all((row["p"] < 0.05) == (row["low"] * row["high"] > 0) for row in rows)


def test_every_table_gives_a_power_on_one_scale_and_takes_the_same_names(meginv, fits, tmp_path):
    write_fit(fit := fits[0], tmp_path / "a.h5")
    options = "--regions", "LH_SomMot,LH_SomMot:PFC", "--condition", "move"
    assert meginv("export", tmp_path / "a.h5", *options, "-o", tmp_path / "out").exit_code == 0
    table, own = pd.read_csv(tmp_path / "out/cohort.csv").set_index("measure"), fit.conditions["move"]
    assert set(table["condition"]) == {"move"} and set(table["scan"]) == {1}
    power = own.rhythm["beta_power"][LEFT]
    assert table.loc["beta_power", "value"] == pytest.approx(power.mean(), rel=1e-9, abs=0)
    assert table.loc["log_beta_power", "value"] == pytest.approx(np.log(power).mean())
    assert table.loc["beta_lagged_coherence", "value"] == pytest.approx(
        own.beta_lagged_coherence[FRONT][:, LEFT].mean()
    )
    networks = pd.read_csv(tmp_path / "out/a_move_networks.csv", index_col=0)
    assert networks.loc["LH_SomMot", "beta_power"] == table.loc["beta_power", "value"]
    export_fit(fit, tmp_path)
    whole = (
        fit.to_data_frame("tidy")
        .query("measure == 'beta_power' and condition != condition")
        .set_index("target")
    )
    assert whole.loc[REGIONS, "value"].tolist() == fit.to_data_frame("regions")["beta_power"].tolist()
    assert whole.loc["LH_SomMot", "level"] == "hemisphere"


def alternating(n_blocks, fall):
    """One person, whose beta power falls in every other block, under a drift of ten times that size."""
    rng, moves = np.random.default_rng(0), np.arange(n_blocks)[:, None] % 2
    drift = 10 * fall * np.cos(np.linspace(0, np.pi, n_blocks))[:, None]
    alpha, beta = rng.normal(0, 0.01, (2, n_blocks, N))
    blocks = Blocks(
        conditions=("rest", "move") * (n_blocks // 2),
        runs=np.zeros(n_blocks, int),
        seconds=np.full(n_blocks, 4.0),
        changes={"alpha_power": alpha, "beta_power": beta + drift - fall * moves},
    )
    own = person(0)
    return made_up_fit(
        "0", "1", n=N, regions=REGIONS, rhythm=own.rhythm, conditions=own.conditions, blocks=blocks
    )


@pytest.mark.parametrize("n_blocks", [40, 300])
def test_one_persons_change_is_found_under_a_drift(tmp_path, n_blocks):
    named = {"conditions": ["rest", "move"], "measures": "beta_power", "regions": "Vis"}
    (row,) = contrast_fits([alternating(n_blocks, 0.2)], tmp_path, **named)["tests"]
    assert row["effect"] == pytest.approx(-0.2, abs=0.01) and row["p"] < 0.001 and row["n"] == n_blocks


def test_a_measure_with_a_formula_is_one_entry(fits, tmp_path, monkeypatch):
    def ratio(stored):
        return stored["alpha_power"] / stored["beta_power"]

    entry = Measure(
        "ratio", "Alpha over beta.", is_logged=True, formula=ratio, methods=("It was a quotient.",)
    )
    monkeypatch.setitem(MEASURES, "ratio", entry)
    named = {"conditions": ["rest", "move"], "measures": "ratio", "regions": "LH_SomMot"}
    (of_people,) = contrast_fits(fits, tmp_path / "people", **named)["tests"]
    (of_blocks,) = contrast_fits([alternating(40, 0.2)], tmp_path / "blocks", **named)["tests"]
    assert of_people["effect"] == pytest.approx(
        changes(fits, lambda one: np.log(ratio(one.rhythm))[LEFT].mean()).mean()
    )
    assert of_blocks["effect"] == pytest.approx(0.2, abs=0.01)
    assert (
        "It was a quotient." in (tmp_path / "people/report.html").read_text("utf-8").split('id="methods"')[1]
    )
    export_fit(fits[0], tmp_path)
    for kind in "regions", "networks", "conditions":
        table = pd.read_csv(tmp_path / f"fit_{kind}.csv")
        assert "ratio" in table
    assert table["ratio"].tolist() == pytest.approx(ratio(table).tolist())
