"""FieldTrip's structures in MATLAB files, above all raw data with `grad` or `elec`, as in HCP's release."""

import re
from collections import Counter
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import mne
import mne.transforms
import numpy as np
import scipy  # loads a submodule only when it is used
from pymatreader import read_mat

from meginv.errors import InputError
from meginv.meshes.surfaces import transform, unit
from meginv.reading.caps import Cap, cap_from_points, place_electrodes
from meginv.reading.frames import METRES, axes_named, axes_of_helmet, helmet_heading, point_coils
from meginv.reading.guard import check_channel_count, check_size, reading
from meginv.reading.labels import LAPLACIAN, is_auxiliary, is_per_area
from meginv.reading.recording import Layout, Mark, Notes, ReadOptions, Recording, Sensors, listing
from meginv.reading.trials import Trials, without_repeats
from meginv.storage.checks import check_datasets, check_declared
from meginv.storage.hdf5 import open_to_read

_BRAIN_LABEL = re.compile(r"A\d+|MEG ?\d+|M[LRZ][CFOPT]\d+(-\d+)?|AG\d+")
_4D_REFERENCE = re.compile(r"M[LCR]?[xyz]a?A|G[xyz]{2}A")
_PER_LENGTH = {"T/cm": 1e2, "T/mm": 1e3}
_SI_FACTORS = _PER_LENGTH | {"fT": 1e-15, "pT": 1e-12, "fT/cm": 1e-13, "fT/mm": 1e-12, "fT/m": 1e-15}

_TYPICAL_GRADIENT = 5e-12  # T/m
_MOST_CODES = 20  # a column of `trialinfo` with more values holds times or numbers of trials
_MAX_MAT_BYTES = 16 * 2**30  # they are read whole


