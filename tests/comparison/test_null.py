import json
import re
from dataclasses import replace

import numpy as np
import pytest
from made_up_fits import keep_only_required_fields, made_up_fit, write_cohort
from networks import network_fields, random_network

from meginv import compare_scans, read_fit, write_fit
from meginv.analysis.comparison.members import Member
from meginv.analysis.comparison.null_verdict import (
    ALLOWANCE,
    add_verdicts,
    against_common,
    against_unrelated,
    draws_needed,
)
from meginv.analysis.comparison.summary import correlated_values
from meginv.analysis.simulation.from_fit import random_measurement, simulate_scan
from meginv.fitting.scans_to_fit import fit_scans
from meginv.fitting.settings import FitSettings
from meginv.model.ei_network import split_populations
from meginv.workflows import null_fits
from meginv.workflows.cohort.runner import run_tasks
from meginv.workflows.cohort.task import RunOptions
from meginv.workflows.null_fits import NullTask

pytestmark = pytest.mark.slow

N = 12
BETWEEN = ~np.eye(N, dtype=bool)


def write_scan_fit(path, subject, brain, seed, **settings):
    H = random_measurement(9, N, subject)
    network = random_network(N, "saturating", brain)
    scan = simulate_scan(network, seconds=8, seed=seed, H=H, subject=str(subject), scan=path.stem)
    write_fit(fit_scans([scan], FitSettings(seed=5, iterations=15, **settings)), path)


@pytest.fixture(scope="module")
def fits(tmp_path_factory):
    """Two heads. Each has two scans of one brain, and a third of another."""
    folder = tmp_path_factory.mktemp("fits")
    for subject in range(2):
        for number, name in enumerate(("first", "same", "other")):
            brain = 2 * subject + (name == "other")
            write_scan_fit(folder / name / f"{name}{subject}.h5", subject, brain, 3 * subject + number)
    return folder


@pytest.fixture(scope="module")
def compare(meginv, fits):
    def run(*inputs, output=fits / "out", status=0):
        result = meginv("compare-scans", *inputs, "-o", output, "--null", "--jobs", 1)
        assert result.exit_code == status, result.output
        return json.loads((output / "summary.json").read_text(), parse_constant=pytest.fail), result.output

    return run


def test_one_brain_per_subject_is_above_the_control_and_one_per_scan_is_not(compare, fits):
    summary, output = compare(fits / "first", fits / "same")
    assert summary["parameters"]["Wp"]["above_null"] is True
    assert output.index("fit 12 simulated scans, which will take roughly") < output.index("finished")
    assert "than the lead field alone explains" in (fits / "out/report.html").read_text()

    controls = {path.name: read_fit(path) for path in (fits / "out/null").glob("*_[12].h5")}
    pairs = [
        np.corrcoef(a.params["Wp"][BETWEEN], b.params["Wp"][BETWEEN])[0, 1]
        for first, a in controls.items()
        for second, b in controls.items()
        if first.startswith("first") and second.startswith("same") and a.subject == b.subject
    ]
    null = summary["parameters"]["Wp"]["null"]
    assert (null["mean"], null["sd"], null["n"]) == pytest.approx((np.mean(pairs), np.std(pairs, ddof=1), 8))
    assert {(fit.settings["seed"], fit.settings["iterations"]) for fit in controls.values()} == {(5, 15)}

    made = {path: path.stat().st_mtime_ns for path in (fits / "out/null").glob("*.h5")}
    summary, output = compare(fits / "first", fits / "other")
    assert summary["parameters"]["Wp"]["above_null"] is False
    assert re.search("fit [68] simulated scans", output) and "is not clearly more alike" in output
    assert all(path.stat().st_mtime_ns == time for path, time in made.items())


