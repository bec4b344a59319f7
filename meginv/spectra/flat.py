"""Stretches and components of a scan that hold no signal. Other programs may leave such."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from meginv.errors import InputError
from meginv.preprocessing.spans import runs_of, without
from meginv.storage.scan import Scan, conditions_at

_FEWEST_FLAT = 16  # samples; coarse steps repeat a value by chance
_MOST_REPEATS = 0.5  # of a component's samples
_ROWS_AT_ONCE = 2**15


def without_flat_stretches(scans: Sequence[Scan]) -> tuple[list[Scan], float]:
    """Also the seconds that they lost."""
    kept = [_without_flat_stretches(scan) for scan in scans]
    lost = sum(
        np.diff(a.segments).sum() - np.diff(b.segments).sum() for a, b in zip(scans, kept, strict=True)
    )
    return kept, float(lost / scans[0].sfreq)


def _without_flat_stretches(scan: Scan) -> Scan:
    spans, n_stuck, n_changing = [], np.zeros(scan.y.shape[1]), 0
    for start, stop in scan.segments.tolist():
        still = np.zeros(stop - start - 1, bool)
        for first in range(start, stop - 1, _ROWS_AT_ONCE):
            same = np.diff(scan.y[first : min(first + _ROWS_AT_ONCE + 1, stop)], axis=0) == 0
            still[first - start : first - start + len(same)] = everywhere = same.all(1)
            n_stuck += (same[1:] & same[:-1])[~everywhere[1:]].sum(0)
        n_changing += int(np.count_nonzero(~still))
        spans += [(start + a, start + b + 1) for a, b in runs_of(still).tolist() if b - a >= _FEWEST_FLAT]
    segments = without(scan.segments, spans) if spans else scan.segments
    if not len(segments):
        raise InputError("`y` is constant, so there is nothing to fit. Check how the scan was made.")
    if len(stuck := np.flatnonzero(n_stuck > _MOST_REPEATS * n_changing)):
        raise InputError(
            f"component {stuck[0]} of `y`, counted from 0, is flat for most of the scan. Remove it from "
            "`y`, `H` and `R`, or make the scan with `meginv preprocess`."
        )
    return replace(scan, segments=segments, conditions=conditions_at(scan, segments[:, 0])) if spans else scan
