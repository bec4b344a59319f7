"""events.tsv, and what `RecordingType` says of the cuts in a recording."""

import re
from typing import Any

import numpy as np

from meginv.errors import InputError
from meginv.reading.marks import enter_mark, is_bad_or_cut
from meginv.reading.overlap import repeated_spans
from meginv.reading.recording import Recording, back_to_back, listing

_TEXTS = "trial_type", "value", "type"


def enter_events(
    recording: Recording, rows: list[dict[str, str]], columns: dict[str, Any], names: dict[str, str]
) -> None:
    """`columns` is events.json, and `names` leads from channels.tsv's names to the recording's."""
    of_channels, unreadable, untimed = {span[1:3] for span in recording.channel_spans}, [], list[str]()
    about = columns.get("channel")
    delimiter = about.get("Delimiter") if isinstance(about, dict) else None
    for row in rows:
        texts = list(dict.fromkeys(row[column] for column in _TEXTS if row.get(column)))
        try:
            onset, duration = float(row.get("onset") or "nan"), float(row.get("duration") or 0)
        except ValueError:
            unreadable.append(row.get("onset", ""))
            continue
        if not (np.isfinite(onset) and recording.is_continuous):
            untimed += filter(is_bad_or_cut, texts)
            continue
        # A writer may have copied one channel's mark from the file, and left out the channel.
        if (
            recording.sample_at(onset),
            recording.sample_at(onset + np.nan_to_num(duration)),
        ) in of_channels and not row.get("channel"):
            continue
        cell = row.get("channel") or row.get("ch_names", "")
        is_one = cell in names or cell in recording.channels
        only = cell.split(str(delimiter)) if delimiter else [cell] if is_one else re.split("[,;|]", cell)
        for text in texts:
            enter_mark(
                recording, text, onset, duration, [names.get(n.strip(), n.strip()) for n in only if n.strip()]
            )
    if unreadable:
        raise InputError(
            f"its events.tsv has times that are no numbers ({listing(unreadable, 3)}). Correct them."
        )
    if untimed:
        cause = (
            "their onset is not given" if recording.is_continuous else "its file holds trials and no clock"
        )
        recording.notes.warn(
            f"events.tsv has marks that were not used, since {cause}: {listing(untimed, 3)}. Remove those "
            "spans from the recording itself."
        )


def enter_recording_type(recording: Recording, description: dict[str, Any]) -> None:
    """A format that cannot hold trials has them end to end."""
    kind, seconds = str(description.get("RecordingType")).lower(), description.get("EpochLength")
    n_times, has_cuts = int(recording.segments[-1, 1]), any(a == b and a for a, b, _ in recording.bad_spans)
    if len(recording.segments) > 1 or not recording.is_continuous:
        return
    if kind == "epoched":
        # Programs differ in whether a trial's length counts its last sample.
        stated = (
            round(float(str(seconds)) * recording.sfreq) if re.fullmatch(r"\d*\.?\d+", str(seconds)) else 0
        )
        if length := next((n for n in (stated, stated + 1) if stated and not n_times % n), None):
            recording.segments, recording.is_continuous = back_to_back([length] * (n_times // length)), False
            recording.bad_spans += repeated_spans(recording)
        elif not has_cuts:
            raise InputError(
                f"its sidecar says that it is epoched, but its {n_times} samples are no whole number of "
                f"trials of `EpochLength` ({seconds}), so their ends are unknown. Give a trial's seconds "
                "there."
            )
    elif kind == "discontinuous" and not has_cuts and not recording.bad_spans:
        recording.notes.warn(
            "Its sidecar says that it is discontinuous, but nothing marks where, so it counts as continuous. "
            "Add a row `boundary` to events.tsv for each cut."
        )
