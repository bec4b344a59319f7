"""EDF and BDF, with what MNE passes over: mixed rates, spellings of units, gaps, pauses and notches."""

import re
from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

import mne
import numpy as np

from meginv.reading.labels import is_auxiliary
from meginv.reading.recording import Recording, listing

_NOTCH = re.compile(r"(?i)\b(?:N|NOTCH|RF): *(\d+\.?\d*)")
_NOTCH_REACH = 3.0  # Hz to each side; the header does not state it
_KNOWN_TO_MNE = ("\u03bcV", "\u00b5V", "\x83\xcaV", "uV", "mV")  # it takes any other unit for volts
_VOLTS = {r"(u|\u00c2?\u00b5|\u00ce\u00bc|micro) ?v": 1e-6, r"m(illi)? ?v": 1e-3, r"n(ano)? ?v": 1e-9}
_NEW_EPOCH, _STATUS_AT_ONCE = 2**16, 2**20  # BioSemi's bit for a recording that goes on after a pause


class _Header(NamedTuple):
    """The lists have an entry for each signal."""

    is_bdf: bool
    has_gaps: bool
    seconds: float  # of a record
    labels: list[str]
    units: list[str]
    filters: list[str]
    counts: list[int]  # samples in a record

    def other_rates(self) -> list[str]:
        """Signals at another rate than most EEG. MNE would resample all to the fastest, a chunk at a time."""
        signals = [
            pair for pair in zip(self.labels, self.counts, strict=True) if "Annotations" not in pair[0]
        ]
        rates = Counter(count for label, count in signals if not is_auxiliary(label))
        usual = max(rates, key=lambda count: (rates[count], count), default=None)
        return [label for label, count in signals if usual and count != usual]


def _read_header(path: Path) -> _Header:
    with path.open("rb") as file:
        start = file.read(256).decode("latin-1")
        n = int(start[252:].strip("\0"))
        fields = file.read(256 * n)

    def column(offset: int, width: int) -> list[str]:
        return [text.strip().decode("latin-1") for text in np.frombuffer(fields, f"S{width}", n, offset * n)]

    seconds, counts = float(start[244:252].strip("\0")), [int(text) for text in column(216, 8)]
    texts = column(0, 16), column(96, 8), column(136, 80)
    return _Header(start[0] == "\xff", start[193:197] == "DF+D", seconds, *texts, counts)


def open_edf(path: Path) -> Any:
    read = mne.io.read_raw_bdf if path.suffix.lower() == ".bdf" else mne.io.read_raw_edf
    # The standard asks for UTF-8, which many programs ignore. Latin-1 reads any byte, and marks are ASCII.
    return read(path, exclude=_read_header(path).other_rates(), encoding="latin1")


def complete_edf(recording: Recording, path: Path, raw: Any) -> None:
    header, notes = _read_header(path), recording.notes
    if others := header.other_rates():
        notes.remove(f"channels {listing(others, 50)}", "sampled at another rate than the EEG")
        if lost := [label for label in others if not is_auxiliary(label)]:
            notes.warn(f"Left out for being sampled at another rate than most channels: {listing(lost)}.")
    units = dict(zip(header.labels, header.units, strict=True))
    recording.rescale(np.array([_missing_factor(units.get(name, "")) for name in recording.channels]))
    centres = {float(number) for text in header.filters for number in _NOTCH.findall(text)}
    recording.notches = [(f - _NOTCH_REACH, f + _NOTCH_REACH) for f in sorted(centres) if f > _NOTCH_REACH]
    if header.has_gaps:
        recording.bad_spans += [(sample, sample, "gap") for sample in _gaps(path, header, recording.sfreq)]
    if header.is_bdf and "Status" in raw.ch_names:
        recording.bad_spans += [(sample, sample, "pause") for sample in _pauses(raw)]


def _missing_factor(unit: str) -> float:
    if unit in _KNOWN_TO_MNE:
        return 1.0
    return next((factor for pattern, factor in _VOLTS.items() if re.match(pattern, unit, re.IGNORECASE)), 1.0)


def _gaps(path: Path, header: _Header, sfreq: float) -> list[int]:
    """Between the records of a discontinuous file, from each record's time stamp."""
    offsets = np.r_[0, np.cumsum(header.counts)] * (3 if header.is_bdf else 2)
    stamp = offsets[next(index for index, label in enumerate(header.labels) if "DF Annotations" in label)]
    onsets = []
    with path.open("rb") as file:
        for start in range(
            256 * (len(header.labels) + 1), path.stat().st_size - offsets[-1] + 1, offsets[-1]
        ):
            file.seek(start + stamp)
            onsets.append(float(file.read(40).split(b"\x14")[0]))
    after_gap = np.flatnonzero(np.abs(np.diff(onsets) - header.seconds) > 0.5 / sfreq) + 1
    return [round(record * header.seconds * sfreq) for record in after_gap]


def _pauses(raw: Any) -> list[int]:
    starts = range(0, raw.n_times, _STATUS_AT_ONCE)
    chunks = (
        raw.get_data(["Status"], start, min(start + _STATUS_AT_ONCE, raw.n_times))[0] for start in starts
    )
    is_set = np.concatenate([chunk.astype(np.int64) & _NEW_EPOCH > 0 for chunk in chunks])
    return (np.flatnonzero(is_set[1:] & ~is_set[:-1]) + 1).tolist()
