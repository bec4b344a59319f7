"""FreeSurfer subjects, forward solutions and atlases. The subject is the template, written out as files."""

import json
import shutil
import struct

import mne
import nibabel as nib
import numpy as np
import pytest
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation
from stand_ins import eeg, hcp, sphere
from stand_ins.neuromag import HEAD, TO_HEAD, make_raw, saved, write_gifti_atlas

from meginv.errors import InputError
from meginv.meshes.surfaces import even_sphere, height_above, reach, transform
from meginv.meshes.template import ATLAS_NAME
from meginv.preprocessing.anatomy import atlas_files as fsaverage
from meginv.preprocessing.anatomy.atlas_files import read_atlas
from meginv.preprocessing.anatomy.freesurfer import freesurfer_head, subject_atlas, subject_folder
from meginv.preprocessing.anatomy.head import bundled_atlas, centroids, part_labels, vertex_dipoles
from meginv.preprocessing.runs import preprocess_recording
from meginv.reading.frames import FROM_NOSE_FIRST

pytestmark = pytest.mark.slow


def write_annot(path, labels, names):
    """`labels` index `names`, or are -1."""
    colours = np.c_[np.arange(len(names) + 1) + 1, np.zeros((len(names) + 1, 3), int)]
    nib.freesurfer.write_annot(path, labels + 1, colours, ["unknown", *names])


def write_volume(path, surface, value):
    """The inside of a surface, in 4 mm voxels."""
    image = nib.MGHImage(np.zeros((56, 56, 56), np.uint8), np.diag([4.0, 4, 4, 1]))
    centres = transform(image.header.get_vox2ras_tkr(), np.argwhere(np.ones(image.shape))) / 1000
    directions = even_sphere(3000).vertices
    radii = reach(surface, HEAD.centre, directions)
    offsets = centres - HEAD.centre
    lengths = np.linalg.norm(offsets, axis=1)
    inside = lengths < radii[KDTree(directions).query(offsets / lengths[:, None])[1]]
    nib.MGHImage((value * inside).astype(np.uint8).reshape(image.shape), image.affine).to_filename(path)


@pytest.fixture
def subject(tmp_path):
    folder = tmp_path / "subjects/me"
    for name in ("surf", "label", "bem", "mri"):
        (folder / name).mkdir(parents=True)
    for index, side in enumerate(("lh", "rh")):
        vertices, labels = np.split(HEAD.cortex.vertices, 2)[index], np.split(HEAD.labels, 2)[index]
        triangles = np.split(HEAD.cortex.triangles, 2)[index] - 4002 * index
        nib.freesurfer.write_geometry(folder / f"surf/{side}.white", 1000 * vertices, triangles)
        write_annot(folder / f"label/{side}.{ATLAS_NAME}.annot", labels, HEAD.regions)
    for name, surface in (("inner_skull", HEAD.shell), ("outer_skin", HEAD.scalp)):
        nib.freesurfer.write_geometry(folder / f"bem/{name}.surf", 1000 * surface.vertices, surface.triangles)
    return folder


@pytest.fixture
def recording(tmp_path):
    return saved(make_raw(), tmp_path / "me_raw.fif")


def write_trans(path, to_head=TO_HEAD):
    mne.write_trans(path, mne.transforms.Transform("head", "mri", np.linalg.inv(to_head)), overwrite=True)
    return path


def test_a_given_and_a_fitted_coregistration_agree_with_the_template(subject, recording, tmp_path):
    given = preprocess_recording(recording, anatomy=subject, trans=write_trans(tmp_path / "me-trans.fif"))
    fitted = preprocess_recording(recording, anatomy=subject.parent)
    assert given.regions == HEAD.regions and given.provenance["shell"] == "inner_skull.surf"
    assert sphere.scaled_error(fitted.leadfield, given.leadfield) < 0.02
    assert fitted.provenance["coregistration"]["error_mm"] < 0.5
    assert (
        sphere.scaled_error(preprocess_recording(recording, anatomy="template").leadfield, given.leadfield)
        < 0.04
    )

    shifted = write_trans(tmp_path / "me-trans.fif", mne.transforms.translation(0, 0, -0.015) @ TO_HEAD)
    with pytest.raises(InputError, match="--trans puts the cortex 15 mm"):
        preprocess_recording(recording, anatomy=subject, trans=shifted)


