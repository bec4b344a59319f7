"""FieldTrip's raw data structure, which is also the format of HCP's rmegpreproc files."""

import re
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse
from scipy.optimize import linear_sum_assignment

from meginv.errors import InputError
from meginv.meshes.surfaces import transform, unit
from meginv.reading import electrodes
from meginv.reading.frames import FROM_NOSE_FIRST, axes_from_helmet, point_coils
from meginv.reading.guard import reading
from meginv.reading.matlab import first_of, in_metres, names, read_struct
from meginv.reading.recording import (
    Notes,
    Recording,
    Sensors,
    back_to_back,
    check_channel_count,
    listing,
    own_pickups,
    trial_reader,
)

_BRAIN_LABEL = re.compile(r"A\d+|MEG ?\d+|M[LRZ][CFOPT]\d+(-\d+)?|AG\d+")
_4D_REFERENCE = re.compile(r"M[LCR]?[xyz]a?A|G[xyz]{2}A")
_SI_FACTOR = {
    "fT": 1e-15,
    "pT": 1e-12,
    "T/cm": 1e2,
    "T/mm": 1e3,
    "fT/cm": 1e-13,
    "fT/mm": 1e-12,
    "fT/m": 1e-15,
}


def read_fieldtrip(path: Path, modality: str | None = None) -> Recording:
    with reading(path, "a MATLAB file with FieldTrip data"):
        data = read_struct(path, ("trial", "label"), "FieldTrip raw data")
        labels, notes = names(data["label"]), Notes()
        check_channel_count(len(labels))
        if repeated := [label for label, count in Counter(labels).items() if count > 1]:
            raise InputError(f"the labels {listing(repeated)} occur twice. Give each channel its own.")
        trials = _trials(data["trial"], len(labels))
        if modality == "meg" or (modality is None and isinstance(data.get("grad"), dict)):
            parts = _meg_channels(first_of(data, "grad"), labels, notes)
        else:
            parts = _eeg_channels(labels, notes)
        rows = np.array([labels.index(name) for name in parts["channels"]])
        scale = parts.pop("scale")
        if parts["sensors"].is_eeg and np.nanmedian(np.nanstd(trials[0][rows], axis=1)) > 0.01:
            scale *= 1e-6
            notes.warn("The EEG values are too large for volts, so they were taken to be microvolts.")
        read = trial_reader(trials, rows)
        return Recording(
            read=lambda start, stop: read(start, stop) * scale[:, None],
            segments=back_to_back([trial.shape[1] for trial in trials]),
            sfreq=_sampling_rate(data),
            notes=notes,
            **parts,
        )


def _trials(value: Any, n_channels: int) -> list[np.ndarray]:
    if isinstance(value, np.ndarray) and value.dtype != object and value.ndim == 2:
        value = [value]  # a cell array of one trial loads as that trial
    trials = [np.asarray(trial) for trial in value]
    trials = [trial[:, None] if trial.ndim == 1 else trial for trial in trials if trial.size]
    if not trials:
        raise InputError("it holds no trials. Export the recording again.")
    for number, trial in enumerate(trials, start=1):
        if trial.ndim != 2 or len(trial) != n_channels or trial.dtype.kind not in "fiu":
            raise InputError(
                f"trial {number} holds {trial.dtype} values of shape {trial.shape}, but there are "
                f"{n_channels} labels. Each trial must be real numbers, channels by samples."
            )
    return trials


def _sampling_rate(data: dict[str, Any]) -> float:
    """The time axis decides, as in FieldTrip, where `fsample` can be left over from before resampling."""
    stated = float(data["fsample"]) if np.size(data.get("fsample", [])) == 1 else None
    time = data.get("time", [])
    axis = np.ravel(max(time, key=np.size) if len(time) and np.ndim(time[0]) else time).astype(float)
    if len(axis) < 2:
        return float(first_of(data, "fsample"))
    measured = (len(axis) - 1) / (axis[-1] - axis[0])
    return stated if stated and abs(stated / measured - 1) < 1e-3 else float(measured)


