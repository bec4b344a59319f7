"""Sound files are opened, and every file that is not gets the true reason."""

import shutil
import struct
import sys
from concurrent.futures import ThreadPoolExecutor

import mne
import numpy as np
import pytest
from scan_tools import lengths, warned
from stand_ins import eeg
from stand_ins.eeg import NAMES, RATE
from stand_ins.neuromag import saved

from meginv.errors import InputError
from meginv.reading.discovery import find_runs
from meginv.reading.formats import read_recording
from meginv.reading.guard import quiet_mne
from meginv.reading.labels import bare_name

pytestmark = pytest.mark.slow


def test_a_note_in_latin_1(tmp_path, with_template):
    path = eeg.write_edf(tmp_path / "a.edf", notes=[(1, None, "geXffnet"), (2, 1, "BAD")])
    path.write_bytes(path.read_bytes().replace(b"geXffnet", "geöffnet".encode("latin-1")))
    assert lengths(with_template(path)) == [320, 1120]


def test_brainvision_files_that_were_renamed(tmp_path, with_template):
    eeg.make_raw().set_annotations(mne.Annotations([2], [1], ["BAD"])).export(
        tmp_path / "a.vhdr", verbose="error"
    )
    expected, folder = with_template(tmp_path / "a.vhdr"), tmp_path / "Müller 100%"
    folder.mkdir()
    for suffix in ".vhdr", ".vmrk", ".eeg":
        shutil.copy(tmp_path / f"a{suffix}", folder / f"b{suffix}")
    np.testing.assert_array_equal(with_template(folder / "b.vhdr").y, expected.y)
    (folder / "b.vmrk").unlink()
    assert warned(with_template(folder / "b.vhdr"), "marker file")
    shutil.copy(tmp_path / "a.eeg", folder)
    with pytest.raises(InputError, match=r"names a\.eeg, but b\.eeg.*DataFile"):
        with_template(folder / "b.vhdr")


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_brainvision_marks_keep_their_accents(tmp_path, encoding):
    raw = eeg.make_raw().set_annotations(mne.Annotations([2], [1], ["geöffnet"]))
    raw.export(tmp_path / "a.vhdr", verbose="error")
    expected = read_recording(tmp_path / "a.vhdr").read(0, 100)
    for file in tmp_path.glob("*.v*"):
        file.write_text(file.read_text("utf-8"), encoding)
    recording = read_recording(tmp_path / "a.vhdr")
    assert [mark.name for mark in recording.marks] == ["geöffnet"]
    np.testing.assert_array_equal(recording.read(0, 100), expected)


def test_a_brainvision_header_may_hold_a_comment_in_any_encoding(tmp_path):
    eeg.make_raw().export(path := tmp_path / "a.vhdr", verbose="error")
    expected = read_recording(path).read(0, 100)
    path.write_bytes(path.read_text("utf-8").encode("cp1252") + "; 被験者は安静、閉眼。".encode("shift_jis"))
    np.testing.assert_array_equal(read_recording(path).read(0, 100), expected)


def test_egis_simple_binary(tmp_path, with_template):
    values = np.random.default_rng(0).normal(0, 10, (320, 128)).astype(">f4")
    header = struct.pack(">i6hi5hih", 4, 2020, 1, 1, 0, 0, 0, 0, RATE, 128, 1, 0, 0, len(values), 0)
    (tmp_path / "a.raw").write_bytes(header + values.tobytes())
    scan = with_template(tmp_path, montage="GSN-HydroCel-128", band=(0, np.inf))
    np.testing.assert_allclose(scan.y, 1e-6 * (values - values.mean(0)) @ scan.projection.T, atol=1e-9)


