"""HCP's runs of rest and of its three tasks: cleaned ones, and raw ones with their lists of faults."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from meginv.errors import InputError
from meginv.reading import fieldtrip
from meginv.reading.guard import check_size, reading
from meginv.reading.magnes import read_4d
from meginv.reading.marks import Level, levels
from meginv.reading.recording import Components, Mark, ReadOptions, Recording, listing
from meginv.storage.tables import decoded

MAINS = 60.0
_FLAT_UP_TO = 210.0  # Hz; above it, the filter of HCP's resampling rolls off
_NOTCHES = (59.0, 61.0), (119.0, 121.0)  # the only filters apart from resampling, so higher harmonics remain
_DECIMATION, _REACH = 4, 10  # of that resampling; its filter reaches this many new samples to each side
_MAX_TEXT_BYTES = 2**20
_MARKED = "marked bad by HCP"
_MEG = ReadOptions(modality="meg")

_RAW_SFREQ = 2034.5100996  # `trialinfo` counts samples at this rate, from 1
_FIXATION = "fixation"
# Each condition's code in `trialinfo`, and then in the trigger channel.
_LIMBS = {"left_hand": 1, "left_foot": 2, "right_hand": 4, "right_foot": 5}
_LIMB_TRIGGERS = dict(zip(_LIMBS, (22, 38, 70, 134), strict=True))
_CUES = 18, 34, 66, 130
_LOADS = {"0back_face": (1, 1), "0back_tool": (2, 1), "2back_face": (1, 2), "2back_tool": (2, 2)}
_LOAD_TRIGGERS = dict(zip(_LOADS, (10, 42, 74, 106), strict=True))
_STORY_START, _SENTENCE, _STORY_END, _MATH_LEVEL, _WORD, _REST = 56, 58, 48, 80, 88, 2
CONDITIONS = {"Motort": (*_LIMBS, _FIXATION), "Wrkmem": (*_LOADS, _FIXATION), "StoryM": ("story", "math")}
_ARROW, _IMAGE, _REST_BLOCK = 1.2, 2.5, 15.0  # seconds
_PHOTODIODE, _PHOTODIODE_LAG = 256, 0.1  # its bit, and the most seconds by which it follows the code
_N_COLUMNS = {"Motort": 6, "Wrkmem": 40, "StoryM": 24}

Trial = tuple[str, float, float, float]  # a condition, the raw sample of time 0, and the seconds to use


def read_hcp_run(paths: dict[str, Path], source: str, task: str | None) -> Recording:
    """Read a run from its files, by their roles. `task` is None for rest."""
    if source == "rmegpreproc":
        return _read_task_trials(task, paths) if task else read_rmegpreproc(paths["data"])
    # No head shape, even if one lies there: HCP's anatomy is in the scanner's own head frame.
    recording = replace(read_4d(paths["data"], paths["config"], None, _MEG), line_frequency=MAINS)
    _enter_bad_lists(recording, paths)
    if task:
        _enter_triggers(recording, task)
    return recording


def read_rmegpreproc(path: Path) -> Recording:
    """Read a cleaned run of rest, and undo the damping by the zeros that padded each trial."""
    recording = fieldtrip.read_fieldtrip(path, _MEG)
    # This is the filter of MATLAB's `resample`. Near an end, the taps beyond it met zeros.
    offsets = np.arange(-_REACH * _DECIMATION, _REACH * _DECIMATION + 1)
    taps = np.sinc(offsets / _DECIMATION) * np.kaiser(len(offsets), 5)
    gains = (np.cumsum(taps) / taps.sum())[offsets >= 0][::_DECIMATION]
    lost = (1 - gains[:_REACH]) / gains[0]

    def read(start: int, stop: int) -> np.ndarray:
        first, last = recording.segments[np.searchsorted(recording.segments[:, 0], start, "right") - 1]
        values = recording.read(start, stop)
        for end in first, last - 1:
            distances = np.abs(np.arange(start, stop) - end)
            near, edge = distances < _REACH, recording.read(end, end + 1)
            values[:, near] += np.nan_to_num(edge, posinf=0, neginf=0) * lost[distances[near]]
        return values

    recording.notes.remove("the damping of each trial's first and last samples", "left by HCP's resampling")
    return _as_released(replace(recording, read=read))


def _as_released(recording: Recording) -> Recording:
    return replace(recording, notches=list(_NOTCHES), line_frequency=MAINS, lowpass=_FLAT_UP_TO)


def _read_task_trials(task: str, paths: dict[str, Path]) -> Recording:
    """Read all trials, since they differ where they overlap. Marks say which part of each is used."""
    path = paths["data"]
    data = fieldtrip.read_raw_struct(path)
    if "sensors" in paths:  # StoryM's whole units were cleaned, but their `grad` does not say so
        data["grad"] = fieldtrip.read_raw_struct(paths["sensors"])["grad"]
    with reading(path, None):
        recording = _as_released(fieldtrip.from_fieldtrip(data, _MEG, as_stored=True))
        info = np.atleast_2d(np.asarray(data.get("trialinfo", []), float))
        if len(info) != len(recording.segments) or info.shape[1] < _N_COLUMNS[task] - 1:
            raise InputError(
                f"its `trialinfo` has shape {info.shape}, which is not that of {task}. Download it again."
            )
        rows = {"Motort": _motor_trials, "Wrkmem": _memory_trials, "StoryM": _story_trials}[task](info)
        bounds, axes, rate = recording.segments.tolist(), fieldtrip.time_axes(data), recording.sfreq
        for (name, raw_zero, first, last), limits, times in zip(rows, bounds, axes, strict=True):
            zero = limits[0] - times[0] * rate
            lag = (raw_zero - 1) / _RAW_SFREQ * rate - zero
            recording.marks += [Mark(name, zero, zero + first * rate, zero + last * rate, tuple(limits), lag)]
        _trim_edges(recording)
    if "trialinfo" in paths:
        _enter_words(recording, paths["trialinfo"])
    return recording


def _motor_trials(info: np.ndarray) -> list[Trial]:
    names = {code: name for name, code in _LIMBS.items()} | {6: _FIXATION}
    return [(names.get(row[1], f"{row[1]:g}"), row[3], 0, _ARROW) for row in info]


def _memory_trials(info: np.ndarray) -> list[Trial]:
    """List them. Fixations state only their block's start, so those after a rejected one seem early."""
    names, trials = {codes: name for name, codes in _LOADS.items()}, []
    for k, row in enumerate(info):
        if row[3] == 0:
            place = np.count_nonzero((info[:k, 3] == 0) & (info[:k, 6] == row[6]))
            trials.append((_FIXATION, row[6] + (place + 0.5) * _IMAGE * _RAW_SFREQ, -_IMAGE / 2, _IMAGE / 2))
        else:
            trials.append((names.get((row[3], row[4]), f"{row[3]:g}-{row[4]:g}"), row[6], 0, _IMAGE))
    return trials


