"""CTF data sets."""

import re
from pathlib import Path
from typing import Any

import mne
import numpy as np

from meginv.reading.recording import Recording, back_to_back

_SAMPLES_PER_TRIAL, _N_TRIALS = 1288, 1312  # byte offsets in the .res4 header


def open_ctf(path: Path) -> Any:
    raw = mne.io.read_raw_ctf(path.absolute(), clean_names=True)
    # bad.segments counts seconds within a trial. MNE only names the trial, and puts the span in the first.
    marks, seconds = (
        raw.annotations.copy(),
        _header_number(path, ">i4", _SAMPLES_PER_TRIAL) / raw.info["sfreq"],
    )
    for k, text in enumerate(marks.description):
        if trial := re.fullmatch(r"bad_([1-9]\d*)", text):
            marks.onset[k] += (int(trial[1]) - 1) * seconds
    return raw.set_annotations(marks)


def _header_number(path: Path, kind: str, offset: int) -> int:
    return int(np.fromfile(path / f"{path.stem}.res4", kind, count=1, offset=offset)[0])


def complete_ctf(recording: Recording, path: Path, raw: Any) -> None:
    """MNE joins a data set's trials end to end, though time may have passed between them."""
    length, n_stated = _header_number(path, ">i4", _SAMPLES_PER_TRIAL), _header_number(path, ">i2", _N_TRIALS)
    n_whole, rest = divmod(raw.n_times, length)
    if n_whole + bool(rest) < n_stated:
        recording.notes.warn(
            f"It holds {n_whole} whole trials of {n_stated}: it was stopped early, or is truncated. Compare "
            "its size with the original."
        )
    recording.segments = back_to_back([length] * n_whole + [rest] * bool(rest))
