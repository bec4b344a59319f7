import csv
import shutil
from dataclasses import replace

import h5py
import numpy as np
import pytest
from cohort_tools import numbers

from meginv import read_fit
from meginv.storage.scan import read_scan, write_scan

pytestmark = pytest.mark.slow


def status_rows(folder):
    with (folder / "fit_status.csv").open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_inputs_of_one_name_in_any_order_and_process_give_the_same_fits(meginv, scans, fits, tmp_path):
    for name in "cb":
        (tmp_path / name).mkdir()
        shutil.copy(scans / f"{name}.h5", tmp_path / name / "rest.h5")
    result = meginv("fit", tmp_path / "c", tmp_path / "b", "-o", tmp_path / "out", "--jobs", 2)
    assert result.exit_code == 0
    for name in "bc":
        assert numbers(tmp_path / "out" / f"{name}_rest.h5") == numbers(fits / f"{name}.h5")


def test_each_bad_input_gets_its_cause_and_the_good_one_is_fitted(meginv, scans, fits, tmp_path):
    folder, scan = tmp_path / "in", read_scan(scans / "a.h5")
    write_scan(replace(scan, y=scan.y[:3], segments=[[0, 3]]), folder / "tiny.h5")
    for name in ("good", "nan"):
        shutil.copy(scans / "a.h5", folder / f"{name}.h5")
    with h5py.File(folder / "nan.h5", "r+") as file:
        file["y"][5, 1] = np.nan
    (folder / "cut.h5").write_bytes((scans / "a.h5").read_bytes()[:9000])
    (folder / "text.h5").write_text("not HDF5")
    shutil.copy(fits / "a.h5", folder / "fit.h5")
    (tmp_path / "empty").mkdir()
    before = {path: path.read_bytes() for path in folder.iterdir()}

    inputs = folder, tmp_path / "gone.h5", tmp_path / "empty"
    result = meginv("fit", *inputs, "-o", tmp_path / "out", "--jobs", 1, "--iterations", 1)
    causes = {
        "tiny.h5": "samples",
        "nan.h5": "not finite",
        "cut.h5": "truncated",
        "text.h5": "not a scan file",
        "fit.h5": "a meginv-fit file",
        "gone.h5": "no such file",
        "empty": "no .h5 file",
    }
    errors = [line for line in result.stderr.splitlines() if line.startswith("Error")]
    for name, cause in causes.items():
        assert any(name in line and cause in line for line in errors), (name, errors)
    assert result.exit_code == 1 and [path.name for path in (tmp_path / "out").glob("*.h5")] == ["good.h5"]
    assert sorted(row["status"] for row in status_rows(tmp_path / "out")) == ["done"] + ["failed"] * 7
    assert before == {path: path.read_bytes() for path in folder.iterdir()}


def test_overwrite_never_replaces_an_input_or_another_kind_of_file(meginv, scans, fits, tmp_path):
    own = shutil.copy(scans / "a.h5", tmp_path)
    start = shutil.copy(fits / "b.h5", tmp_path)
    for arguments, cause in [
        ([own], "its own input"),
        ([scans / "a.h5"], "is not a fit file"),
        ([scans / "b.h5", "--start", start], "its start"),
    ]:
        result = meginv("fit", *arguments, "-o", tmp_path, "--overwrite")
        assert result.exit_code == 1 and cause in result.stderr
    assert (tmp_path / "a.h5").read_bytes() == (scans / "a.h5").read_bytes()
    assert (tmp_path / "b.h5").read_bytes() == (fits / "b.h5").read_bytes()


def test_warnings_outlive_a_skip(meginv, scans, tmp_path):
    arguments = ("fit", scans / "a.h5", "-o", tmp_path, "--recipe", "paper", "--iterations", 5, "--seed", 3)
    first, second = meginv(*arguments), meginv(*arguments)
    fit = read_fit(tmp_path / "a.h5")
    assert len(fit.loss) == 5 and fit.settings["seed"] == 3
    assert "1 done" in first.stdout and "1 skipped" in second.stdout
    assert "not converged" in first.stderr and "not converged" in second.stderr
    assert "not converged" in status_rows(tmp_path)[0]["warnings"]


