"""Tables as spreadsheets save and open them."""

import codecs
import csv
import io
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable
from pathlib import Path

from meginv.errors import InputError
from meginv.storage.atomic import replacing

_DELIMITERS = "\t;,|"
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_MAX_BYTES = 2**28
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060\u00ad"))
_REMEDY = "Save it from your spreadsheet as CSV UTF-8."


def read_rows(path: str | Path) -> list[list[str]]:
    """Read a CSV or TSV file as trimmed text, without its blank rows and blank columns.

    Handles UTF-8, UTF-16 and Windows-1252, with commas, semicolons, tabs, bars or a `sep=` line.
    All rows come back equally long.
    """
    path = Path(path)
    try:
        if path.stat().st_size > _MAX_BYTES:
            raise InputError(
                f"{path}: the limit for a table is {_MAX_BYTES // 2**20} MiB. Is it the right file?"
            )
        text = _decoded(path.read_bytes(), path)
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path.") from error
    declared = re.match(r'\s*"?sep=(.)"?[^\w\r\n]*(\r\n|\r|\n)', text, re.IGNORECASE)
    try:
        if declared:
            rows = _split(text[declared.end() :], declared[1])
        else:
            rows = max((_split(text, delimiter) for delimiter in _DELIMITERS), key=_regularity)
    except csv.Error as error:
        raise InputError(f"{path}: not a table ({error}). {_REMEDY}") from error
    if not any(cell.strip(_DELIMITERS) for row in rows for cell in row):
        raise InputError(f"{path}: the table is empty. Check that the right sheet was saved.")
    width = max(map(len, rows))
    padded = (row + [""] * (width - len(row)) for row in rows)
    columns = [column for column in zip(*padded, strict=True) if any(column)]
    return [list(row) for row in zip(*columns, strict=True)]


def _decoded(raw: bytes, path: Path) -> str:
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{path}: this is a workbook, not a text table. {_REMEDY}")
    encodings = [name for mark, name in _MARKS if raw.startswith(mark)][:1] or ["utf-8-sig", "cp1252"]
    if len(encodings) > 1 and b"\0" in raw:  # UTF-16 with no mark: the zero bytes give the order
        encodings = ["utf-16-le" if raw[1::2].count(0) > raw[::2].count(0) else "utf-16-be"]
    for encoding in encodings:
        try:
            text = raw.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            return (
                unicodedata.normalize("NFC", text.translate(_INVISIBLE)).replace("\xa0", " ").rstrip("\x1a")
            )
    raise InputError(f"{path}: not text in UTF-8, UTF-16 or Windows-1252. {_REMEDY}")


def _split(text: str, delimiter: str) -> list[list[str]]:
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    rows = ([cell.strip() for cell in row] for row in reader)
    return [row for row in rows if any(row)]


def _regularity(rows: list[list[str]]) -> int:
    """How many rows share the commonest width above 1. Ties go to the earlier delimiter, so that
    decimal commas between semicolons are not split."""
    return max(Counter(len(row) for row in rows if len(row) > 1).values(), default=0)


def text_cell(name: str) -> str:
    """Keep a spreadsheet from running a name as a formula, by the apostrophe that marks text."""
    return f"'{name}" if name.lstrip().startswith(("=", "+", "-", "@")) else name


def csv_text(rows: Iterable[Iterable[object]]) -> str:
    """Rows as CSV, with every string made safe by `text_cell`."""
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
