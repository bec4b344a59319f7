"""Every test of a study, and tests.csv."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from meginv.analysis.contrast.measures import LEVELS, Block, blocks_of
from meginv.analysis.contrast.permutation import (
    Rearrangements,
    estimate,
    p_values,
    rearrangements,
    smallest_p,
)
from meginv.analysis.contrast.study import Study
from meginv.storage.tables import csv_text, write_csv

ALPHA = 0.05
COLUMNS = "measure", "level", "source", "target", "effect", "t", "p", "p_fwe", "low", "high"
Row = dict[str, Any]


@dataclass
class Results:
    """Values that are the same for everybody have no row."""

    study: Study
    blocks: list[Block]
    moves: Rearrangements
    rows: list[Row]
    smallest_p: float

    def of(self, level: str, measure: str | None = None) -> list[Row]:
        return [row for row in self.rows if row["level"] == level and measure in (None, row["measure"])]

    def found(self, level: str) -> list[Row]:
        """Strongest first."""
        return strongest([row for row in self.of(level) if row["p_fwe"] < ALPHA])

    def values(self, row: Row) -> np.ndarray:
        """For each fit."""
        block = next(one for one in self.blocks if (one.level, one.measure) == (row["level"], row["measure"]))
        return block.values[
            :, list(zip(block.sources, block.targets, strict=True)).index((row["source"], row["target"]))
        ]


def strongest(rows: list[Row]) -> list[Row]:
    return sorted(rows, key=lambda row: -abs(row["t"]))


def run_tests(study: Study, n_permutations: int, seed: int, levels: tuple[str, ...] = LEVELS) -> Results:
    blocks, moves = blocks_of(study.members), rearrangements(study.design, n_permutations, seed)
    rows: list[Row] = []
    for level in levels:
        if family := [block for block in blocks if block.level == level]:
            rows += _family_rows(study, family, moves)
    return Results(study, blocks, moves, rows, smallest_p(study.design, moves))


def _family_rows(study: Study, family: list[Block], moves: Rearrangements) -> Iterator[Row]:
    values = np.hstack([study.to_people @ block.values for block in family])
    found = estimate(study.design, values)
    spans = np.concatenate([np.ptp(block.values, axis=0) for block in family])
    kept = np.flatnonzero(found.varies & (np.abs(values).max(0) > 1e-9 * spans) & (spans > 0))
    if not len(kept):
        return
    p, p_fwe = p_values(study.design, values[:, kept], moves)
    names = [(b.measure, b.level, *pair) for b in family for pair in zip(b.sources, b.targets, strict=True)]
    effect, margin = found.effect[kept], found.margin[kept]
    numbers = np.c_[effect, found.t[kept], p, p_fwe, effect - margin, effect + margin].tolist()
    for k, own in zip(kept, numbers, strict=True):
        yield dict(zip(COLUMNS, (*names[k], *own), strict=True))


def write_tests(path: Path, results: Results) -> None:
    write_csv(path, [csv_text([COLUMNS, *(row.values() for row in results.rows)])])
