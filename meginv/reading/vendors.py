"""What MNE's readers pass over in the files of BrainVision, CTF, EEGLAB and Neuroscan."""

import inspect
import re
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import mne
import mne.transforms
import numpy as np
from pymatreader import read_mat

from meginv.errors import InputError
from meginv.reading.caps import Cap, cap_of
from meginv.reading.channel_filters import add_filters, time_constant_in_hertz
from meginv.reading.guard import TRUNCATED, reading
from meginv.reading.labels import LAPLACIAN, is_per_area
from meginv.reading.marks import enter_mark
from meginv.reading.recording import Filters, Recording, back_to_back
from meginv.storage.tables import decoded

_CTF_SAMPLES_PER_TRIAL, _CTF_N_TRIALS = 1288, 1312  # byte offsets in the .res4 header
_CNT_N_CHANNELS, _CNT_N_SAMPLES, _CNT_EVENTS = 370, 864, 886  # byte offsets in Neuroscan's header
_CNT_HEADER_BYTES, _CNT_CHANNEL_BYTES = 900, 75
_CNT_SAMPLES_TRIED = 2000
_NOSE_DEGREES = {"+Y": -90, "-X": 180, "-Y": 90}  # EEGLAB's turn, which MNE leaves out; it always takes +X


def brainvision_files(path: Path) -> list[Path]:
    """Give the data file of a header and, if it names one, the marker file."""
    header, files = _text(path), []
    for kind in "Data", "Marker":
        if found := re.search(rf"(?m)^{kind}File=(.*\S)", header):
            name = found[1].strip().replace("$b", path.stem).replace("\\", "/").rpartition("/")[2]
            named = path.parent / name
            twin = path.with_suffix(named.suffix)  # a header keeps the old names of renamed files
            if twin.is_file() and named.is_file() and not twin.samefile(named):
                raise InputError(
                    f"its header names {named.name}, but {twin.name} lies beside it too. "
                    f"Correct {kind}File in the header, or move the other file away."
                )
            files.append(twin if twin.is_file() else named)
        elif kind == "Data":
            raise InputError("its header names no DataFile. Export the recording again.")
    return files


def _text(path: Path) -> str:
    return re.sub(r"\r\n?", "\n", decoded(path.read_bytes(), "replace"))


def open_brainvision(path: Path) -> Any:
    """Open it without its markers, since MNE drops the channel that each applies to."""
    data, text = brainvision_files(path)[0], _text(path)
    if not data.is_file():
        raise InputError(
            f"its data file {data.name} is missing. Put it beside the header, or correct DataFile."
        )
    units = re.findall(r"(?m)^Ch\d+=[^,\n]*,[^,\n]*,[^,\n]*,(.*)", text)
    if 2 * sum(map(is_per_area, units)) > len(units):
        raise InputError(f"its unit is one per area, so {LAPLACIAN}")
    entries = {"Codepage": "UTF-8", "DataFile": data.absolute(), "MarkerFile": "none.vmrk"}
    text = re.sub(rf"(?m)^({'|'.join(entries)})=.*", lambda found: f"{found[1]}={entries[found[1]]}", text)
    with tempfile.TemporaryDirectory() as folder:
        header = Path(folder, f"corrected{path.suffix.lower()}")
        header.write_text(text, "utf-8", "surrogateescape")
        Path(folder, "none.vmrk").write_text("Brain Vision Data Exchange Marker File, Version 1.0\n")
        return mne.io.read_raw_brainvision(header)