def write_grid(subject):
    """A volume whose header says where the surfaces lie in the scanner. Returns that map, in mm."""
    affine = np.array([[-4.0, 0, 0, 29], [0, 0, 4, -50], [0, -4, 0, 40], [0, 0, 0, 1]])
    nib.MGHImage(np.zeros((8, 8, 8), np.uint8), affine).to_filename(subject / "mri/orig.mgz")
    return mne.transforms.translation(*transform(affine, np.full(3, 4)))


def millimetres_off(scan, to_head):
    places = centroids(vertex_dipoles(HEAD.moved(to_head)))
    return 1000 * np.linalg.norm(scan.positions - places, axis=1).max()


# Far enough from where the fiducials alone would put the head.
TRUE = mne.transforms.translation(0.002, -0.004, -0.004) @ mne.transforms.rotation(0.08) @ TO_HEAD


@pytest.fixture
def hcp_subject(subject, tmp_path):
    """A run of HCP for that FreeSurfer subject, whose own coregistration is `TRUE`."""
    home, to_4d = tmp_path / "900001", FROM_NOSE_FIRST.T @ TRUE
    data = hcp.fieldtrip_data(hcp.plan_run(3))
    for field in "chanpos", "coilpos":
        data["grad"][field] = 1.1 * (data["grad"][field] - sphere.CENTRE) + transform(to_4d, HEAD.centre)
    hcp.write_rmegpreproc(home, hcp.plan_run(3), data)
    hcp.write_anatomy(home, HEAD.shell.moved(to_4d), HEAD.cortex.moved(to_4d))
    to_4d[:3, 3] *= 1000
    rows = ";\n".join(" ".join(map(str, row)) for row in to_4d @ np.linalg.inv(write_grid(subject)))
    hcp.save(home / "MEG/anatomy/900001_MEG_anatomy_transform.txt", f"transform.spm2bti = [{rows}];\n")
    return home


def test_hcps_own_coregistration_places_a_freesurfer_subject(subject, hcp_subject):
    assert millimetres_off(preprocess_recording(hcp_subject, anatomy=subject), TRUE) < 0.01
    (subject / "mri/orig.mgz").unlink()  # so the surfaces seem to be of another MRI
    with pytest.raises(InputError, match=r"mm from HCP's own.*another MRI"):
        preprocess_recording(hcp_subject, anatomy=subject)


@pytest.mark.parametrize("axes", [np.eye(4), FROM_NOSE_FIRST.T], ids=["mne", "mne-hcp"])
def test_a_trans_may_be_in_4ds_axes(subject, hcp_subject, tmp_path, axes):
    def scan_with(to_head):
        trans = write_trans(tmp_path / "a-trans.fif", axes @ to_head)
        return preprocess_recording(hcp_subject, anatomy=subject, trans=trans)

    assert millimetres_off(scan_with(TRUE), TRUE) < 0.01
    with pytest.raises(InputError, match="15 mm from where HCP's own"):
        scan_with(mne.transforms.translation(0, 0, -0.015) @ TRUE)
    with pytest.raises(InputError, match="turns the MRI's nose away"):
        scan_with(mne.transforms.rotation(z=np.pi) @ TRUE)


