"""GDF, for which MNE gives the narrowest of all signals' filters."""

from pathlib import Path
from typing import Any

import numpy as np

from meginv.reading.channel_filters import filters_in_words
from meginv.reading.recording import Filters, Recording

_N_SIGNALS, _WORDS, _NUMBERS = 252, 136, 204  # bytes: in the fixed header, and for each signal after it


def complete_gdf(recording: Recording, path: Path, raw: Any) -> None:
    with path.open("rb") as file:
        fixed = file.read(256)
        n = int(np.frombuffer(fixed, "<u2", 1, _N_SIGNALS)[0])
        fields = file.read(256 * n)
    if n != len(raw.ch_names):
        return
    if float(fixed[4:8]) < 1.9:
        filters = [
            filters_in_words(text.decode("latin-1")) for text in np.frombuffer(fields, "S80", n, _WORDS * n)
        ]
    else:
        rows = np.nan_to_num(np.frombuffer(fields, "<f4", 3 * n, _NUMBERS * n)).reshape(3, n).T.tolist()
        filters = [Filters(highpass, lowpass or np.inf, (notch,)) for lowpass, highpass, notch in rows]
    recording.use_channel_filters(dict(zip(raw.ch_names, filters, strict=True)))