def complete_brainvision(recording: Recording, path: Path, raw: Any) -> None:
    (data, *markers), header = brainvision_files(path), _text(path)
    # MNE takes the length from the size of the data file, so it cannot notice a cut.
    stated = re.search(r"(?m)^DataPoints=(\d+)", header)
    with reading(data, "BrainVision data"):
        ragged = re.search(r"(?mi)^DataFormat=BINARY", header) and data.stat().st_size % raw.n_times
        if ragged or (stated and int(stated[1]) > raw.n_times):
            raise InputError(TRUNCATED)
    if filters := _channel_filters(header, raw.ch_names):
        recording.use_channel_filters(filters)
    if markers and not markers[0].is_file():
        recording.notes.warn(
            "Its marker file is missing, so cuts and bad spans are unknown. Copy it beside the header."
        )
    elif markers:
        fields = r"(?m)^Mk\d+=([^,]*),([^,]*), *(\d+), *(\d*),? *(\d*)"
        for kind, text, position, size, channel in re.findall(fields, _text(markers[0])):
            onset, duration = (int(position) - 1) / recording.sfreq, int(size or 0) / recording.sfreq
            only = raw.ch_names[int(channel) - 1 : int(channel)] if channel.strip("0") else ()
            enter_mark(recording, f"{kind}/{text}".strip("/"), onset, duration, only)


def _channel_filters(header: str, channels: list[str]) -> dict[str, Filters]:
    """Read the tables of the amplifier's and the software's filters, of which MNE keeps the widest."""
    filters: dict[str, Filters] = {}
    value = r"\s+(DC|Off|NaN|[\d.]+)"
    for heading, body in re.findall(r"(?m)^(#.*Low Cutoff.*)\n((?:\d+\s.*\n?)+)", header):
        # Only the amplifier's rows have a name, a socket and a resolution with its unit before the filters.
        before = r".*?\s\d+\s+[\d.e-]+(?: \S+)?(?= )" if "Name" in heading else ""
        for number, *cells in re.findall(rf"(?m)^(\d+){before}{value * (2 + ('Notch' in heading))}", body):
            low, high, *notch = (float(cell) if cell[0] in "0123456789." else 0.0 for cell in cells)
            low = time_constant_in_hertz(low) if "Low Cutoff [s]" in heading else low
            high = time_constant_in_hertz(high) if "High Cutoff [s]" in heading else high
            for name in channels[int(number) - 1 : int(number)]:
                add_filters(filters, name, Filters(low, high or np.inf, tuple(notch)))
    return filters


def open_ctf(path: Path) -> Any:
    raw = mne.io.read_raw_ctf(path.absolute(), clean_names=True)
    # bad.segments counts seconds within a trial. MNE only names the trial, and puts the span in the first.
    marks = raw.annotations.copy()
    seconds = _number_at(path / f"{path.stem}.res4", ">i4", _CTF_SAMPLES_PER_TRIAL) / raw.info["sfreq"]
    for k, text in enumerate(marks.description):
        if trial := re.fullmatch(r"bad_([1-9]\d*)", text):
            marks.onset[k] += (int(trial[1]) - 1) * seconds
    return raw.set_annotations(marks)


def _number_at(file: Path, kind: str, offset: int) -> int:
    return int(np.fromfile(file, kind, count=1, offset=offset)[0])


def complete_ctf(recording: Recording, path: Path, raw: Any) -> None:
    """Keep the trials apart. MNE joins them end to end, though time may have passed between them."""
    header = path / f"{path.stem}.res4"
    length = _number_at(header, ">i4", _CTF_SAMPLES_PER_TRIAL)
    n_stated = _number_at(header, ">i2", _CTF_N_TRIALS)
    n_whole, rest = divmod(raw.n_times, length)
    if n_whole + bool(rest) < n_stated:
        recording.notes.warn(
            f"It holds {n_whole} whole trials of {n_stated}: it was stopped early, or is truncated. Compare "
            "its size with the original."
        )
    recording.segments = back_to_back([length] * n_whole + [rest] * bool(rest))


def open_eeglab(path: Path) -> Any:
    try:
        return mne.io.read_raw_eeglab(path)
    except TypeError as error:
        if not (found := re.search(r"number of trials is (\d+)", str(error))):
            raise
    # Events of our own, since MNE fails on several of the forms in which EEGLAB keeps those of epochs.
    names, codes = np.unique(_locking_events(path, int(found[1])), return_inverse=True)
    events = np.c_[np.arange(len(codes)), 0 * codes, codes + 1]
    return mne.read_epochs_eeglab(path, events, {name: code for code, name in enumerate(names.tolist(), 1)})


