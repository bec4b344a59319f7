"""The user's table, as a value for each fit in each of the columns that a contrast uses."""

import difflib
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from meginv.analysis.comparison.labels import LabelTable, column_role, plain_spelling, rows_of_members, some
from meginv.analysis.comparison.members import NUISANCES, Member
from meginv.analysis.comparison.selection import Selection
from meginv.errors import InputError
from meginv.storage.tables import read_rows

OF_THE_FIT = "rank", "seconds", "loss_above_var", *NUISANCES  # covariates that need no column
_MISSING = "", "n/a", "#n/a", "na", "nan", "null", "-", "?"
_NUMBER = re.compile(r"[+-]?(\d+([.,]\d*)?|[.,]\d+)([eE][+-]?\d+)?")
_KEYS = "file", "subject", "scan"


@dataclass
class Variable:
    """A cell for each fit that has one."""

    name: str
    cells: dict[Member, str]

    def levels(self, members: list[Member]) -> list[str]:
        return sorted({self.cells[member] for member in members}, key=lambda text: (text.casefold(), text))

    def numbers(self, members: list[Member]) -> np.ndarray | None:
        """None for a column of names."""
        words = [level for level in self.levels(members) if not _NUMBER.fullmatch(level)]
        if words and len(self.levels(members)) > 2 * len(words) + 1:
            raise InputError(
                f"Column `{self.name}` holds numbers, but also {some(words)}. Write a number there, or leave "
                "the cell empty."
            )
        return None if words else np.array([float(self.cells[one].replace(",", ".")) for one in members])


def read_variables(path: Path, names: list[str], selection: Selection) -> list[Variable]:
    """The first name is tested. Members take the table's subjects, and those with no row are dropped."""
    rows = read_rows(path)
    header = next(
        (row for row in rows if sum(map(bool, row)) > 1 and set(map(column_role, row)) & set(_KEYS)), None
    )
    if header is None:
        raise InputError(
            f"{path}: no usable header; the first row is {rows[0]}. Head one column `subject`, `file` or "
            f"`scan`, to say which fit a row is about, and another `{names[0]}`."
        )
    keys = {role: k for k, cell in enumerate(header) if (role := column_role(cell)) in _KEYS}
    if sum(column_role(cell) in _KEYS for cell in header) > len(keys):
        raise InputError(f"{path}: two columns mean the same in {header}. Remove or rename one.")
    columns = {name: _find(name, header, path, is_covariate=bool(k)) for k, name in enumerate(names)}
    body = [
        {role: row[k] for role, k in keys.items() if row[k].lower() not in _MISSING[:3]}
        | {f"column {name}": _cell(row[k]) for name, k in columns.items() if k is not None and _cell(row[k])}
        for row in rows[rows.index(header) + 1 :]
        if row != header
    ]
    _spell_alike(body, [f"column {name}" for name in names])
    table = LabelTable(path, [row for row in body if row], "file" in keys, by_scan=set(keys) == {"scan"})
    given, warnings = rows_of_members(table, selection.members, "are left out")
    selection.members = [member for member in selection.members if member in given]
    selection.warnings += warnings
    for member, row in given.items():
        member.subject, member.scan = row.get("subject", member.subject), row.get("scan", member.scan)
    return [
        Variable(name, {one: row[f"column {name}"] for one, row in given.items() if f"column {name}" in row})
        if column is not None
        else Variable(
            name, {one: repr(one.measures[name]) for one in given if one.measures[name] is not None}
        )
        for name, column in columns.items()
    ]


def _cell(text: str) -> str:
    return "" if text.lower() in _MISSING else text.replace("−", "-")


def _spell_alike(rows: list[dict[str, str]], columns: list[str]) -> None:
    """As the first that differs only in case or spacing, or is the same number."""
    for column in columns:
        first: dict[str | float, str] = {}
        for row in (row for row in rows if column in row):
            text = row[column]
            key = float(text.replace(",", ".")) if _NUMBER.fullmatch(text) else plain_spelling(text)
            row[column] = first.setdefault(key, text)


def _find(name: str, header: list[str], path: Path, is_covariate: bool) -> int | None:
    found = [k for k, cell in enumerate(header) if cell == name]
    found = found or [k for k, cell in enumerate(header) if plain_spelling(cell) == plain_spelling(name)]
    if len(found) > 1:
        raise InputError(f"{path}: two columns are called `{name}`. Remove or rename one.")
    if found or (is_covariate and name in OF_THE_FIT):
        return found[0] if found else None
    nearest = "".join(f" Did you mean `{near}`?" for near in difflib.get_close_matches(name, header, 1))
    raise InputError(
        f"{path}: there is no column `{name}`, only {some([c for c in header if c], 12)}.{nearest}"
    )
