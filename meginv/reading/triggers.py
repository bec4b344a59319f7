"""Trigger channels, which are read only when their marks are wanted."""

from collections.abc import Callable
from typing import Any

import numpy as np

from meginv.reading.recording import Mark, Recording

_COMBINED = "STI101", "STI 014", "Status", "TRIGGER", "UPPT001"  # each system's channel for the whole code
_AT_ONCE = 2**16


def trigger_channel_names(source: Any) -> list[str]:
    names = [
        name for name, kind in zip(source.ch_names, source.get_channel_types(), strict=True) if kind == "stim"
    ]
    return [name for name in _COMBINED if name in names][:1] or names


def trigger_reader(
    names: list[str], read: Callable[[int, int], np.ndarray], n_times: int
) -> Callable[[], dict[str, np.ndarray]]:
    def codes() -> dict[str, np.ndarray]:
        chunks = [
            read(start, min(start + _AT_ONCE, n_times)) for start in range(0, n_times, _AT_ONCE) if names
        ]
        # The upper bits hold BioSemi's status, or the sign of a code that was stored in 16.
        return {
            name: np.rint(np.nan_to_num(np.concatenate([c[k] for c in chunks]))).astype(np.int64) & 0xFFFF
            for k, name in enumerate(names)
        }

    return codes


def levels(codes: np.ndarray) -> list[tuple[int, int, int]]:
    """Each stretch of one code, as the code and its [start, stop) samples."""
    edges = np.r_[0, np.flatnonzero(np.diff(codes)) + 1, len(codes)]
    return list(zip(codes[edges[:-1]].tolist(), edges[:-1].tolist(), edges[1:].tolist(), strict=True))


def all_marks(recording: Recording) -> list[Mark]:
    """A trigger is named by its code, and lasts as long as the channel holds that."""
    channels = recording.read_triggers()
    return recording.marks + [
        Mark(f"{name}:{code}" if len(channels) > 1 else str(code), start, start, stop)
        for name, codes in channels.items()
        for code, start, stop in levels(codes)
        if code
    ]
