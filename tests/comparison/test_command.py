import csv
import json
import shutil
from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest
from made_up_fits import keep_only_required_fields, made_up_fit, schaefer_names, write_cohort

from meginv import write_fit
from meginv.errors import InputError
from meginv.workflows.compare import select_fits

pytestmark = pytest.mark.slow


@pytest.fixture
def compare(meginv, tmp_path):
    def run(*options, status=0):
        result = meginv("compare-scans", tmp_path, "-o", tmp_path / "out", *options)
        assert result.exit_code == status, result.output
        text = (tmp_path / "out/summary.json").read_text()
        return json.loads(text, parse_constant=pytest.fail), result.output

    return run


def pair_rows(folder):
    with (folder / "out/pairs.csv").open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_figures_equal_a_direct_computation_on_files_with_only_required_fields(compare, tmp_path):
    fits = write_cohort(tmp_path, {"b": 3, "007": 2, "a": 2, "7": 1}, noise=0.04)
    for path in tmp_path.glob("*.h5"):
        keep_only_required_fields(path)
    summary, output = compare()
    subjects = np.array([fit.subject for fit in fits])
    for name in ("Wp", "Wr", "Jp"):
        values = [fit.params[name] for fit in fits]
        r = np.corrcoef([v[~np.eye(12, dtype=bool)] if v.ndim == 2 else v for v in values])
        entry = summary["parameters"][name]
        for kind, same in ("within", True), ("between", False):
            pairs = [r[a, b] for a, b in combinations(range(8), 2) if (subjects[a] == subjects[b]) == same]
            expected = {"mean": np.mean(pairs), "sd": np.std(pairs, ddof=1), "n": len(pairs)}
            assert {key: entry[kind][key] for key in expected} == pytest.approx(expected, abs=1e-12)
            written = [float(row[name]) for row in pair_rows(tmp_path) if row["kind"] == kind]
            np.testing.assert_allclose(sorted(written), sorted(pairs), atol=1e-8)
        assert entry["identification"] == np.mean(subjects[(r - 3 * np.eye(8)).argmax(1)] == subjects)
        assert "null" not in entry
    assert summary["n_subjects"] == 4
    assert "source_covariance is not stored" in output and "1 of 4 subjects have only one scan" in output


@pytest.mark.parametrize(
    ("n_scans", "n_within", "n_between", "reason"),
    [
        ({"a": 1}, 0, 0, "only one fit"),
        ({"a": 3}, 3, 0, "only one subject"),
        ({"a": 1, "b": 1, "c": 1}, 0, 3, "No subject has two scans"),
    ],
)
def test_small_cohorts_get_what_can_be_computed(compare, tmp_path, n_scans, n_within, n_between, reason):
    write_cohort(tmp_path, n_scans)
    summary, output = compare()
    entry = summary["parameters"]["Wp"]
    assert (entry["within"]["n"], entry["between"]["n"]) == (n_within, n_between)
    assert (entry["within"]["mean"] is None) == (n_within == 0) and entry["identification"] is None
    assert reason in output and reason in (tmp_path / "out/report.html").read_text()


def test_a_damaged_file_is_named_and_a_useless_model_left_out(compare, tmp_path):
    write_cohort(tmp_path, {"a": 2, "b": 2, "c": 1})
    useless = made_up_fit("c", "2", quality={"heldout_r2": 0.2, "persistence_r2": 0.8})
    write_fit(useless, tmp_path / "useless.h5")
    (tmp_path / "cut.h5").write_bytes((tmp_path / "0.h5").read_bytes()[:3000])
    summary, output = compare(status=1)
    assert summary["n_fits"] == 5 and "cut.h5: truncated" in output
    for text in output, (tmp_path / "out/report.html").read_text():
        assert "useless.h5: the fit has failed" in text and "data are simulated" in text


def test_labels_regroup_the_fits_and_formulas_stay_text(compare, tmp_path):
    write_cohort(tmp_path, {"a": 2, "b": 2})
    table = "File;Subject;Group\r\n0.h5;007;=1+1\r\n2.h5;007;=1+1\r\n1;7;x\r\n3.h5;7;x\r\n"
    (tmp_path / "labels.csv").write_text(table, encoding="utf-16")
    summary, _ = compare("--labels", tmp_path / "labels.csv")
    entry = summary["parameters"]["Wp"]
    assert entry["identification"] == 0 and entry["within"]["mean"] < entry["between"]["mean"]
    assert entry["groups"]["x"]["within"]["n"] == 1
    assert {(row["subject_a"], row["group_a"]) for row in pair_rows(tmp_path)} == {
        ("007", "'=1+1"),
        ("7", "x"),
    }


def test_nothing_readable_is_an_error_and_writes_nothing(meginv, tmp_path):
    result = meginv("compare-scans", tmp_path / "absent.h5", "-o", tmp_path / "out")
    assert result.exit_code == 1 and "absent.h5: no such file" in result.output
    assert not (tmp_path / "out").exists()


