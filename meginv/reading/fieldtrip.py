"""FieldTrip's raw data structure, which is also the format of HCP's rmegpreproc files."""

from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from meginv.errors import InputError
from meginv.reading.fieldtrip_sensors import eeg_channels, meg_channels
from meginv.reading.guard import reading
from meginv.reading.matlab import first_of, names, read_struct
from meginv.reading.overlap import without_repeats
from meginv.reading.recording import (
    Notes,
    Recording,
    Wishes,
    back_to_back,
    check_channel_count,
    listing,
    trial_reader,
)

_TYPICAL_GRADIENT = 5e-12  # T/m


def read_fieldtrip(path: Path, wishes: Wishes) -> Recording:
    with reading(path, "a MATLAB file with FieldTrip data"):
        data = read_struct(path, ("trial", "label"), "FieldTrip raw data")
    with reading(path, None):
        labels, notes = names(data["label"]), Notes()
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
        trials = without_repeats(_in_stretches(trials, data, sfreq), rows[parts["kinds"] != "ref"], notes)
        lengths = [trial.shape[1] for trial in trials]
        recording = Recording(
            read=trial_reader(trials, rows), segments=back_to_back(lengths), sfreq=sfreq, notes=notes, **parts
        )
        recording.rescale(scale)
        return recording


def _planar_scale(values: np.ndarray, stated: np.ndarray, notes: Notes) -> np.ndarray | float:
    """Converting `grad` to cm changes its `chanunit` to T/cm, and leaves the samples in T/m."""
    size = np.nanmedian(np.nanstd(values, axis=1)) / _TYPICAL_GRADIENT
    if not size * np.sqrt(stated[0]) > 1:
        return stated
    notes.warn("The gradiometers' values are too large for the unit in `grad`, so they were taken to be T/m.")
    return 1.0


def _time_axes(data: dict[str, Any]) -> list[np.ndarray]:
    time = data.get("time", [])
    return [np.ravel(axis).astype(float) for axis in (time if len(time) and np.ndim(time[0]) else [time])]


def _in_stretches(trials: list[np.ndarray], data: dict[str, Any], sfreq: float) -> list[np.ndarray]:
    """In the order in which they were recorded, and cut wherever the time axis jumps."""
    axes, bounds, order = _time_axes(data), np.ravel(data.get("sampleinfo", [])), np.arange(len(trials))
    if len(bounds) == 2 * len(trials) and np.all(bounds[1::2] > bounds[::2]):
        # Appended recordings each count from 1, and must not be shuffled into each other.
        order = np.argsort(bounds[::2]) if len(np.unique(bounds[::2])) == len(trials) else order
    if [len(axis) for axis in axes] != [trial.shape[1] for trial in trials]:
        return [trials[index] for index in order]
    jumps = [np.flatnonzero(np.abs(np.diff(axis) * sfreq - 1) > 0.5) + 1 for axis in axes]
    return [part for index in order for part in np.split(trials[index], jumps[index], axis=1)]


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
    axis = max(_time_axes(data), key=len)
    if len(axis) < 2:
        return float(first_of(data, "fsample"))
    steps = np.diff(axis)
    measured = 1 / steps[np.abs(steps / np.median(steps) - 1) < 0.5].mean()
    return stated if stated and abs(stated / measured - 1) < 1e-3 else float(measured)
