"""A matrix with a row and a column for each region, from a text, NumPy or MATLAB file."""

import re
import zipfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import IO

import numpy as np

from meginv.errors import InputError
from meginv.storage.limits import check_declared
from meginv.storage.mat_variables import Names, read_variables
from meginv.storage.numbers import column_numbers
from meginv.storage.tables import read_rows

_WORDS = {"true": 1.0, "false": 0.0}
_COUNTER = re.compile(r"(?:V|X|Var|Column|mask)? ?_?(\d+)", re.IGNORECASE)  # as pandas, R and MATLAB count


class BadLayout(InputError):
    """Its remedy depends on the kind of matrix."""


@dataclass(frozen=True)
class MatrixKind:
    noun: str
    layout: str  # a sentence that says what to give
    checked: Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True, eq=False)
class RegionMatrix:
    """`values[i, j]` is from region j to region i."""

    kind: MatrixKind
    path: Path
    values: np.ndarray
    labellings: tuple[Names, ...] = ()  # the region names that the file gives to its rows or columns

    def for_regions(self, regions: Sequence[str]) -> np.ndarray:
        """The values, once their size and any names are known to agree with a scan's regions."""
        n, this = len(self.values), f"the {self.kind.noun} {self.path}"
        if n != len(regions):
            raise InputError(
                f"{this} is {n} x {n}, but the scan has {len(regions)} regions. {self.kind.layout}"
            )
        wanted = [_plain(name) for name in regions]
        for names in self.labellings:
            given = [_plain(name) for name in names]
            if given == wanted or _only_count(names):
                continue
            what = "the regions in another order" if sorted(given) == sorted(wanted) else "other regions"
            at = next(i for i in range(n) if given[i] != wanted[i])
            raise InputError(
                f"{this} names {what} than the scan: number {at + 1} is {names[at]!r}, "
                f"where the scan has {regions[at]!r}. "
                "Give its rows and columns the names and order of `regions` in the scan file."
            )
        return self.values


def read_matrix(path: str | Path, kind: MatrixKind) -> RegionMatrix:
    """With or without region names."""
    path = Path(path)
    if not path.is_file():
        raise InputError(f"{path}: no such file. Check the path of the {kind.noun}.")
    suffix = path.suffix.lower()
    rows = [] if suffix in (".npy", ".npz", ".mat") else read_rows(path)
    try:
        if suffix == ".npy":
            with path.open("rb") as file:
                values, labellings = _from_npy(file)
        elif rows:
            values, labellings = _from_rows(rows)
        else:
            values, labellings = _from_variables(
                (_npz_variables if suffix == ".npz" else read_variables)(path), kind.noun
            )
        if values.ndim != 2 or values.shape[0] != values.shape[1] or values.dtype.kind not in "biuf":
            size = " x ".join(map(str, values.shape)) or "1"
            raise BadLayout(f"a {kind.noun} is a square matrix of numbers, but this has {size} values.")
        return RegionMatrix(kind, path, kind.checked(values), tuple(labellings))
    except InputError as error:
        raise InputError(f"{path}: {error}" + f" {kind.layout}" * isinstance(error, BadLayout)) from error
    except Exception as error:  # the readers of binary formats raise all kinds on a damaged file
        raise InputError(
            f"{path}: truncated, damaged or not a {suffix} file of plain arrays ({error}). "
            f"Save the {kind.noun} again, as CSV, NPY or MAT."
        ) from error


def _plain(name: str) -> str:
    return name.strip().lstrip("'").casefold()


def _only_count(names: Sequence[str]) -> bool:
    numbers = [int(match[1]) if (match := _COUNTER.fullmatch(name)) else -1 for name in names]
    return numbers[0] in (0, 1) and numbers == list(range(numbers[0], numbers[0] + len(names)))


def _number(cell: str) -> float | None:
    try:
        return _WORDS[cell.lower()] if cell.lower() in _WORDS else float(cell.replace(",", "."))
    except ValueError:
        return None


def _are_labels(cells: Sequence[str]) -> bool:
    """Names, or more than two different whole numbers: a mask's values are neither."""
    words = {cell for cell in cells if _number(cell) is None}
    if words:
        return 2 * len(words - {""}) > len(cells)
    return len(set(cells)) == len(cells) > 2 and all(cell.isdigit() for cell in cells)


def _matrix_among(rows: list[list[str]]) -> list[list[str]]:
    """Its rows and any header, without the notes above and below it or its empty columns."""
    if 2 * sum(not any(row[1:]) and " " in row[0] for row in rows) > len(rows):
        rows = [" ".join(row).split() for row in rows]  # as numpy.savetxt and MATLAB's save -ascii write
    counts = [sum(_number(cell) is not None for cell in row) * (row[0][:1] != "#") for row in rows]
    body = [
        index
        for index, count in enumerate(counts)
        if 2 * count > max(counts) and count >= sum(map(bool, rows[index])) / 2
    ]
    if not body:
        return rows
    above, rows = rows[: body[0]], rows[body[0] : body[-1] + 1]
    used = [index for index in range(max(map(len, rows))) if any(any(row[index : index + 1]) for row in rows)]
    if above and above[-1][0] == "#":
        above[-1] = above[-1][1:]
    header = [row for row in above[-1:] if sum(map(bool, row)) >= max(counts) and _are_names(row, len(used))]
    if header and len(header[0]) == len(rows[0]):
        used = _with_names_first(used, header[0], rows)
    return [[row[index] for index in used if index < len(row)] for row in header + rows]


