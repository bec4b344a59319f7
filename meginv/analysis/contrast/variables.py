"""The user's table as a value for each fit, how each column was taken, and what is doubtful in it."""

import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import date
from itertools import permutations

import numpy as np

from meginv.analysis.comparison.labels import NAMING, LabelTable, read_headed
from meginv.analysis.comparison.members import NUISANCES, Member
from meginv.analysis.comparison.selection import Selection
from meginv.errors import InputError
from meginv.storage.tables import TableSource, column_numbers, readings
from meginv.words import some

OF_THE_FIT = "rank", "seconds", "loss_above_var", *NUISANCES  # covariates that need no column
_DATE = re.compile(r"(19|20)\d\d(-?)\d\d\2\d\d")
_CATEGORY = re.compile(
    r"(?i)(.*[\W_])?(site|cent(re|er)|scanner|lab|hospital|clinic|batch|cohort|device|system|operator|country"
    r"|ethnicity|race|diagnosis|sex|gender)[\W_]?(id|code|no|nr|number)?"
)

_MOST_CODES, _PEOPLE_PER_CODE = 30, 2.5  # of a column of whole numbers that may be categories
_NO_DATA = re.compile(r"-[19]|-?(9{2,}|8{3,}|7{3,}|9{2,}[78])")  # common codes for a missing value
_APART, _FAR = 1.5, 8.0  # a value's distance from the others, over their range
_QUANTITY = re.compile(r"(?i)(^|[\W_])(age|years?|months?|days?|dose|score|count)($|[\W_])")
_OLDEST = 125


@dataclass
class Variable:
    """A cell for each fit that has one."""

    name: str
    cells: dict[Member, str]
    categorical: bool = False  # even if its cells are numbers
    commas_elsewhere: bool = False  # whether the table has decimal commas
    order: Sequence[str] = ()  # of its values, if it is not the alphabet's
    continuous: bool = False  # even if its numbers look like codes

    def levels(self, members: list[Member]) -> list[str]:
        return list(self.order) or sorted(
            {self.cells[member] for member in members}, key=lambda text: (text.casefold(), text)
        )

    def days(self) -> dict[str, float]:
        """Count the days since the first date, if every cell is a date."""
        cells = set(self.cells.values())
        with suppress(ValueError):
            if all(map(_DATE.fullmatch, cells)):
                dates = {cell: date.fromisoformat(cell) for cell in cells}
                return {cell: float((day - min(dates.values())).days) for cell, day in dates.items()}
        return {}

    def numbers(self, members: list[Member]) -> np.ndarray | None:
        """Give each member's number, or None for a column of names."""
        cells, levels = [self.cells[member] for member in members], self.levels(members)
        words = [] if self.days() else [level for level in levels if not readings(level)]
        mostly_numbers = (
            2 * sum(cell in words for cell in cells) < len(cells) and len(levels) > len(words) + 1
        )
        if self.categorical or (words and not mostly_numbers):
            return None
        if words:
            raise InputError(
                f"Column `{self.name}` holds numbers, but also {some(words)}. Write a number there, or leave "
                "the cell empty. If they are all names of categories, name the column with --categorical."
            )
        values = self.days() or column_numbers(
            self.cells.values(), f"Column `{self.name}`", self.commas_elsewhere
        )
        return np.array([values[cell] for cell in cells])


def read_variables(
    table: TableSource,
    by: str | None,
    covariates: list[str],
    selection: Selection,
    categorical: Sequence[str] = (),
    families: str | None = None,
    continuous: Sequence[str] = (),
) -> list[Variable]:
    """Read the tested column, then the covariates. Members take its labels, or are dropped without a row."""
    names = [by, *covariates] if by else covariates
    remedy = "Head one column `subject`, `file` or `scan`, to say which fit a row is about."
    table = read_headed(table, {*NAMING, "session"}, remedy)
    columns = {
        name: None if name != by and name in OF_THE_FIT and not table.has(name) else table.find(name)
        for name in names
    }
    declared = {table.find(name) for name in categorical}
    if unused := declared - set(columns.values()):
        raise InputError(
            f"--categorical names `{table.header[min(unused)]}`, which is neither tested nor a covariate. "
            "Add it to --covariates too, or leave it out."
        )
    wanted = {f"column {name}": k for name, k in columns.items() if k is not None}
    given = LabelTable(table, selection, wanted, families).apply("are left out")
    selection.members = [member for member in selection.members if member in given]
    commas = any(set(readings(cell)) == {","} for row in table.rows for cell in row)
    variables = []
    for name, k in columns.items():
        if k is None:
            variables.append(
                Variable(name, {m: f"{m.measures[name]:e}" for m in given if m.measures[name] is not None})
            )
            continue
        own = {member: row[f"column {name}"] for member, row in given.items() if f"column {name}" in row}
        is_coded = bool(name != by and _CATEGORY.fullmatch(name)) and all(map(str.isdecimal, own.values()))
        is_quantity = k in map(table.find, continuous)
        is_category = k in declared or (is_coded and not is_quantity)
        variables.append(Variable(name, own, is_category, commas, continuous=is_quantity))
    return variables


