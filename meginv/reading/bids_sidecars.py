"""A recording in a BIDS data set: what its own file says, together with what its sidecars add."""

import json
import re
from pathlib import Path
from typing import Any

import numpy as np

from meginv.errors import InputError
from meginv.reading.bids import dataset_root, sidecars
from meginv.reading.caps import Cap, cap_from_points, read_points
from meginv.reading.formats import read_recording
from meginv.reading.frames import axes_named
from meginv.reading.guard import quiet_mne, reading
from meginv.reading.labels import bare_name
from meginv.reading.marks import enter_mark
from meginv.reading.recording import Recording, Wishes, listing
from meginv.storage.tables import read_rows

_TYPES = {"EEG": "eeg", "ECG": "ecg", "EOG": "eog", "HEOG": "eog", "VEOG": "eog"}
_ELECTRIC = ("eeg", "ecg", "eog", "emg", "misc")  # a file may have any of these wrong; coils it has right


def read_bids(path: Path, wishes: Wishes) -> Recording:
    channels = _records(path, "channels.tsv")

    def amend(source: Any) -> Cap | None:
        _name_and_type(source, channels)
        return _cap(path)

    recording = read_recording(path, wishes=wishes, amend=amend)
    bad = {bare_name(row.get("name", "")) for row in channels if row.get("status", "").lower() == "bad"}
    recording.bad_channels |= {name: "marked bad" for name in recording.channels if bare_name(name) in bad}
    mains = _description(path, "meg.json", "eeg.json").get("PowerLineFrequency")
    if re.fullmatch(r"[1-9]\d*\.?\d*", str(mains)):
        recording.line_frequency = float(str(mains))
    if recording.is_continuous:
        _enter_events(recording, path)
    return recording


def named_empty_rooms(path: Path) -> list[Path]:
    named = _description(path, "meg.json").get("AssociatedEmptyRoom") or []
    names = [str(name) for name in (named if isinstance(named, list) else [named]) if name != "n/a"]
    return [Path(dataset_root(path) or "", re.sub(r"^bids:[^:]*:/?", "", name)) for name in names]


def _nearest(path: Path, *endings: str) -> list[Path]:
    return [file for file in sidecars(path) if file.name.endswith(endings)]


def _json(file: Path) -> dict[str, Any]:
    with reading(file, "a JSON sidecar"):
        try:
            return dict(json.loads(file.read_text("utf-8-sig", "replace")))
        except json.JSONDecodeError as error:
            raise InputError(f"it is not valid JSON ({error}). Correct that place.") from error


def _description(path: Path, *endings: str) -> dict[str, Any]:
    """Nearer files override those that they inherit from."""
    return {key: value for file in reversed(_nearest(path, *endings)) for key, value in _json(file).items()}


def _records(path: Path, ending: str) -> list[dict[str, str]]:
    for file in _nearest(path, ending)[:1]:
        if file.is_file() and not file.stat().st_size:
            break
        header, *rows = read_rows(file)
        return [
            {key.lower(): cell for key, cell in zip(header, row, strict=True) if cell != "n/a"}
            for row in rows
        ]
    return []


def _name_and_type(source: Any, channels: list[dict[str, str]]) -> None:
    names = [row.get("name", "") for row in channels]
    rows = dict(zip(map(bare_name, names), channels, strict=True))
    if len(set(names)) == len(source.ch_names) and not set(rows) & set(map(bare_name, source.ch_names)):
        source.rename_channels(
            dict(zip(source.ch_names, names, strict=True))
        )  # the rows are in the file's order
    types = {}
    for name, kind in zip(source.ch_names, source.get_channel_types(), strict=True):
        if kind in _ELECTRIC and (stated := rows.get(bare_name(name), {}).get("type")):
            types[name] = _TYPES.get(stated.upper(), "misc")
    with quiet_mne():
        source.set_channel_types(types, on_unit_change="ignore")


def _cap(path: Path) -> Cap | None:
    for table in _nearest(path, "electrodes.tsv")[:1]:
        own = table.with_name(table.name.replace("electrodes.tsv", "coordsystem.json"))
        system = _json(own) if own.is_file() else _description(path, "coordsystem.json")
        with reading(table, "a table of electrodes"):
            points = read_points(table) or {}
            if system.get("AnatomicalLandmarkCoordinateSystem") == system.get("EEGCoordinateSystem"):
                landmarks = system.get("AnatomicalLandmarkCoordinates", {})
                factor = _metres(system, "AnatomicalLandmark") / _metres(system, "EEG")
                points |= {name: factor * np.array(point, float) for name, point in landmarks.items()}
        texts = (str(system.get(f"EEGCoordinateSystem{part}")) for part in ("", "Description"))
        cap = cap_from_points(
            points, next((axes for axes in map(axes_named, texts) if axes is not None), None)
        )
        return cap if cap.positions else None
    return None


def _metres(system: dict[str, Any], of: str) -> float:
    unit = system.get(f"{of}CoordinateUnits", system.get("EEGCoordinateUnits"))
    return {"cm": 0.01, "mm": 0.001}.get(str(unit), 1.0)


def _enter_events(recording: Recording, path: Path) -> None:
    of_channels, unreadable = {span[1:3] for span in recording.channel_spans}, []
    for row in _records(path, "events.tsv"):
        try:
            onset, duration = float(row.get("onset", "nan")), float(row.get("duration", 0))
        except ValueError:
            unreadable.append(row.get("onset", ""))
            continue
        # A writer may have copied one channel's mark from the file, and left out the channel.
        span = tuple(np.rint(np.array([onset, onset + duration]) * recording.sfreq))
        if np.isfinite(onset) and span not in of_channels:
            only = re.findall(r"[^,;|]+", row.get("channel", row.get("ch_names", "")))
            for text in dict.fromkeys(row.get(column, "") for column in ("trial_type", "value", "type")):
                enter_mark(recording, text, onset, duration, only)
    if unreadable:
        raise InputError(
            f"its events.tsv has times that are no numbers ({listing(unreadable, 3)}). Correct them."
        )
