"""Tables and their numbers, as spreadsheets save and open them."""

import csv
import io
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias, TypeGuard

from meginv.errors import InputError, MeginvError
from meginv.storage.atomic import replacing

if TYPE_CHECKING:
    from pandas import DataFrame


_SPACED = re.compile(r"[+-]?[1-9]\d{0,2}([ '’\u202f\u2009]\d{3})+([.,]\d*)?")
_WITH_POINT = re.compile(r"[+-]?((\d+|[1-9]\d{0,2}(,\d\d\d?)*,\d{3})(\.\d*)?|\.\d+)([eE][+-]?\d+)?")
_SWAPPED = str.maketrans(".,", ",.")

TableSource: TypeAlias = "str | Path | DataFrame"

_DELIMITERS = "\t;,|"  # the earlier wins a tie, so that decimal commas between semicolons stay whole
_ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
_MAX_BYTES, _MOST_LISTED = 2**28, 12
_INVISIBLE = dict.fromkeys(map(ord, "\0\ufeff\u200b\u200e\u200f\u2060\u00ad"))
_GENOTYPE = re.compile(r"(?i)(([a-z])/?\2)+")
_REMEDY = "Save it from your spreadsheet as CSV UTF-8."


def readings(cell: str) -> dict[str, float]:
    """Give the cell's value under each decimal mark that suits it. A word has none."""
    text = cell.replace("−", "-").removesuffix("%").strip()
    if _SPACED.fullmatch(text):
        text = re.sub(r"[^\d.,+-]", "", text)
    spellings = {".": text, ",": text.translate(_SWAPPED)}
    values = {mark: float(s.replace(",", "")) for mark, s in spellings.items() if _WITH_POINT.fullmatch(s)}
    return {mark: value for mark, value in values.items() if math.isfinite(value)}


