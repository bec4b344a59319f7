"""EEG channels as differences of electrodes with positions."""

import re
from collections import Counter
from typing import NamedTuple

import mne
import numpy as np

from meginv.errors import InputError
from meginv.meshes.surfaces import transform
from meginv.meshes.template import bundled
from meginv.reading.frames import head_frame
from meginv.reading.recording import Notes, Sensors, listing

MIN_ELECTRODES = 4


class Montage(NamedTuple):
    """The channels that could be placed; `references` has a column for each unknown reference."""

    channels: list[str]
    sensors: Sensors
    mixing: np.ndarray
    references: np.ndarray


def split_label(label: str) -> tuple[str, str]:
    """The electrode and its reference: "EEG Fc5.-Ref" gives ("FC5", "REF")."""
    bare = re.sub(r"^EEG[\s_:-]*", "", label.strip().upper())
    electrode, _, reference = bare.partition("-")
    return electrode.strip(" ._\0"), reference.strip(" ._\0")


def montage_by_name(labels: list[str], notes: Notes) -> Montage | None:
    """Standard 10-05 positions, or None if the labels follow another scheme."""
    to_head = head_frame(bundled("fiducials"))
    points = transform(to_head, bundled("electrode_positions"))
    known = dict(zip(np.char.upper(bundled("electrode_names")).tolist(), points, strict=True))
    pairs = {label: split_label(label) for label in labels if split_label(label)[0] in known}
    # Caps numbered A1...A32, B1... share a few names with the 10-05 system, at other places.
    numbered = [label for label in labels if label not in pairs and re.fullmatch(r"[A-H]\d+", label.strip())]
    if len(pairs) < MIN_ELECTRODES or len(numbered) > len(pairs) / 4:
        return None
    if unplaced := [label for label in labels if label not in pairs]:
        notes.remove(f"channels {listing(unplaced, 50)}", "no standard electrode has this name")
        notes.warn(f"Left out for want of a standard position: {listing(unplaced)}.")
    names = sorted({name for pair in pairs.values() for name in pair if name in known})
    mixing = np.array([[(n == a) - (n == b) for n in names] for a, b in pairs.values()], float)
    unknown = Counter(reference for _, reference in pairs.values() if reference not in known)
    references = np.array([[pair[1] == name for name in unknown] for pair in pairs.values()], float)
    positions = np.array([known[name] for name in names])
    sensors = Sensors(
        info=_electrode_info(positions),
        placement="standard",
        fiducials=transform(to_head, bundled("fiducials")),
        head_points=positions,
    )
    return Montage(list(pairs), sensors, mixing, references)


def montage_by_position(
    positions: dict[str, np.ndarray], fiducials: np.ndarray | None, head_points: np.ndarray, notes: Notes
) -> Montage:
    """Digitised electrodes, in the head frame, against one common reference."""
    placed = {name: point for name, point in positions.items() if has_position(point)}
    if len(placed) < MIN_ELECTRODES:
        raise InputError(
            f"its EEG channels ({listing(list(positions), 5)}) have neither positions nor names of the 10-05 "
            "system. Give them positions with MNE's `set_montage`, and save the recording as FIF."
        )
    if unplaced := [name for name in positions if name not in placed]:
        notes.remove(f"channels {listing(unplaced, 50)}", "no position")
        notes.warn(f"Left out for want of a position: {listing(unplaced)}.")
    points = np.array(list(placed.values()))
    sensors = Sensors(
        info=_electrode_info(points),
        placement="measured",
        fiducials=fiducials,
        head_points=np.vstack([points, head_points]),
    )
    return Montage(list(placed), sensors, np.eye(len(placed)), np.ones((len(placed), 1)))


def has_position(point: np.ndarray) -> bool:
    return bool(np.isfinite(point).all() and point.any())


def _electrode_info(positions: np.ndarray) -> mne.Info:
    info = mne.create_info([f"electrode{index}" for index in range(len(positions))], 1000.0, "eeg")
    for channel, position in zip(info["chs"], positions, strict=True):
        channel["loc"][:] = np.r_[position, np.zeros(9)]
    return info