@pytest.mark.parametrize(
    ("names", "slip", "expected"),
    [("LPA NAS RPA", 0, TRUE), ("RPA NAS LPA", 0, None), ("LPA NAS RPA", 60, None)],
    ids=["sound", "ears swapped", "another MRI's"],
)
def test_the_landmarks_of_a_bids_mri_are_the_coregistration(subject, tmp_path, names, slip, expected):
    raw, root = make_raw(), tmp_path / "bids"
    del raw.info["dig"][3:]
    saved(raw, eeg.bids_folder(root, "meg") / "sub-01_task-rest_meg.fif")
    fiducials = transform(np.linalg.inv(TRUE) @ TO_HEAD, HEAD.fiducials)
    affine = mne.transforms.translation(-90, -120, -70) @ mne.transforms.rotation(0.2) @ np.diag([2, 1, 1, 1])
    voxels = transform(np.linalg.inv(affine) @ write_grid(subject), 1000 * fiducials + slip)
    landmarks = {"AnatomicalLandmarkCoordinates": dict(zip(names.split(), voxels.tolist(), strict=True))}
    sidecar = hcp.save(root / "sub-01/ses-mri/anat/sub-01_ses-mri_T1w.json", json.dumps(landmarks))
    nib.Nifti1Image(np.zeros((2, 2, 2), np.uint8), affine).to_filename(sidecar.with_suffix(".nii.gz"))
    scan = preprocess_recording(root, anatomy=subject.rename(subject.with_name("sub-01")))
    assert millimetres_off(scan, TO_HEAD if expected is None else expected) < 0.1
    assert ("MRI's sidecar" in str(scan.provenance["removed"])) == (expected is None)


def test_a_forward_solution_in_4ds_axes_gives_regions_in_ours(subject, recording, tmp_path):
    info, to_4d = make_raw().info, FROM_NOSE_FIRST.T
    info["dev_head_t"]["trans"] = to_4d @ info["dev_head_t"]["trans"]
    with mne.use_log_level("error"):
        space = mne.setup_source_space("me", "all", subjects_dir=subject.parent, add_dist=False)
        model = mne.make_sphere_model(transform(to_4d @ TO_HEAD, HEAD.centre), None)
        trans = mne.transforms.Transform("mri", "head", to_4d @ TO_HEAD)
        mne.write_forward_solution(
            tmp_path / "a-fwd.fif", mne.make_forward_solution(info, trans, space, model)
        )
    scan = preprocess_recording(recording, anatomy=subject, forward=tmp_path / "a-fwd.fif")
    assert millimetres_off(scan, TO_HEAD) < 3  # its fiducials are not quite square


def test_shell_and_scalp_are_made_from_the_mri(subject):
    shutil.rmtree(subject / "bem")
    with pytest.raises(InputError, match=r"me: it has no bem/inner_skull\.surf"):
        freesurfer_head(subject, subject_atlas(subject, None))
    write_volume(subject / "mri/brain.mgz", HEAD.shell, 100)
    write_volume(subject / "mri/T1.mgz", HEAD.shell, 100)  # stripped too, so it shows no scalp
    head = freesurfer_head(subject, subject_atlas(subject, None))
    assert np.quantile(np.abs(height_above(HEAD.shell, HEAD.centre, head.shell.vertices)), 0.9) < 0.004
    assert head.scalp_is_estimated
    write_volume(subject / "mri/T1.mgz", HEAD.scalp, 80)
    head = freesurfer_head(subject, subject_atlas(subject, None))
    crown = head.scalp.vertices[head.scalp.vertices[:, 2] > HEAD.centre[2]]
    assert not head.scalp_is_estimated
    assert np.quantile(np.abs(height_above(HEAD.scalp, HEAD.centre, crown)), 0.9) < 0.004


