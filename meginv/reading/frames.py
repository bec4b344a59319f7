"""Coordinate frames, as 4 x 4 matrices into the head frame (x right, y to the nose, z up)."""

import re

import mne
import numpy as np
from mne.io.constants import FIFF

from meginv.errors import InputError
from meginv.meshes.surfaces import unit

# 4D, CTF and Yokogawa point x to the nose and y to the left.
FROM_NOSE_FIRST = np.array([[0.0, -1, 0, 0], [1, 0, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]])


def has_position(point: np.ndarray) -> bool:
    return bool(np.isfinite(point).all() and np.any(point))


def axes_named(text: str) -> np.ndarray | None:
    """For the name of a coordinate system in BIDS or FieldTrip, or a description that mentions one."""
    nose_first = re.search(r"(?i)\b(bti|4d|ctf|als\b|eeglab|kit|yokogawa|ricoh)", text)
    right_first = re.search(
        r"(?i)\b(neuromag|elekta|ras\b|scanras|itab|chieti|captrak|mni|fsaverage|tal|acpc|spm)", text
    )
    return None if bool(nose_first) == bool(right_first) else FROM_NOSE_FIRST if nose_first else np.eye(4)


def head_frame(fiducials: np.ndarray) -> np.ndarray:
    """Neuromag's frame: x through both ears, y through the nasion."""
    left, nasion, right = fiducials
    x = unit(right - left)
    origin = left + x * ((nasion - left) @ x)
    y = unit(nasion - origin)
    affine = np.eye(4)
    affine[:3, :3] = x, y, np.cross(x, y)
    affine[:3, 3] = -affine[:3, :3] @ origin
    return affine


def axes_from_helmet(normals: np.ndarray) -> np.ndarray:
    """Tell the two conventions apart by the opening for the face, which tips the mean normal backward."""
    x, y, _ = normals.mean(axis=0)
    return FROM_NOSE_FIRST if abs(x) > abs(y) else np.eye(4)


def point_coils(positions: np.ndarray, normals: np.ndarray) -> mne.Info:
    """Point magnetometers in the head frame."""
    if not (np.isfinite(positions).all() and (np.linalg.norm(normals, axis=1) > 0).all()):
        raise InputError("some sensors have no position or orientation. Export it with all of them.")
    info = mne.create_info([f"coil{index}" for index in range(len(positions))], 1000.0, "mag")
    info["dev_head_t"] = mne.transforms.Transform("meg", "head")
    normals = unit(normals)
    across = unit(np.cross(normals, np.eye(3)[np.abs(normals).argmin(axis=1)]))
    frames = np.hstack([positions, across, np.cross(normals, across), normals])
    for channel, frame in zip(info["chs"], frames, strict=True):
        channel["loc"][:] = frame
        channel["coil_type"] = FIFF.FIFFV_COIL_POINT_MAGNETOMETER
    return info