def read_struct(path: Path, fields: tuple[str, ...], what: str) -> dict[str, Any]:
    """Read the one structure in the file that has all of `fields`. Call it inside `reading`."""
    check_size(path.stat().st_size, _MAX_MAT_BYTES)
    if scipy.io.matlab.matfile_version(path)[0] < 2:
        for name, shape, _ in scipy.io.whosmat(path):
            check_declared(name, shape, _MAX_MAT_BYTES // 4)
        variables = scipy.io.loadmat(path, simplify_cells=True)
    else:
        with open_to_read(path) as file:
            check_datasets(file, lambda name: _MAX_MAT_BYTES // 4)
        variables = read_mat(path, ignore_fields=["cfg", "hdr"])
    found = [
        name for name, value in variables.items() if isinstance(value, dict) and set(fields) <= set(value)
    ]
    if len(found) > 1:
        raise InputError(f"it holds {what} more than once ({', '.join(found)}). Save each in its own file.")
    if not found:
        raise InputError(
            f"it does not hold {what}: no variable has the fields {', '.join(fields)}. "
            "Check that it is the right file."
        )
    return variables[found[0]]


def strings(value: Any) -> list[str]:
    """Give a cell array of strings, which loads as a bare string if it has one element."""
    return [str(name) for name in np.ravel(value)]


def first_of(struct: dict[str, Any], *fields: str) -> Any:
    """Give a field that FieldTrip has renamed over the years."""
    for field in fields:
        if field in struct:
            return struct[field]
    raise InputError(f"it has no field {' or '.join(fields)}. Save it again with a current FieldTrip.")


def in_metres(points: Any, unit: Any) -> np.ndarray:
    """Convert points on or around a head. Without a stated unit, their extent tells it."""
    points = np.asarray(points, float).reshape(-1, 3)
    extent = 2 * np.nanmedian(np.linalg.norm(points - np.nanmedian(points, axis=0), axis=1))
    stated = isinstance(unit, str) and unit in METRES
    for factor in [METRES[unit]] if stated else [1.0, 0.01, 0.001]:
        if 0.05 < extent * factor < 0.45:
            return points * factor
    raise InputError(
        f"its geometry is {extent:.3g} {unit if stated else 'units'} across, which no head is. "
        "Correct its `unit` field."
    )


def _dense(matrix: Any) -> np.ndarray:
    return np.asarray(matrix.toarray() if scipy.sparse.issparse(matrix) else matrix, float)


def _by_label(grad: dict[str, Any], field: str) -> dict[str, str]:
    labels = strings(grad["label"])
    return dict(zip(labels, strings(grad.get(field, [""] * len(labels))), strict=True))


def read_fieldtrip(path: Path, options: ReadOptions) -> Recording:
    data = read_raw_struct(path)
    with reading(path, None):
        return from_fieldtrip(data, options)


def read_raw_struct(path: Path) -> dict[str, Any]:
    with reading(path, "a MATLAB file with FieldTrip data"):
        return read_struct(path, ("trial", "label"), "FieldTrip raw data")


def from_fieldtrip(data: dict[str, Any], options: ReadOptions, as_stored: bool = False) -> Recording:
    """Make a recording. With `as_stored`, each trial is a segment as it stands, and there are no marks."""
    labels, notes, marks = strings(data["label"]), Notes(), []
    check_channel_count(len(labels))
    if repeated := [label for label, count in Counter(labels).items() if count > 1]:
        raise InputError(f"the labels {listing(repeated)} occur twice. Give each channel its own.")
    trials, sfreq = _trials(data["trial"], len(labels)), _sampling_rate(data)
    if options.modality == "meg" or (options.modality is None and isinstance(data.get("grad"), dict)):
        layout = _meg_layout(first_of(data, "grad"), labels, notes)
        units = _by_label(data["grad"], "chanunit")
    else:
        layout, units = _eeg_layout(data.get("elec"), labels, options, notes), {}
    rows = np.array([labels.index(name) for name in layout.channels])
    scale = np.array([_SI_FACTORS.get(units.get(name, ""), 1.0) for name in layout.channels])
    if (planar := (layout.kinds == "grad") & (scale > 1)).any():
        scale[planar] = _planar_scale(trials[0][rows[planar]], scale[planar], notes)
    if as_stored:
        held = Trials(trials)
    else:
        stretches = _in_stretches(trials, data, sfreq)
        kinds = _kinds_of_trials(data.get("trialinfo"), len(trials))
        held, starts = without_repeats([one.samples for one in stretches], rows[layout.brain], notes)
        for (samples, trial, began), start in zip(stretches, starts, strict=True):
            span = start, start + samples.shape[1]
            marks += [Mark(name, start - began * sfreq, *span, span) for name in kinds[trial]]
    read, segments = partial(held.samples, rows), held.segments
    recording = Recording(**vars(layout), read=read, segments=segments, sfreq=sfreq, notes=notes, marks=marks)
    recording.rescale(scale)
    return recording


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


def time_axes(data: dict[str, Any]) -> list[np.ndarray]:
    time = data.get("time", [])
    return [np.ravel(axis).astype(float) for axis in (time if len(time) and np.ndim(time[0]) else [time])]


def _sampling_rate(data: dict[str, Any]) -> float:
    """Go by the time axis, as FieldTrip does, since `fsample` can be left from before resampling."""
    stated = float(data["fsample"]) if np.size(data.get("fsample", [])) == 1 else None
    axis = max(time_axes(data), key=len)
    if len(axis) < 2:
        return float(first_of(data, "fsample"))
    steps = np.diff(axis)
    measured = 1 / steps[np.abs(steps / np.median(steps) - 1) < 0.5].mean()
    return stated if stated and abs(stated / measured - 1) < 1e-3 else float(measured)


class _Stretch(NamedTuple):
    samples: np.ndarray
    trial: int
    began: float  # on the trial's time axis


def _in_stretches(trials: list[np.ndarray], data: dict[str, Any], sfreq: float) -> list[_Stretch]:
    """Put trials in the order in which they were recorded, and cut wherever the time axis jumps."""
    axes, bounds, order = time_axes(data), np.ravel(data.get("sampleinfo", [])), np.arange(len(trials))
    if len(bounds) == 2 * len(trials) and np.all(bounds[1::2] > bounds[::2]):
        # Appended recordings each count from 1, and must not be shuffled into each other.
        order = np.argsort(bounds[::2]) if len(np.unique(bounds[::2])) == len(trials) else order
    if [len(axis) for axis in axes] != [trial.shape[1] for trial in trials]:
        return [_Stretch(trials[index], index, 0.0) for index in order.tolist()]
    jumps = [np.flatnonzero(np.abs(np.diff(axis) * sfreq - 1) > 0.5) + 1 for axis in axes]
    return [
        _Stretch(part, index, axes[index][first])
        for index in order.tolist()
        for part, first in zip(np.split(trials[index], jumps[index], axis=1), [0, *jumps[index]], strict=True)
    ]


def _kinds_of_trials(trialinfo: Any, n_trials: int) -> list[list[str]]:
    """Name each trial's marks: by the first column's value, and for a later column as in "column2:5"."""
    table, kinds = np.asarray(trialinfo), [list[str]() for _ in range(n_trials)]
    if table.dtype.kind in "fiu" and table.size and not table.size % n_trials:
        for k, column in enumerate(table.reshape(n_trials, -1).T.astype(float)):
            if not k or len(np.unique(column)) <= _MOST_CODES:
                for own, value in zip(kinds, column, strict=True):
                    own += [f"column{k + 1}:" * bool(k) + f"{value:.12g}"] * bool(np.isfinite(value))
    return kinds


def _meg_layout(grad: dict[str, Any], labels: list[str], notes: Notes) -> Layout:
    known, types = strings(grad["label"]), _by_label(grad, "chantype")
    if lacking := [label for label in labels if label not in known and _BRAIN_LABEL.fullmatch(label)]:
        raise InputError(
            f"`grad` does not describe the data's channels {listing(lacking)}. "
            "Remove them from the data, or restore the recording's own `grad`."
        )
    if others := [label for label in labels if label not in known]:
        notes.remove(f"channels {listing(others, 100)}", "not in `grad`")
        if suspects := [label for label in others if not is_auxiliary(label)]:
            notes.advise(f"Left out because `grad` does not describe them: {listing(suspects)}.")
    kinds = {label: _kind(label, types[label]) for label in labels if label in known}
    channels = sorted((label for label in kinds if kinds[label]), key=_natural_order)
    if not any(kinds[label] != "ref" for label in channels):
        raise InputError("none of its channels is an MEG sensor in `grad`. Check the labels of both.")

    stored = np.asarray(first_of(grad, "coilpos", "pnt"), float)
    positions = in_metres(stored, grad.get("unit"))
    normals = unit(np.asarray(first_of(grad, "coilori", "ori"), float))
    weights = _dense(grad.get("tra", np.eye(len(known))))
    if weights.shape != (len(known), len(positions)):
        raise InputError(
            f"`grad.tra` has shape {weights.shape}, for {len(known)} labels and {len(positions)} coils. "
            "Restore the recording's own `grad`."
        )
    rows, units = [known.index(label) for label in channels], _by_label(grad, "chanunit")
    # `tra` gives each channel in its own unit from coils in tesla, or in fT where the channel is.
    mixing = weights[rows] * np.array([_PER_LENGTH.get(units[label], 1.0) for label in channels])[:, None]
    if not np.isfinite(mixing).all():
        raise InputError("`grad.tra` is not finite. Restore the recording's own `grad`.")
    own_kinds = np.array([kinds[label] for label in channels])
    is_planar = own_kinds == "grad"
    mixing[is_planar] *= _to_per_metre(mixing[is_planar], positions)
    own = _own_coils(grad, stored, weights, rows)
    # The two coils of a planar gradiometer are not their twins' mirror images, but their middle is.
    helmet = positions[Layout.own_pickups(mixing) if own is None else own]
    helmet[is_planar] = (positions[mixing.argmax(axis=1)] + positions[mixing.argmin(axis=1)])[is_planar] / 2
    turn = _axes(grad, helmet[own_kinds != "ref"])
    coils = point_coils(transform(turn, positions), transform(turn, normals))
    sensors = Sensors(coils, "unknown" if str(grad.get("coordsys")).lower() == "dewar" else "measured")
    return Layout(
        channels=channels,
        kinds=own_kinds,
        sensors=sensors,
        mixing=mixing,
        nuisance=np.empty((len(channels), 0)),
        applied=None if own is None else mixing[:, own],
        places=None if own is None else sensors.positions()[own],
    )


def _kind(label: str, chantype: str) -> str:
    if "ref" in chantype or _4D_REFERENCE.fullmatch(label):
        return "ref"
    if chantype == "megplanar" or (not chantype.startswith("meg") and re.fullmatch(r"MEG ?\d{3}[23]", label)):
        return "grad"
    return "mag" if chantype.startswith("meg") or _BRAIN_LABEL.fullmatch(label) else ""


def _natural_order(label: str) -> list[str]:
    return [part.zfill(9) if part.isdigit() else part for part in re.split(r"(\d+)", label)]


def _to_per_metre(planar: np.ndarray, positions: np.ndarray) -> float:
    """Give the factor that makes planar weights one over the baseline, whatever `chanunit` claims."""
    if not len(planar):
        return 1.0
    baselines = np.linalg.norm(positions[planar.argmax(1)] - positions[planar.argmin(1)], axis=1)
    response = float(np.median(np.ptp(planar, axis=1) / 2 * baselines))
    return 1.0 if not response or 1 / 3 < response < 3 else 1 / response


def _own_coils(
    grad: dict[str, Any], coils: np.ndarray, tra: np.ndarray, rows: list[int]
) -> np.ndarray | None:
    """Find each channel's own coil, if it has one. Row i is not coil i, so go by place or weight."""
    places = np.asarray(grad.get("chanpos", np.full((len(tra), 3), np.nan)), float)[rows]
    if np.isfinite(places).all():
        own = np.linalg.norm(places[:, None] - coils, axis=2).argmin(axis=1)
    elif len(tra) <= len(coils):  # the references take part, to claim their own coils
        own = scipy.optimize.linear_sum_assignment(np.abs(np.nan_to_num(tra) - 1))[1][rows]
    else:
        return None
    # Planar gradiometers lie between two coils, whose weights are far from 1.
    return own if np.quantile(np.abs(tra[rows, own] - 1), 0.8) < 0.5 else None


def _axes(grad: dict[str, Any], helmet: np.ndarray) -> np.ndarray:
    remedy = "Set `grad.coordsys`, for example with `ft_determine_coordsys`."
    for hint in (str(grad.get(field, "")).lower() for field in ("coordsys", "type")):
        if hint == "dewar":
            return mne.transforms.rotation(z=np.pi / 2 - helmet_heading(helmet, remedy))
        if (axes := axes_named(hint)) is not None:
            return axes
    return axes_of_helmet(helmet, remedy)


def _planar_scale(values: np.ndarray, stated: np.ndarray, notes: Notes) -> np.ndarray | float:
    """Check the stated factors. Converting `grad` to cm makes its unit T/cm, and leaves samples in T/m."""
    size = np.nanmedian(np.nanstd(values, axis=1)) / _TYPICAL_GRADIENT
    if not size * np.sqrt(stated[0]) > 1:
        return stated
    notes.warn(
        "The gradiometers' values are too large for the unit in `grad`, so they were taken to be T/m. "
        "Check the amplitudes on the check page."
    )
    return 1.0


def _eeg_layout(elec: Any, labels: list[str], options: ReadOptions, notes: Notes) -> Layout:
    cap = Cap({})
    if isinstance(elec, dict):
        units, types = (strings(elec.get(field, [])) for field in ("chanunit", "chantype"))
        if any(map(is_per_area, units)) or "scd" in types:
            raise InputError(LAPLACIAN)
        known = strings(elec["label"])
        points = np.reshape(first_of(elec, "chanpos", "elecpos", "pnt"), (-1, 3))
        if len(known) == len(points):
            positions = dict(zip(known, points.astype(float), strict=True))
            cap = cap_from_points(positions, axes_named(str(elec.get("coordsys"))))
    layout = place_electrodes(labels, cap, options, notes)
    mixing = _through_montage(elec, layout.channels, layout.mixing)
    return replace(layout, mixing=mixing, places=layout.channel_positions())


def _through_montage(elec: Any, channels: list[str], mixing: np.ndarray) -> np.ndarray:
    """Add whatever `elec.tra` says has mixed the electrodes. A common reference needs nothing from it."""
    if not isinstance(elec, dict) or not np.size(elec.get("tra", [])) or (mixing < 0).any():
        return mixing
    known, tra = strings(elec["label"]), np.atleast_2d(_dense(elec["tra"]))
    if len(tra) != len(known) or not set(channels) <= set(known):
        return mixing
    rows = np.array([known.index(name) for name in channels])
    tra = tra[rows] - np.median(tra[rows], axis=0)
    own = scipy.optimize.linear_sum_assignment(-tra)[1]
    if len(own) < len(rows) or np.abs(np.delete(tra, own, axis=1)).max(initial=0) > 1e-6:
        raise InputError(
            "`elec.tra` mixes its channels with electrodes that are no longer among them, so no lead field "
            "can match it. Give the EEG with all the channels that it had at that step, or from before it."
        )
    return tra[:, own] @ mixing