def _story_trials(info: np.ndarray) -> list[Trial]:
    """List the narrations, without the options and the response."""
    return [("story" if row[1] == 1 else "math", row[7], 0, (row[8] - row[7]) / _RAW_SFREQ) for row in info]


def _trim_edges(recording: Recording) -> None:
    """Mark the ends of each trial, and of each clean part of one, which HCP resampled amid zeros."""
    row, reason = int(np.flatnonzero(recording.brain)[0]), "the ends of trials, which HCP's resampling damped"
    for start, stop in recording.segments.tolist():
        changes = start + 1 + np.flatnonzero(np.diff(np.isfinite(recording.read(start, stop)[row])))
        recording.bad_spans += [(at - _REACH, at + _REACH, reason) for at in (start, *changes.tolist(), stop)]


def _enter_words(recording: Recording, path: Path) -> None:
    with reading(path, "HCP's table of trials"):
        found = fieldtrip.read_struct(path, ("lockNames", "lockTrl"), "HCP's table of trials")
        events = np.atleast_2d(found["lockTrl"][fieldtrip.strings(found["lockNames"]).index("TEV")])
        for raw_sample, kind in events[np.isin(events[:, 20], (10, 20, 21)), 19:21]:
            time = (raw_sample - 1) / _RAW_SFREQ * recording.sfreq
            for mark in recording.marks:
                if mark.start - 1 <= time - mark.lag < mark.stop:
                    recording.stimuli.append(("sentence" if kind == 10 else "word", time - mark.lag))


