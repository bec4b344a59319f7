"""Every test of a study, and tests.csv."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from meginv.analysis.contrast.linear_model import estimate
from meginv.analysis.contrast.measures import LEVELS, MeasureBlock, blocks_of
from meginv.analysis.contrast.permutation import (
    Rearrangements,
    p_values,
    rearrangements,
    smallest_p,
)
from meginv.analysis.contrast.study import Study
from meginv.storage.tables import csv_text, write_csv

ALPHA = 0.05
COLUMNS = (
    "measure",
    "level",
    "source",
    "target",
    "effect",
    "t",
    "p",
    "p_fwe",
    "low",
    "high",
    "p_study",
    "direction",
    "n",
)
Row = dict[str, Any]


@dataclass
class Results:
    """Values that are the same for everybody have no row."""

    study: Study
    blocks: list[MeasureBlock]
    moves: list[Rearrangements]
    rows: list[Row]
    smallest_p: float

    def of(self, level: str, measure: str | None = None) -> list[Row]:
        return [row for row in self.rows if row["level"] == level and measure in (None, row["measure"])]

    def found(self, level: str) -> list[Row]:
        """Those that survive correction over both levels, strongest first."""
        return strongest([row for row in self.of(level) if survives(row)])

    def values(self, row: Row) -> np.ndarray:
        """For each fit."""
        block = next(one for one in self.blocks if (one.level, one.measure) == (row["level"], row["measure"]))
        return block.values[
            :, list(zip(block.sources, block.targets, strict=True)).index((row["source"], row["target"]))
        ]


def survives(row: Row) -> bool:
    return row["p_study"] < ALPHA


def strongest(rows: list[Row]) -> list[Row]:
    return sorted(rows, key=lambda row: -abs(row["t"]))


def run_tests(study: Study, n_permutations: int, seed: int) -> Results:
    blocks = blocks_of(study.members)
    tests = [_testable(study, [block for block in blocks if block.level == level]) for level in LEVELS]
    tests = [(names, values) for names, values in tests if names]
    moves = rearrangements(
        study.design, n_permutations, seed, not any(np.isnan(values).any() for _, values in tests)
    )
    corrected = p_values(study.design, [values for _, values in tests], moves) if tests else []
    rows = []
    for (names, values), p in zip(tests, corrected, strict=True):
        found = estimate(study.design, values)
        low, high = found.effect - found.margin, found.effect + found.margin
        numbers = np.c_[found.effect, found.t, p.alone, p.level, low, high, p.study].tolist()
        rows += [
            dict(zip(COLUMNS, (*name, *own, study.direction, int(count)), strict=True))
            for name, own, count in zip(names, numbers, found.n_people, strict=True)
        ]
    return Results(study, blocks, moves, rows, smallest_p(study.design, moves))


def _testable(study: Study, blocks: list[MeasureBlock]) -> tuple[list[tuple[str, ...]], np.ndarray]:
    """The names of the tests that vary between people, and each person's values."""
    if not blocks:
        return [], np.empty(0)
    values = np.hstack([study.by_person(block.values) for block in blocks])
    spans = np.concatenate([np.fmax.reduce(block.values) - np.fmin.reduce(block.values) for block in blocks])
    varies = (
        estimate(study.design, values).varies & (np.fmax.reduce(np.abs(values)) > 1e-9 * spans) & (spans > 0)
    )
    names = [(b.measure, b.level, *pair) for b in blocks for pair in zip(b.sources, b.targets, strict=True)]
    return [names[k] for k in np.flatnonzero(varies)], values[:, varies]


def write_tests(path: Path, results: Results) -> None:
    write_csv(path, [csv_text([COLUMNS, *(row.values() for row in results.rows)])])
