"""A scan's samples without its bursts and offsets, and with its emptied bands filled."""

import numpy as np

from meginv.estimation.time_domain.batches import Measurements
from meginv.spectra.epochs import Epochs
from meginv.spectra.filling import filled_like_the_data
from meginv.spectra.observed import Observed


def clean(observed: Observed) -> tuple[Measurements, np.ndarray]:
    """In the scan's units. Also returns, for each bin, the share of the power that was there before."""
    both, colouring = (observed.training, observed.held_out), np.linalg.inv(observed.whitener)
    filled = [filled_like_the_data(observed, epochs) for epochs in both]
    # Neighbouring epochs overlap, and no sample may count twice.
    starts = np.sort(np.concatenate([epochs.bounds[:, 0] for epochs in both] + [[np.iinfo(int).max]]))
    lengths = [
        np.minimum(epochs.bounds[:, 1], starts[np.searchsorted(starts, epochs.bounds[:, 0], "right")])
        - epochs.bounds[:, 0]
        for epochs in both
    ]
    stops = np.cumsum(np.concatenate(lengths))
    bounds, y = np.c_[np.r_[0, stops[:-1]], stops], np.empty((stops[-1], len(colouring)))
    for (first, last), epoch in zip(bounds, (epoch for epochs in filled for epoch in epochs.y), strict=True):
        y[first:last] = epoch[: last - first] @ colouring.T

    emptied, gain = observed.usable.emptied(both[0].frequencies), np.ones(len(both[0].frequencies))
    if emptied.any():
        gain[emptied] = (_power(both[0], colouring) / _power(filled[0], colouring))[emptied]
    return Measurements(y, *np.split(bounds, [len(both[0])])), gain


def _power(epochs: Epochs, colouring: np.ndarray) -> np.ndarray:
    return (np.abs(epochs.mixed(colouring / np.abs(colouring).max()).transform()) ** 2).sum(
        (1, 2), dtype=float
    )
