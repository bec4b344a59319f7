"""Where the sidecars of a BIDS data set put the head, its landmarks and the electrodes."""

import re
from dataclasses import replace
from itertools import combinations, permutations
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from mne.io.kit import read_mrk

from meginv.errors import InputError
from meginv.meshes.surfaces import transform
from meginv.reading import bids, frames
from meginv.reading.caps import Cap, cap_from_points, read_points
from meginv.reading.guard import reading
from meginv.reading.recording import Sensors

_LANDMARKS = ("LPA",), ("NAS", "NASION"), ("RPA",)
_COIL_ERROR = 0.005  # metres, root mean square


def with_landmarks(sensors: Sensors, path: Path) -> Sensors:
    """Add what coordsystem.json, and KIT's measurements of the coils, say of the recording at `path`."""
    system = bids.read_description(path, "coordsystem.json")
    markers = bids.sidecars_ending(path, *bids.MARKERS)
    if markers and sensors.placement != "measured":
        # Take the run's own, or else those of its task or session.
        most = max(len(bids.entities_of(file)) for file in markers)
        markers = [file for file in markers if len(bids.entities_of(file)) == most]
        return _by_markers(sensors, system, markers)
    landmarks = _landmarks_like(system, "MEG")
    if landmarks is None or sensors.placement == "unknown":
        return sensors
    # The landmarks show their axes themselves: mne-bids names the maker's, and writes MNE's.
    nose_first = frames.degrees_turned(frames.head_frame(landmarks), frames.FROM_NOSE_FIRST) < 45
    landmarks = transform(frames.from_nose_first(sensors.fiducials), landmarks) if nose_first else landmarks
    is_head_frame = frames.distance_moved(frames.head_frame(landmarks), np.eye(4)) < 0.04
    return replace(sensors, fiducials=landmarks) if is_head_frame else sensors


def _landmarks_like(system: dict[str, Any], other: str) -> np.ndarray | None:
    """Give the landmarks, unless they are said to be in another frame than the `other` points."""
    ours, theirs = (system.get(f"{of}CoordinateSystem") for of in ("AnatomicalLandmark", other))
    landmarks = _landmarks_in(system.get("AnatomicalLandmarkCoordinates"))
    return None if landmarks is None or (ours and theirs and ours != theirs) else _in_metres(landmarks)


def _by_markers(sensors: Sensors, system: dict[str, Any], markers: list[Path]) -> Sensors:
    named = _points(system.get("HeadCoilCoordinates"))
    # mne-bids lists the landmarks among the coils.
    numbered = [point for name, point in named.items() if not re.fullmatch("[LR]PA|NAS(ION)?", name)]
    points = numbered if 3 <= len(numbered) == len(named) - 3 else list(named.values())
    landmarks = _landmarks_like(system, "HeadCoil")
    to_head = frames.axes_named(str(system.get("HeadCoilCoordinateSystem")))
    to_head = to_head if landmarks is None else frames.head_frame(landmarks)
    if not 3 <= len(points) <= 5 or to_head is None:
        return sensors
    coils = transform(to_head, _in_metres(np.array(points)))
    poses = np.array([_pose(coils, file) for file in markers])
    if frames.distance_moved(poses, frames.mean_pose(poses)).max() > frames.MOST_MOVEMENT:
        raise InputError(
            f"by its markers, the head moved {1000 * frames.distance_moved(poses, poses[0]).max():.0f} mm "
            "during it, so no one lead field fits. If you know when, keep one marker file and take that "
            "part with --span."
        )
    fiducials = None if landmarks is None else transform(to_head, landmarks)
    return replace(sensors.at(frames.mean_pose(poses)), fiducials=fiducials)


def _pose(coils: np.ndarray, file: Path) -> np.ndarray:
    """Match the coils to KIT's markers. Nothing says which is which, and one may have come off."""
    with reading(file, "KIT's marker file"):
        markers = transform(frames.FROM_NOSE_FIRST, read_mrk(file))
        for count in (len(coils), max(3, len(coils) - 1)):
            fits = [
                frames.rigid_fit(np.array(measured), np.array(digitised))
                for digitised in combinations(coils, count)
                for measured in permutations(markers, count)
            ]
            # The coils are nearly symmetric, so they would also fit a head that faces backward.
            close = [fit for fit in fits if fit[1] < _COIL_ERROR]
            if upright := [fit for fit in close if frames.degrees_turned(fit[0], np.eye(4)) < 60]:
                return min(upright, key=lambda fit: fit[1])[0]
        raise InputError(
            "its markers do not match the `HeadCoilCoordinates` of coordsystem.json. Check that both are "
            "this session's, or remove this file to do without the head's position."
        )


def mri_landmarks(path: Path) -> list[tuple[np.ndarray, np.ndarray]]:
    """Give, for each MRI of the subject with landmarks, its affine and those in the scanner's metres."""
    found, session = [], "".join(re.findall("ses-[^_]+", bids.named_entry(path).name))
    for sidecar, image in bids.mri_files(path):
        voxels = _landmarks_in(bids.read_json(sidecar).get("AnatomicalLandmarkCoordinates"), session)
        if voxels is not None:
            with reading(image, "an MRI"):
                affine = nib.load(image).affine  # type: ignore[attr-defined]
            found.append((affine, transform(affine, voxels) / 1000))
    return found


def _landmarks_in(points: Any, session: str = "") -> np.ndarray | None:
    """Give the left ear, nasion and right ear. Their names may end in a session's, as in NAS_ses-1."""
    known = _points(points)
    for end in (f"_{session}".upper(), ""):
        found = [[known[name + end] for name in names if name + end in known] for names in _LANDMARKS]
        if all(found):
            landmarks = np.array([spellings[0] for spellings in found])
            return landmarks if np.linalg.norm(np.cross(*np.diff(landmarks, axis=0))) > 0 else None
    return None


def _points(points: Any) -> dict[str, np.ndarray]:
    return {
        name.upper(): np.array(point, float)
        for name, point in (points.items() if isinstance(points, dict) else ())
        if isinstance(point, list) and len(point) == 3 and all(isinstance(x, int | float) for x in point)
    }


def _in_metres(points: np.ndarray) -> np.ndarray:
    """Go by their extent, since mne-bids calls CTF's metres centimetres."""
    extent = np.ptp(points, axis=0).max()
    return points * (1 if extent < 1 else 0.01 if extent < 40 else 0.001)


def electrode_cap(path: Path) -> Cap | None:
    table = next(iter(bids.sidecars_ending(path, "electrodes.tsv")), None)
    if table is None:
        return None
    own = table.with_name(table.name.replace("electrodes.tsv", "coordsystem.json"))
    system = bids.read_json(own) if own.is_file() else bids.read_description(path, "coordsystem.json")
    with reading(table, "a table of electrodes"):
        points = read_points(table) or {}
        if system.get("AnatomicalLandmarkCoordinateSystem") == system.get("EEGCoordinateSystem"):
            landmarks = system.get("AnatomicalLandmarkCoordinates", {})
            factor = _metres(system, "AnatomicalLandmark") / _metres(system, "EEG")
            points |= {name: factor * np.array(point, float) for name, point in landmarks.items()}
    texts = (str(system.get(f"EEGCoordinateSystem{part}")) for part in ("", "Description"))
    axes = next((axes for axes in map(frames.axes_named, texts) if axes is not None), None)
    cap = cap_from_points(points, axes)
    return cap if cap.positions else None


def _metres(system: dict[str, Any], of: str) -> float:
    unit = system.get(f"{of}CoordinateUnits", system.get("EEGCoordinateUnits"))
    return frames.METRES.get(str(unit), 1.0)
