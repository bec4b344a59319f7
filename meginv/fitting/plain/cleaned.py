"""A scan's samples without its bursts and offsets, and with its emptied bands filled."""

import numpy as np

from meginv.estimation.batches import Measurements
from meginv.fitting.evidence.filling import filled_like_the_data
from meginv.fitting.evidence.observed import Observed
from meginv.fitting.evidence.pieces import Pieces


def clean(observed: Observed) -> tuple[Measurements, np.ndarray]:
    """In the scan's units. Also returns, for each bin, the share of the power that was there before."""
    both, colouring = (observed.training, observed.held_out), np.linalg.inv(observed.whitener)
    filled = [filled_like_the_data(observed, pieces) for pieces in both]
    # Neighbouring pieces overlap, and no sample may count twice.
    starts = np.sort(np.concatenate([pieces.bounds[:, 0] for pieces in both] + [[np.iinfo(int).max]]))
    lengths = [
        np.minimum(pieces.bounds[:, 1], starts[np.searchsorted(starts, pieces.bounds[:, 0], "right")])
        - pieces.bounds[:, 0]
        for pieces in both
    ]
    stops = np.cumsum(np.concatenate(lengths))
    bounds, y = np.c_[np.r_[0, stops[:-1]], stops], np.empty((stops[-1], len(colouring)))
    for (first, last), piece in zip(bounds, (piece for pieces in filled for piece in pieces.y), strict=True):
        y[first:last] = piece[: last - first] @ colouring.T

    emptied, gain = observed.usable.emptied(both[0].frequencies), np.ones(len(both[0].frequencies))
    if emptied.any():
        gain[emptied] = (_power(both[0], colouring) / _power(filled[0], colouring))[emptied]
    return Measurements(y, *np.split(bounds, [len(both[0])])), gain


def _power(pieces: Pieces, colouring: np.ndarray) -> np.ndarray:
    return (np.abs(pieces.mixed(colouring / np.abs(colouring).max()).transform()) ** 2).sum(
        (1, 2), dtype=float
    )
