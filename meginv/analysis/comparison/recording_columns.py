"""Columns such as `session_id` or `run`, which choose among a person's recordings."""

import re

from meginv.storage.tables import Table

_HEADINGS = {
    "ses": r"ses|session|visit|timepoint",
    "run": r"run",
    "task": r"task",
    "acq": r"acq|acquisition",
    "recording": r"rec|recording",
}


def recording_columns(
    table: Table, scans: set[str], used: set[int | None]
) -> tuple[dict[str, int], list[str]]:
    """Each BIDS entity that a column gives. Also warns of such a column that names none of these scans."""
    columns, warnings = {}, []
    for k, heading in enumerate(table.header):
        cells = {row[k] for row in table.rows} - {""}
        if (entity := _entity(heading, cells)) is None:
            continue
        if any(is_named(scan, entity, cell) for scan in scans - _uninformative(scans) for cell in cells):
            columns[entity] = k
        elif cells and k not in used:
            warnings.append(
                f"{table.path.name}: the column `{heading}` chooses no recording, since it holds values such "
                f"as {min(cells)} and the fits' scans have names such as {min(scans)}. All of a person's "
                "fits are used. To choose among them, write the scans' names in a column `scan`."
            )
    return columns, warnings


def _uninformative(scans: set[str]) -> set[str]:
    """A recording with no label is called 1, whichever session it is of."""
    return scans if scans == {"1"} else set()


def _entity(heading: str, cells: set[str]) -> str | None:
    letters = re.sub(r"[^a-z]", "", heading.lower())
    for entity, names in _HEADINGS.items():
        by_heading = re.fullmatch(f"({names})(id|label|name|no|nr|num|number)?", letters)
        if by_heading or (cells and all(cell.lower().startswith(f"{entity}-") for cell in cells)):
            return entity
    return None


def is_named(scan: str, entity: str, cell: str) -> bool:
    """By that entity in a BIDS name. Any other name, such as 3-Restin or R04, is named by any part of it."""
    parts, wanted = scan.casefold().split("_"), _plain(cell.casefold().removeprefix(f"{entity}-"))
    stated = dict(part.split("-", 1) for part in parts if re.match(f"({'|'.join(_HEADINGS)})-", part))
    if stated:
        return wanted in (_plain(stated.get(entity, "")), scan.casefold())
    return wanted in map(_plain, [scan.casefold(), *parts, *re.findall(r"\d+|[^\W\d_]+", scan.casefold())])


def _plain(label: str) -> str:
    """A spreadsheet turns 01 into 1."""
    return str(int(label)) if label.isdecimal() else label
