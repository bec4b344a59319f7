"""What MNE passes over in EDF, BDF and GDF: mixed rates, units, gaps, pauses and each signal's filters."""

import re
import warnings
from collections import Counter
from pathlib import Path
from typing import Any

import mne
import numpy as np

from meginv.errors import InputError
from meginv.reading.channel_filters import filters_in_words
from meginv.reading.labels import LAPLACIAN, is_auxiliary, is_per_area
from meginv.reading.marks import enter_mark, whole_channels
from meginv.reading.recording import Filters, Recording, listing

_ANNOTATION = re.compile(r"([+-]\d+\.?\d*)(?:\x15(\d*\.?\d*))?\x14([^\0]*)")
_ANNOTATION_LABELS = "EDF Annotations", "BDF Annotations"
_KNOWN_TO_MNE = ("\u03bcV", "\u00b5V", "\x83\xcaV", "uV", "mV")  # it takes any other unit for volts
_VOLTS = {r"(u|\u00c2?\u00b5|\u00ce\u00bc|micro) ?v": 1e-6, r"m(illi)? ?v": 1e-3, r"n(ano)? ?v": 1e-9}
_NEW_EPOCH = 2**16  # BioSemi's bit for a recording that goes on after a pause
_GDF_N_SIGNALS, _GDF_WORDS, _GDF_NUMBERS = 252, 136, 204  # byte offsets; the last two are for each signal


class _Header:
    """The header of an EDF or BDF file. Its lists have an entry for each signal."""

    def __init__(self, path: Path) -> None:
        with path.open("rb") as file:
            start = file.read(256).decode("latin-1")
            n = int(start[252:].strip("\0"))
            fields = file.read(256 * n)

        def column(offset: int, width: int) -> list[str]:
            cells = np.frombuffer(fields, f"S{width}", n, offset * n)
            return [cell.strip().decode("latin-1") for cell in cells]

        self.is_bdf, self.has_gaps = start[0] == "\xff", start[193:197] == "DF+D"
        self.n_records = int(start[236:244].strip("\0"))  # -1 if the recording program never wrote it
        self.seconds = float(start[244:252].strip("\0"))  # of a record
        self.labels, self.units, self.filters = column(0, 16), column(96, 8), column(136, 80)
        self.counts = [int(text) for text in column(216, 8)]  # samples in a record
        self.offsets = np.cumsum([0, *self.counts]) * (3 if self.is_bdf else 2)  # bytes, within a record
        self.annotations = [k for k, label in enumerate(self.labels) if label in _ANNOTATION_LABELS]
        self.length, self.record_bytes = 256 * (n + 1), int(self.offsets[-1])

    def other_rates(self) -> list[str]:
        """List signals at another rate than most EEG. MNE would resample all to the fastest."""
        signals = [(a, b) for a, b in zip(self.labels, self.counts, strict=True) if "Annotations" not in a]
        rates = Counter(count for label, count in signals if not is_auxiliary(label))
        usual = max(rates, key=lambda count: (rates[count], count), default=None)
        return [label for label, count in signals if usual and count != usual]


def open_edf(path: Path) -> Any:
    header = _Header(path)
    read = mne.io.read_raw_bdf if path.suffix.lower() == ".bdf" else mne.io.read_raw_edf
    with warnings.catch_warnings():
        if header.length + header.n_records * header.record_bytes <= path.stat().st_size:
            warnings.filterwarnings("ignore", ".*does not match the file size")  # nothing is missing
        # The standard asks for UTF-8, which many programs ignore. Latin-1 reads any byte.
        raw = read(path, exclude=header.other_rates(), encoding="latin1")
    # MNE puts the marks where they would be without the gaps, and drops the last of them.
    return raw.set_annotations(None) if header.has_gaps else raw


def complete_edf(recording: Recording, path: Path, raw: Any) -> None:
    header, notes = _Header(path), recording.notes
    if others := header.other_rates():
        notes.remove(f"channels {listing(others, 50)}", "sampled at another rate than the EEG")
        if lost := [label for label in others if not is_auxiliary(label)]:
            notes.advise(f"Left out for being sampled at another rate than most channels: {listing(lost)}.")
    read = [k for k, label in enumerate(header.labels) if label not in others and k not in header.annotations]
    signals = dict(zip(raw.ch_names, read, strict=True))  # by place, since names may have changed
    units = [header.units[signals[name]] for name in recording.channels]
    if any(is_per_area(unit) for unit, brain in zip(units, recording.brain, strict=True) if brain):
        raise InputError(f"its unit is one per area, so {LAPLACIAN}")
    recording.rescale(np.array([_missing_factor(unit) for unit in units]))
    recording.use_channel_filters({name: filters_in_words(header.filters[k]) for name, k in signals.items()})
    if header.has_gaps and header.annotations:
        _enter_gaps_and_marks(recording, path, header)
    if header.is_bdf and "Status" in raw.ch_names:
        (status,) = whole_channels(raw.get_data, np.array([raw.ch_names.index("Status")]), raw.n_times)
        resumed = np.flatnonzero(np.diff(status & _NEW_EPOCH) > 0) + 1
        recording.bad_spans += [(sample, sample, "pause") for sample in resumed.tolist()]


def _missing_factor(unit: str) -> float:
    factors = (factor for pattern, factor in _VOLTS.items() if re.match(pattern, unit, re.IGNORECASE))
    return 1.0 if unit in _KNOWN_TO_MNE else next(factors, 1.0)


def _enter_gaps_and_marks(recording: Recording, path: Path, header: _Header) -> None:
    """Read the annotations of a discontinuous file, where each record begins with its own time."""
    places = [slice(*header.offsets[k : k + 2]) for k in header.annotations]
    with path.open("rb") as file:
        file.seek(header.length)
        n_records = (path.stat().st_size - header.length) // header.record_bytes
        whole = (file.read(header.record_bytes) for _ in range(n_records))
        records = [b"".join(record[place] for place in places).decode("latin-1") for record in whole]
    onsets = np.array([float(record.split("\x14")[0]) for record in records])
    firsts = np.r_[0, np.flatnonzero(np.abs(np.diff(onsets) - header.seconds) > 0.5 / recording.sfreq) + 1]
    recording.clock = np.c_[np.rint(firsts * header.seconds * recording.sfreq), onsets[firsts] - onsets[0]]
    recording.bad_spans += [(int(sample), int(sample), "gap") for sample in recording.clock[1:, 0]]
    for onset, duration, texts in _ANNOTATION.findall("".join(records)):
        for text, _, channel in (text.partition("@@") for text in texts.split("\x14") if text):
            only = [channel] if channel else []
            enter_mark(recording, text, float(onset) - onsets[0], float(duration or 0), only)


def complete_gdf(recording: Recording, path: Path, raw: Any) -> None:
    with path.open("rb") as file:
        fixed = file.read(256)
        n = int(np.frombuffer(fixed, "<u2", 1, _GDF_N_SIGNALS)[0])
        fields = file.read(256 * n)
    if n != len(raw.ch_names):
        return
    if float(fixed[4:8]) < 1.9:
        texts = np.frombuffer(fields, "S80", n, _GDF_WORDS * n)
        filters = [filters_in_words(text.decode("latin-1")) for text in texts]
    else:
        rows = np.nan_to_num(np.frombuffer(fields, "<f4", 3 * n, _GDF_NUMBERS * n)).reshape(3, n).T.tolist()
        filters = [Filters(highpass, lowpass or np.inf, (notch,)) for lowpass, highpass, notch in rows]
    recording.use_channel_filters(dict(zip(raw.ch_names, filters, strict=True)))
