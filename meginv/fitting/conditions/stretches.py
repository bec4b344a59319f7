"""A scan's epochs, gathered into blocks of one condition, and those cut into stretches of a few seconds."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from meginv.fitting.conditions.runs import Runs
from meginv.fitting.data.epochs import Epochs
from meginv.fitting.data.observed import Observed
from meginv.storage.scan import conditions_at

_SECONDS = 8.0  # of a stretch: longer than a rhythm takes to wax and wane


class Stretch(NamedTuple):
    condition: str
    scan: int
    run: int
    block: int  # numbered through all runs
    weight: float  # in samples
    epochs: np.ndarray  # the training ones are numbered first, and then those that were held out


@dataclass(frozen=True, eq=False)
class Stretches:
    observed: Sequence[Observed]
    rows: list[Stretch]

    @classmethod
    def of(cls, runs: Runs, observed: Sequence[Observed]) -> "Stretches":
        rows: list[Stretch] = []
        for k, (scan, seen) in enumerate(zip(runs.scans, observed, strict=True)):
            starts = np.r_[seen.training.bounds[:, 0], seen.held_out.bounds[:, 0]]
            order, weights = starts.argsort(), np.r_[seen.training.weights, seen.held_out.weights]
            names, of_run = np.array(conditions_at(scan, starts[order])), runs.run_at(k, starts[order])
            firsts = np.flatnonzero(np.r_[True, (names[1:] != names[:-1]) | (np.diff(of_run) != 0)])
            for first, block in zip(firsts, np.split(order, firsts[1:]), strict=True):
                number, n_parts = (
                    rows[-1].block + 1 if rows else 0,
                    round(weights[block].sum() / seen.rate / _SECONDS),
                )
                rows += [
                    Stretch(str(names[first]), k, int(of_run[first]), number, float(weights[own].sum()), own)
                    for own in np.array_split(block, np.clip(n_parts, 1, len(block)))
                ]
        return cls(observed, rows)

    def cross_spectra(self) -> Iterator[np.ndarray]:
        """Of each stretch, at the mean variance that it had before each epoch was brought to one."""
        for row in self.rows:
            seen, n = self.observed[row.scan], len(self.observed[row.scan].training)
            parts: list[Epochs] = [
                seen.training[row.epochs[row.epochs < n]],
                seen.held_out[row.epochs[row.epochs >= n] - n],
            ]
            level = np.exp(sum(part.weights @ np.log(part.loudness) for part in parts) / row.weight)
            yield (
                level * sum(seen.bands.products(part.transform()) for part in parts if len(part)) / row.weight
            )
