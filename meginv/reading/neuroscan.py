"""Neuroscan's .cnt, whose header does not say whether a sample has 16 or 32 bits."""

import inspect
from pathlib import Path
from typing import Any

import mne
import numpy as np

from meginv.errors import InputError

_N_CHANNELS, _N_SAMPLES, _EVENT_TABLE, _HEADER, _PER_CHANNEL = 370, 864, 886, 900, 75  # bytes
_SAMPLES_TRIED = 2000
_CLEARLY = 10.0  # times as large


def open_cnt(path: Path) -> Any:
    """ANT uses this ending too."""
    with path.open("rb") as file:
        header = file.read(_HEADER)
    if header[:4] in (b"RIFF", b"RF64"):
        return mne.io.read_raw_ant(path)
    n_channels = int(np.frombuffer(header, "<u2", 1, _N_CHANNELS)[0])
    stated, end = (int(np.frombuffer(header, "<u4", 1, at)[0]) for at in (_N_SAMPLES, _EVENT_TABLE))
    start, size = _HEADER + _PER_CHANNEL * n_channels, path.stat().st_size
    if size >= 2e9:  # the place of the events has overflowed, and they take little room
        return mne.io.read_raw_cnt(
            path, data_format="int32" if size - start >= 4 * n_channels * stated else "int16"
        )
    if end > size:
        raise InputError("truncated: it ends before its header says it should. Copy it again.")
    widths = [width for width in (2, 4) if end - start == width * n_channels * stated]
    width = widths[0] if widths else _width_of_samples(path, start, end, n_channels)
    # Older versions of MNE always take the length from the place of the events.
    newer = "recompute_n_samples" in inspect.signature(mne.io.read_raw_cnt).parameters
    return mne.io.read_raw_cnt(
        path, data_format=f"int{8 * width}", **({"recompute_n_samples": True} if newer else {})
    )


def _width_of_samples(path: Path, start: int, end: int, n_channels: int) -> int:
    """In bytes. The upper half of a 32-bit sample is nearly all sign, so it is far smaller than the lower."""
    n_words = min(_SAMPLES_TRIED * n_channels, (end - start) // 4)
    halves = np.fromfile(path, "<i2", 2 * n_words, offset=start + (end - start - 4 * n_words) // 8 * 4)
    if not n_words or not np.ptp(halves):
        raise InputError(
            "its header does not give its length, and it holds no signal to tell it by. Export it again."
        )
    lower, upper = (np.median(np.abs(halves[k::2].astype(float))) for k in (0, 1))
    return 4 if lower > _CLEARLY * upper + 1 and (end - start) % (4 * n_channels) == 0 else 2
