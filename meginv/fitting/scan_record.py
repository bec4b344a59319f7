"""What a fit stores of how a scan was seen. `storage.per_scan` checks these fields."""

import numpy as np

from meginv.model.interface import Arrays
from meginv.spectra.observed import Observed
from meginv.storage.scan import Scan


def scan_fields(scan: Scan, observed: Observed, stated_H: np.ndarray, gain: np.ndarray) -> Arrays:
    """`gain` is that of the filters, on the power in each bin of the epochs."""
    usable, grid = observed.usable, np.linspace(0, scan.sfreq / 2, len(gain))
    return _stated_errors(scan, stated_H) | {
        "stated_H": stated_H,
        "stated_R": scan.R,
        "band": np.array([usable.low, usable.high]),
        "band_gaps": usable.gaps,
        "lines": np.array(observed.lines),
        "filter_gain": np.exp(np.interp(grid, observed.training.frequencies, np.log(gain.clip(1e-20)))),
        "loudness": observed.loudness,
        "segment_lengths": np.diff(scan.segments).ravel(),
    }


def _stated_errors(scan: Scan, stated_H: np.ndarray) -> Arrays:
    """The lead field's parts and motion, in the components and units of `stated_H`."""
    if scan.leadfield is None or scan.projection is None:
        return {}
    projection = scan.projection * np.linalg.norm(stated_H) / np.linalg.norm(scan.projection @ scan.leadfield)
    given = {"stated_parts": scan.leadfield_parts, "stated_motion": scan.leadfield_motion}
    return {name: np.tensordot(projection, value, 1) for name, value in given.items() if value is not None}
