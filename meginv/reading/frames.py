"""Coordinate frames, as 4 x 4 matrices into the head frame, and the channels that track the head."""

import re
from collections.abc import Callable, Sequence
from functools import partial

import mne
import mne.transforms
import numpy as np
from mne.io.constants import FIFF
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from meginv.errors import InputError
from meginv.meshes.surfaces import transform, unit
from meginv.reading.recording import Samples, Tracking

# 4D, CTF and Yokogawa point x to the nose and y to the left.
FROM_NOSE_FIRST = np.array([[0.0, -1, 0, 0], [1, 0, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]])
METRES = {"m": 1.0, "dm": 0.1, "cm": 0.01, "mm": 0.001}  # in each unit
MOST_MOVEMENT = 0.01  # metres between a head and the position that its lead field is for
_CORTEX = np.c_[[0, 0.01, 0.04] + 0.07 * np.r_[np.eye(3), -np.eye(3)], np.ones(6)]  # points that stand for it
_SYMMETRIC = 0.003  # metres from a sensor's mirror image to its twin; neighbours are 20 to 35 mm apart

_CTF_COILS = [f"HLC00{coil}{axis}" for coil in "213" for axis in "123"]  # left ear, nasion, right ear
_QUATERNION = [getattr(FIFF, f"FIFFV_QUAT_{number}") for number in range(1, 7)]
_FROM_DEWAR = mne.transforms.translation(0, 0, 0.19) @ mne.transforms.rotation(z=np.pi / 4)  # as MNE has it
_COIL_SLIP = 0.01  # metres; coils whose distances change by more have come off, or were not found
_ANY_HEADS_SIDES = 0.125, 0.075  # metres between two coils, and how far any head differs from that


def has_position(point: np.ndarray) -> bool:
    return bool(np.isfinite(point).all() and np.any(point))


def affine_of(turn: np.ndarray, shift: np.ndarray | float = 0.0) -> np.ndarray:
    """Give the map that turns by this 3 x 3 matrix, and then shifts."""
    affine = np.eye(4)
    affine[:3, :3], affine[:3, 3] = turn, shift
    return affine


def axes_named(text: str) -> np.ndarray | None:
    """Give the map from a coordinate system that BIDS or FieldTrip names, or that a text mentions."""
    nose_first = re.search(r"(?i)\b(bti|4d|ctf|als\b|eeglab|kit|yokogawa|ricoh)", text)
    right_first = re.search(
        r"(?i)\b(neuromag|elekta|ras\b|scanras|itab|chieti|captrak|mni|fsaverage|tal|acpc|spm)", text
    )
    return None if bool(nose_first) == bool(right_first) else FROM_NOSE_FIRST if nose_first else np.eye(4)


def head_frame(fiducials: np.ndarray) -> np.ndarray:
    """Give the map into Neuromag's frame, with x through both ears and y through the nasion."""
    left, nasion, right = fiducials
    x = unit(right - left)
    origin = left + x * ((nasion - left) @ x)
    y = unit(nasion - origin)
    turn = np.array([x, y, np.cross(x, y)])
    return affine_of(turn, -turn @ origin)


def from_nose_first(fiducials: np.ndarray | None) -> np.ndarray:
    """Give the map from 4D's and CTF's frame, centred between the ears, to that of these fiducials."""
    if fiducials is None:
        return FROM_NOSE_FIRST
    left, nasion, right = fiducials
    middle = (left + right) / 2
    x = unit(nasion - middle)
    z = unit(np.cross(x, left - right))
    return affine_of(np.c_[x, np.cross(z, x), z], middle)


def rigid_fit(points: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, float]:
    """Find the turn and shift that take the points nearest to their targets, and the RMS miss."""
    turn, miss = Rotation.align_vectors(targets - targets.mean(axis=0), points - points.mean(axis=0))
    shift = targets.mean(axis=0) - turn.apply(points.mean(axis=0))
    return affine_of(turn.as_matrix(), shift), miss / np.sqrt(len(points))


def degrees_turned(first: np.ndarray, second: np.ndarray) -> float:
    return float(np.degrees(Rotation.from_matrix(first[:3, :3] @ second[:3, :3].T).magnitude()))


def mean_pose(poses: np.ndarray) -> np.ndarray:
    return affine_of(Rotation.from_matrix(poses[:, :3, :3]).mean().as_matrix(), poses[:, :3, 3].mean(axis=0))


