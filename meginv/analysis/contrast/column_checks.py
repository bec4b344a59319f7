"""How each column of the user's table was taken, and what is doubtful about that."""

import re
from collections import Counter

import numpy as np

from meginv.analysis.comparison.labels import some
from meginv.analysis.comparison.members import Member
from meginv.analysis.contrast.variables import OF_THE_FIT, Variable
from meginv.errors import InputError
from meginv.storage.numbers import readings

_MOST_CODES, _PEOPLE_PER_CODE = 30, 2.5  # of a column of whole numbers that may be categories
_NO_DATA = re.compile(
    r"-[19]|-?(9{2,}|8{3,}|7{3,}|9{2,}[78])"
)  # what data sets write where a value is missing
_APART, _FAR = 1.5, 8.0  # a value's distance from the others, over their range
_QUANTITY = re.compile(r"(?i)(^|[\W_])(age|years?|months?|days?|dose|score|count)($|[\W_])")
_OLDEST = 125


def how_taken(variable: Variable, members: list[Member]) -> str:
    levels = variable.levels(members)
    if len(levels) == 2 or (numbers := variable.numbers(members)) is None:
        return f"{variable.name} as {len(levels)} categories ({some(levels, 8)})"
    if variable.days():
        return f"{variable.name} as a date, in days from {levels[0]}"
    return f"{variable.name} as a quantity, from {numbers.min():g} to {numbers.max():g}"


def doubts(variable: Variable, members: list[Member], is_tested: bool) -> list[str]:
    """Raises InputError for a value that cannot be what the column holds."""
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
    if short := [
        a
        for a in levels
        for b in levels
        if a != b and a.isalpha() and b.casefold().startswith(a.casefold()) and b.isalpha()
    ]:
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
