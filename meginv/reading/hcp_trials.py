"""HCP's cleaned runs, with what its pipeline did to their trials."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import scipy  # loads a submodule only when it is used

from meginv.reading.fieldtrip import read_fieldtrip
from meginv.reading.recording import Recording, Wishes

MAINS = 60.0
FLAT_UP_TO = 210.0  # Hz; above it, the filter of HCP's resampling rolls off
_NOTCHES = (
    (59.0, 61.0),
    (119.0, 121.0),
)  # the only filters apart from resampling, so higher harmonics remain
_DECIMATION, RESAMPLING_REACH = (
    4,
    10,
)  # of that resampling; its filter reaches this many new samples to each side


def read_rmegpreproc(path: Path) -> Recording:
    """Resampling padded each trial with zeros. What its end values would have added instead is put back."""
    recording = read_fieldtrip(path, Wishes(modality="meg"))
    gains = scipy.signal.resample_poly(np.ones(4 * RESAMPLING_REACH * _DECIMATION), 1, _DECIMATION)[
        : RESAMPLING_REACH + 1
    ]
    lost = np.r_[(1 - gains[:RESAMPLING_REACH]) / gains[0], 0]

    def read(start: int, stop: int) -> np.ndarray:
        first, last = recording.segments[np.searchsorted(recording.segments[:, 0], start, "right") - 1]
        values = recording.read(start, stop)
        for end in first, last - 1:
            distances = np.abs(np.arange(start, stop) - end).clip(max=RESAMPLING_REACH)
            near = distances < RESAMPLING_REACH
            values[:, near] += (
                np.nan_to_num(recording.read(end, end + 1), posinf=0, neginf=0) * lost[distances[near]]
            )
        return values

    recording.notes.remove("the damping of each trial's first and last samples", "left by HCP's resampling")
    return as_released(replace(recording, read=read))


def as_released(recording: Recording) -> Recording:
    return replace(recording, notches=list(_NOTCHES), line_frequency=MAINS, lowpass=FLAT_UP_TO)
