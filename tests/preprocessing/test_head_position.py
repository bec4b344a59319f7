"""Where the head was: tracked, marked in BIDS's files, or shown by the helmet."""

import json
from struct import pack

import mne
import numpy as np
import pytest
from mne.io.constants import FIFF
from mne.transforms import rotation, translation
from scan_tools import lengths, warned
from scipy.spatial.transform import Rotation
from stand_ins import eeg, hcp, sphere
from stand_ins.neuromag import HEAD, TO_HEAD, make_raw, saved

from meginv.errors import InputError
from meginv.meshes.surfaces import transform, unit
from meginv.reading.bids_sidecars import read_bids
from meginv.reading.formats import read_recording
from meginv.reading.frames import FROM_NOSE_FIRST, head_frame, point_coils
from meginv.reading.recording import ReadOptions

FIDUCIALS = transform(TO_HEAD, HEAD.fiducials)
HEADER = make_raw().info["dev_head_t"]["trans"]
SUNK = translation(0, 0, 0.015) @ rotation(0.1) @ HEADER
N_TIMES = 2000


def with_channels(raw, names, values):
    extra = mne.io.RawArray(values, mne.create_info(names, 500, "misc"), verbose="error")
    return raw.add_channels([extra], force_update_info=True)


def with_coils(raw, poses):
    """CTF's channels: the nasion's coil and the ears', in the dewar, whose axes are turned by 45 degrees."""
    to_dewar = rotation(z=-np.pi / 4) @ translation(0, 0, -0.19)
    values = [transform(to_dewar @ np.linalg.inv(pose), FIDUCIALS[[1, 0, 2]]).ravel() for pose in poses]
    names = [f"HLC00{coil}{axis}-2104" for coil in "123" for axis in "123"]
    return with_channels(raw, names, np.transpose(values))


def with_quaternions(raw, poses):
    turns = Rotation.from_matrix(np.array(poses)[:, :3, :3]).as_quat(canonical=True)[:, :3]
    with_channels(raw, [f"CHPI00{k}" for k in range(1, 7)], np.c_[turns, np.array(poses)[:, :3, 3]].T)
    for number, channel in enumerate(raw.info["chs"][-6:], start=1):
        channel["kind"] = getattr(FIFF, f"FIFFV_QUAT_{number}")
    return raw


@pytest.fixture
def is_at(with_template):
    def is_at(scan, pose):
        raw = make_raw()
        raw.info["dev_head_t"]["trans"] = pose
        expected = with_template(raw).leadfield
        return np.linalg.norm(scan.leadfield - expected) < 1e-3 * np.linalg.norm(expected)

    return is_at


def test_the_stand_ins_coils_are_where_mne_finds_them():
    found = mne.chpi.extract_chpi_locs_ctf(with_coils(make_raw(), [SUNK] * N_TIMES), verbose="error")
    np.testing.assert_allclose(head_frame(found["rrs"][0]), SUNK, atol=1e-9)


@pytest.mark.parametrize("track", [with_coils, with_quaternions])
def test_the_lead_field_is_for_the_tracked_position(tmp_path, with_template, is_at, track):
    raw = track(make_raw(), [SUNK] * N_TIMES)
    raw[72:, :1200] = 0  # the head was not found
    scan = with_template(saved(raw, tmp_path / "a_raw.fif"))
    assert is_at(scan, SUNK) and not is_at(scan, HEADER) and lengths(scan) == [N_TIMES]
    assert is_at(with_template(mne.make_fixed_length_epochs(raw, verbose="error")), SUNK)
    raw[72:] = 0
    assert is_at(with_template(raw), HEADER)


def test_times_at_which_the_head_was_far_away_are_left_out(with_template, is_at):
    raw = with_coils(make_raw(), [HEADER] * 500 + [SUNK] * 1500)
    scan = with_template(raw)
    assert is_at(scan, SUNK) and lengths(scan) == [1500] and warned(scan, "25% of the time")
    assert is_at(with_template(raw, span=(0, 1)), HEADER)
    assert is_at(with_template(raw.set_annotations(mne.Annotations(1, 3, "bad"))), HEADER)


