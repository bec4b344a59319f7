"""The lead field's change with head position, against really moving the head."""

from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from stand_ins import sphere
from stand_ins.neuromag import HEAD, TO_HEAD, make_raw

from meginv.meshes.surfaces import transform
from meginv.preprocessing.anatomy.forward import MESH_SIZES, region_fields
from meginv.reading.from_mne import from_mne

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def coarse_meshes():
    """The template's real size. The fields of a coarser mesh are too rough to have true derivatives."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(MESH_SIZES, "meg", MESH_SIZES["template"])
        yield


def test_motion_predicts_the_lead_field_of_a_moved_head():
    recording = from_mne(make_raw(), Path())
    still, centre = region_fields(HEAD, TO_HEAD, recording.sensors), transform(TO_HEAD, HEAD.centre)
    for movement in (np.array([0.1, -0.2, 0.15, 0, 0, 0]), np.array([0, 0, 0, 0.2, 0.1, -0.15])):
        affine = np.eye(4)
        affine[:3, :3] = Rotation.from_rotvec(movement[3:], degrees=True).as_matrix()
        affine[:3, 3] = centre - affine[:3, :3] @ centre + movement[:3] / 1000
        change = region_fields(HEAD, affine @ TO_HEAD, recording.sensors).gain - still.gain
        for kind in ("mag", "grad"):
            rows = recording.kinds == kind
            error = np.linalg.norm((still.motion @ movement - change)[rows]) / np.linalg.norm(change[rows])
            assert error < 0.15


def test_a_scans_motion_follows_the_closed_form_through_the_runs_projections(released, reference):
    run, (_, coils, normals) = released[1][3], sphere.sensors()
    # The sensors move the other way. In their frame x points to the nose, and y to the left.
    axes = np.array([[0, -1, 0], [1, 0, 0], [0, 0, 1]])
    moved = [(coils - 1e-4 * axis, normals) for axis in axes]
    for turn in Rotation.from_rotvec(-0.1 * axes, degrees=True):
        moved.append((sphere.CENTRE + turn.apply(coils - sphere.CENTRE), turn.apply(normals)))
    for found, sensors in zip(np.moveaxis(reference.leadfield_motion, 2, 0), moved, strict=True):
        expected = (run.tra[run.good] @ sphere.region_fields(*sensors) - run.leadfield) / 0.1
        assert np.linalg.norm(found - expected) < 0.15 * np.linalg.norm(expected)
