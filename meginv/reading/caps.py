"""Electrode positions from a recording, a table or a named montage, brought into the head frame."""

import difflib
import re
from dataclasses import dataclass, field, replace
from pathlib import Path

import mne
import numpy as np
from mne.io.constants import FIFF

from meginv.errors import InputError
from meginv.meshes.surfaces import transform
from meginv.reading.frames import has_position, head_frame
from meginv.reading.guard import quiet_mne, reading
from meginv.storage.tables import read_rows, read_table

_HEAD_RADIUS = 0.095
_PLAUSIBLE_RADII = 0.04, 0.14  # from a newborn's head to a large one under a thick cap
_LANDMARKS = ("LPA", "FIDT9"), ("NAS", "NASION", "NZ", "FIDNZ"), ("RPA", "FIDT10")
_NAME_HEADINGS = ("name", "label", "labels", "chname", "channel", "electrode")


@dataclass(frozen=True, eq=False)
class Cap:
    """In metres. Unless `axes_known`, nothing says which way the nose points."""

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
        """The size of the cap tells its unit, which files misstate. A unit sphere gets a head's size."""
        if len(self.positions) < 2:
            return self
        radius = float(np.median(np.linalg.norm(self.points() - sphere_centre(self.points()), axis=1)))
        low, high = _PLAUSIBLE_RADII
        fitting = [factor for factor in (1, 0.01, 0.001) if low < factor * radius < high]
        factor = fitting[0] if fitting else _HEAD_RADIUS / (radius or 1)
        return self.moved(np.diag([factor, factor, factor, 1.0]))

    def by_landmarks(self) -> "Cap":
        if self.fiducials is None:
            return self
        return replace(self.moved(head_frame(self.fiducials)), axes_known=True)


def sphere_centre(points: np.ndarray) -> np.ndarray:
    """Of the sphere nearest to the points; their mean if they lie in a plane."""
    centred = points - points.mean(axis=0)
    squares = (centred**2).sum(axis=1)
    return points.mean(axis=0) + np.linalg.lstsq(2 * centred, squares - squares.mean(), rcond=1e-2)[0]


def digitised(info: mne.Info) -> tuple[np.ndarray | None, np.ndarray]:
    """The fiducials, if all three are there, and the other points."""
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
    """Landmarks among the points decide the frame; else `axes` does, which leads to the head frame."""
    points = {name: point for name, point in points.items() if has_position(point)}
    found = [[name for name in points if name.upper() in spellings] for spellings in _LANDMARKS]
    fiducials = np.array([points[names[0]] for names in found]) if all(found) else None
    electrodes = {name: point for name, point in points.items() if not any(name in names for names in found)}
    cap = Cap(electrodes, fiducials, axes_known=axes is not None).in_metres()
    return cap.by_landmarks() if fiducials is not None or axes is None else cap.moved(axes)


def read_points(path: Path) -> dict[str, np.ndarray] | None:
    """From a table with the columns name, x, y and z, or None if it has others."""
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


def _coordinate(cell: str, electrode: str) -> float:
    try:
        return (
            np.nan if cell.lower() in ("", "n/a", "na") else float(cell.replace(",", ".").replace("−", "-"))
        )
    except ValueError:
        raise InputError(
            f"electrode {electrode} has the coordinate {cell!r}. Give a number or n/a."
        ) from None


def read_cap(montage: str) -> Cap:
    """One of MNE's montages by its name, or a file of positions with x to the right and y to the nose."""
    path = Path(montage)
    if not path.is_file():
        return _from_montage(_builtin(montage))
    with reading(path, "a file of electrode positions"):
        if path.suffix.lower() in (".tsv", ".csv", ".txt") and (points := read_points(path)):
            return cap_from_points(points, np.eye(4))
        readers = {".fif": mne.channels.read_dig_fif, ".bvct": mne.channels.read_dig_captrak}
        return _from_montage(readers.get(path.suffix.lower(), mne.channels.read_custom_montage)(path))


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


def _from_montage(montage: mne.channels.DigMontage) -> Cap:
    found = montage.get_positions()
    landmarks = {name.upper(): found[name] for name in ("lpa", "nasion", "rpa") if found[name] is not None}
    return cap_from_points(dict(found["ch_pos"] or {}) | landmarks, np.eye(4))
