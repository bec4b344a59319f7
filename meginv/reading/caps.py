"""Where EEG electrodes lie: from a recording, a table or a named montage to channels in the head frame."""

import difflib
import re
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from meginv.errors import InputError
from meginv.meshes.surfaces import transform, unit
from meginv.meshes.template import bundled
from meginv.reading.frames import affine_of, has_position, head_frame, pickups
from meginv.reading.guard import quiet_mne, reading
from meginv.reading.labels import is_auxiliary, split_label
from meginv.reading.recording import Layout, Notes, ReadOptions, Sensors, listing
from meginv.storage.tables import read_rows, read_table

_HEAD_RADIUS = 0.095
_PLAUSIBLE_RADII = 0.04, 0.14  # from a newborn's head to a large one under a thick cap
_LANDMARKS = ("LPA", "FIDT9"), ("NAS", "NASION", "NZ", "FIDNZ"), ("RPA", "FIDT10")
_NAME_HEADINGS = ("name", "label", "labels", "chname", "channel", "electrode")
_MIN_ELECTRODES = 4
_ENOUGH_NAMES = 0.8  # times the electrodes that have positions in the file, for their names to place them
_SAME_PLACE = np.cos(np.radians(25))
_REMEDY = "the cap with --montage, such as biosemi64 or GSN-HydroCel-128, or give it a file of positions."

Pairs = dict[str, tuple[str, str]]  # for each channel, its electrode and its reference


@dataclass(frozen=True, eq=False)
class Cap:
    """The positions of electrodes, in metres. Unless `axes_known`, nothing says which way the nose points."""

    positions: dict[str, np.ndarray]
    fiducials: np.ndarray | None = None  # left ear, nasion, right ear
    head_points: np.ndarray = field(default_factory=lambda: np.empty((0, 3)))
    axes_known: bool = True

    def points(self) -> np.ndarray:
        return np.reshape(list(self.positions.values()), (-1, 3))

    def moved(self, affine: np.ndarray) -> "Cap":
        return replace(
            self,
            positions=dict(zip(self.positions, transform(affine, self.points()), strict=True)),
            fiducials=None if self.fiducials is None else transform(affine, self.fiducials),
            head_points=transform(affine, self.head_points),
        )

    def in_metres(self) -> "Cap":
        """Scale it by its size, since files misstate their unit. A unit sphere gets a head's size."""
        if len(self.positions) < 2:
            return self
        radius = float(np.median(np.linalg.norm(self.points() - _sphere_centre(self.points()), axis=1)))
        low, high = _PLAUSIBLE_RADII
        fitting = [factor for factor in (1, 0.01, 0.001) if low < factor * radius < high]
        factor = fitting[0] if fitting else _HEAD_RADIUS / (radius or 1)
        return self.moved(affine_of(factor * np.eye(3)))


def _sphere_centre(points: np.ndarray) -> np.ndarray:
    """Give the centre of the sphere nearest to the points, or their mean if they lie in a plane."""
    centred = points - points.mean(axis=0)
    squares = (centred**2).sum(axis=1)
    return points.mean(axis=0) + np.linalg.lstsq(2 * centred, squares - squares.mean(), rcond=1e-2)[0]


def digitised(info: mne.Info) -> tuple[np.ndarray | None, np.ndarray]:
    """Give the fiducials, if all three are there, and the other digitised points."""
    points = [point for point in info["dig"] or [] if has_position(point["r"])]
    cardinal = {point["ident"]: point["r"] for point in points if point["kind"] == FIFF.FIFFV_POINT_CARDINAL}
    order = (FIFF.FIFFV_POINT_LPA, FIFF.FIFFV_POINT_NASION, FIFF.FIFFV_POINT_RPA)
    fiducials = np.array([cardinal[key] for key in order], float) if set(order) <= set(cardinal) else None
    others = [point["r"] for point in points if point["kind"] != FIFF.FIFFV_POINT_CARDINAL]
    return fiducials, np.array(others, float).reshape(-1, 3)


def cap_of(info: mne.Info) -> Cap:
    channels = [channel for channel in info["chs"] if channel["kind"] == FIFF.FIFFV_EEG_CH]
    positions = {c["ch_name"]: c["loc"][:3] for c in channels if has_position(c["loc"][:3])}
    return Cap(positions, *digitised(info)).in_metres()