def _enter_triggers(recording: Recording, task: str) -> None:
    codes = recording.read_triggers().get("TRIGGER", np.zeros(1, np.int64))
    recording.read_triggers = dict
    stretches, rate = levels(codes & (254 if task == "Wrkmem" else 255)), recording.sfreq
    if task == "StoryM":
        _enter_narrations(recording, stretches)
    else:
        flashes = np.r_[-np.inf, [start for on, start, _ in levels(codes & _PHOTODIODE) if on]]
        seconds = _ARROW if task == "Motort" else _IMAGE
        names = {code: name for name, code in _LIMB_TRIGGERS.items()}
        if task == "Wrkmem":  # a non-target, a lure and a target
            names = {code + step: name for name, code in _LOAD_TRIGGERS.items() for step in (0, 2, 4)}
        for code, start, _ in stretches:
            flash = flashes[np.abs(flashes - start).argmin()]
            onset = float(flash if abs(flash - start) < _PHOTODIODE_LAG * rate else start)
            if code in names:
                recording.marks.append(Mark(names[code], onset, onset, onset + seconds * rate))
        _enter_fixation(recording, task, stretches, seconds * rate)
    if not recording.marks:
        raise InputError(
            f"its channel TRIGGER holds none of {task}'s codes. "
            "Use the cleaned trials: leave out --source raw."
        )


def _enter_fixation(recording: Recording, task: str, stretches: list[Level], length: float) -> None:
    """Mark rest in trials as long as the task's. Motort's begin half a trial after the last movement's."""
    cue_codes, pause = (_CUES, length / 2) if task == "Motort" else ((4, 68), 0)
    cues = np.array([start for code, start, _ in stretches if code in cue_codes])
    ends, free_from = np.array([mark.stop for mark in recording.marks]), 0.0
    for start in (start for code, start, _ in stretches if code == _REST):
        if start < free_from or not (len(cues) and start > cues[0]):
            continue
        began = max(start, ends[ends < start + length].max(initial=0))
        next_cue = cues[cues > start].min(initial=recording.n_times)
        free_from = min(next_cue, began + _REST_BLOCK * recording.sfreq)
        onsets = np.arange(began + pause, free_from - 0.98 * length, length).tolist()
        recording.marks += [Mark(_FIXATION, onset, onset, min(onset + length, free_from)) for onset in onsets]


def _enter_narrations(recording: Recording, stretches: list[Level]) -> None:
    kinds = {_STORY_START: "story", _SENTENCE: "story", _MATH_LEVEL: "math", _WORD: "math"}
    began, name = None, ""
    for code, start, _ in stretches:
        # Within a story, the level between sentences is not known.
        if began is not None and code not in kinds and (name == "math" or code == _STORY_END):
            recording.marks.append(Mark(name, began, began, start))
            began = None
        elif code >= 128:  # a unit's header, which may hold any code
            began = None
        elif code in (_SENTENCE, _WORD):
            recording.stimuli.append(("sentence" if code == _SENTENCE else "word", start))
            began, name = start if began is None else began, kinds[code]


def _enter_bad_lists(recording: Recording, paths: dict[str, Path]) -> None:
    """Enter whichever of the lists of bad channels, segments and components are among `paths`."""
    if path := paths.get("bad_channels"):
        with reading(path, "a list of bad channels"):
            marked = read_names(path, "badchannel.all")
            _require_channels(recording, marked, "list")
            recording.bad_channels |= dict.fromkeys(marked, _MARKED)
    if path := paths.get("bad_segments"):
        with reading(path, "a list of bad segments"):
            bounds = read_numbers(path, "badsegment.all")
            if len(bounds) % 2 or (bounds[::2] > bounds[1::2]).any():
                raise InputError("its rows are not a first and a last sample. Download it again.")
            recording.bad_spans += [(a - 1, b, _MARKED) for a, b in bounds.reshape(-1, 2).tolist()]
    if path := paths.get("components"):
        _mark_components(recording, path, paths.get("classes"))