def column_numbers(cells: Iterable[str], what: str, commas_elsewhere: bool = False) -> dict[str, float]:
    """Give the value of each cell that is a number. One such as 1,200 is settled by the others, or refused.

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


@dataclass(frozen=True)
class Table:
    """The rows below a header, each as long as it."""

    path: Path
    header: list[str]
    rows: list[list[str]]
    warnings: list[str]

    def has(self, name: str) -> bool:
        return plain_spelling(name) in map(plain_spelling, self.header)

    def find(self, name: str) -> int:
        """Give the index of the one column with this name, in this spelling or else in another."""
        wanted = plain_spelling(name)
        found = [k for k, cell in enumerate(self.header) if cell == name]
        found = found or [k for k, cell in enumerate(self.header) if plain_spelling(cell) == wanted]
        if len(found) > 1:
            raise InputError(f"{self.path}: two columns are called `{name}`. Remove or rename one.")
        if not found:
            headings = [cell for cell in self.header if cell]
            nearest = "".join(f" Did you mean `{near}`?" for near in get_close_matches(name, headings, 1))
            more = ", ..." * (len(headings) > _MOST_LISTED)
            raise InputError(
                f"{self.path}: there is no column `{name}`, only "
                f"{', '.join(headings[:_MOST_LISTED])}{more}.{nearest}"
            )
        return found[0]


def plain_spelling(text: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split()).rstrip(".")


def category_key(cell: str) -> str:
    """Give what all spellings of a name share. In a genotype, such as Aa, the case has a meaning."""
    return cell if _GENOTYPE.fullmatch(cell) else plain_spelling(cell)


def is_frame(given: object) -> "TypeGuard[DataFrame]":
    """Recognise a pandas DataFrame without importing pandas, which may not be installed."""
    return hasattr(given, "select_dtypes")


def read_table(source: TableSource, is_header: Callable[[list[str]], bool], remedy: str) -> Table:
    """The header may lie below a title. A row whose cells may have slipped into other columns is named."""
    if is_frame(source):
        # A column of whole numbers with a gap holds floats, and 101.0 would not name subject 101.
        text = source.convert_dtypes().to_csv(index=any(source.index.names), sep="\t")
        path, rows = Path("DataFrame"), _rows_of(text, Path("DataFrame"), "\t")
    else:
        path, rows = Path(source), _ragged_rows(Path(source))
    rows = list(filter(any, rows))
    number = next((k for k, row in enumerate(rows) if is_header(row)), None)
    if number is None:
        raise InputError(f"{path}: no usable header; the first row is {rows[0]}. {remedy}")
    header, body = rows[number], [row for row in rows[number + 1 :] if row != rows[number]]
    n_headed = max(k for k, cell in enumerate(header) if cell) + 1
    usual = max(len(header), min((len(row) for row in body if len(row) >= n_headed), default=0))
    for row in body:
        # Words under an empty heading are somebody's notes.
        if len(row) > usual or any(row[len(header) :]) or any(map(readings, row[n_headed:])):
            raise InputError(
                f"{path}: the row {row} has more cells than the header {header[:n_headed]}, so its values "
                "may lie in the wrong columns. Put a cell that holds a comma in quotes, or give every "
                "column a heading."
            )
    short = [row for row in body if 1 < len(row) < n_headed]
    warnings = [
        f"{path.name}: the row {row} has fewer cells than the header, so its last columns count as empty. If "
        f"an earlier cell is the missing one, add it. Rows like this: {len(short)}."
        for row in short[:1]
    ]
    return Table(path, header[:n_headed], [(row + [""] * n_headed)[:n_headed] for row in body], warnings)


def read_rows(path: str | Path, with_blank: bool = False, delimiters: str = _DELIMITERS) -> list[list[str]]:
    """Read a CSV or TSV file as trimmed text, without its blank rows and blank columns.

    Handles UTF-8, UTF-16 and Windows-1252, with commas, semicolons, tabs, bars or a `sep=` line.
    All rows come back equally long. `with_blank` keeps what is blank, but for the last rows.
    """
    rows = [row for row in _ragged_rows(Path(path), delimiters) if with_blank or any(row)]
    while not any(rows[-1]):
        rows.pop()
    width = max(map(len, rows))
    padded = (row + [""] * (width - len(row)) for row in rows)
    columns = [column for column in zip(*padded, strict=True) if with_blank or any(column)]
    return [list(row) for row in zip(*columns, strict=True)]


def _ragged_rows(path: Path, delimiters: str = _DELIMITERS) -> list[list[str]]:
    try:
        if path.stat().st_size > _MAX_BYTES:
            raise InputError(f"the limit for a table is {_MAX_BYTES // 2**20} MiB. Is it the right file?")
        raw = path.read_bytes()
        if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
            raise InputError(f"this is a workbook, not a text table. {_REMEDY}")
        text = decoded(raw)
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path.") from error
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    return _rows_of(text, path, delimiters)


def _rows_of(text: str, path: Path, delimiters: str) -> list[list[str]]:
    text = unicodedata.normalize("NFC", text.translate(_INVISIBLE)).replace("\xa0", " ")
    declared = re.match(r'\s*"?sep=(.)"?[^\w\r\n]*(\r\n|\r|\n)', text, re.IGNORECASE)
    try:
        if declared:
            rows = _split(text[declared.end() :], declared[1])
        else:
            rows = max((_split(text, delimiter) for delimiter in delimiters), key=_regularity)
    except csv.Error as error:
        raise InputError(f"{path}: not a table ({error}). {_REMEDY}") from error
    if not any(cell.strip(_DELIMITERS) for row in rows for cell in row):
        raise InputError(f"{path}: the table is empty. Check that the right sheet was saved.")
    return rows


def decoded(raw: bytes, errors: str = "strict") -> str:
    """Turn the bytes of a text file into text, in whichever encoding a spreadsheet or editor saved them.

    `errors` is as for `bytes.decode`. A header may lose a comment, but a table may lose nothing.
    """
    import chardet  # slow to import, and a fit reads no text

    raw = raw.removesuffix(b"\x1a")  # the old mark for the end of a file
    encoding = chardet.detect(raw, include_encodings=_ENCODINGS, max_bytes=_MAX_BYTES)["encoding"]
    try:
        return raw.decode(encoding or "undefined", errors)  # Python's name for the codec that always fails
    except UnicodeError as error:
        raise InputError(f"not text in UTF-8, UTF-16 or Windows-1252. {_REMEDY}") from error


def _split(text: str, delimiter: str) -> list[list[str]]:
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    return [[cell.strip() for cell in row] for row in reader]


def _regularity(rows: list[list[str]]) -> int:
    """Count the rows that share the commonest width above 1."""
    return max(Counter(len(row) for row in rows if len(row) > 1 and any(row)).values(), default=0)


def text_cell(name: str) -> str:
    """Keep a spreadsheet from running a name as a formula, by the apostrophe that marks text."""
    return f"'{name}" if name.lstrip().startswith(("=", "+", "-", "@")) else name


def csv_text(rows: Iterable[Iterable[object]]) -> str:
    """Give rows as CSV, with every string made safe by `text_cell`."""
    buffer = io.StringIO()
    csv.writer(buffer).writerows([text_cell(c) if isinstance(c, str) else c for c in row] for row in rows)
    return buffer.getvalue()


def write_csv(path: Path, blocks: Iterable[str]) -> None:
    """Write blocks of `csv_text` whole or not at all, holding one in memory at a time."""
    with (
        replacing(path) as temporary,
        temporary.open("w", encoding="utf-8", errors="replace", newline="") as file,
    ):
        file.writelines(blocks)


def data_frame(rows: Iterable[Sequence[object]], header: Sequence[object]) -> "DataFrame":
    try:
        import pandas as pd
    except ImportError as error:
        raise MeginvError("A table needs pandas. Install it with `pip install pandas`.") from error
    return pd.DataFrame(rows, columns=header)