def test_an_atlas_is_carried_over_through_the_registered_sphere(subject, tmp_path):
    shutil.rmtree(subject / "label")
    with pytest.raises(InputError, match=r"lh\.sphere\.reg"):
        subject_atlas(subject, None)
    points, triangles = even_sphere(4002)
    points = Rotation.from_rotvec([1, 2, 3]).apply(points)
    for side in ("lh", "rh"):
        nib.freesurfer.write_geometry(subject / f"surf/{side}.sphere.reg", 100 * points, triangles)
        octants = (fsaverage.fsaverage_sphere(6) > 0) @ [1, 2, 4]
        write_annot(tmp_path / f"{side}.octants.annot", octants, [f"octant{k}" for k in range(8)])
    atlas = subject_atlas(subject, tmp_path / "rh.octants.annot")
    assert atlas.regions[7:9] == ("octant7-lh", "octant0-rh")
    assert np.mean(atlas.labels[1] == 8 + (points > 0) @ [1, 2, 4]) > 0.97
    left, right = subject_atlas(subject, None).labels
    assert (set(left), set(right)) == (set(range(-1, 50)), {-1, *range(50, 100)})


@pytest.mark.parametrize("grade", [3, 5, 6])
def test_fsaverages_sphere_fits_its_triangles(grade):
    points = fsaverage.fsaverage_sphere(grade)
    if grade >= 5:
        triangles = mne.grade_to_tris(grade, verbose="error")[: 20 * 4**grade]
        edges = np.linalg.norm(points[triangles[:, 0]] - points[triangles[:, 1]], axis=1)
        assert edges.max() < 1.4 / 2**grade
    assert KDTree(points).query(points, 2)[0][:, 1].min() > 1 / 2**grade


def test_a_label_file_for_another_mesh_is_refused(subject, recording, tmp_path):
    for folder in (tmp_path, subject / "label"):
        for side in ("lh", "rh"):
            write_annot(folder / f"{side}.other.annot", np.zeros(2562, int), ["all"])
    with pytest.raises(InputError, match=r"other labels 2562 left.*has 4002"):
        preprocess_recording(recording, anatomy="template", atlas=tmp_path / "lh.other.annot")
    with pytest.raises(InputError, match=r"other labels 2562 left.*has 4002"):
        preprocess_recording(recording, anatomy=subject, atlas="other")


def test_cifti_keeps_its_own_order(tmp_path):
    atlas = bundled_atlas()
    sides = [
        nib.cifti2.BrainModelAxis.from_mask(labels >= 0, name)
        for labels, name in zip(atlas.labels, ("cortex_left", "cortex_right"), strict=True)
    ]
    table = {100 - index: (name, (0, 0, 0, 1)) for index, name in enumerate(atlas.regions)}
    keys = 100.0 - np.concatenate([labels[labels >= 0] for labels in atlas.labels])
    axes = nib.cifti2.LabelAxis(["map"], [table]), sides[0] + sides[1]
    nib.Cifti2Image(keys[None], axes).to_filename(tmp_path / "reversed.dlabel.nii")
    found = read_atlas(tmp_path / "reversed.dlabel.nii")
    assert (found.name, found.regions) == ("reversed", atlas.regions[::-1])
    np.testing.assert_array_equal(
        found.on_mesh((4002, 4002)), np.where(HEAD.labels < 0, -1, 99 - HEAD.labels)
    )


def test_gifti_needs_both_hemispheres(tmp_path):
    path = write_gifti_atlas(tmp_path, 3)
    assert read_atlas(path).regions[2:4] == ("slab3-lh", "slab1-rh")
    (tmp_path / "slabs.R.label.gii").unlink()
    with pytest.raises(InputError, match="no file for each hemisphere"):
        read_atlas(path)