def kept(folder, labels=None):
    selection = select_fits([folder], labels)
    return sorted(member.path.stem for member in selection.members), selection


def test_copies_refits_and_joint_fits_are_no_retest(tmp_path):
    first, second = write_cohort(tmp_path, {"a": 2})
    shutil.copy(tmp_path / "0.h5", tmp_path / "copy.h5")
    keep_only_required_fields(tmp_path / "copy.h5")
    write_fit(made_up_fit("a", "other seed", provenance=first.provenance), tmp_path / "refit.h5")
    joint = {"data": ["another scan", *second.provenance["data"]]}
    write_fit(made_up_fit("a", "joint", provenance=joint), tmp_path / "0-joint.h5")
    write_fit(made_up_fit("a", "2", noise=0.01, provenance={}), tmp_path / "namesake.h5")
    names, selection = kept(tmp_path)
    assert names == ["0", "1"]
    assert sum("is no retest" in warning for warning in selection.warnings) == 4


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"sfreq": 250.0}, "sampling rate is 250 Hz"),
        ({"regions": schaefer_names(12)[::-1]}, "in another order"),
        ({"regions": list("abcdefghijkl")}, "of another atlas"),
        ({"n": 10}, "has 10 regions"),
        ({"settings": {"recipe": "paper"}}, "the paper's recipe"),
        ({"settings": {"recipe": "fast", "band": [4, 30]}}, "its --band"),
    ],
)
def test_fits_that_cannot_be_compared_are_refused(tmp_path, changes, cause):
    write_cohort(tmp_path, {"a": 1})
    write_fit(made_up_fit("b", "1", **changes), tmp_path / "odd.h5")
    with pytest.raises(InputError, match=cause):
        kept(tmp_path)
    write_cohort(tmp_path, {"a": 2})
    names, selection = kept(tmp_path)
    assert names == ["0", "1"] and cause in selection.failures[0]


@pytest.mark.parametrize(
    ("settings", "warning"),
    [
        ({"recipe": "fast", "iterations": 3}, "differ in these settings"),
        ({"recipe": "fast", "start": "f0"}, "from an earlier fit"),
    ],
)
def test_settings_that_affect_similarity_get_a_warning(tmp_path, settings, warning):
    write_cohort(tmp_path, {"a": 1})
    write_fit(made_up_fit("a", "2", settings=settings), tmp_path / "1.h5")
    names, selection = kept(tmp_path)
    assert len(names) == 2 and warning in " ".join(selection.warnings)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("name,age\nx,3\n", "no usable header"),
        ("file,subject\n9.h5,x\n", "no row matches"),
        ("file,subject\n0.h5,x\n0.h5,y\n", "two rows disagree"),
        ("subject,group\n7,x\n", "leading zeros"),
    ],
)
def test_a_label_table_that_cannot_be_applied_is_refused(tmp_path, table, message):
    write_cohort(tmp_path, {"007": 2})
    (tmp_path / "labels.csv").write_text(table)
    with pytest.raises(InputError, match=message):
        kept(tmp_path, tmp_path / "labels.csv")


def test_one_recording_preprocessed_twice_is_no_retest_but_its_halves_are(tmp_path):
    def write(name, scan, inputs, span=None):
        made_from = {"inputs": inputs, "settings": {}}
        record = {"source": "rest.fif", "settings": {"span": span}, "made_from": made_from}
        fit = made_up_fit("a", name, provenance={"data": [name], "scan": record})
        write_fit(replace(fit, scan=scan), tmp_path / f"{name}.h5")

    write("0-early", "early", ["recording"], [0, 100])
    write("1-late", "late", ["recording"], [100, 200])
    write("2-whole", "whole", ["recording"])
    write("3-other-anatomy", "late", ["recording", "mri"])
    write("4-retest", "retest", ["another recording"])
    assert kept(tmp_path)[0] == ["0-early", "1-late", "4-retest"]


def test_the_fitters_own_warning_reaches_the_comparison(tmp_path):
    write_fit(made_up_fit("a", "1", quality={"warnings": ["It is far too short."]}), tmp_path / "a.h5")
    assert "a.h5: It is far too short." in kept(tmp_path)[1].warnings


def test_a_bids_table_of_participants_assigns_groups(tmp_path):
    write_cohort(tmp_path, {"01": 1, "02": 1, "03": 1, "04": 1, "05": 1})
    rows = [
        "participant_id\tage\tGroup",
        "sub-01\t30\tpatient",
        "sub-02\tn/a\tPatient\xa0",
        "03\t41\tPATIENT\u200b",
    ]
    (tmp_path / "participants.tsv").write_text("\n".join([*rows, "sub-04\t29\tn/a", "sub-05\t33\tcontrol"]))
    members = select_fits([tmp_path], tmp_path / "participants.tsv").members
    assert [(m.subject, m.group) for m in members] == [
        ("01", "patient"),
        ("02", "patient"),
        ("03", "patient"),
        ("04", ""),
        ("05", "control"),
    ]