def cap_from_points(points: dict[str, np.ndarray], axes: np.ndarray | None) -> Cap:
    """Make a cap in the head frame, by the landmarks among the points or else by the map `axes`."""
    points = {name: point for name, point in points.items() if has_position(point)}
    found = [[name for name in points if name.upper() in spellings] for spellings in _LANDMARKS]
    fiducials = np.array([points[names[0]] for names in found]) if all(found) else None
    electrodes = {name: point for name, point in points.items() if not any(name in names for names in found)}
    cap = Cap(electrodes, fiducials).in_metres()
    if cap.fiducials is not None:
        axes = head_frame(cap.fiducials)
    return replace(cap, axes_known=False) if axes is None else cap.moved(axes)


def read_points(path: Path) -> dict[str, np.ndarray] | None:
    """Read a table with the columns name, x, y and z, or give None if it has others."""
    if not any(map(_point_columns, read_rows(path))):
        return None
    table = read_table(path, lambda row: bool(_point_columns(row)), "")
    label, *axes = _point_columns(table.header)
    rows = [row for row in table.rows if row[label]]
    return {row[label]: np.array([_coordinate(row[k], row[label]) for k in axes]) for row in rows}


def _point_columns(header: list[str]) -> list[int]:
    headings = [re.sub(r"\(.*\)|[^a-z]", "", cell.lower()) for cell in header]
    wanted = [next((heading for heading in _NAME_HEADINGS if heading in headings), "name"), "x", "y", "z"]
    return [headings.index(heading) for heading in wanted] if set(wanted) <= set(headings) else []


def _coordinate(cell: str, name: str) -> float:
    if cell.lower() in ("", "n/a", "na"):
        return np.nan
    try:
        return float(cell.replace(",", ".").replace("−", "-"))
    except ValueError:
        raise InputError(f"electrode {name} has the coordinate {cell!r}. Give a number or n/a.") from None


def read_cap(montage: str) -> Cap:
    """Read one of MNE's montages by its name, or a file with x to the right and y to the nose."""
    path = Path(montage)
    if not path.is_file():
        return _montage_cap(_builtin(montage))
    with reading(path, "a file of electrode positions"):
        if path.suffix.lower() in (".tsv", ".csv", ".txt") and (points := read_points(path)):
            return cap_from_points(points, np.eye(4))
        readers = {".fif": mne.channels.read_dig_fif, ".bvct": mne.channels.read_dig_captrak}
        return _montage_cap(readers.get(path.suffix.lower(), mne.channels.read_custom_montage)(path))


def _builtin(name: str) -> mne.channels.DigMontage:
    known = {kind.lower(): kind for kind in mne.channels.get_builtin_montages()}
    try:
        with quiet_mne():
            return mne.channels.make_standard_montage(known.get(name.lower(), name))
    except ValueError:
        nearest = ", ".join(known[kind] for kind in difflib.get_close_matches(name.lower(), known, 3, 0))
        raise InputError(
            f"--montage {name} is neither a file nor one of MNE's montages. The nearest are {nearest}."
        ) from None


def _montage_cap(montage: mne.channels.DigMontage) -> Cap:
    found = montage.get_positions()
    landmarks = {name.upper(): found[name] for name in ("lpa", "nasion", "rpa") if found[name] is not None}
    return cap_from_points(dict(found["ch_pos"] or {}) | landmarks, np.eye(4))


def place_electrodes(labels: list[str], own: Cap, options: ReadOptions, notes: Notes) -> Layout:
    """Place channels by the user's cap, or else by their names or the file's `own` positions."""
    standard, cap = _standard_cap(), _by_electrode(options.cap or own)
    named, placed = _pairs(labels, standard), _pairs(labels, cap)
    # Caps numbered A1...A32, B1... share a few names with the 10-05 system, at other places.
    others = [split_label(label)[0] for label in labels if label not in named]
    if sum(bool(re.fullmatch(r"[A-H]\d+", name)) for name in others) > len(named) / 4:
        named = {}

    references = {reference for _, reference in placed.values()}
    half_bipolar = bool(references & set(cap.positions)) and bool(references - set(cap.positions) - {""})
    preferred = options.prefer_digitised and len(placed) > len(labels) / 2 and not half_bipolar
    by_name = not options.cap and not preferred and len(named) >= _ENOUGH_NAMES * len(placed)
    pairs = named if by_name else placed
    _report_unplaced(labels, pairs, notes)
    cap = standard if by_name else _with_checked_axes(cap, standard, bool(named), notes)
    notes.remove("the common signal", "average reference, for both data and lead field")
    return _layout(pairs, cap, by_name)


def _standard_cap() -> Cap:
    names = np.char.upper(bundled("electrode_names")).tolist()
    positions = dict(zip(names, bundled("electrode_positions"), strict=True))
    return Cap(positions, bundled("fiducials")).moved(head_frame(bundled("fiducials")))