def test_one_brain_in_different_heads_passes_only_the_first_control(compare, tmp_path, monkeypatch):
    rng, n = np.random.default_rng(0), 40

    def ideal_fit(fit, params):
        """It finds the part of the weights that its head shows, and says how much is hidden."""
        shown = np.linalg.pinv(fit.H) @ fit.H
        own = {name: np.diag(np.diag(params[name])) for name in ("Wp", "Wr")}
        found = {
            k: v + shown @ (params[k] - v) @ shown + 3e-4 * rng.normal(size=v.shape) for k, v in own.items()
        }
        return replace(fit, params=params | found, uncertainty=dict.fromkeys(own, np.full((n, n), 0.004)))

    monkeypatch.setattr("meginv.workflows.compare.write_comparison_page", lambda *_: None)
    monkeypatch.setattr(
        null_fits, "control_scans", lambda fit, brain, *_: (fit, split_populations(brain.params))
    )
    monkeypatch.setattr(null_fits, "fit_scans", lambda given, *_: ideal_fit(*given))
    for is_personal in False, True:
        folder = tmp_path / str(is_personal)
        for number in range(8):
            params = network_fields(n, "resonant", number // 2 * is_personal)[0]
            for name in "Wp", "Wr":  # with no mean, which every head would show in its own way
                params[name] = params[name] * np.where(
                    np.eye(n), 1, np.sign(np.sin(np.arange(n * n) ** 2)).reshape(n, n)
                )
            fit = made_up_fit(str(number // 2), str(number), n=n)
            write_fit(ideal_fit(fit, params), folder / f"{number}.h5")
        summary, output = compare(folder, output=folder / "out")
        entry = summary["parameters"]["Wp"]
        assert entry["null"]["passed"] and entry["common"]["passed"] is entry["above_null"] is is_personal
        assert "for one common network" in output


def test_a_control_that_fails_is_named_and_the_rest_is_still_written(compare, fits, tmp_path):
    for name in "first", "same":
        fit = read_fit(fits / name / f"{name}0.h5")
        fit.params["tau_p"][0] = 0.5
        write_fit(fit, tmp_path / f"{name}.h5")
    summary, output = compare(tmp_path, output=tmp_path / "out", status=1)
    entry = summary["parameters"]["Wp"]
    assert entry["within"]["n"] == 1 and entry["above_null"] is None and entry["null"]["mean"] is None
    for text in output, (tmp_path / "out/report.html").read_text():
        assert "first.h5: its lead-field control failed" in text and "grow without limit" in text


def test_the_controls_are_given_fits_that_have_no_file(tmp_path, monkeypatch):
    monkeypatch.setattr("meginv.workflows.compare.write_comparison_page", lambda *_: None)
    monkeypatch.setattr(null_fits, "control_scans", lambda fit, *_: fit)
    monkeypatch.setattr(null_fits, "fit_scans", lambda fit, *_: fit)
    fits = [made_up_fit(subject, scan) for subject in "ab" for scan in "12"]
    summary = compare_scans(fits, tmp_path, null=True, options=RunOptions(jobs=1))
    entry = summary["parameters"]["Wp"]
    assert entry["null"]["mean"] == pytest.approx(entry["within"]["mean"]) and entry["above_null"] is False
    assert not list(tmp_path.glob(".*/[ab]_*.h5"))


def test_fits_that_cannot_be_repeated_get_no_verdict_and_the_reason(compare, tmp_path):
    write_cohort(tmp_path, {"a": 2, "b": 2, "c": 1})
    keep_only_required_fields(tmp_path / "0.h5")
    write_fit(made_up_fit("b", "1", settings={"recipe": "fast", "start": "f0"}), tmp_path / "2.h5")
    summary, output = compare(tmp_path, output=tmp_path / "out")
    assert summary["parameters"]["Wr"]["above_null"] is None and summary["parameters"]["Wr"]["null"]["n"] == 0
    assert "cannot repeat them: 0.h5" in output and "cannot repeat that start: 2.h5" in output
    assert not (tmp_path / "out/null").exists()


def test_the_control_is_fitted_under_the_same_mask_and_held_noise(tmp_path):
    mask = np.random.default_rng(0).random((N, N)) < 0.5
    write_scan_fit(tmp_path / "a.h5", 0, 0, 0, mask=mask, fixed=("R",))
    member = Member(read_fit(tmp_path / "a.h5"), tmp_path / "a.h5", {})
    task = NullTask(member, 1, tmp_path / "null", {member: member.path})
    (outcome,) = run_tasks([task], RunOptions())
    fit, control = read_fit(tmp_path / "a.h5"), read_fit(outcome.path)
    assert np.array_equal(control.params["Wp"][BETWEEN] != 0, mask[BETWEEN])
    np.testing.assert_allclose(control.R, fit.R, atol=1e-6 * fit.R.max())


@pytest.mark.parametrize(("n_subjects", "n_scans"), [(1, 2), (2, 2), (4, 2), (5, 3)])
def test_chance_alone_seldom_passes_the_threshold_even_without_the_allowance(n_subjects, n_scans):
    rng, n_pairs = np.random.default_rng(0), n_scans * (n_scans - 1) // 2
    n_control = n_pairs * draws_needed([n_scans] * n_subjects) ** 2
    passed = []
    for _ in range(1000):
        observed, control = (rng.normal(0.3, 0.05, (n_subjects, n)) for n in (n_pairs, n_control))
        passed.append(against_unrelated((observed + ALLOWANCE).tolist(), control.tolist(), None)["passed"])
    assert 0.002 < np.mean(passed) < 0.07


def test_what_different_subjects_share_is_not_credited_to_a_subject():
    observed, control = [[0.5]] * 4, [[0.0], [0.01], [0.02], [0.03]]
    assert against_unrelated(observed, control, between=0.1)["passed"] is True
    assert against_unrelated(observed, control, between=0.5)["passed"] is False


def seen_through_heads(rng, personal, noise):
    """Four heads that each show half of a brain, twice."""
    shown = np.random.default_rng(0).random((4, 1, 2000)) < 0.5
    brains = rng.normal(size=2000) + personal * rng.normal(size=(4, 1, 2000))
    return np.corrcoef((shown * brains + noise * rng.normal(size=(4, 2, 2000))).reshape(8, -1))


@pytest.mark.parametrize("noise", [0.2, 1.0])
def test_the_common_control_holds_although_its_fits_are_noisier_or_cleaner_than_the_real_ones(noise):
    rng, subjects = np.random.default_rng(1), np.arange(8) // 2
    for personal in 0, 1:
        observed, control = seen_through_heads(rng, personal, 0.5), seen_through_heads(rng, 0, noise)
        assert against_common(observed, control, subjects, subjects)["passed"] is bool(personal)


def test_power_gets_no_verdict_in_its_favour(tmp_path):
    """Each person has maps of their own, which neither control has."""

    def member(subject, scan, seed):
        values = np.random.default_rng(seed).normal(size=40) + 0.05 * rng.normal(size=40)
        fit = made_up_fit(
            subject, scan, 40, rhythm={"beta_frequency": 20 + values, "alpha_power": np.exp(values)}
        )
        return Member(fit, tmp_path, correlated_values(fit))

    rng, runs = np.random.default_rng(0), [(str(k), scan, k) for k in range(6) for scan in "12"]
    members = [member(*run) for run in runs]
    unrelated = {one: [member(one.subject, one.scan, 100 + k).features] for k, one in enumerate(members)}
    entries = {name: {"between": {"mean": 0.0}} for name in ("beta_frequency", "alpha_power", "Wp", "Wr")}
    add_verdicts(entries, unrelated, {one: member(one.subject, one.scan, 99).features for one in members})
    assert [entry["above_null"] for entry in entries.values()][:2] == [True, None]
