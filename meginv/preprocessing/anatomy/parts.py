"""Each region, cut into compact parts of about equal area."""

import numpy as np

from meginv.preprocessing.anatomy.sources import Dipoles

N_PARTS = 6


def part_labels(dipoles: Dipoles) -> np.ndarray:
    """For each dipole, its region times N_PARTS plus its part. The head's place and size do not matter."""
    areas = np.linalg.norm(dipoles.moments, axis=1) + 1e-30
    labels = N_PARTS * dipoles.labels.astype(np.int64)
    for region in np.unique(dipoles.labels):
        members = np.flatnonzero(dipoles.labels == region)
        labels[members] += _split(dipoles.positions[members], areas[members], min(N_PARTS, len(members)))
    return labels


def _split(positions: np.ndarray, areas: np.ndarray, n_parts: int) -> np.ndarray:
    """Cut across the longest axis, and then each side again. No part is left empty."""
    parts = np.zeros(len(positions), np.int64)
    if n_parts == 1:
        return parts
    offsets = positions - np.average(positions, axis=0, weights=areas)
    along = offsets @ np.linalg.eigh((areas * offsets.T) @ offsets)[1][:, -1]
    order = np.argsort(along if along[0] <= 0 else -along, kind="stable")  # an axis has no sign of its own
    n_first = n_parts // 2
    cut = np.abs(np.cumsum(areas[order]) - areas.sum() * n_first / n_parts).argmin() + 1
    first, rest = map(np.sort, np.split(order, [np.clip(cut, n_first, len(order) - n_parts + n_first)]))
    parts[first] = _split(positions[first], areas[first], n_first)
    parts[rest] = n_first + _split(positions[rest], areas[rest], n_parts - n_first)
    return parts
