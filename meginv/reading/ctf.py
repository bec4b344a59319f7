"""CTF data sets."""

from pathlib import Path
from typing import Any

import mne
import numpy as np

from meginv.reading.recording import Recording, back_to_back

_SAMPLES_PER_TRIAL, _N_TRIALS = 1288, 1312  # byte offsets in the .res4 header


def open_ctf(path: Path) -> Any:
    return mne.io.read_raw_ctf(path.absolute(), clean_names=True)


def complete_ctf(recording: Recording, path: Path, raw: Any) -> None:
    """MNE joins a data set's trials end to end, though time may have passed between them."""
    header = path / f"{path.stem}.res4"
    length = int(np.fromfile(header, ">i4", count=1, offset=_SAMPLES_PER_TRIAL)[0])
    n_stated = int(np.fromfile(header, ">i2", count=1, offset=_N_TRIALS)[0])
    n_whole, rest = divmod(raw.n_times, length)
    if n_whole + bool(rest) < n_stated:
        recording.notes.warn(
            f"It holds {n_whole} whole trials of {n_stated}: it was stopped early, or is truncated."
        )
    recording.segments = back_to_back([length] * n_whole + [rest] * bool(rest))
