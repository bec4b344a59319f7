"""pairs.csv: one row for each pair of fits."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from meginv.analysis.comparison.families import family_numbers
from meginv.analysis.comparison.members import Member
from meginv.storage.tables import csv_text, write_csv

_LABELS = ("subject", "scan", "group", "file")


def write_pairs(path: Path, members: list[Member], pairs: dict[str, np.ndarray]) -> None:
    """`pairs` holds each parameter's correlations in the order of `np.triu_indices`."""
    write_csv(path, _blocks(members, pairs))


def _blocks(members: list[Member], pairs: dict[str, np.ndarray]) -> Iterator[str]:
    yield csv_text([[*(f"{label}_{side}" for side in "ab" for label in _LABELS), "kind", *pairs]])
    # Names are quoted once and numbers formatted a row at a time: there may be millions of rows.
    labels = [csv_text([[m.subject, m.scan, m.group, m.path.name]]).removesuffix("\r\n") for m in members]
    numbers, start, families = ",%.8f" * len(pairs), 0, family_numbers(members).tolist()

    def kind(a: int, b: int) -> str:
        if families[a] != families[b]:
            return "between"
        return "within" if members[a].subject == members[b].subject else "relatives"

    for a in range(len(members)):
        stop = start + len(members) - a - 1
        rows = np.column_stack([values[start:stop] for values in pairs.values()]).tolist()
        yield "".join(
            f"{labels[a]},{labels[b]},{kind(a, b)}{(numbers % tuple(row)).replace('nan', '')}\r\n"
            for b, row in enumerate(rows, a + 1)
        )
        start = stop
