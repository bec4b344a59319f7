import shutil
from dataclasses import replace

import numpy as np
import pytest
from cohort_tools import numbers
from lifelike import N, lifelike_scan, make_brain

from meginv import fit_scan, read_fit, read_prior, read_scan, write_scan
from meginv.fitting.pooling import learn_group
from meginv.fitting.scans_to_fit import contribution_of, fit_scans
from meginv.fitting.settings import FitSettings
from meginv.workflows import pool
from meginv.workflows.cohort.task import Stopped

pytestmark = pytest.mark.slow

BRAIN, BETWEEN = make_brain(3), ~np.eye(N, dtype=bool)
BRIEFLY = "--iterations", 8


def scan_of(person, seed=0, seconds=24):
    """Everybody has one brain, and a head that shows half of it."""
    scan = lifelike_scan(BRAIN, seconds, 10 * person + seed, head=person)[0]
    kept = slice(7 + person % 2)
    fields = {
        "y": scan.y[:, kept],
        "H": scan.H[kept],
        "R": scan.R[kept, kept],
        "projection": scan.projection[kept],
    }
    return replace(scan, subject=f"p{person}", **fields)


@pytest.fixture(scope="module")
def folder(meginv, tmp_path_factory):
    folder = tmp_path_factory.mktemp("pool")
    for person in range(4):
        write_scan(scan_of(person, seconds=80 + 8 * person), folder / f"scans/{person}.h5")
    result = meginv("fit", folder / "scans", "-o", folder / "fits", "--pool", "--jobs", 1, *BRIEFLY)
    assert result.exit_code == 0, result.output
    return folder


def accuracy(params):
    return np.mean([np.corrcoef(params[k][BETWEEN], BRAIN[k][BETWEEN])[0, 1] for k in ("Wp", "Wr")])


def test_the_group_knows_more_than_one_scan_and_helps_a_new_person(folder):
    prior, new = read_prior(folder / "fits/group/prior.h5"), scan_of(9)
    alone, helped = (fit_scans([new], FitSettings(prior=given, iterations=8)) for given in (None, prior))
    assert min(accuracy(prior.params), accuracy(helped.params)) > accuracy(alone.params) + 0.05
    assert np.corrcoef(prior.rhythm["frequency"], BRAIN["frequency"])[0, 1] > 0.6
    assert "The common network of 4 people" in (folder / "fits/group/report.html").read_text()


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_pooled_fit_is_the_fit_against_the_stored_prior(folder):
    scan, path = read_scan(folder / "scans/0.h5"), folder / "fits/group/prior.h5"
    fit = fit_scan(scan, prior=path, iterations=8)
    assert np.array_equal(fit.params["Wp"], read_fit(folder / "fits/0.h5").params["Wp"])


def test_bad_scans_names_jobs_and_an_interruption_change_no_number(meginv, folder, tmp_path, monkeypatch):
    for person in range(4):
        shutil.copy(folder / f"scans/{person}.h5", tmp_path / f"{9 - person}.h5")
    shutil.copy(folder / "scans/0.h5", tmp_path / "copy.h5")
    (tmp_path / "text.h5").write_text("not HDF5")
    scan = scan_of(5, seconds=4)
    write_scan(replace(scan, sfreq=200.0), tmp_path / "slow.h5")
    write_scan(replace(scan, y=scan.y[:3], segments=[[0, 3]]), tmp_path / "tiny.h5")
    command = "fit", tmp_path, "-o", tmp_path / "out", "--pool", *BRIEFLY

    def stop(*_):
        raise Stopped

    with monkeypatch.context() as patch:
        patch.setattr(pool, "learn_group", stop)
        assert "resume" in meginv(*command, "--jobs", 2).output
    result = meginv(*command, "--jobs", 1)
    errors = [line for line in result.stderr.splitlines() if line.startswith("Error")]
    for name, cause in ("copy", "same data"), ("text", "not a scan"), ("slow", "200 Hz"), ("tiny", "samples"):
        assert any(f"{name}.h5" in line and cause in line for line in errors), (name, errors)
    assert result.exit_code == 1 and numbers(tmp_path / "out/9.h5") == numbers(folder / "fits/0.h5")
    assert "4 skipped" in meginv(*command, "--jobs", 1).output


def test_a_person_counts_once_however_many_scans_they_have():
    scans = [scan_of(person, seconds=8) for person in range(2)]
    a, b = (contribution_of([scan], FitSettings()).arrays | {"person": k} for k, scan in enumerate(scans))
    once, thrice = (
        learn_group(lambda k=k: iter([(1 / k, a)] * k + [(1.0, b)]), scans[0].regions, 250) for k in (1, 3)
    )
    assert thrice.quality["n_people"] == 2
    for group in "params", "rhythm", "uncertainty":
        for name, value in getattr(once, group).items():
            np.testing.assert_allclose(getattr(thrice, group)[name], value, atol=0.02 * value.max())


def test_what_cannot_be_pooled_gets_its_cause(meginv, folder, scans, tmp_path):
    prior, fits = folder / "fits/group/prior.h5", folder / "fits"
    for arguments, cause in [
        ([scans / "a.h5", scans / "b.h5", "--pool"], "2 or more people"),
        ([scans, "--pool", "--recipe", "paper"], "has no prior"),
        ([scans, "--pool", "--prior", prior], "Leave out one"),
        ([scans, "--prior", fits / "0.h5"], "not a prior file"),
        ([scans / "a.h5", "--prior", prior], "other regions"),
    ]:
        result = meginv("fit", *arguments, "-o", tmp_path)
        assert result.exit_code == 1 and cause in result.stderr
    before = prior.read_bytes()
    result = meginv("fit", *sorted((folder / "scans").iterdir())[:3], "-o", fits, "--pool", *BRIEFLY)
    assert "--overwrite" in result.stderr and prior.read_bytes() == before


def test_a_scan_that_left_the_pool_takes_its_fit_along(meginv, folder, tmp_path):
    fits = shutil.copytree(folder / "fits", tmp_path / "fits")
    scans = [folder / f"scans/{k}.h5" for k in (0, 1)]
    result = meginv("fit", *scans, "-o", fits, "--pool", "--overwrite", "--jobs", 1, "--iterations", 1)
    assert "not in this pool" in result.output
    assert sorted(path.stem for path in fits.glob("*.h5")) == ["0", "1"]
    assert numbers(fits / "earlier-1/3.h5") == numbers(folder / "fits/3.h5")
