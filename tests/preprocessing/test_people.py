"""Who is who is never guessed, and nothing that people share names a person."""

from pathlib import Path

import mne
import pytest
from stand_ins import eeg

from meginv import InputError
from meginv.reading.discovery import find_runs
from meginv.reading.plain_names import plain_labels


def labels(names, subjects=(), pattern=None):
    return plain_labels([Path(f"{name}.fif") for name in names.split()], subjects, (), pattern)


@pytest.mark.parametrize(
    "names",
    [
        "P07_run1 P07_run2",
        "rest_P07 task_P07",
        "ann_open ann_closed",
        "P07_1 P08_1 P07_night",
        "P7/pre P8/pre P8/post",
    ],
)
def test_files_that_may_be_of_one_person_are_refused(names):
    with pytest.raises(InputError, match="--subject-from"):
        labels(names)


@pytest.mark.parametrize(
    "names", ["ann bob", "patient_01 control_01", "site1_P07_rest site1_P08_rest", "01 02", "rest_01 rest_02"]
)
def test_a_file_for_each_person_needs_no_flag(names):
    assert labels(names) == [(name, "1") for name in names.split()]


def test_the_user_says_who_is_who():
    assert labels("P07_run1 P07_run2", pattern=r"P\d+") == [("P07", "run1"), ("P07", "run2")]
    assert labels("Roe_a Roe_b P1_night", ["P1"]) == [("P1", "1"), ("P1", "2"), ("P1", "P1_night")]


def test_stages_of_one_recording_are_no_runs(tmp_path):
    for stage in "filt", "clean":
        (tmp_path / f"sub-01_task-rest_proc-{stage}_raw.fif").touch()
    with pytest.raises(InputError, match="stages of one recording"):
        find_runs(tmp_path.iterdir())


def test_no_scan_fit_or_page_holds_the_files_name_or_a_note(preprocess, meginv, tmp_path):
    (folder := tmp_path / "Roe").mkdir()
    marks = mne.Annotations([2, 4, 6], [0, 0, 1], ["takes clozapine", "awake", "BAD Roe coughs"])
    eeg.make_raw(eeg.volts(20)).set_annotations(marks).save(folder / "Roe_raw.fif")
    assert preprocess(folder, "--anatomy", "template", "--subject", "P01").exit_code == 0
    meginv("fit", tmp_path / "out", "--iterations", 1, "--jobs", 1, "-o", tmp_path / "fits")
    meginv("report", tmp_path / "fits", "-o", tmp_path / "fits")
    written = [*tmp_path.glob("*/P01_1*")]
    assert len(written) == 4
    assert not [
        path
        for path in written
        for word in (b"Roe_", b"Roe ", b"clozapine", bytes(folder))
        if word in path.read_bytes()
    ]


def test_an_empty_room_is_no_person(with_template):
    raw = eeg.make_raw(eeg.volts(4))
    raw.info["subject_info"] = {"first_name": "Room", "last_name": "Empty"}
    with pytest.raises(InputError, match="empty room"):
        with_template(raw)
