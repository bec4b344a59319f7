"""Cuts and bad spans, from the words that programs mark them with."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from meginv.reading.labels import bare_name
from meginv.reading.recording import Recording

# BrainVision puts the marker's type before its text, and MNE exports every annotation as a comment.
_BAD = re.compile(r"(?i)(comment/)?\s*(bad|artefact|artifact)")
_CUT = re.compile(
    r"(?i)(comment/)?\s*(edge|boundary|new segment|dc correction|-99(\.0)?$"
    r"|rec(ording)? (pause|resume|start))"
)
_HALF = 0.51  # EEGLAB puts a cut halfway between two samples, and MNE rounds its time


def enter_mark(
    recording: Recording, text: str, onset: float, duration: float, channels: Sequence[str] = ()
) -> None:
    """Note the mark if it is one of a cut or a bad span. Seconds count from the first sample."""
    start = int(np.floor(onset * recording.sfreq + _HALF))
    stop = int(np.floor((onset + np.nan_to_num(duration)) * recording.sfreq + _HALF))
    reason = f"marked {text.removeprefix('Comment/')}"
    if _CUT.match(text):
        recording.bad_spans.append((start, start, reason))
    elif _BAD.match(text) and channels:
        marked = set(map(bare_name, channels))
        names = [name for name in recording.channels if bare_name(name) in marked]
        recording.channel_spans += [(name, start, stop, reason) for name in names]
    elif _BAD.match(text):
        recording.bad_spans.append((start, stop, reason))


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
