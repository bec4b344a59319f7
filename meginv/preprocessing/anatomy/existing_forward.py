"""Region fields from a forward solution that MNE has already computed."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import mne
import numpy as np
import scipy.sparse
from scipy.spatial import KDTree

from meginv.errors import InputError
from meginv.meshes.surfaces import checked_surface, joined, transform
from meginv.preprocessing.anatomy.atlas_files import GRADES, fsaverage_sphere, on_fsaverage, through_spheres
from meginv.preprocessing.anatomy.coregistration import Placement
from meginv.preprocessing.anatomy.forward import RegionFields, SourceCounts, regions_that_lost
from meginv.preprocessing.anatomy.head import (
    N_PARTS,
    Atlas,
    Head,
    bundled_atlas,
    head_around,
    moment_matrix,
    part_labels,
    vertex_dipoles,
)
from meginv.preprocessing.reduction import rows_by_name
from meginv.reading.frames import MOST_MOVEMENT, from_nose_first, rigid_fit
from meginv.reading.guard import reading
from meginv.reading.recording import Recording, listing

_MAX_DISTANCE = 0.015  # from a vertex to the source that stands in for it


def read_forward(path: Path, recording: Recording, atlas: Atlas | None) -> tuple[Placement, RegionFields]:
    """Give the head's place, and fields with a row for each of the recording's channels.

    Every vertex of the full cortex takes the field of the nearest source, along its own normal.
    """
    with reading(path, "a forward solution from MNE (-fwd.fif)"):
        forward = mne.read_forward_solution(path)
        if forward["src"].kind != "surface" or len(forward["src"]) != 2:
            raise InputError(
                "its sources are not on the two cortical surfaces. Use `mne.setup_source_space`."
            )
        to_sensors = forward["mri_head_t"]["trans"]
        head = _head(forward, atlas)
        columns, counts, losers = _columns(forward, head.moved(to_sensors))
        gain = _for_channels(forward, forward["sol"]["data"] @ columns, recording)
        if not recording.sensors.is_eeg:
            to_sensors = _to_our_frame(forward["info"], recording) @ to_sensors
    fields = RegionFields(gain.reshape(len(gain), -1, N_PARTS), None, counts, losers)
    return Placement(head, to_sensors, "that of the forward solution"), fields


def _head(forward: Any, atlas: Atlas | None) -> Head:
    left, right = (checked_surface(side["rr"], side["tris"]) for side in forward["src"])
    sizes = len(left.vertices), len(right.vertices)
    chosen = atlas or bundled_atlas()
    is_average = str(forward["src"][0].get("subject_his_id")).startswith("fsaverage")
    average = on_fsaverage(chosen)
    if chosen.sizes != sizes and is_average and sizes[0] in GRADES and average:
        chosen = through_spheres(average, [fsaverage_sphere(GRADES[sizes[0]])] * 2)
    elif atlas is None:
        raise InputError(
            "it does not say where the regions are. Add its FreeSurfer subject as --anatomy, or that "
            "subject's .annot as --atlas."
        )
    cortex = joined(left, right).moved(np.linalg.inv(forward["mri_head_t"]["trans"]))
    return replace(head_around("forward", chosen, cortex, sizes[0]), warnings=chosen.warnings)


def _columns(forward: Any, head: Head) -> tuple[scipy.sparse.csc_array, SourceCounts, list[str]]:
    """Give the matrix from the solution's columns to the parts of the regions, and what it leaves out."""
    dipoles = vertex_dipoles(head)
    left, n_sources = forward["src"][0], forward["nsource"]
    # A fourth coordinate keeps the hemispheres apart.
    vertices = np.c_[dipoles.positions, np.flatnonzero(head.labels >= 0) >= left["np"]]
    sources = np.c_[forward["source_rr"], np.arange(n_sources) >= left["nuse"]]
    distance, nearest = KDTree(sources).query(vertices)
    kept = distance <= _MAX_DISTANCE
    losers = regions_that_lost(head.regions, dipoles.labels, kept)
    directions = forward["source_nn"].reshape(n_sources, -1, 3)  # three for each source, or one if fixed
    moments = np.einsum("vdx,vx->vd", directions[nearest[kept]], dipoles.moments[kept])
    labels = part_labels(dipoles)[kept]
    columns = moment_matrix(nearest[kept], moments, labels, n_sources, len(head.regions) * N_PARTS)
    return columns, SourceCounts(len(kept), 0, 0, int(np.sum(~kept))), losers


def _for_channels(forward: Any, fields: np.ndarray, recording: Recording) -> np.ndarray:
    rows = rows_by_name(recording.channels, forward["sol"]["row_names"])
    if lacking := recording.names((rows < 0) & recording.brain & recording.is_good):
        raise InputError(
            f"it lacks the recording's channels {listing(lacking)}. Compute it for this recording, "
            "or mark those channels as bad."
        )
    if recording.sensors.is_eeg and (recording.mixing < 0).any(axis=0).sum() > 1:
        raise InputError(
            "it has one electrode for each channel, but the recording's channels are bipolar, or differ in "
            "their reference. Leave out --forward, and give the FreeSurfer subject as --anatomy."
        )
    gain = fields[rows] * ((rows >= 0) & recording.brain)[:, None]
    return gain if recording.applied is None else recording.applied @ gain


def _to_our_frame(info: Any, recording: Recording) -> np.ndarray:
    """Give the map from the solution's head frame, which in mne-hcp is 4D's. The sensors must agree."""
    rows = rows_by_name(recording.channels, [channel["ch_name"] for channel in info["chs"]])
    shared = recording.brain & (rows >= 0)
    theirs = [info["chs"][row] for row in rows[shared]]
    grade = int(theirs[0]["coil_type"]) >> 16
    if recording.applied is None and grade != recording.grade:
        raise InputError(
            f"it is for compensation grade {grade}, and the recording has {recording.grade}. "
            "Compute it for this recording."
        )
    places = transform(info["dev_head_t"]["trans"], np.array([channel["loc"][:3] for channel in theirs]))
    ours = recording.channel_positions()[shared]
    if recording.sensors.placement != "measured":  # then only the solution knows where the head was
        return rigid_fit(places, ours)[0]
    frames = np.eye(4), from_nose_first(recording.sensors.fiducials)
    shifts = [np.median(np.linalg.norm(transform(frame, places) - ours, axis=1)) for frame in frames]
    if min(shifts) > MOST_MOVEMENT:
        raise InputError(
            f"its sensors lie {1000 * min(shifts):.0f} mm from the recording's, so it is for another head "
            "position. Compute it again for this recording, or give --anatomy and --trans in its place."
        )
    return frames[int(np.argmin(shifts))]
