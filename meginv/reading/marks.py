"""Cuts, bad spans and events, from annotations and from trigger channels."""

import math
import re
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from meginv.reading.labels import bare_name, is_auxiliary, split_label
from meginv.reading.recording import Mark, Recording, Samples

# BrainVision puts the marker's type before its text, and MNE exports every annotation as a comment.
_BAD = re.compile(r"(?i)(comment/)?\s*(bad|artefact|artifact|impedance)")
_CUT = re.compile(
    r"(?i)(comment/)?\s*(edge|boundary|new segment|dc correction|-99(\.0)?$"
    r"|rec(ording)? (pause|resume|start))"
)

_WHOLE_CODE = "STI101", "STI 014", "Status", "TRIGGER", "UPPT001"  # each system's channel for the whole code
_CHUNK = 2**16
_SETTLING = 0.002  # seconds

Level = tuple[int, int, int]  # a trigger's code, and its [start, stop) samples


def is_bad_or_cut(text: str) -> bool:
    return bool(_BAD.match(text) or _CUT.match(text))


def span_of(recording: Recording, onset: float, duration: float) -> tuple[int, int]:
    """Give the samples of a mark. Seconds count from the first sample, and a duration of NaN is none."""
    return recording.sample_at(onset), recording.sample_at(onset + (0 if math.isnan(duration) else duration))


def enter_mark(
    recording: Recording, text: str, onset: float, duration: float, channels: Sequence[str] = ()
) -> None:
    """Note a cut, a bad span or another mark."""
    start, stop = span_of(recording, onset, duration)
    mark = Mark(text.removeprefix("Comment/"), start, start, stop)
    if not (known := _CUT.match(text) or _BAD.match(text)):
        recording.marks.append(mark)
        return
    reason = f"marked {known[2]}"  # the rest of its text may be a clinical note
    if _CUT.match(text):
        recording.bad_spans.append((start, start, reason))
    elif start > recording.n_times:
        recording.notes.warn(
            f"A span is {reason} after the recording's end. Check that the marks are this recording's, and "
            "that their times are in seconds."
        )
    elif channels:
        names = _channels_named(recording, channels, reason)
        recording.channel_spans += [(name, start, stop, reason) for name in names]
    else:
        recording.bad_spans.append((start, stop, reason))
        recording.bad_marks.append((mark, reason))


def reclaim_marks(recording: Recording, wanted: Collection[str]) -> None:
    """Take the marks that the user chose as conditions, such as `bad_outcome`, out of the bad spans."""
    for mark, reason in recording.bad_marks:
        if mark.name in wanted:
            recording.bad_spans.remove((int(mark.start), int(mark.stop), reason))
            recording.marks.append(mark)
    recording.bad_marks = []


def _channels_named(recording: Recording, channels: Sequence[str], reason: str) -> list[str]:
    names = []
    for channel in channels:
        found = [n for n in recording.channels if bare_name(n) == bare_name(channel)]
        found = found or [n for n in recording.channels if split_label(n)[0] == split_label(channel)[0]]
        if not found and not is_auxiliary(channel):
            recording.notes.warn(
                f"A span of {channel} is {reason}, but no channel in use has that name. Check the mark."
            )
        names += found
    return names


def blank_bad_spans(epochs: Any, trials: list[np.ndarray]) -> None:
    """Put NaN where annotations that rejected no epoch mark it bad."""
    if not epochs.annotations or not any(map(_BAD.match, epochs.annotations.description)):
        return
    for trial, marks in zip(trials, epochs.get_annotations_per_epoch(), strict=True):
        for onset, duration, text, *_ in marks:
            if _BAD.match(text):
                trial[:, (epochs.times >= onset) & (epochs.times < onset + duration)] = np.nan


def whole_channels(samples: Samples, rows: np.ndarray, n_times: int) -> np.ndarray:
    """Read channels of whole numbers. It takes a chunk at a time, since readers load all other rows too."""
    chunks = [samples(rows, start, min(start + _CHUNK, n_times)) for start in range(0, n_times, _CHUNK)]
    return np.rint(np.nan_to_num(np.hstack(chunks))).astype(np.int64)


def trigger_codes(raw: Any, samples: Samples) -> dict[str, np.ndarray]:
    """Read the trigger channel of MNE's Raw that holds the whole code, or else all of them."""
    names = [raw.ch_names[row] for row, kind in enumerate(raw.get_channel_types()) if kind == "stim"]
    names = [name for name in _WHOLE_CODE if name in names][:1] or names
    rows = np.array([raw.ch_names.index(name) for name in names])
    # The upper bits hold BioSemi's status, or the sign of a code that was stored in 16.
    return dict(zip(names, whole_channels(samples, rows, raw.n_times) & 0xFFFF, strict=True)) if names else {}


def levels(codes: np.ndarray) -> list[Level]:
    """List each stretch of one code."""
    edges = np.r_[0, np.flatnonzero(np.diff(codes)) + 1, len(codes)]
    return list(zip(codes[edges[:-1]].tolist(), edges[:-1].tolist(), edges[1:].tolist(), strict=True))


def trigger_marks(recording: Recording) -> list[Mark]:
    """Give a mark for each trigger. It is named by its code, and lasts as long as the channel holds that."""
    channels, settling = recording.read_triggers(), max(1, round(_SETTLING * recording.sfreq))
    return [
        Mark(f"{name}:{code}" if len(channels) > 1 else str(code), start, start, stop)
        for name, codes in channels.items()
        for code, start, stop in _without_leftover(_settled(levels(codes), settling))
        if code
    ]


def _settled(stretches: list[Level], settling: int) -> list[Level]:
    """Drop the moment of another code at a code's ends, since a port's lines do not switch at once."""
    kept: list[Level] = []
    for code, start, stop in stretches:
        if kept and code and kept[-1][0]:
            before, first, _ = kept[-1]
            if start - first <= settling < (stop - start) / 2:
                start = kept.pop()[1]
            elif stop - start <= settling < (start - first) / 2 and code & before == code:
                continue
        kept.append((code, start, stop))
    return kept


def _without_leftover(stretches: list[Level]) -> list[Level]:
    """Drop a code at the first sample, left from an earlier run, unless it lasts as elsewhere."""
    (code, _, length), later = stretches[0], stretches[1:]
    usual = [stop - start for other, start, stop in later if other == code]
    return later if usual and not 0.5 < length / np.median(usual) < 2 else stretches