def _eeglab_fields(path: Path, *names: str) -> dict[str, Any]:
    variables = read_mat(path, ["EEG", *names], ignore_fields=["data", "icaact"])
    return variables.get("EEG", variables)


def _locking_events(path: Path, n_trials: int) -> list[str]:
    """Name each trial by the types of its events at time 0, between slashes."""
    about = _eeglab_fields(path, "event", "pnts", "xmin", "srate")
    events, names = about.get("event"), [set[str]() for _ in range(n_trials)]
    if isinstance(events, dict) and {"type", "latency"} <= set(events):
        kinds, latencies = (v if isinstance(v, list) else [v] for v in (events["type"], events["latency"]))
        for kind, latency in zip(kinds, latencies, strict=True):
            trial, sample = divmod(float(latency) - 1 if np.size(latency) == 1 else -1, about["pnts"])
            if 0 <= trial < n_trials and abs(sample + about["xmin"] * about["srate"]) < 1 and np.size(kind):
                names[int(trial)].add(str(kind).removesuffix(".0"))
    return ["/".join(sorted(own)) or "trial" for own in names]


def eeglab_cap(path: Path, info: mne.Info) -> Cap:
    cap = cap_of(info)
    if not cap.positions:
        return cap
    about = _eeglab_fields(path, "chaninfo").get("chaninfo")
    nose = str(about.get("nosedir")).upper() if isinstance(about, dict) else ""
    turn = mne.transforms.rotation(z=np.radians(_NOSE_DEGREES.get(nose, 0)))
    # MNE makes up the fiducials, or else leaves the file's own in another frame and unit than the electrodes.
    return replace(cap, fiducials=None).moved(turn)


def open_cnt(path: Path) -> Any:
    """Open a file of ANT, or one of Neuroscan, whose header does not say how wide a sample is."""
    if np.fromfile(path, "S4", 1)[0] in (b"RIFF", b"RF64"):
        return mne.io.read_raw_ant(path)
    n_channels = _number_at(path, "<u2", _CNT_N_CHANNELS)
    n_values, end = n_channels * _number_at(path, "<u4", _CNT_N_SAMPLES), _number_at(path, "<u4", _CNT_EVENTS)
    start, size = _CNT_HEADER_BYTES + _CNT_CHANNEL_BYTES * n_channels, path.stat().st_size
    if size >= 2e9:  # the place of the events has overflowed, and they take little room
        return mne.io.read_raw_cnt(path, data_format="int32" if size - start >= 4 * n_values else "int16")
    if end > size:
        raise InputError(TRUNCATED)
    widths = [width for width in (2, 4) if end - start == width * n_values]
    width = widths[0] if widths else _width_of_samples(path, start, end, n_channels)
    # Older versions of MNE always take the length from the place of the events.
    newer = {"recompute_n_samples"} & set(inspect.signature(mne.io.read_raw_cnt).parameters)
    return mne.io.read_raw_cnt(path, data_format=f"int{8 * width}", **dict.fromkeys(newer, True))


def _width_of_samples(path: Path, start: int, end: int, n_channels: int) -> int:
    """Tell 2 bytes from 4: the upper half of a wide sample is nearly all sign, and so far smaller."""
    n_words = min(_CNT_SAMPLES_TRIED * n_channels, (end - start) // 4)
    halves = np.fromfile(path, "<i2", 2 * n_words, offset=start + (end - start - 4 * n_words) // 8 * 4)
    if not n_words or not np.ptp(halves):
        raise InputError(
            "its header does not give its length, and it holds no signal to tell it by. Export it again."
        )
    lower, upper = (np.median(np.abs(halves[k::2].astype(float))) for k in (0, 1))
    return 4 if lower > 10 * upper + 1 and (end - start) % (4 * n_channels) == 0 else 2