def _meg_channels(grad: dict[str, Any], labels: list[str], notes: Notes) -> dict[str, Any]:
    known = names(grad["label"])
    types = dict(zip(known, names(grad.get("chantype", [""] * len(known))), strict=True))
    units = dict(zip(known, names(grad.get("chanunit", [""] * len(known))), strict=True))
    if lacking := [label for label in labels if label not in known and _BRAIN_LABEL.fullmatch(label)]:
        raise InputError(
            f"`grad` does not describe the data's channels {listing(lacking)}. "
            "Remove them from the data, or restore the recording's own `grad`."
        )
    if others := [label for label in labels if label not in known]:
        notes.remove(f"channels {listing(others, 100)}", "not in `grad`")
        if suspects := [label for label in others if not _looks_auxiliary(label)]:
            notes.warn(f"Left out because `grad` does not describe them: {listing(suspects)}.")
    kinds = {label: _kind(label, types[label]) for label in labels if label in known}
    channels = sorted((label for label in kinds if kinds[label]), key=_natural_order)
    if not any(kinds[label] != "ref" for label in channels):
        raise InputError("none of its channels is an MEG sensor in `grad`. Check the labels of both.")

    stored = np.asarray(first_of(grad, "coilpos", "pnt"), float)
    positions = in_metres(stored, grad.get("unit"))
    normals = unit(np.asarray(first_of(grad, "coilori", "ori"), float))
    weights = grad.get("tra", np.eye(len(known)))
    weights = np.asarray(weights.toarray() if scipy.sparse.issparse(weights) else weights, float)
    if weights.shape != (len(known), len(positions)):
        raise InputError(
            f"`grad.tra` has shape {weights.shape}, for {len(known)} labels and {len(positions)} coils. "
            "Restore the recording's own `grad`."
        )
    scale = np.array([_SI_FACTOR.get(units[label], 1.0) for label in channels])
    mixing = weights[[known.index(label) for label in channels]]
    # `tra` gives each channel in its own unit from coils in tesla, or in fT where the channel is.
    mixing = mixing * np.where([units[label].startswith(("f", "p")) for label in channels], 1, scale)[:, None]
    if not np.isfinite(mixing).all():
        raise InputError("`grad.tra` is not finite. Restore the recording's own `grad`.")
    is_brain = np.array([kinds[label] != "ref" for label in channels])
    own = _own_coils(grad, stored, weights, [known.index(label) for label in channels])
    turn = _axes(grad, normals[(own_pickups(mixing) if own is None else own)[is_brain]], notes)
    sensors = Sensors(
        info=point_coils(transform(turn, positions), transform(turn, normals)),
        placement="unknown" if grad.get("coordsys") == "dewar" else "measured",
    )
    return {
        "channels": channels,
        "kinds": np.array([kinds[label] for label in channels]),
        "sensors": sensors,
        "mixing": mixing,
        "nuisance": np.empty((len(channels), 0)),
        "applied": None if own is None else mixing[:, own],
        "places": None if own is None else sensors.positions()[own],
        "scale": scale,
    }


def _looks_auxiliary(label: str) -> bool:
    return bool(re.search(r"TRIG|RESP|STI|E[CKOME]G|^U[AP]|^X\d|CLK|^HLC|^MISC", label.upper()))


def _kind(label: str, chantype: str) -> str:
    if "ref" in chantype or _4D_REFERENCE.fullmatch(label):
        return "ref"
    if chantype == "megplanar" or (not chantype.startswith("meg") and re.fullmatch(r"MEG ?\d{3}[23]", label)):
        return "grad"
    return "mag" if chantype.startswith("meg") or _BRAIN_LABEL.fullmatch(label) else ""


def _natural_order(label: str) -> list[str]:
    return [part.zfill(9) if part.isdigit() else part for part in re.split(r"(\d+)", label)]


def _axes(grad: dict[str, Any], normals: np.ndarray, notes: Notes) -> np.ndarray:
    for hint in (str(grad.get(field, "")).lower() for field in ("coordsys", "type")):
        if hint.startswith(("bti", "4d", "ctf", "als", "yokogawa", "ricoh")):
            return FROM_NOSE_FIRST
        if hint.startswith(("neuromag", "ras", "itab", "dewar")):
            return axes_from_helmet(normals) if hint == "dewar" else np.eye(4)
    notes.warn("`grad` names no known `coordsys`, so the front was told from the helmet. See the check page.")
    return axes_from_helmet(normals)


def _own_coils(
    grad: dict[str, Any], coils: np.ndarray, tra: np.ndarray, rows: list[int]
) -> np.ndarray | None:
    """Each channel's own coil, if it has one. Row i is not coil i, so they are matched by place or weight."""
    places = np.asarray(grad.get("chanpos", np.full((len(tra), 3), np.nan)), float)[rows]
    if np.isfinite(places).all():
        own = np.linalg.norm(places[:, None] - coils, axis=2).argmin(axis=1)
    elif len(tra) <= len(coils):  # the references take part, to claim their own coils
        own = linear_sum_assignment(np.abs(np.nan_to_num(tra) - 1))[1][rows]
    else:
        return None
    # Planar gradiometers lie between two coils, whose weights are far from 1.
    return own if np.quantile(np.abs(tra[rows, own] - 1), 0.8) < 0.5 else None


def _eeg_channels(labels: list[str], notes: Notes) -> dict[str, Any]:
    montage = electrodes.montage_by_name(labels, notes)
    if montage is None:
        raise InputError(
            "it has neither `grad` nor EEG labels of the 10-05 system, so its sensors cannot be placed. "
            "Save the data with their `grad`, or rename the electrodes."
        )
    n_channels = len(montage.channels)
    notes.remove("the common signal", "average reference, for both data and lead field")
    return {
        "channels": montage.channels,
        "kinds": np.full(n_channels, "eeg"),
        "sensors": montage.sensors,
        "mixing": montage.mixing,
        "nuisance": np.column_stack([montage.references, np.ones(n_channels)]),
        "scale": np.ones(n_channels),
    }