def test_a_mask_with_names_gives_each_scan_its_own_order(meginv, scans, tmp_path):
    scan, mask = read_scan(scans / "a.h5"), np.triu(np.ones((4, 4), bool))
    write_scan(replace(scan, regions=scan.regions[::-1]), tmp_path / "turned.h5")
    np.savez(tmp_path / "mask.npz", mask=mask, regions=scan.regions)
    inputs = scans / "a.h5", tmp_path / "turned.h5"
    arguments = *inputs, "-o", tmp_path / "out", "--iterations", 1, "--jobs", 1
    result = meginv("fit", *arguments, "--mask", tmp_path / "mask.npz")
    assert result.exit_code == 0 and result.stderr.count("matched by name") == 1
    for name, expected in {"a.h5": mask, "turned.h5": mask[::-1, ::-1]}.items():
        np.testing.assert_array_equal(read_fit(tmp_path / "out" / name).params["Wp"] != 0, expected)
    assert meginv("fit", *arguments, "--mask", tmp_path / "mask.npz").exit_code == 0
    assert {row["status"] for row in status_rows(tmp_path / "out")} == {"skipped"}


def test_a_mask_removes_exactly_its_connections_and_must_suit_the_scan(meginv, scans, tmp_path):
    mask = np.triu(np.ones((4, 4), bool))
    np.save(tmp_path / "mask.npy", mask)
    arguments = ("fit", scans / "a.h5", "-o", tmp_path, "--mask", tmp_path / "mask.npy", "--iterations", 5)
    assert meginv(*arguments).exit_code == 0
    for name in ("Wp", "Wr"):
        np.testing.assert_array_equal(read_fit(tmp_path / "a.h5").params[name] != 0, mask)
    for other, cause in [(mask.T, "mask differs"), (np.ones((5, 5)), "the scan has 4 regions")]:
        np.save(tmp_path / "mask.npy", other)
        result = meginv(*arguments)
        assert result.exit_code == 1 and cause in result.stderr


def test_fixed_values_come_from_the_scan_and_the_start(meginv, scans, fits, tmp_path):
    options = ("--start", fits / "a.h5", "--fix", "Wr,tau_p", "--fix", "R", "--iterations", 5)
    assert meginv("fit", scans / "b.h5", "-o", tmp_path, *options).exit_code == 0
    fit, start = read_fit(tmp_path / "b.h5"), read_fit(fits / "a.h5")
    for name in ("Wr", "tau_p"):
        np.testing.assert_allclose(fit.params[name], start.params[name], rtol=1e-6)
    assert not np.allclose(fit.params["Wp"], start.params["Wp"])
    R = read_scan(scans / "b.h5").R
    np.testing.assert_allclose(fit.R, R, atol=1e-6 * R.max())


def test_options_that_cannot_be_met_are_refused(meginv, scans, tmp_path):
    for options, cause in [
        (("--fix", "W"), "Choose from: Wp"),
        (("--fix", "Wp"), "earlier fit"),
        (("--start", scans / "b.h5"), "not a fit file"),
        (("--mask", tmp_path / "gone.csv"), "no such file"),
        (("--distance-prior",), "needs `positions`"),
    ]:
        result = meginv("fit", scans / "a.h5", "-o", tmp_path, *options)
        assert result.exit_code == 1 and cause in result.stderr
    assert not list(tmp_path.glob("*.h5"))


def test_joint_gives_one_fit_for_each_subject_whatever_the_order(meginv, scans, tmp_path):
    for order in ("abc", "ba"):
        inputs = [scans / f"{name}.h5" for name in order]
        result = meginv("fit", *inputs, "-o", tmp_path / order, "--joint", "--iterations", 2, "--jobs", 1)
        assert result.exit_code == 0
    assert sorted(path.name for path in (tmp_path / "abc").glob("*.h5")) == ["s0_joint.h5", "s1_joint.h5"]
    assert numbers(tmp_path / "abc/s0_joint.h5") == numbers(tmp_path / "ba/s0_joint.h5")
    data = read_fit(tmp_path / "ba/s0_joint.h5").provenance["data"]
    assert data == [read_scan(scans / f"{name}.h5").fingerprint() for name in "ab"]
