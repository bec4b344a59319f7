"""FieldTrip's raw data structure, which is also the format of HCP's rmegpreproc files."""

from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from meginv.errors import InputError
from meginv.reading.fieldtrip_sensors import eeg_channels, meg_channels
from meginv.reading.guard import reading
from meginv.reading.matlab import first_of, names, read_struct
from meginv.reading.overlap import without_repeats
from meginv.reading.recording import (
    Mark,
    Notes,
    Recording,
    Wishes,
    back_to_back,
    check_channel_count,
    listing,
    trial_reader,
)

_TYPICAL_GRADIENT = 5e-12  # T/m
_MOST_CODES = 20  # a column of `trialinfo` with more values holds times or numbers of trials


def read_fieldtrip(path: Path, wishes: Wishes) -> Recording:
    data = read_data(path)
    with reading(path, None):
        return from_fieldtrip(data, wishes)


def read_data(path: Path) -> dict[str, Any]:
    with reading(path, "a MATLAB file with FieldTrip data"):
        return read_struct(path, ("trial", "label"), "FieldTrip raw data")


def from_fieldtrip(data: dict[str, Any], wishes: Wishes, as_stored: bool = False) -> Recording:
    """With `as_stored`, each trial is a segment, whatever its place in time, and there are no marks."""
    labels, notes, marks = names(data["label"]), Notes(), []
    check_channel_count(len(labels))
    if repeated := [label for label, count in Counter(labels).items() if count > 1]:
        raise InputError(f"the labels {listing(repeated)} occur twice. Give each channel its own.")
    trials, sfreq = _trials(data["trial"], len(labels)), _sampling_rate(data)
    if wishes.modality == "meg" or (wishes.modality is None and isinstance(data.get("grad"), dict)):
        parts = meg_channels(first_of(data, "grad"), labels, notes)
    else:
        parts = eeg_channels(data.get("elec"), labels, wishes, notes)
    rows, scale = np.array([labels.index(name) for name in parts["channels"]]), parts.pop("scale")
    if (planar := (parts["kinds"] == "grad") & (scale > 1)).any():
        scale[planar] = _planar_scale(trials[0][rows[planar]], scale[planar], notes)
    if not as_stored:
        stretches, kinds = (
            _in_stretches(trials, data, sfreq),
            _kinds_of_trials(data.get("trialinfo"), len(trials)),
        )
        trials, starts = without_repeats(
            [one.samples for one in stretches], rows[parts["kinds"] != "ref"], notes
        )
        for (samples, trial, began), start in zip(stretches, starts, strict=True):
            span = start, start + samples.shape[1]
            marks += [Mark(name, start - began * sfreq, *span, span) for name in kinds[trial]]
    segments = back_to_back([trial.shape[1] for trial in trials])
    recording = Recording(
        read=trial_reader(trials, rows), segments=segments, sfreq=sfreq, notes=notes, marks=marks, **parts
    )
    recording.rescale(scale)
    return recording


def _kinds_of_trials(trialinfo: Any, n_trials: int) -> list[list[str]]:
    """A value of the first column is a mark's whole name; one of a later column is as in "column2:5"."""
    table, kinds = np.asarray(trialinfo), [list[str]() for _ in range(n_trials)]
    if table.dtype.kind in "fiu" and table.size and not table.size % n_trials:
        for k, column in enumerate(table.reshape(n_trials, -1).T.astype(float)):
            if not k or len(np.unique(column)) <= _MOST_CODES:
                for own, value in zip(kinds, column, strict=True):
                    own += [f"column{k + 1}:" * bool(k) + f"{value:.12g}"] * bool(np.isfinite(value))
    return kinds


def _planar_scale(values: np.ndarray, stated: np.ndarray, notes: Notes) -> np.ndarray | float:
    """Converting `grad` to cm changes its `chanunit` to T/cm, and leaves the samples in T/m."""
    size = np.nanmedian(np.nanstd(values, axis=1)) / _TYPICAL_GRADIENT
    if not size * np.sqrt(stated[0]) > 1:
        return stated
    notes.warn(
        "The gradiometers' values are too large for the unit in `grad`, so they were taken to be T/m. "
        "Check the amplitudes on the check page."
    )
    return 1.0


def time_axes(data: dict[str, Any]) -> list[np.ndarray]:
    time = data.get("time", [])
    return [np.ravel(axis).astype(float) for axis in (time if len(time) and np.ndim(time[0]) else [time])]


class _Stretch(NamedTuple):
    samples: np.ndarray
    trial: int
    began: float  # on the trial's time axis


def _in_stretches(trials: list[np.ndarray], data: dict[str, Any], sfreq: float) -> list[_Stretch]:
    """In the order in which they were recorded, and cut wherever the time axis jumps."""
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
    axis = max(time_axes(data), key=len)
    if len(axis) < 2:
        return float(first_of(data, "fsample"))
    steps = np.diff(axis)
    measured = 1 / steps[np.abs(steps / np.median(steps) - 1) < 0.5].mean()
    return stated if stated and abs(stated / measured - 1) < 1e-3 else float(measured)