def _with_names_first(columns: list[int], header: list[str], rows: list[list[str]]) -> list[int]:
    """Of the columns of text, keep the one that names the rows; the others are comments."""
    cells = {index: [row[index] for row in rows if index < len(row)] for index in columns}
    text = [index for index in columns if all(_number(cell) is None for cell in cells[index])]
    naming = [index for index in text if set(cells[index]) <= set(header)] or [
        i for i in text if i == columns[0]
    ]
    return naming[:1] + [index for index in columns if index not in text]


def _are_names(cells: list[str], width: int) -> bool:
    """A line of notes may have as many words as the matrix has columns, but seldom no more."""
    return sum(map(bool, cells)) <= width + 1


def _from_rows(rows: list[list[str]]) -> tuple[np.ndarray, list[Names]]:
    rows = _matrix_among(rows)
    first = [cell for cell in (rows[0][0].lstrip("# "), *rows[0][1:]) if cell]
    labellings: list[Names] = []
    # Counts of fibres can be different whole numbers too, but those of a square table are its values.
    is_bare = (
        len(rows) == len(first)
        and all(_number(cell) is not None for cell in first)
        and not _only_count(first)
    )
    has_header = not is_bare and _are_labels(first)
    rows = rows[has_header:]
    is_square = rows and len(rows[0]) == len(rows) and _number(rows[0][0]) is not None
    if rows and not is_square and _are_labels([row[0] for row in rows]):
        labellings.append(tuple(row[0] for row in rows))
        first, rows = first[len(first) > len(rows) :], [row[1:] for row in rows]
    settled = column_numbers((cell for row in rows for cell in row), "the matrix")
    numbers = [[settled.get(cell, _number(cell)) for cell in row] for row in rows]
    for i, row in enumerate(numbers):
        if None in row or len(row) != len(numbers[0]):
            j = row.index(None) if None in row else min(len(row), len(numbers[0]))
            found = f"holds {rows[i][j]!r}" if j < len(row) and rows[i][j] else "is empty"
            raise BadLayout(f"row {i + 1}, column {j + 1} of the matrix {found}.")
    if has_header and rows:
        if len(first) != len(rows[0]):
            raise BadLayout(f"the header has {len(first)} names for {len(rows[0])} columns.")
        labellings.append(tuple(first))
    return np.array(numbers, float), labellings


def _from_npy(file: IO[bytes]) -> tuple[np.ndarray, list[Names]]:
    is_first = np.lib.format.read_magic(file)[0] == 1
    read_header = np.lib.format.read_array_header_1_0 if is_first else np.lib.format.read_array_header_2_0
    check_declared("its array", read_header(file)[0])
    file.seek(0)
    array = np.lib.format.read_array(file, allow_pickle=False)
    if array.dtype.names or (array.dtype.kind in "SU" and array.ndim == 2):
        header = [list(array.dtype.names)] if array.dtype.names else []
        cells = [[c.decode() if isinstance(c, bytes) else str(c) for c in row] for row in array.tolist()]
        return _from_rows(header + cells)
    return array, []


def _npz_variables(path: Path) -> dict[str, np.ndarray | Names]:
    with zipfile.ZipFile(path) as archive:
        arrays = {name.removesuffix(".npy"): _from_npy(archive.open(name))[0] for name in archive.namelist()}
    return {
        name: tuple(array.astype(str).tolist()) if array.dtype.kind in "SU" else np.atleast_2d(array)
        for name, array in arrays.items()
    }


def _from_variables(variables: dict[str, np.ndarray | Names], noun: str) -> tuple[np.ndarray, list[Names]]:
    matrices = {name: v for name, v in variables.items() if isinstance(v, np.ndarray) and min(v.shape) > 1}
    chosen = [name for name in matrices if name.lower() == noun] or list(matrices)
    if len(chosen) != 1:
        found = f"several matrices ({', '.join(chosen)})" if chosen else "no matrix"
        raise InputError(f"this file holds {found}. Save the {noun} as a variable named `{noun}`.")
    values = matrices[chosen[0]]
    lists = {name: v for name, v in variables.items() if isinstance(v, tuple) and len(v) > 1}
    lists = {name: v for name, v in lists.items() if name.lower() == "regions"} or lists
    if len(lists) > 1:
        raise InputError(f"there are several lists ({', '.join(lists)}). Call the region names `regions`.")
    for name, names in lists.items():
        if len(names) != len(values):
            raise BadLayout(f"`{name}` has {len(names)} names for {len(values)} rows.")
    return values, list(lists.values())
