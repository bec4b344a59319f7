"""What a fit stores of how a scan was seen. `storage.per_scan` checks these fields."""

import numpy as np

from meginv.fitting.evidence.observed import Observed
from meginv.model.interface import Arrays
from meginv.storage.scan import Scan


def scan_fields(scan: Scan, observed: Observed, stated_H: np.ndarray, gain: np.ndarray) -> Arrays:
    """`gain` is that of the filters, on the power in each bin of the pieces."""
    usable, to_hertz = observed.usable, scan.sfreq / observed.rate
    grid = np.linspace(0, observed.rate / 2, len(gain))
    return {
        "stated_H": stated_H,
        "band": np.array([usable.low, usable.high]) * to_hertz,
        "band_gaps": usable.gaps * to_hertz,
        "filter_gain": np.exp(np.interp(grid, observed.training.frequencies, np.log(gain.clip(1e-20)))),
        "loudness": observed.loudness,
        "segment_lengths": np.diff(scan.segments).ravel(),
    }
