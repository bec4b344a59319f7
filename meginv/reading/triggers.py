"""Trigger channels, which are read only when their marks are wanted."""

from collections.abc import Callable
from typing import Any

import numpy as np

from meginv.reading.recording import Mark, Recording

_COMBINED = "STI101", "STI 014", "Status", "TRIGGER", "UPPT001"  # each system's channel for the whole code
_AT_ONCE = 2**16
_SETTLING = 0.002  # seconds

Level = tuple[int, int, int]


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


def levels(codes: np.ndarray) -> list[Level]:
    """Each stretch of one code, as the code and its [start, stop) samples."""
    edges = np.r_[0, np.flatnonzero(np.diff(codes)) + 1, len(codes)]
    return list(zip(codes[edges[:-1]].tolist(), edges[:-1].tolist(), edges[1:].tolist(), strict=True))


def trigger_marks(recording: Recording) -> list[Mark]:
    """A trigger is named by its code, and lasts as long as the channel holds that."""
    channels, settling = recording.read_triggers(), max(1, round(_SETTLING * recording.sfreq))
    return [
        Mark(f"{name}:{code}" if len(channels) > 1 else str(code), start, start, stop)
        for name, codes in channels.items()
        for code, start, stop in _without_leftover(_settled(levels(codes), settling))
        if code
    ]


def _settled(stretches: list[Level], settling: int) -> list[Level]:
    """A port's lines do not switch at once, so a code may begin or end with a moment of another."""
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
    """A code at the first sample is left from an earlier run, unless it lasts as it does elsewhere."""
    (code, _, length), later = stretches[0], stretches[1:]
    usual = [stop - start for other, start, stop in later if other == code]
    return later if usual and not 0.5 < length / np.median(usual) < 2 else stretches
