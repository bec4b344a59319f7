"""An empty room gets what the data got, or is not used."""

import json

import mne
import numpy as np
import pytest
from scan_tools import warned
from stand_ins import eeg
from stand_ins.neuromag import make_raw, saved

QUIET = 2e-14, 8e-13


def maxwell(raw):
    options = {"origin": (0, 0.01, 0.04), "int_order": 4, "ext_order": 1, "regularize": None}
    return mne.preprocessing.maxwell_filter(raw, **options, verbose="error")


def low_passed(raw):
    return raw.filter(None, 50, verbose="error")


def projected(raw):
    return raw.add_proj(mne.compute_proj_raw(raw, verbose="error"), verbose="error").apply_proj(
        verbose="error"
    )


def unchanged(raw):
    return raw


@pytest.fixture
def with_room(tmp_path, with_template):
    return lambda raw, room: with_template(
        saved(raw, tmp_path / "a_raw.fif"), empty_room=saved(room, tmp_path / "room_raw.fif")
    )


@pytest.mark.parametrize(
    ("of_data", "of_room", "cause"),
    [
        (maxwell, unchanged, "only the data were Maxwell"),
        (unchanged, maxwell, "only the room was Maxwell"),
        (unchanged, low_passed, "low-passed at 50"),
        (unchanged, projected, "projectors"),
        (unchanged, lambda raw: raw.apply_function(lambda data: 20 * data), "times that of the data"),
    ],
)
def test_a_room_that_was_treated_otherwise_is_not_used(with_room, of_data, of_room, cause):
    scan = with_room(of_data(make_raw()), of_room(make_raw(seed=1, noise=QUIET)))
    assert scan.provenance["noise"] == "data" and warned(scan, "not used", cause)


def test_a_room_gets_the_filter_of_the_data_whatever_its_names(with_room):
    room = make_raw(seed=1, noise=QUIET).rename_channels(lambda name: name.replace(" ", ""))
    scan = with_room(low_passed(make_raw()), room)
    assert np.sqrt(np.diag(scan.R).mean()) == pytest.approx(QUIET[0] * np.sqrt(50 / 250), rel=0.15, abs=0)


@pytest.mark.parametrize("is_there", [True, False])
def test_bids_may_name_several_rooms_that_need_not_be_there(tmp_path, with_template, is_there):
    folder = eeg.bids_folder(tmp_path, "meg")
    saved(make_raw(), folder / "sub-01_task-rest_meg.fif")
    rooms = [f"bids::sub-01/meg/sub-01_task-noise_run-{run}_meg.fif" for run in (1, 2)]
    (folder / "sub-01_task-rest_meg.json").write_text(json.dumps({"AssociatedEmptyRoom": rooms}))
    if is_there:
        saved(make_raw(seed=1, noise=QUIET), folder / "sub-01_task-noise_run-2_meg.fif")
    scan = with_template(tmp_path)
    assert scan.provenance["noise"] == ("empty room" if is_there else "data")
    assert warned(scan, "sidecar names is missing") != is_there