def _by_electrode(cap: Cap) -> Cap:
    """Name positions by electrode, since MNE gives a bipolar channel that of its first one."""
    positions: dict[str, np.ndarray] = {}
    for label, point in cap.positions.items():
        if not np.allclose(positions.setdefault(split_label(label)[0], point), point):  # as in
            return replace(cap, positions={name.upper(): point for name, point in cap.positions.items()})
    return replace(cap, positions=positions)


def _pairs(labels: list[str], cap: Cap) -> Pairs:
    whole = {label: (label.upper(), "") for label in labels if label.upper() in cap.positions}
    pairs = {label: whole.get(label) or split_label(label) for label in labels}
    return {label: pair for label, pair in pairs.items() if pair[0] in cap.positions}


def _report_unplaced(labels: list[str], pairs: Pairs, notes: Notes) -> None:
    unplaced = [label for label in labels if label not in pairs]
    lost = [label for label in unplaced if not is_auxiliary(label)]
    if len(pairs) < max(_MIN_ELECTRODES, len(lost)):
        raise InputError(
            f"only {len(pairs)} of its {len(pairs) + len(lost)} EEG channels have a position or a name of "
            f"the 10-05 system; {listing(lost, 5) or 'the rest'} have neither. Name {_REMEDY}"
        )
    if unplaced:
        notes.remove(f"channels {listing(unplaced, 50)}", "no electrode with a position has this name")
    if lost:
        notes.advise(f"Left out for want of a position: {listing(lost)}. If they are EEG, use --montage.")


def _with_checked_axes(cap: Cap, standard: Cap, has_names: bool, notes: Notes) -> Cap:
    """Hold the cap's axes against what anatomy says: by standard names if it has some, else by its shape."""
    centre, middle = _sphere_centre(cap.points()), _sphere_centre(standard.points())
    shared = [name for name in cap.positions if name in standard.positions] if has_names else []
    if len(shared) >= _MIN_ELECTRODES:
        ours = unit(np.array([cap.positions[name] for name in shared]) - centre)
        theirs = unit(np.array([standard.positions[name] for name in shared]) - middle)
        if np.quantile(np.vecdot(ours, theirs), 0.25) > _SAME_PLACE:
            return cap
        for mirror in np.eye(3), np.diag([-1.0, 1, 1]):
            turn = Rotation.align_vectors(theirs, ours @ mirror)[0].as_matrix() @ mirror
            if np.quantile(np.vecdot(ours @ turn.T, theirs), 0.25) > _SAME_PLACE:
                notes.advise(
                    "The electrodes' positions have other axes than the file says, so they were turned to "
                    f"match their names ({listing(shared, 4)}). See the check page."
                )
                return Cap(cap.positions).moved(affine_of(turn, middle - turn @ centre))
    if not cap.axes_known:
        raise InputError(
            "the axes of its electrodes' positions are unknown, so the cap could face any way. State them in "
            f"the file, or add the landmarks NAS, LPA and RPA. Or else: name {_REMEDY}"
        )
    directions = unit(cap.points() - centre)
    tree = KDTree(directions)
    across, along = (tree.query(directions * flip)[0].mean() for flip in ([-1, 1, 1], [1, -1, 1]))
    top = directions.mean(axis=0)
    if across > 2 * along + 0.02 or top[2] < np.abs(top[:2]).max() / 2:
        notes.warn(
            "Implausible geometry: the cap looks turned, as if its axes were not x to the right, y to the "
            "nose and z up. See the check page, or name the cap with --montage."
        )
    return cap


def _layout(pairs: Pairs, cap: Cap, by_name: bool) -> Layout:
    """Give each channel as a difference of electrodes. Unknown references and the average are nuisances."""
    used = dict.fromkeys(name for pair in pairs.values() for name in pair if name in cap.positions)
    names = sorted(used) if by_name else list(used)
    points = np.array([cap.positions[name] for name in names])
    info = pickups("eeg", np.pad(points, ((0, 0), (0, 9))), [FIFF.FIFFV_COIL_EEG] * len(points))
    placement: Any = "standard" if by_name else "measured"
    unknown = dict.fromkeys(reference for _, reference in pairs.values() if reference not in cap.positions)
    return Layout(
        channels=list(pairs),
        kinds=np.full(len(pairs), "eeg"),
        sensors=Sensors(info, placement, cap.fiducials, np.r_[points, cap.head_points]),
        mixing=np.array([[(n == a) - (n == b) for n in names] for a, b in pairs.values()], float),
        nuisance=np.array([[b == n for n in unknown] + [True] for _, b in pairs.values()], float),
    )