def test_a_missing_package_and_an_unknown_format_are_not_called_damage(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "antio", None)
    (tmp_path / "a.cnt").write_bytes(b"RIFF" + bytes(100))
    (tmp_path / "a.xdf").write_bytes(b"XDF:" + bytes(100))
    saved(mne.EvokedArray(eeg.volts(), eeg.make_raw().info), tmp_path / "a-ave.fif")
    for name, cause in ("a.cnt", "pip install antio"), ("a.xdf", r"ends in \.xdf"), ("a-ave.fif", "evoked"):
        with pytest.raises(InputError, match=cause) as caught:
            read_recording(tmp_path / name)
        assert "damaged" not in str(caught.value)


def test_derivatives_are_runs_of_their_subject(tmp_path, with_template):
    folder = eeg.bids_folder(tmp_path)
    raw = eeg.make_raw()
    paths = [saved(raw, folder / "sub-01_task-rest_proc-clean_raw.fif")]
    paths.append(
        saved(mne.make_fixed_length_epochs(raw, 2, verbose="error"), folder / "sub-01_task-move_epo.fif")
    )
    eeg.write_table(
        folder / "sub-01_task-move_channels.tsv", [("name", "type", "status"), (NAMES[0], "EEG", "bad")]
    )
    for inputs in [tmp_path], paths:
        labels = sorted((run.subject, run.scan) for run in find_runs(inputs).runs)
        assert labels == [("01", "task-move"), ("01", "task-rest_proc-clean")]
    scan = with_template(tmp_path, scan="task-move")
    assert lengths(scan) == [320] * 5 and list(scan.channels) == NAMES[1:]


def test_each_file_in_a_folder_is_a_run_or_is_listed_with_the_reason(tmp_path, meginv):
    for name in "rest.fif", "rest-2.fif", "p02_ica.fif":
        saved(eeg.make_raw(), tmp_path / name)
    eeg.make_raw(eeg.volts(100)).save(tmp_path / "long_raw.fif", split_size=2**21, verbose="error")
    mne.write_trans(tmp_path / "a-trans.fif", mne.transforms.Transform("head", "mri"))
    (tmp_path / "derivatives").mkdir()
    for name in "notes.txt", "clinic.eeg":
        (tmp_path / name).touch()
    assert sorted(run.subject for run in find_runs([tmp_path]).runs) == ["long", "p02_ica", "rest", "rest-2"]
    lines = meginv("preprocess", tmp_path, "--list").output.splitlines()
    reasons = {
        "long_raw-1.fif": "later part",
        "a-trans.fif": "neither raw",
        "notes.txt": "no recording format",
    }
    for name, reason in (reasons | {"clinic.eeg": "give it by name", "derivatives": "given itself"}).items():
        assert any(name in line and reason in line for line in lines), name


def test_a_data_set_below_the_given_folder_keeps_its_empty_room_apart(tmp_path):
    folder = eeg.bids_folder(tmp_path / "study", "meg")
    for task in "rest", "noise":
        (folder / f"sub-01_task-{task}_meg.fif").touch()
    found = find_runs([tmp_path])
    assert [run.scan for run in found.runs] == ["task-rest"]
    assert (folder / "sub-01_task-noise_meg.fif", "it is an empty room") in found.passed_over


def test_threads_do_not_mistake_each_others_files(tmp_path):
    whole = eeg.write_edf(tmp_path / "whole.edf")
    (tmp_path / "cut.edf").write_bytes(whole.read_bytes()[:-10_001])

    def opens(name):
        with quiet_mne():  # as a lead field's computation does
            mne.create_info(50, 100.0)
        try:
            return bool(read_recording(tmp_path / name))
        except InputError:
            return False

    with ThreadPoolExecutor(6) as pool:
        assert list(pool.map(opens, ["whole.edf", "cut.edf"] * 40)) == [True, False] * 40


def test_names_of_one_channel_in_different_programs():
    assert bare_name("MLC11-2805") == bare_name("MLC11-1") == bare_name("MLC11")
    assert bare_name("MEG 0113") == bare_name("MEG0113") and bare_name("Fp1-F7") != bare_name("Fp1-F3")


