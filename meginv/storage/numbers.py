"""Numbers as spreadsheets show them, with a point or a comma for the decimals and the other for thousands."""

import math
import re
from collections.abc import Iterable

from meginv.errors import InputError

_SPACED = re.compile(r"[+-]?[1-9]\d{0,2}([ '’\u202f\u2009]\d{3})+([.,]\d*)?")
_WITH_POINT = re.compile(r"[+-]?((\d+|[1-9]\d{0,2}(,\d\d\d?)*,\d{3})(\.\d*)?|\.\d+)([eE][+-]?\d+)?")
_SWAPPED = str.maketrans(".,", ",.")


def readings(cell: str) -> dict[str, float]:
    """The cell's value under each decimal mark that suits it. A word has none."""
    text = cell.replace("−", "-").removesuffix("%").strip()
    if _SPACED.fullmatch(text):
        text = re.sub(r"[^\d.,+-]", "", text)
    spellings = {".": text, ",": text.translate(_SWAPPED)}
    values = {mark: float(s.replace(",", "")) for mark, s in spellings.items() if _WITH_POINT.fullmatch(s)}
    return {mark: value for mark, value in values.items() if math.isfinite(value)}


def column_numbers(cells: Iterable[str], what: str, commas_elsewhere: bool = False) -> dict[str, float]:
    """The value of each cell that is a number. One such as 1,200 is settled by the others, or refused.

    `commas_elsewhere` says that other columns of the table have decimal commas.
    """
    found = {cell: values for cell in cells if (values := readings(cell))}
    marks = {next(iter(values)) for values in found.values() if len(values) == 1}
    doubtful = [cell for cell, values in found.items() if len(set(values.values())) > 1]
    if not marks and not commas_elsewhere and _could_be_decimal_points(doubtful, list(found)):
        marks = {"."}
    if doubtful and len(marks) != 1:
        small, large = sorted(found[doubtful[0]].values(), key=abs)
        raise InputError(
            f"{what} has the cell {doubtful[0]}, which could be {small:g} or {large:g}. Save its numbers "
            "without a separator of thousands, or with another number of decimals than three."
        )
    mark = min(marks, default=".")
    return {cell: values.get(mark, next(iter(values.values()))) for cell, values in found.items()}


def _could_be_decimal_points(doubtful: list[str], numbers: list[str]) -> bool:
    """A program writes all decimals or drops all last zeros, so 700 beside 1.200 means thousands."""
    whole = [cell.lstrip("+-") for cell in numbers if cell not in doubtful]
    if any("," in cell for cell in doubtful):
        return False
    return not whole or (max(map(len, whole)) < 3 and not any(cell.endswith("0") for cell in doubtful))
