"""The boundary element method against closed forms, and against MNE's."""

from dataclasses import replace
from itertools import cycle
from pathlib import Path

import mne
import numpy as np
import pytest
from stand_ins import sphere
from stand_ins.neuromag import HEAD, TO_HEAD, make_raw

from meginv.errors import InputError
from meginv.meshes.surfaces import Surface, even_sphere, unit
from meginv.preprocessing.anatomy.forward import conductor, dipole_fields, region_fields
from meginv.preprocessing.anatomy.head import Dipoles, vertex_dipoles
from meginv.reading.caps import Cap, place_electrodes
from meginv.reading.frames import point_coils
from meginv.reading.from_mne import from_mne
from meginv.reading.recording import Notes, ReadOptions, Sensors

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def coarse_meshes():
    """Here the meshes keep their real size. The template's are the coarsest."""


def ball(radius):
    directions, triangles = even_sphere(3000)
    return Surface(radius * directions, triangles)


def tangential_dipoles(radii):
    rng = np.random.default_rng(0)
    positions = unit(rng.normal(size=(len(radii), 3))) * radii[:, None]
    return Dipoles(
        positions, unit(np.cross(positions, rng.normal(size=positions.shape))), np.arange(len(radii))
    )


def electrodes(places):
    cap = Cap({f"E{number}": place for number, place in enumerate(places)})
    return place_electrodes(list(cap.positions), cap, ReadOptions(), Notes()).sensors


def test_meg_is_within_two_percent_from_10_mm_down():
    _, coils, normals = sphere.sensors()
    coils, dipoles = coils - sphere.CENTRE, tangential_dipoles(np.repeat([0.075, 0.06, 0.03], 60))
    layers = conductor(replace(HEAD, shell=ball(0.085)), is_eeg=False)
    found = dipole_fields(
        dipoles,
        len(dipoles.labels),
        layers,
        np.eye(4),
        Sensors(info=point_coils(coils, normals), placement="measured"),
    )
    expected = sphere.sarvas(dipoles.positions, dipoles.moments, coils, normals)
    assert (np.linalg.norm(found - expected, axis=0) / np.linalg.norm(expected, axis=0)).max() < 0.02


def test_a_cortex_that_touches_the_shell_keeps_its_field():
    (cortex, _), (_, coils, normals) = sphere.cortex(), sphere.sensors()
    cortex, coils = cortex._replace(vertices=cortex.vertices - sphere.CENTRE), coils - sphere.CENTRE
    radius = np.quantile(np.linalg.norm(cortex.vertices, axis=1), 0.97)
    head = replace(HEAD, kind="hcp", cortex=cortex, shell=ball(radius))
    found = region_fields(head, np.eye(4), Sensors(info=point_coils(coils, normals), placement="measured"))
    dipoles = vertex_dipoles(head)
    expected = sphere.sarvas(dipoles.positions, dipoles.moments, coils, normals) @ np.eye(100)[dipoles.labels]
    assert found.sources.moved > 300 and not found.sources.lost
    assert np.linalg.norm(found.gain - expected) < 0.008 * np.linalg.norm(expected)


def test_eeg_follows_the_layered_sphere(monkeypatch):
    monkeypatch.setattr("meginv.preprocessing.anatomy.forward.MESH_SIZES", {"template": (350, 300)})
    sensors = electrodes(0.094 * even_sphere(40).vertices)
    dipoles = tangential_dipoles(np.repeat([0.06, 0.04], 20))
    layers = conductor(replace(HEAD, shell=ball(0.08), scalp=ball(0.094)), is_eeg=True)
    found = dipole_fields(dipoles, len(dipoles.labels), layers, np.eye(4), sensors)
    with mne.use_log_level("error"):
        radii, conductivities = np.array([80, 87, 94]) / 94, (0.3, 0.006, 0.3)
        model = mne.make_sphere_model((0, 0, 0), 0.094, relative_radii=radii, sigmas=conductivities)
        space = mne.setup_volume_source_space(pos={"rr": dipoles.positions, "nn": dipoles.moments})
        free = mne.make_forward_solution(sensors.info, None, space, model)["sol"]["data"]
    expected = np.einsum("pdx,dx->pd", free.reshape(40, -1, 3), dipoles.moments)
    assert sphere.scaled_error(found - found.mean(axis=0), expected - expected.mean(axis=0)) < 0.05
    assert found.std() / expected.std() == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("is_eeg", [False, True])
def test_fields_in_a_real_head_are_those_of_mne(is_eeg, monkeypatch, tmp_path):
    monkeypatch.setattr("meginv.preprocessing.anatomy.forward.MESH_SIZES", {"template": (200, 120)})
    scalp = HEAD.scalp.moved(TO_HEAD).vertices
    sensors = (
        electrodes(1.03 * scalp[scalp[:, 2] > 0][::20]) if is_eeg else from_mne(make_raw(), Path()).sensors
    )
    if not is_eeg:  # of Neuromag, 4D, CTF, KIT and QuSpin
        for channel, kind in zip(sensors.info["chs"], cycle([3012, 3024, 4001, 4002, 5001, 6001, 8002])):
            channel["coil_type"] = kind
    layers, (positions, moments, _) = conductor(HEAD, is_eeg), vertex_dipoles(HEAD)
    dipoles = Dipoles(0.9 * positions[:6000:100] + 0.1 * HEAD.centre, moments[:6000:100], np.arange(60) // 3)
    (tmp_path / "head/bem").mkdir(parents=True)
    with mne.use_log_level("error"):
        for name, layer in zip(("inner_skull", "outer_skull", "outer_skin"), layers, strict=False):
            mne.write_surface(tmp_path / f"head/bem/{name}.surf", 1000 * layer.vertices, layer.triangles)
        model = mne.make_bem_model("head", None, (0.3, 0.006, 0.3)[: len(layers)], tmp_path)
        for surface in model:
            surface["tris"] = surface["tris"].astype(np.int64)  # numba rejects the file's byte order
        space = mne.setup_volume_source_space(pos={"rr": dipoles.positions, "nn": unit(dipoles.moments)})
        trans, solution = mne.Transform("mri", "head", TO_HEAD), mne.make_bem_solution(model)
        free = mne.make_forward_solution(sensors.info, trans, space, solution)["sol"]["data"]
    each = np.vecdot(free.reshape(len(free), -1, 3), dipoles.moved(TO_HEAD).moments)
    expected, found = (
        each.reshape(len(free), 20, 3).sum(axis=2),
        dipole_fields(dipoles, 20, layers, TO_HEAD, sensors),
    )
    assert (np.linalg.norm(found - expected, axis=1) < 3e-6 * np.linalg.norm(expected, axis=1)).all()


def test_an_unknown_coil_and_a_tiny_skull_are_refused():
    sensors, dipoles = from_mne(make_raw(), Path()).sensors, tangential_dipoles(np.array([0.01]))
    with pytest.raises(InputError, match=r"only 40 mm across"):
        dipole_fields(dipoles, 1, [ball(0.02)], np.eye(4), sensors)
    sensors.info["chs"][0]["coil_type"] = 9999
    with pytest.raises(InputError, match="of type 9999"):
        dipole_fields(dipoles, 1, [ball(0.03)], np.eye(4), sensors)