@pytest.mark.parametrize("width", [2, 4])
@pytest.mark.parametrize("stated", [0, 10 * RATE, 77])
def test_neuroscan_whatever_length_its_header_states(tmp_path, width, stated):
    recording = read_recording(eeg.write_cnt(tmp_path / "a.cnt", eeg.volts(), width, stated))
    np.testing.assert_allclose(recording.read(*recording.segments[0]), eeg.volts(), atol=1e-8)


@pytest.mark.parametrize("stated", [b"-1", b"0 ", b"7 "])
def test_an_edf_whose_count_of_records_was_never_finished(tmp_path, stated):
    content = bytearray(eeg.write_edf(tmp_path / "a.edf").read_bytes())
    content[236:238] = stated
    (tmp_path / "a.edf").write_bytes(content)
    assert read_recording(tmp_path / "a.edf").segments.tolist() == [[0, 10 * RATE]]


def test_epochs_that_drop_a_trial_when_they_are_loaded(with_template):
    values = eeg.volts()
    values[0, 400] = 1
    events = mne.make_fixed_length_events(raw := eeg.make_raw(values), duration=2)
    epochs = mne.Epochs(raw, events, None, 0, 2 - 1 / RATE, None, reject={"eeg": 1e-3}, verbose="error")
    assert lengths(with_template(epochs)) == [320] * 4 and len(epochs.events) == 5


def test_our_own_exception_is_not_blamed_on_the_file(tmp_path, monkeypatch):
    monkeypatch.setattr("meginv.reading.from_mne.plausible", lambda *_: 1 / 0)
    with pytest.raises(InputError, match=r"ZeroDivisionError.*may well be sound") as caught:
        read_recording(eeg.write_edf(tmp_path / "a.edf"))
    assert "damaged" not in str(caught.value)


def test_the_parts_of_a_recording_are_one_run_when_a_shell_lists_them(tmp_path):
    eeg.make_raw(eeg.volts(100)).save(tmp_path / "long_raw.fif", split_size=2**21, verbose="error")
    eeg.make_raw().export(tmp_path / "bv.vhdr", verbose="error")
    found = find_runs(sorted(tmp_path.iterdir()))
    assert [run.files["data"].path.name for run in found.runs] == ["bv.vhdr", "long_raw.fif"]
    assert len(found.passed_over) == 3 and not found.failures


def test_nicolet_persyst_and_eximia(tmp_path, with_template):
    counts = np.rint(eeg.volts().T * 1e7).astype("<i2")
    for name in "a.data", "b.dat":
        counts.tofile(tmp_path / name)
    (tmp_path / "a.head").write_text(
        f"elec_names=[{','.join(NAMES)}]\nconversion_factor=0.1\nnum_channels={len(NAMES)}\nsample_freq={RATE}\n"
        f"num_samples={len(counts)}\nstart_ts=2020-01-01 10:00:00.000\n"
    )
    (tmp_path / "b.lay").write_text(
        f"[FileInfo]\nFile=b.dat\nSamplingRate={RATE}\nCalibration=0.1\nWaveformCount={len(NAMES)}\nDataType=0\n"
        "[Patient]\nSex=m\nHand=r\nBirthDate=01/01/70\nTestDate=01/01/2020\nTestTime=10:00:00\n[ChannelMap]\n"
        + "".join(f"{name}-Ref={k}\n" for k, name in enumerate(NAMES, 1))
    )
    expected = with_template(eeg.make_raw(counts.T * 1e-7)).y
    for name in "a.data", "b.lay":
        np.testing.assert_allclose(with_template(tmp_path / name).y, expected, atol=1e-9)
    np.random.default_rng(0).integers(-300, 300, (3000, 64), np.int16).tofile(tmp_path / "c.nxe")
    assert len(read_recording(tmp_path / "c.nxe").channels) == 61