def _mark_components(recording: Recording, path: Path, classes: Path | None) -> None:
    with reading(path, "HCP's independent components"):
        found = fieldtrip.read_struct(path, ("topo", "unmixing", "topolabel"), "independent components")
        channels = fieldtrip.strings(found["topolabel"])
        topographies = np.asarray(found["topo"], float).reshape(len(channels), -1)
        unmixing = np.asarray(found["unmixing"], float).reshape(topographies.shape[::-1])
        _require_channels(recording, channels, "file")
        if not (np.isfinite(topographies).all() and np.isfinite(unmixing).all()):
            raise InputError("its components are not finite. Download it again.")
        if classes is None:
            listed = found["class"]["ecg_eog_ic"]
            numbers = np.ravel([] if listed is None else listed).astype(np.int64)
    with reading(classes or path, "a list of components"):
        if classes is not None:
            numbers = read_numbers(classes, "vs.ecg_eog_ic")
        if not all(1 <= number <= len(unmixing) for number in numbers):
            raise InputError(
                f"it marks components {numbers.tolist()}, but there are {len(unmixing)}. "
                "Check that both icaclass files are this run's."
            )
    chosen = np.unique(numbers) - 1
    recording.artefacts = Components(topographies[:, chosen], unmixing[chosen], channels)
    for name in recording.names(recording.brain):
        if name not in channels:
            recording.bad_channels.setdefault(name, "left out of HCP's ICA")


def _require_channels(recording: Recording, names: list[str], what: str) -> None:
    if unknown := [name for name in names if name not in recording.channels]:
        raise InputError(f"the run has no channel {listing(unknown)}. Check that it is this run's {what}.")


def read_names(path: Path, variable: str) -> list[str]:
    value = _assigned(path, variable)
    quoted = r"""['"]([^'"]*)['"]"""
    if re.sub(quoted, "", value).strip(" \t\r\n,;"):
        raise InputError(f"`{variable}` is not a list of quoted names. Download it again.")
    return [name.strip() for name in re.findall(quoted, value) if name.strip()]


def read_numbers(path: Path, variable: str) -> np.ndarray:
    """Read whole numbers, row after row."""
    words = re.findall(r"[^\s,;]+", _assigned(path, variable))
    if not all(re.fullmatch(r"\d+\.?\d*([eE]\+?\d)?|\d+\.?\d*[eE]\+0+\d", word) for word in words):
        raise InputError(f"`{variable}` holds something other than positive numbers. Download it again.")
    return np.rint(np.array(words, float)).astype(np.int64)


def read_affine(path: Path, variable: str) -> np.ndarray:
    """Read one of HCP's transforms, for metres."""
    with reading(path, "HCP's transforms"):
        affine = np.array(re.findall(r"[^\s,;]+", _assigned(path, variable)), float).reshape(4, 4)
        if not (np.abs(np.linalg.svd(affine[:3, :3])[1] - 1) < 0.2).all() or np.linalg.det(affine) < 0:
            raise InputError(f"`{variable}` is far from a turn and a shift. Download it again.")
    affine[:3, 3] /= 1000
    return affine


def _assigned(path: Path, variable: str) -> str:
    """Give the text that a MATLAB statement assigns, in either of FieldTrip's layouts, unevaluated."""
    check_size(path.stat().st_size, _MAX_TEXT_BYTES)
    text = re.sub(r"%[^\r\n]*", "", decoded(path.read_bytes(), "replace"))
    value = r"(?:\[([^\[\]=]*)\]|\{([^{}=]*)\}|([^\s\[{;=]+)\s*;)"
    statements = re.findall(rf"(?<![\w.]){re.escape(variable)}\s*=\s*{value}", text)
    if not statements:
        raise InputError(f"truncated or the wrong file: it does not set `{variable}`. Download it again.")
    return "".join(statements[-1])
