"""A recording in a BIDS data set: what its own file says, and what its sidecars add."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from meginv.errors import InputError
from meginv.reading.bids import read_description, read_records
from meginv.reading.bids_positions import electrode_cap, with_landmarks
from meginv.reading.caps import Cap
from meginv.reading.channel_filters import add_filters
from meginv.reading.formats import is_4d, read_recording
from meginv.reading.guard import quiet_mne
from meginv.reading.labels import LAPLACIAN, bare_name, is_per_area, split_label
from meginv.reading.magnes import names_in_mne
from meginv.reading.marks import enter_mark, is_bad_or_cut, span_of
from meginv.reading.recording import Filters, ReadOptions, Recording, back_to_back, listing
from meginv.reading.trials import repeated_spans

Row = dict[str, str]
_TYPES = {"EEG": "eeg", "ECG": "ecg", "EOG": "eog", "HEOG": "eog", "VEOG": "eog", "TRIG": "stim"}
_ELECTRIC = ("eeg", "ecg", "eog", "emg", "misc")  # a file may have any of these wrong; coils it has right
_EVENT_COLUMNS = "trial_type", "value", "type"


def read_bids(path: Path, options: ReadOptions, is_room: bool = False) -> Recording:
    warnings: list[str] = []
    table = _ChannelTable(read_records(path, "channels.tsv", "name", warnings))
    description = read_description(path, "meg.json", "eeg.json")

    def amend(source: Any) -> Cap | None:
        table.amend(source)
        return electrode_cap(path)

    recording = read_recording(path, options=options, amend=amend)
    if not table.matched:  # MNE did not open it
        aliases = names_in_mne(path) if is_4d(path, None) else {}
        table.match([*dict.fromkeys([*recording.channels, *aliases.values()])], aliases)
    table.enter(recording)
    _enter_description(recording, description)
    if not recording.sensors.is_eeg and not is_room:
        recording.sensors = with_landmarks(recording.sensors, path)
    names = {table.rows[k]["name"]: name for k, name in table.matched.items()}
    events = read_records(path, "events.tsv", "onset", warnings)
    _enter_events(recording, events, read_description(path, "events.json"), names)
    _enter_recording_type(recording, description)
    recording.notes.warnings += warnings
    return recording


def _enter_description(recording: Recording, description: dict[str, Any]) -> None:
    mains, rate = (_positive(description.get(key)) for key in ("PowerLineFrequency", "SamplingFrequency"))
    recording.line_frequency = mains or recording.line_frequency
    if rate and abs(rate / recording.sfreq - 1) > 0.01:
        raise InputError(
            f"its sidecar gives a sampling rate of {rate:g} Hz, and its file {recording.sfreq:g} Hz. Every "
            "frequency depends on which is right. Correct `SamplingFrequency`, or export the recording again."
        )
    reference = str(description.get("EEGReference"))
    if recording.sensors.is_eeg and re.search(r"(?i)\bcsd\b|laplac|source density", reference):
        raise InputError(f"by its sidecar's `EEGReference`, {LAPLACIAN}")


def _positive(value: Any) -> float | None:
    return float(str(value)) if re.fullmatch(r"[1-9]\d*\.?\d*", str(value)) else None


def _enter_recording_type(recording: Recording, description: dict[str, Any]) -> None:
    """Keep trials apart where a format that cannot hold them has them end to end."""
    kind, seconds = str(description.get("RecordingType")).lower(), str(description.get("EpochLength"))
    n_times, has_cuts = recording.n_times, any(a == b and a for a, b, _ in recording.bad_spans)
    if len(recording.segments) > 1 or not recording.is_continuous:
        return
    if kind == "epoched":
        # Programs differ in whether a trial's length counts its last sample.
        stated = round(float(seconds) * recording.sfreq) if re.fullmatch(r"\d*\.?\d+", seconds) else 0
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


def _enter_events(recording: Recording, rows: list[Row], columns: dict[str, Any], names: Row) -> None:
    """Enter events.tsv. `columns` is events.json, and `names` maps channels.tsv's to the recording's."""
    of_channels, unreadable, untimed = {span[1:3] for span in recording.channel_spans}, [], list[str]()
    about = columns.get("channel")
    delimiter = about.get("Delimiter") if isinstance(about, dict) else None
    for row in rows:
        texts = list(dict.fromkeys(row[column] for column in _EVENT_COLUMNS if row.get(column)))
        try:
            onset, duration = float(row.get("onset") or "nan"), float(row.get("duration") or 0)
        except ValueError:
            unreadable.append(row.get("onset", ""))
            continue
        if not (np.isfinite(onset) and recording.is_continuous):
            untimed += filter(is_bad_or_cut, texts)
            continue
        # A writer may have copied one channel's mark from the file, and left out the channel.
        if span_of(recording, onset, duration) in of_channels and not row.get("channel"):
            continue
        cell = row.get("channel") or row.get("ch_names", "")
        is_one = cell in names or cell in recording.channels
        only = cell.split(str(delimiter)) if delimiter else [cell] if is_one else re.split("[,;|]", cell)
        only = [names.get(name, name) for name in map(str.strip, only) if name]
        for text in texts:
            enter_mark(recording, text, onset, duration, only)
    if unreadable:
        raise InputError(
            f"its events.tsv has times that are no numbers ({listing(unreadable, 3)}). Correct them."
        )
    if untimed:
        why = "their onset is not given" if recording.is_continuous else "its file holds trials and no clock"
        recording.notes.warn(
            f"events.tsv has marks that were not used, since {why}: {listing(untimed, 3)}. Remove those "
            "spans from the recording itself."
        )


class _ChannelTable:
    """The rows of channels.tsv. `matched` gives the channel that each row's number stands for."""

    def __init__(self, rows: list[Row]) -> None:
        self.rows = [row for row in rows if row.get("name")]
        self.matched: dict[int, str] = {}

    def match(self, channels: list[str], aliases: dict[str, str] | None = None) -> None:
        """Match rows by ever looser spellings, wherever only one channel or alias is spelt so."""
        pairs = [(name, name) for name in channels] + list((aliases or {}).items())
        for spelling in (str, bare_name, split_label, lambda name: split_label(name)[0]):
            taken, free = set(self.matched.values()), dict[Any, set[str]]()
            for alias, name in (pair for pair in pairs if pair[1] not in taken):
                free.setdefault(spelling(alias), set()).add(name)
            for k, row in enumerate(self.rows):
                if k not in self.matched and len(found := free.get(spelling(row["name"]), set())) == 1:
                    (self.matched[k],) = found

    def amend(self, source: Any) -> None:
        """Give MNE's Raw or Epochs the table's names, references, types and bad channels."""
        names = list(source.ch_names)
        self.match(names)
        in_order = len({row["name"] for row in self.rows}) == len(self.rows) == len(names)
        renamed = {}
        in_order = in_order and all(names[k] == name for k, name in self.matched.items())
        if in_order and 2 * len(self.matched) < len(names):
            renamed = {names[k]: row["name"] for k, row in enumerate(self.rows) if k not in self.matched}
            self.matched = dict(enumerate(names))  # BIDS asks for the file's order
        renamed |= self._with_references(renamed)
        with quiet_mne():
            source.rename_channels(renamed)
            self.matched = {k: renamed.get(name, name) for k, name in self.matched.items()}
            kinds = dict(zip(source.ch_names, source.get_channel_types(), strict=True))
            types = {
                name: _TYPES.get(self.rows[k]["type"].upper(), "misc")
                for k, name in self.matched.items()
                if kinds[name] in _ELECTRIC and self.rows[k].get("type")
            }
            source.set_channel_types(types, on_unit_change="ignore")
        source.info["bads"] = sorted({*source.info["bads"], *self._bad()})

    def _with_references(self, renamed: dict[str, str]) -> dict[str, str]:
        """Name channels that differ in their reference as differences, which the lead field follows."""
        eeg = {name: self.rows[k] for k, name in self.matched.items() if _is_eeg(self.rows[k])}
        references = {name: row["reference"] for name, row in eeg.items() if row.get("reference")}
        if len({one.casefold() for one in references.values()}) < 2:
            return {}
        new = {name: renamed.get(name, name) for name in references}
        return {name: f"{label}-{references[name]}" for name, label in new.items() if "-" not in label}

    def _bad(self) -> set[str]:
        return {name for k, name in self.matched.items() if _status(self.rows[k]) == "bad"}

    def enter(self, recording: Recording) -> None:
        own = {name: self.rows[k] for k, name in self.matched.items() if name in recording.channels}
        units = [row.get("units", "") for row in own.values() if _is_eeg(row)]
        if recording.sensors.is_eeg and any(map(is_per_area, units)):
            raise InputError(f"its channels.tsv gives a unit per area, so {LAPLACIAN}")
        recording.bad_channels |= dict.fromkeys(sorted(self._bad() & set(own)), "marked bad")
        for name, row in own.items():
            if (stated := _filters(row)) != Filters():
                add_filters(recording.channel_filters, name, stated)
        self._report(recording, set(own))

    def _report(self, recording: Recording, described: set[str]) -> None:
        notes, unused = recording.notes, [row for k, row in enumerate(self.rows) if k not in self.matched]
        if unused:
            rows = listing([row["name"] for row in unused], 50)
            notes.remove(f"rows {rows} of channels.tsv", "no channel that was read has this name")
        serious = [r for r in unused if _status(r) == "bad" or re.match("(?i)[EM]EG", r.get("type", "EEG"))]
        if serious:
            names = [row["name"] + " (bad)" * (_status(row) == "bad") for row in sorted(serious, key=_status)]
            notes.warn(
                f"channels.tsv lists {listing(names)}, which the recording lacks. Correct the names in the "
                "table."
            )
        if self.rows and (lacking := [n for n in recording.names(recording.brain) if n not in described]):
            notes.warn(
                f"channels.tsv has no row for {listing(lacking)}, so they count as good. Check its names."
            )
        if odd := [f"{r['name']} ({r['status']})" for r in self.rows if _status(r) not in ("good", "bad")]:
            notes.warn(
                f"channels.tsv has a status that is neither good nor bad for {listing(odd)}, so they count "
                "as good. Write `bad` to leave one out."
            )


def _is_eeg(row: Row) -> bool:
    return row.get("type", "EEG").upper() == "EEG"


def _status(row: Row) -> str:
    return row.get("status", "").lower() or "good"


def _filters(row: Row) -> Filters:
    # A spreadsheet may have written 0,5. In a list of notches, commas part the numbers.
    cutoffs = (re.sub(r"^(\d+),(\d+)$", r"\1.\2", row.get(f"{end}_cutoff", "")) for end in ("low", "high"))
    low, high, notches = (
        [float(number) for number in re.findall(r"\d*\.?\d+(?:e[+-]?\d+)?", cell.lower())]
        for cell in (*cutoffs, row.get("notch", ""))
    )
    edges = (low or [0.0])[0], (high or [0.0])[0] or np.inf
    # Data sets differ in which of the two they take for the high-pass.
    return Filters(min(edges), max(edges), tuple(notches))
