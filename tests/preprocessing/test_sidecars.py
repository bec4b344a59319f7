"""Every row of a BIDS sidecar is used or reported."""

import json

import numpy as np
import pytest
from scan_tools import lengths, warned
from stand_ins import eeg, sphere
from stand_ins.eeg import NAMES
from stand_ins.scanners import write_4d

from meginv.errors import InputError
from meginv.reading.bids import empty_rooms
from meginv.reading.bids_sidecars import read_bids
from meginv.reading.recording import ReadOptions


@pytest.fixture
def dataset(tmp_path):
    """Writes an EDF file and its sidecars, such as `channels_tsv=rows` or `eeg_json=fields`."""
    folder = eeg.bids_folder(tmp_path)

    def write(names=NAMES, values=None, **sidecars):
        for name, content in sidecars.items():
            path = folder / f"sub-01_task-a_{name.replace('_', '.')}"
            path.write_text(json.dumps(content)) if name.endswith("json") else eeg.write_table(path, content)
        return eeg.write_edf(folder / "sub-01_task-a_eeg.edf", values, names)

    return write


def channel_rows(names=NAMES, **columns):
    """Each further column has one value for all, or a function of the name."""
    cells = [[v(name) if callable(v) else v for v in columns.values()] for name in names]
    return [
        ("name", "type", *columns),
        *((name, "EEG", *own) for name, own in zip(names, cells, strict=True)),
    ]


@pytest.mark.parametrize("spelling", ["EEG {}", "{}-REF", "{}.", "EEG {}-LE"])
def test_a_bad_channel_is_found_under_the_files_own_spelling(dataset, with_template, spelling):
    rows = channel_rows(status=lambda name: "bad" if name == "Cz" else "good")
    scan = with_template(dataset([spelling.format(name) for name in NAMES], channels_tsv=rows))
    assert list(scan.channels) == [spelling.format(name) for name in NAMES if name != "Cz"]
    assert not warned(scan, "channels.tsv")


def test_rows_and_channels_that_do_not_match_are_named(dataset, with_template):
    rows = channel_rows(
        [*NAMES[1:], "Fpl"], status=lambda name: {"Fpl": "bad", "Oz": "noisy"}.get(name, "good")
    )
    scan = with_template(dataset(channels_tsv=rows))
    assert all(warned(scan, words) for words in ("Fpl (bad)", "no row for Fp1", "Oz (noisy)"))


def test_4d_channels_under_the_names_that_mne_gives_them(tmp_path):
    names, positions, normals = sphere.sensors(48)
    folder = eeg.bids_folder(tmp_path, "meg")
    samples = np.random.default_rng(0).normal(0, 1e-12, (len(names), 500))
    path = write_4d(folder / "sub-01_task-a_meg", names, positions, normals, [samples], 500)
    eeg.write_table(
        folder / "sub-01_task-a_channels.tsv", [("name", "status"), ("MEG 002", "bad"), ("MEG 010", "bad")]
    )
    assert set(read_bids(path, ReadOptions()).bad_channels) == {"A2", "A10"}


def test_filters_and_references_of_the_table(dataset, with_template):
    scan = with_template(dataset(channels_tsv=channel_rows(low_cutoff=1, high_cutoff=45, notch="[50, 60]")))
    assert scan.band.tolist() == [1, 45] and scan.notches.tolist() == [[47, 53], [57, 63]]
    following = dict(zip(NAMES, [*NAMES[1:], "FCz"], strict=True))
    by_table = with_template(dataset(channels_tsv=channel_rows(reference=following.get)))
    by_name = with_template(dataset([f"{a}-{b}" for a, b in following.items()], channels_tsv=[("name",)]))
    np.testing.assert_array_equal(by_table.leadfield, by_name.leadfield)


def test_tables_that_went_through_a_spreadsheet(dataset):
    channels = channel_rows(low_cutoff="0,5", high_cutoff="45,5", notch="50,60")
    events = [("Onset", "Duration", "Trial Type"), (1, 2, "bad")]
    recording = read_bids(dataset(channels_tsv=channels, events_tsv=events), ReadOptions())
    assert set(recording.channel_filters.values()) == {(0.5, 45.5, (50, 60))}
    assert recording.bad_spans == [(160, 480, "marked bad")]


@pytest.mark.parametrize("delimiter", [" ", "+", None])
def test_the_delimiter_of_the_channel_column(dataset, delimiter):
    rows = [
        ("onset", "duration", "trial_type", "channel"),
        (1, 2, "bad", f"Cz{delimiter or ','}Pz"),
        (4, 1, "bad", "Qz"),
        (400, 1, "bad", "n/a"),
    ]
    recording = read_bids(
        dataset(events_tsv=rows, events_json={"channel": {"Delimiter": delimiter}}), ReadOptions()
    )
    assert [span[:3] for span in recording.channel_spans] == [("Cz", 160, 480), ("Pz", 160, 480)]
    assert ["Qz" in text for text in recording.notes.warnings] == [
        True,
        False,
    ] and "end" in recording.notes.warnings[1]


def test_recording_types(dataset, with_template):
    for seconds in 2, 2 - 1 / 160:
        assert (
            lengths(with_template(dataset(eeg_json={"RecordingType": "epoched", "EpochLength": seconds})))
            == [320] * 5
        )
    overlapping = np.hstack([eeg.volts()[:, start : start + 320] for start in range(0, 1000, 200)])
    assert lengths(with_template(dataset(values=overlapping))) == [320] + [200] * 4
    with pytest.raises(InputError, match="EpochLength"):
        with_template(dataset(eeg_json={"RecordingType": "epoched"}))
    assert warned(with_template(dataset(eeg_json={"RecordingType": "discontinuous"})), "discontinuous")
    with pytest.raises(InputError, match="sampling rate of 250 Hz"):
        with_template(dataset(eeg_json={"SamplingFrequency": 250}))


def test_another_modalitys_description_is_not_inherited(dataset, tmp_path):
    path = dataset()
    for kind in "meg", "ieeg":
        (tmp_path / f"task-a_{kind}.json").write_text(
            '{"PowerLineFrequency": 50, "AssociatedEmptyRoom": "x"}'
        )
    assert read_bids(path, ReadOptions()).line_frequency is None and not empty_rooms(path)
    (tmp_path / "task-a_eeg.json").write_text('{"PowerLineFrequency": 60}')
    assert read_bids(path, ReadOptions()).line_frequency == 60


def test_an_empty_room_in_a_linked_data_set(tmp_path):
    root, rooms = tmp_path / "study", tmp_path / "all rooms"
    path = eeg.bids_folder(root, "meg") / "sub-01_task-a_meg.fif"
    links = {"near": "../all rooms", "far": rooms.as_uri(), "remote": "doi:10.1/x"}
    (root / "dataset_description.json").write_text(json.dumps({"DatasetLinks": links}))
    path.with_suffix(".json").write_text(
        json.dumps({"AssociatedEmptyRoom": [f"bids:{n}:room.fif" for n in ("", *links)]})
    )
    own, near, far, remote = (room.resolve() for room in empty_rooms(path))
    assert own == root / "room.fif" != remote and near == far == rooms / "room.fif"
