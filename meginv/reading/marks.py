"""Cuts, bad spans and other events, from the words that programs mark them with."""

import re
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from meginv.reading.labels import bare_name, is_auxiliary, split_label
from meginv.reading.recording import Mark, Recording

# BrainVision puts the marker's type before its text, and MNE exports every annotation as a comment.
_BAD = re.compile(r"(?i)(comment/)?\s*(bad|artefact|artifact|impedance)")
_CUT = re.compile(
    r"(?i)(comment/)?\s*(edge|boundary|new segment|dc correction|-99(\.0)?$"
    r"|rec(ording)? (pause|resume|start))"
)


def is_bad_or_cut(text: str) -> bool:
    return bool(_BAD.match(text) or _CUT.match(text))


def enter_mark(
    recording: Recording, text: str, onset: float, duration: float, channels: Sequence[str] = ()
) -> None:
    """Note a cut, a bad span or another mark. Seconds count from the first sample."""
    start, stop = (recording.sample_at(time) for time in (onset, onset + np.nan_to_num(duration)))
    name, end, known = (
        text.removeprefix("Comment/"),
        int(recording.segments[-1, 1]),
        _CUT.match(text) or _BAD.match(text),
    )
    if not known:
        recording.marks.append(Mark(name, start, start, stop))
        return
    reason = f"marked {known[2]}"  # the rest of its text may be a clinical note
    if _CUT.match(text):
        recording.bad_spans.append((start, start, reason))
    elif start > end:
        recording.notes.warn(
            f"A span is {reason} after the recording's end. Check that the marks are this recording's, and "
            "that their times are in seconds."
        )
    elif channels:
        names = _named(recording, channels, reason)
        recording.channel_spans += [(name, start, stop, reason) for name in names]
    else:
        recording.bad_spans.append((start, stop, reason))
        recording.bad_marks.append((Mark(name, start, start, stop), reason))


def reclaim_marks(recording: Recording, wanted: Collection[str]) -> None:
    """A mark that the user chose as a condition, such as `bad_outcome`, is no artefact."""
    for mark, reason in recording.bad_marks:
        if mark.name in wanted:
            recording.bad_spans.remove((int(mark.start), int(mark.stop), reason))
            recording.marks.append(mark)
    recording.bad_marks = []


def _named(recording: Recording, channels: Sequence[str], reason: str) -> list[str]:
    names = []
    for channel in channels:
        found = [name for name in recording.channels if bare_name(name) == bare_name(channel)]
        found = found or [
            name for name in recording.channels if split_label(name)[0] == split_label(channel)[0]
        ]
        if not found and not is_auxiliary(channel):
            recording.notes.warn(
                f"A span of {channel} is {reason}, but no channel in use has that name. Check the mark."
            )
        names += found
    return names


def enter_annotations(recording: Recording, raw: Any) -> None:
    for mark in raw.annotations:
        onset = mark["onset"] - raw.first_time
        enter_mark(recording, mark["description"], onset, mark["duration"], mark.get("ch_names", ()))


def blank_bad_spans(epochs: Any, trials: list[np.ndarray]) -> None:
    """Put NaN where annotations that rejected no epoch mark it bad."""
    if not epochs.annotations:
        return
    for trial, marks in zip(trials, epochs.get_annotations_per_epoch(), strict=True):
        for onset, duration, text, *_ in marks:
            if _BAD.match(text):
                trial[:, (epochs.times >= onset) & (epochs.times < onset + duration)] = np.nan