def how_taken(variable: Variable, members: list[Member]) -> str:
    levels = variable.levels(members)
    if len(levels) == 2 or (numbers := variable.numbers(members)) is None:
        return f"{variable.name} as {len(levels)} categories ({some(levels, 8)})"
    if variable.days():
        return f"{variable.name} as a date, in days from {levels[0]}"
    return f"{variable.name} as a quantity, from {numbers.min():g} to {numbers.max():g}"


def doubts(variable: Variable, members: list[Member], is_tested: bool) -> list[str]:
    """Warn of doubtful values in a column, and refuse one that cannot be what the column holds."""
    name, levels = variable.name, variable.levels(members)
    if len(levels) == 2:
        values = [next(iter(readings(level).values()), np.nan) for level in levels]
        return [
            f"The effect is {levels[1]} minus {levels[0]}, since two values of `{name}` are taken in "
            f"alphabetical order. For {levels[0]} minus {levels[1]}, change its sign."
        ] * (is_tested and not variable.order and values[0] > values[1])
    if name in OF_THE_FIT or variable.days():
        return []
    numbers = variable.numbers(members)
    if numbers is None:
        return _of_categories(variable, members)
    n_people = len({member.subject for member in members})
    coded = all(level.isdecimal() for level in levels) and len(levels) <= min(
        _MOST_CODES, n_people / _PEOPLE_PER_CODE
    )
    if coded and numbers.min() <= 1 and not (variable.continuous or _QUANTITY.search(name)):
        remedy = "test two of them at a time" if is_tested else f"add --categorical {name}"
        raise InputError(
            f"`{name}` holds only the whole numbers {some(levels, 8)}. If they stand for categories, such as "
            f"sites, {remedy}. If they are a quantity with one slope, add --continuous {name}."
        )
    return _of_extremes(name, numbers, members)


def _of_categories(variable: Variable, members: list[Member]) -> list[str]:
    name, levels = variable.name, variable.levels(members)
    sizes = Counter(cell for _, cell in {(one.subject, variable.cells[one]) for one in members})
    warnings = []
    if rare := [level for level in levels if sizes[level] == 1]:
        warnings.append(
            f"In `{name}`, only one person each has {some(rare)}, so they add nothing to the test. Check the "
            "spelling, or merge such a category with another."
        )
    words = [level for level in levels if level.isalpha()]
    if short := [a for a, b in permutations(words, 2) if b.casefold().startswith(a.casefold())]:
        warnings.append(
            f"`{name}` has the categories {some(levels, 8)}. If {short[0]} is short for another, spell them "
            "alike."
        )
    if not variable.categorical and all(re.match(r"[<>]?\d", level) for level in levels):
        warnings.append(
            f"`{name}` was taken as categories, since values such as {levels[0]} are no plain numbers. For a "
            "quantity, write the numbers alone, and dates as 2024-01-31."
        )
    return warnings


def _of_extremes(name: str, numbers: np.ndarray, members: list[Member]) -> list[str]:
    distinct, warnings = np.unique(numbers), []
    is_age = (
        re.fullmatch(r"(?i)age[\W_]*(in)?[\W_]*(y|yrs|years)?\W*", name)
        and 1 < np.median(numbers) < _OLDEST - 25
    )
    ordinary = distinct[[not _NO_DATA.fullmatch(f"{value:g}") for value in distinct]]
    for value in distinct:
        others = ordinary[ordinary != value]
        if len(others) < 2:
            continue
        gap = max(value - others.max(), others.min() - value) / np.ptp(others)
        who = some(sorted({one.subject for one, own in zip(members, numbers, strict=True) if own == value}))
        fact = f"`{name}` is {value:g} for {who}, and otherwise from {others.min():g} to {others.max():g}."
        is_code = value not in ordinary
        if (is_age and not 0 <= value <= _OLDEST) or (is_code and gap > _FAR):
            raise InputError(f"{fact} Correct that cell, or empty it if it stands for a missing value.")
        if gap > _APART or (is_code and value < 0 <= others.min()):
            warnings.append(f"{fact} Check that cell, and empty it if it stands for a missing value.")
    return warnings