def test_small_movements_are_averaged_and_a_restless_head_is_refused(with_template, is_at):
    def sinking(metres):
        return with_coils(make_raw(), [translation(0, 0, z) @ HEADER for z in metres.repeat(50)])

    scan = with_template(sinking(np.linspace(0, 0.008, 40)))
    assert is_at(scan, translation(0, 0, 0.004) @ HEADER) and lengths(scan) == [N_TIMES]
    assert scan.provenance["coregistration"]["movement_mm"] == 2.4
    with pytest.raises(InputError, match=r"head moved by up to \d+ mm.*--span"):
        with_template(sinking(np.linspace(0, 0.05, 40)))


def test_movement_that_maxwell_filtering_corrected_is_not_applied_again(with_template):
    positions = np.r_[0, Rotation.from_matrix(SUNK[:3, :3]).as_quat()[:3], SUNK[:3, 3], 1, 0, 0][None]
    options = {"origin": (0, 0.01, 0.04), "int_order": 4, "ext_order": 1, "regularize": None}
    raw = mne.preprocessing.maxwell_filter(make_raw(), head_pos=positions, **options, verbose="error")
    scan = with_template(raw)
    assert "CHPI000" in raw.ch_names and scan.provenance["coregistration"]["movement_mm"] is None


COILS = 0.001 * np.array([[-78, 0, 0], [80, 0, 0], [0, 98, 63], [-52, 85, 55], [50, 84, 58]])


def write_markers(path, points):
    """KIT's file: a directory of 13 entries, and the last one's block, with x to the nose."""
    directory = pack("<4i", 0, 16, 13, 13) + bytes(16 * 11) + pack("<4i", 16 * 13, 0, 1, 1)
    rows = [pack("<4i6d", 0, 0, 0, 1, 0, 0, 0, *point) for point in transform(FROM_NOSE_FIRST.T, points)]
    path.write_bytes(directory + bytes(4 + 2 * 8 * 16) + pack("<i", len(rows)) + b"".join(rows))


def write_bids(root, raw, factor=1, axes=None, coils=COILS, landmarks=FIDUCIALS):
    def listed(names, points):
        points = factor * (points if axes is None else transform(axes, points))
        return dict(zip(names, points.tolist(), strict=True))

    named = listed(["LPA", "NAS", "RPA"], landmarks)
    system = {f"{of}CoordinateSystem": "CTF" for of in ("MEG", "HeadCoil", "AnatomicalLandmark")} | {
        "HeadCoilCoordinates": named | listed([f"coil{k}" for k in range(1, 6)], coils),
        "AnatomicalLandmarkCoordinates": named,
    }
    folder = eeg.bids_folder(root, "meg")
    (folder / "sub-01_coordsystem.json").write_text(json.dumps(system))
    return saved(raw, folder / "sub-01_task-rest_run-01_meg.fif")


@pytest.mark.parametrize(("factor", "axes"), [(1, None), (1000, FROM_NOSE_FIRST.T)], ids=["mne-bids", "KIT"])
def test_kits_markers_give_the_head_position(tmp_path, factor, axes):
    raw = make_raw()
    raw.info["dig"].clear()
    raw.info["dev_head_t"] = None
    path = write_bids(tmp_path, raw, factor, axes)

    def pose_with(**markers):
        for when, points in markers.items():
            write_markers(path.with_name(f"sub-01_task-rest_acq-run01{when}_markers.mrk"), points)
        sensors = read_bids(path, ReadOptions()).sensors
        np.testing.assert_allclose(sensors.fiducials, FIDUCIALS, atol=1e-7)
        return sensors.info["dev_head_t"]["trans"]

    for other in "task-other", "task-rest_acq-run02", "task-rest_acq-pre":
        write_markers(path.with_name(f"sub-01_{other}_markers.mrk"), COILS)
    np.testing.assert_allclose(pose_with(), np.eye(4), atol=1e-7)  # the task's, for want of the run's own
    measured = transform(np.linalg.inv(SUNK), COILS)[[1, 0, 4, 2, 3]]
    np.testing.assert_allclose(pose_with(pre=measured), SUNK, atol=1e-7)
    np.testing.assert_allclose(pose_with(pre=measured + 0.04 * np.eye(5, 3, 2)), SUNK, atol=1e-7)  # one fell
    halfway = SUNK @ translation(-0.002, -0.002, -0.002)
    np.testing.assert_allclose(pose_with(pre=measured, post=measured + 0.004), halfway, atol=1e-7)
    with pytest.raises(InputError, match="the head moved 35 mm"):
        pose_with(post=measured + 0.02)
    with pytest.raises(InputError, match=r"post_markers\.mrk: its markers do not match"):
        pose_with(post=1.3 * measured)


