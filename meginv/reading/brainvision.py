"""BrainVision, whose header names its two other files, rightly or not."""

import os
import re
import tempfile
from pathlib import Path
from typing import Any

import mne
import numpy as np

from meginv.errors import InputError
from meginv.reading.channel_filters import both, time_constant_in_hertz
from meginv.reading.guard import reading
from meginv.reading.labels import LAPLACIAN, is_per_area
from meginv.reading.marks import enter_mark
from meginv.reading.recording import Filters, Recording

_LINK = rb"(?m)^%bFile=([^\r\n]*)"


def linked_files(path: Path) -> tuple[Path, Path | None]:
    """The data and the markers. Where files were renamed together, the header still has the old names."""
    data, markers = (_linked(path, kind) for kind in (b"Data", b"Marker"))
    if data is None:
        raise InputError("its header names no DataFile. Export the recording again.")
    return data, markers


def _linked(path: Path, kind: bytes) -> Path | None:
    if not (found := re.search(_LINK % kind, path.read_bytes()[:10_000])) or not found[1].strip():
        return None
    try:
        name = found[1].strip().decode()
    except UnicodeDecodeError:
        name = found[1].strip().decode("latin-1")
    named = path.parent / name.replace("$b", path.stem).replace("\\", "/").rpartition("/")[2]
    twin = path.with_suffix(named.suffix)
    if twin.is_file() and named.is_file() and not twin.samefile(named):
        raise InputError(
            f"its header names {named.name}, but {twin.name} lies beside it too. "
            f"Correct {kind.decode()}File in the header, or move the other file away."
        )
    return twin if twin.is_file() else named


def open_brainvision(path: Path) -> Any:
    """Markers are left to `complete_brainvision`, since MNE drops the channel that each applies to."""
    data = linked_files(path)[0]
    if not data.is_file():
        raise InputError(
            f"its data file {data.name} is missing. Put it beside the header, or correct DataFile."
        )
    content = path.read_bytes()
    try:
        content.decode()
    except UnicodeDecodeError:
        content = content.decode("latin-1").encode()
    units = re.findall(r"(?m)^Ch\d+=[^,\n]*,[^,\n]*,[^,\n]*,(.*)", content.decode())
    if 2 * sum(map(is_per_area, units)) > len(units):
        raise InputError(f"its unit is one per area, so {LAPLACIAN}")
    content = re.sub(rb"(?m)^Codepage=[^\r\n]*", b"Codepage=UTF-8", content)
    content = re.sub(_LINK % b"Data", lambda _: b"DataFile=" + os.fsencode(data.absolute()), content)
    with tempfile.TemporaryDirectory() as folder:
        header = Path(folder, f"corrected{path.suffix.lower()}")
        header.write_bytes(re.sub(_LINK % b"Marker", b"MarkerFile=none.vmrk", content))
        Path(folder, "none.vmrk").write_text("Brain Vision Data Exchange Marker File, Version 1.0\n")
        return mne.io.read_raw_brainvision(header)


def complete_brainvision(recording: Recording, path: Path, raw: Any) -> None:
    (data, markers), header = linked_files(path), path.read_bytes()
    # MNE takes the length from the size of the data file, so it cannot notice a cut.
    stated = re.search(rb"(?m)^DataPoints=(\d+)", header)
    with reading(data, "BrainVision data"):
        ragged = re.search(rb"(?mi)^DataFormat=BINARY", header) and data.stat().st_size % raw.n_times
        if ragged or (stated and int(stated[1]) > raw.n_times):
            raise InputError("truncated: it ends before its header says it should. Copy it again.")
    if filters := _channel_filters(header.decode("latin-1"), raw.ch_names):
        recording.use_channel_filters(filters)
    if markers and not markers.is_file():
        recording.notes.warn(
            "Its marker file is missing, so cuts and bad spans are unknown. Copy it beside the header."
        )
    elif markers:
        fields = r"(?m)^Mk\d+=([^,]*),([^,]*), *(\d+), *(\d*),? *(\d*)"
        for kind, text, position, size, channel in re.findall(fields, markers.read_text("latin-1")):
            onset, duration = (int(position) - 1) / recording.sfreq, int(size or 0) / recording.sfreq
            only = raw.ch_names[int(channel) - 1 : int(channel)] if channel.strip("0") else ()
            enter_mark(recording, f"{kind}/{text}".strip("/"), onset, duration, only)


def _channel_filters(header: str, channels: list[str]) -> dict[str, Filters]:
    """From the tables of the amplifier's and the software's filters, of which MNE keeps the widest."""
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
                filters[name] = both(filters.get(name, Filters()), Filters(low, high or np.inf, tuple(notch)))
    return filters