def test_an_existing_forward_solution(subject, recording, tmp_path):
    raw, trans = make_raw(), write_trans(tmp_path / "me-trans.fif")
    with mne.use_log_level("error"):
        space = mne.setup_source_space("me", "all", subjects_dir=subject.parent, add_dist=False)
        conductor = mne.make_sphere_model(transform(TO_HEAD, HEAD.centre), None)
        forward = mne.make_forward_solution(raw.info, trans, space, conductor)
        mne.write_forward_solution(tmp_path / "me-fwd.fif", forward)
        fixed = mne.convert_forward_solution(forward, force_fixed=True, use_cps=False)["sol"]["data"]
    corners = HEAD.cortex.vertices[HEAD.cortex.triangles]
    areas = np.linalg.norm(np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]), axis=1) / 6
    areas = np.bincount(HEAD.cortex.triangles.ravel(), areas.repeat(3))
    expected = fixed * areas @ (HEAD.labels[:, None] == np.arange(100))

    scan = preprocess_recording(recording, anatomy=subject, forward=tmp_path / "me-fwd.fif")
    assert np.linalg.norm(scan.leadfield - expected) < 0.04 * np.linalg.norm(expected)
    parts = fixed[:, HEAD.labels >= 0] * areas[HEAD.labels >= 0]
    parts = parts @ (part_labels(vertex_dipoles(HEAD))[:, None] == np.arange(600))
    assert sphere.scaled_error(scan.leadfield_parts.reshape(-1, 600), parts) < 0.05
    assert scan.leadfield_motion is None
    assert not any("Implausible" in warning for warning in scan.provenance["warnings"])
    with pytest.raises(InputError, match=r"me-fwd\.fif: it does not say where the regions are"):
        preprocess_recording(recording, forward=tmp_path / "me-fwd.fif")
    raw.info["dev_head_t"]["trans"][2, 3] += 0.02
    with pytest.raises(InputError, match=r"20 mm from the recording's.*another head position"):
        preprocess_recording(saved(raw, recording), anatomy=subject, forward=tmp_path / "me-fwd.fif")
    raw.rename_channels({"MEG 0101": "MEG 9991"})
    with pytest.raises(InputError, match="lacks the recording's channels MEG 9991"):
        preprocess_recording(saved(raw, recording), anatomy=subject, forward=tmp_path / "me-fwd.fif")


def test_an_annot_is_read_by_the_numbers_that_it_states(tmp_path):
    """Its vertices are listed backwards, its table is out of order with gaps, and lacks a colour."""
    entries = [(7, b"late", 30), (0, b"unknown", 9), (2, b"early", 20)]
    table = b"".join(
        struct.pack(f">2i{len(name) + 1}s4i", key, len(name) + 1, name, red, 0, 0, 0)
        for key, name, red in entries
    )
    for side in "lh", "rh":
        vertices = np.array([[4, 30], [3, 25], [2, 20], [1, 20], [0, 9]], ">i4").tobytes()
        (tmp_path / f"{side}.a.annot").write_bytes(
            struct.pack(">i", 5) + vertices + struct.pack(">4i2si", 1, -2, 8, 2, b"t", 3) + table
        )
    atlas = read_atlas(tmp_path / "lh.a.annot")
    assert atlas.regions[:2] == ("early-lh", "late-lh") and atlas.labels[0].tolist() == [-1, 0, 0, -1, 1]


def test_a_session_gets_its_own_anatomy_or_else_the_persons(tmp_path):
    for name in "sub-01", "sub-01_ses-b", "sub-02_ses-a", "sub-03/ses-a", "sub-010_ses-a":
        (tmp_path / name / "surf").mkdir(parents=True)
    found = [
        subject_folder(tmp_path, who, f"ses-{when}_task-x")
        for who, when in (("01", "a"), ("01", "b"), ("02", "b"), ("03", "a"))
    ]
    assert found == [tmp_path / name for name in ("sub-01", "sub-01_ses-b", "sub-02_ses-a", "sub-03/ses-a")]


@pytest.mark.parametrize("bad", [False, True])
def test_a_sensor_with_no_position_is_left_out(bad):
    raw = make_raw()
    raw.info["chs"][0]["loc"][:] = np.nan
    raw.info["bads"] = raw.ch_names[:bad]
    scan = preprocess_recording(raw, anatomy="template")
    assert list(scan.channels) == raw.ch_names[1:]
    assert any("want of a position" in text for text in scan.provenance["warnings"]) != bad
