"""Sensor noise from a recording of the empty room."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from meginv.errors import InputError
from meginv.preprocessing.cleaning import Recipe, filter_in_time, without_references
from meginv.preprocessing.outliers import bursts, outlying_channels, roughness
from meginv.preprocessing.reduction import projector_without, rows_by_name
from meginv.preprocessing.settings import Settings
from meginv.preprocessing.signals import load_signals
from meginv.reading.bids import dataset_root
from meginv.reading.bids_sidecars import read_bids
from meginv.reading.channel_filters import settle_filters
from meginv.reading.formats import read_recording
from meginv.reading.guard import ShieldedError, blaming
from meginv.reading.recording import Notes, ReadOptions, Recording, listing
from meginv.reading.run import Run, on_disk

_LONGEST = 300.0  # seconds
_NOT_USED = "The empty room was not used, and R comes from the data: {}. Process both alike."
_NARROWER = 0.8  # a room's band that ends this far below the data's lacks much of their noise
_TOO_LOUD = 3.0  # times the data's variance, which include their noise


class _RoomNoise(NamedTuple):
    """The covariance of the room's usable channels, filtered like a scan."""

    recording: Recording
    rows: np.ndarray
    covariance: np.ndarray
    n_times: int
    sfreq: float


class EmptyRooms:
    """The source of the sensor noise for the runs of one subject. It measures each room once."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self._measured: dict[object, _RoomNoise] = {}

    def noise(self, run: Run, recording: Recording, sfreq: float, recipe: Recipe) -> np.ndarray | None:
        """Give the covariance of the good channels, or None if the run has no room that suits it."""
        if "room" not in run.files or recording.sensors.is_eeg:
            return None
        with blaming(run.files["room"]):
            try:
                room = self._room(run, recording, sfreq, recipe)
            except ShieldedError:
                if self.settings.empty_room:
                    raise
                advice = "R comes from the data, since its empty room has not been Maxwell-filtered."
            else:
                if not (reason := _mismatch(room, recording, min(recipe.band[1], sfreq / 2))):
                    return _noise_of_channels(room, recording, sfreq)
                advice = _NOT_USED.format(reason)
        recording.notes.advise(advice)
        return None

    def _room(self, run: Run, recording: Recording, sfreq: float, recipe: Recipe) -> _RoomNoise:
        if run.layout == "hcp":  # what HCP did to the run before it was released
            recipe = replace(recipe, regress_references=True)
        if not recording.is_continuous:  # each trial lost its mean, and with it the drift
            trial_rate = recording.sfreq / np.median(np.diff(recording.segments))
            recipe = replace(recipe, band=(max(recipe.band[0], float(trial_rate) / 2), recipe.band[1]))
        # The roll-off of HCP's runs is that of resampling, which the room gets anyway.
        band = recording.highpass, np.inf if run.layout == "hcp" else recording.lowpass
        key = run.files["room"], sfreq, recipe, band, recording.grade
        if key not in self._measured:
            files = {role: file for role, file in run.files.items() if role.startswith("room")}
            with on_disk(files) as paths:
                path, options = paths["room"], ReadOptions(modality="meg", grade=recording.grade)
                if dataset_root(path):
                    room = read_bids(path, options, is_room=True)
                else:
                    config = None if path.with_name("config").is_file() else self.settings.config
                    room = read_recording(path, paths.get("room_config", config), options=options)
                settle_filters(room)
                self._measured[key] = _measure(room, sfreq, recipe, band)
        return self._measured[key]


def _measure(room: Recording, sfreq: float, recipe: Recipe, earlier: tuple[float, float]) -> _RoomNoise:
    """Filter the room like the data, which had been through filters with the band `earlier` before.

    References are fitted afresh, because the best weights depend on the day's interference.
    """
    low = max(recipe.band[0], earlier[0] if earlier[0] > room.highpass else 0)
    high = min(recipe.band[1], earlier[1] if earlier[1] < room.lowpass else np.inf)
    recipe = replace(recipe, band=(low, high)) if low < high else recipe
    signals = load_signals(room, sfreq, (0, _LONGEST))
    rows = room.good_rows()
    windows, levels = roughness(signals, recipe.line)
    rows = np.delete(rows, list(outlying_channels(levels[rows], room.kinds[rows])))
    if not len(rows):
        raise InputError("all its channels are flat or bad. Give another empty room.")
    signals.cut(bursts(windows, levels[rows]))
    filter_in_time(signals, recipe)
    covariance, references = signals.covariance(), room.good_rows("ref")
    if not recipe.regress_references or signals.n_times < 50 * len(references):
        references = references[:0]
    operator = without_references(covariance, rows, references)
    return _RoomNoise(room, rows, operator @ covariance @ operator.T, signals.n_times, signals.sfreq)


def _mismatch(noise: _RoomNoise, recording: Recording, highest: float) -> str | None:
    """Name a step that the room or the data went through, and that the other cannot be given."""
    room = noise.recording
    if (room.rank is None) != (recording.rank is None):
        return f"only the {'data were' if room.rank is None else 'room was'} Maxwell-filtered"
    if room.lowpass < _NARROWER * min(highest, recording.lowpass, noise.sfreq / 2):
        return f"it was low-passed at {room.lowpass:g} Hz, and the data were not"
    if room.projectors is not None:
        rows = rows_by_name(room.names(noise.rows), recording.channels)
        theirs = room.projectors[noise.rows[rows >= 0]]
        left = projector_without(recording.nuisance[rows[rows >= 0]]) @ theirs
        if (np.linalg.norm(left, axis=0) > 0.3 * np.linalg.norm(theirs, axis=0)).any():
            return "projectors were applied to it that the data lack"
    return None


def is_too_loud(noise: np.ndarray, data: np.ndarray, kinds: np.ndarray, notes: Notes) -> bool:
    """Compare two covariances, and tell whether the data were cleaned in a way that their file omits."""
    theirs, ours = np.diag(noise), np.diag(data)
    ratio = max(theirs[kinds == kind].sum() / ours[kinds == kind].sum() for kind in set(kinds))
    if ratio > _TOO_LOUD:
        notes.advise(_NOT_USED.format(f"its variance is {ratio:.0f} times that of the data"))
    return ratio > _TOO_LOUD


def _noise_of_channels(room: _RoomNoise, recording: Recording, sfreq: float) -> np.ndarray:
    """Give the room's covariance for the recording's good channels, matched by name."""
    good, notes = recording.good_rows(), recording.notes
    channels, kinds = recording.names(good), recording.kinds[good]
    rows = rows_by_name(channels, room.recording.names(room.rows))
    present = rows >= 0
    if min(present[kinds == kind].mean() for kind in np.unique(kinds)) < 0.8:
        raise InputError(
            f"only {present.sum()} of the scan's {len(channels)} channels are usable in it. "
            "Give an empty room from the same scanner."
        )
    if room.sfreq < 0.99 * sfreq:
        notes.advise(
            f"The empty room was sampled at only {room.sfreq:g} Hz, so R lacks the faster noise. Give one "
            "at the rate of the recording, if there is one."
        )
    covariance = room.covariance[np.ix_(rows, rows)] * np.outer(present, present)
    if room.n_times < 10 * len(channels):
        notes.advise(
            "The empty room is too short to tell correlations, so R uses its variances only. Give a longer "
            "one, if there is one."
        )
        covariance = np.diag(np.diag(covariance))
    if not present.all():
        for index in np.flatnonzero(~present):
            covariance[index, index] = np.median(np.diag(covariance)[present & (kinds == kinds[index])])
        absent = recording.names(good[~present])
        notes.advise(f"Missing or bad in the empty room, and given its median noise: {listing(absent)}.")
    return covariance