@pytest.mark.parametrize(("factor", "axes"), [(1, None), (100, FROM_NOSE_FIRST.T)], ids=["mne-bids", "CTF"])
def test_anatomical_landmarks_replace_the_coils_that_a_file_calls_fiducials(tmp_path, factor, axes):
    coils = np.array([[-0.07, 0, 0], [0, 0.1, 0], [0.07, 0, 0]])
    raw = make_raw().set_montage(mne.channels.make_dig_montage({}, *coils[[1, 0, 2]], coord_frame="head"))
    landmarks = coils + np.array([[0, -0.008, -0.004], [0, 0.002, -0.015], [0, -0.008, -0.004]])
    sensors = read_bids(write_bids(tmp_path, raw, factor, axes, landmarks=landmarks), ReadOptions()).sensors
    np.testing.assert_allclose(sensors.fiducials, landmarks, atol=1e-7)
    np.testing.assert_allclose(sensors.info["dev_head_t"]["trans"], HEADER, atol=1e-7)


def twin_helmet(nod):
    """In the head frame: each sensor on the right has a twin on the left."""
    directions = unit(np.random.default_rng(0).normal(size=(200, 3)))
    right = directions[(directions[:, 0] > 0.05) & (directions[:, 2] > 0.3 * directions[:, 1] - 0.2)]
    return transform(rotation(np.radians(nod)), 0.125 * np.r_[right, right * [-1, 1, 1]])[3:] + sphere.CENTRE


@pytest.mark.parametrize("nod", [-25, -17, 0, 17])
@pytest.mark.parametrize(("coordsys", "heading"), [("", 0), ("", 90), ("dewar", 45)])
def test_the_helmets_symmetry_tells_the_front_however_the_head_nods(tmp_path, nod, coordsys, heading):
    places = twin_helmet(nod)
    stored = transform(rotation(z=np.radians(heading - 90)), places)
    labels = hcp.cell([f"A{k + 1}" for k in range(len(places))])
    grad = {"label": labels, "coilpos": stored, "coilori": unit(stored), "unit": "m", "coordsys": coordsys}
    data = {"trial": hcp.cell([np.ones((len(places), 9))]), "label": labels, "fsample": 500, "grad": grad}
    recording = read_recording(hcp.save(tmp_path / "a.mat", {"data": data}))
    np.testing.assert_allclose(recording.channel_positions(), places, atol=1e-3)


def test_4d_saved_as_fif_keeps_its_front(tmp_path):
    places = twin_helmet(-17)
    stored = transform(FROM_NOSE_FIRST.T, places)
    raw = mne.io.RawArray(np.ones((len(places), 9)), point_coils(stored, unit(stored)), verbose="error")
    raw.rename_channels(lambda name: f"A{name}")
    for channel in raw.info["chs"]:
        channel["coil_type"] = FIFF.FIFFV_COIL_MAGNES_MAG
    found = read_recording(saved(raw, tmp_path / "a_raw.fif")).channel_positions()
    np.testing.assert_allclose(found, places, atol=1e-6)


@pytest.mark.parametrize("machine", ["linux", "solaris"])
def test_a_real_4d_helmet_keeps_its_front(shared, tmp_path, machine):
    files = (shared / f"data/bti-4d/test_{part}_{machine}" for part in ("pdf", "config"))
    raw = mne.io.read_raw_bti(*files, None, convert=False, verbose="error").pick("mag")
    stored = np.array([channel["loc"][:3] for channel in raw.info["chs"]])
    for nod in np.radians([-20, -4, 4, 20]):
        for channel, place in zip(raw.info["chs"], transform(rotation(y=nod), stored), strict=True):
            channel["loc"][:3] = place
        found = read_recording(saved(raw, tmp_path / "a_raw.fif")).channel_positions()
        np.testing.assert_allclose(found, transform(FROM_NOSE_FIRST @ rotation(y=nod), stored), atol=1e-6)