def distance_moved(poses: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Give the RMS distance of the cortex from where the other map into the head frame has it."""
    shifts = (poses @ np.linalg.inv(other) - np.eye(4)) @ _CORTEX.T
    return np.sqrt((shifts**2).sum(axis=-2).mean(axis=-1))


def helmet_heading(positions: np.ndarray, remedy: str) -> float:
    """Find the angle about z from x to the helmet's front, in radians. Makers have 0, 45 or 90 degrees.

    A helmet's sensors come in left and right twins. The plane between those stays put as the head nods.
    """
    points = np.unique(positions.round(4), axis=0)
    # Each outermost sensor is tried as the twin of every other.
    outermost = points[(points @ [[1, 0, -1, 0, 1, 1], [0, 1, 0, -1, 1, -1], [0] * 6]).argmax(axis=0), None]
    across, middles = (outermost - points).reshape(-1, 3), (outermost + points).reshape(-1, 3) / 2
    level = np.linalg.norm(across[:, :2], axis=1) > np.maximum(0.1, 1.5 * np.abs(across[:, 2]))
    normals, some = unit(across[level]), points[:: 1 + len(points) // 60]
    heights = np.einsum("pnx,px->pn", some - middles[level, None], normals)
    misses = np.median(KDTree(points).query(some - 2 * heights[..., None] * normals[:, None])[0], axis=1)
    if len(misses):
        best = normals[misses.argmin()]
        rivals = misses[np.abs(normals @ best) < np.cos(np.radians(30))]
        if misses.min() < _SYMMETRIC and (rivals > 1.5 * misses.min() + 0.001).all():
            return float((np.arctan2(-best[0], best[1]) + np.pi / 4) % np.pi - np.pi / 4)
    raise InputError(f"neither it nor the layout of its sensors says which way the head faces. {remedy}")


def axes_of_helmet(positions: np.ndarray, remedy: str) -> np.ndarray:
    """Give the map for sensors that are in a head frame of unknown convention."""
    quarters = helmet_heading(positions, remedy) / (np.pi / 2)
    if abs(quarters - round(quarters)) > 1 / 3:
        raise InputError(f"its helmet faces neither along x nor along y, so its axes are unknown. {remedy}")
    return np.eye(4) if round(quarters) else FROM_NOSE_FIRST


def pickups(kind: str, locations: np.ndarray, coil_types: Sequence[int]) -> mne.Info:
    """Describe coils or electrodes to MNE. A location is a position and three axes, in 12 numbers."""
    info = mne.create_info(len(locations), 1000.0, kind)
    for channel, location, coil_type in zip(info["chs"], locations, coil_types, strict=True):
        channel["loc"][:], channel["coil_type"] = location, coil_type
    return info


def point_coils(positions: np.ndarray, normals: np.ndarray) -> mne.Info:
    """Describe point magnetometers in the head frame."""
    if not (np.isfinite(positions).all() and (np.linalg.norm(normals, axis=1) > 0).all()):
        raise InputError("some sensors have no position or orientation. Export it with all of them.")
    normals = unit(normals)
    across = unit(np.cross(normals, np.eye(3)[np.abs(normals).argmin(axis=1)]))
    locations = np.hstack([positions, across, np.cross(normals, across), normals])
    info = pickups("mag", locations, [FIFF.FIFFV_COIL_POINT_MAGNETOMETER] * len(locations))
    info["dev_head_t"] = mne.Transform("meg", "head")
    return info


def head_tracking(info: mne.Info, fiducials: np.ndarray | None, samples: Samples) -> Tracking | None:
    """Find CTF's or Neuromag's channels of the head's position."""
    names, kinds = [name[:7] for name in info.ch_names], [channel["kind"] for channel in info["chs"]]
    if set(_CTF_COILS) <= set(names):
        coils = np.array([point["r"] for point in info["dig"] or [] if point["kind"] == FIFF.FIFFV_POINT_HPI])
        # Unless they are listed apart, CTF's coils are its fiducials.
        pose = _from_coils(coils[coils[:, 0].argsort()] if len(coils) == 3 else fiducials)
        return Tracking(partial(samples, np.array([names.index(name) for name in _CTF_COILS])), pose)
    if set(_QUATERNION) <= set(kinds):
        rows = np.array([kinds.index(kind) for kind in _QUATERNION])
        return Tracking(partial(samples, rows), _from_quaternion)
    return None


def _from_coils(digitised: np.ndarray | None) -> Callable[[np.ndarray], np.ndarray | None]:
    """Make the function from CTF's channels to a pose. `digitised` are the coils in the head frame."""
    to_head = np.eye(4) if digitised is None else np.linalg.inv(head_frame(digitised))
    usual, slack = _ANY_HEADS_SIDES if digitised is None else (_sides(digitised), _COIL_SLIP)

    def pose(values: np.ndarray) -> np.ndarray | None:
        coils = transform(_FROM_DEWAR, values.reshape(3, 3))
        return to_head @ head_frame(coils) if np.abs(_sides(coils) - usual).max() < slack else None

    return pose


def _sides(triangle: np.ndarray) -> np.ndarray:
    return np.linalg.norm(triangle - triangle[[2, 0, 1]], axis=1)


def _from_quaternion(values: np.ndarray) -> np.ndarray | None:
    turn, shift = values[:3], values[3:]
    if not (shift.any() and turn @ turn < 1):  # a fit that failed leaves zeros
        return None
    return affine_of(Rotation.from_quat([*turn, np.sqrt(1 - turn @ turn)]).as_matrix(), shift)
