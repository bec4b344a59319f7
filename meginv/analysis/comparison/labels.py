"""The user's table of subject, scan and group."""

import unicodedata
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

from meginv.analysis.comparison.members import Member
from meginv.errors import InputError
from meginv.storage.tables import read_rows

Index = dict[tuple[str, ...], list[Member]]

_HEADINGS = {
    "file": ("file", "filename", "filepath", "path", "fit", "fitfile"),
    "subject": ("subject", "subjectid", "participant", "participantid"),
    "scan": ("scan", "scanid"),
    "group": ("group",),
}
_MISSING = ("n/a", "#n/a")  # as BIDS and spreadsheets write; NA could be someone's initials
_NO_GROUP = (*_MISSING, "na", "nan")


@dataclass(frozen=True)
class LabelTable:
    """Each row holds the cells that the user filled in. Rows name fits by subject, unless said otherwise."""

    path: Path
    rows: list[dict[str, str]]
    by_file: bool
    by_scan: bool = False


def read_labels(path: Path) -> LabelTable:
    """Read the table below its header row, which may itself be below a title."""
    rows = read_rows(path)
    for number, header in enumerate(rows):
        columns = [column_role(cell) for cell in header]
        known = [name for name in columns if name]
        if len(known) != len(set(known)):
            raise InputError(f"{path}: two columns mean the same in {header}. Remove or rename one.")
        if len(known) > 1 and ("file" in known or {"subject", "group"} <= set(known)):
            body = [
                {
                    name: cell
                    for name, cell in zip(columns, row, strict=True)
                    if name and _is_given(name, cell)
                }
                for row in rows[number + 1 :]
                if row != header
            ]
            return LabelTable(path, _spelt_alike([row for row in body if row]), "file" in known)
    raise InputError(
        f"{path}: no usable header; the first row is {rows[0]}. Head the columns `file` and any of "
        "`subject`, `scan` and `group`, or `subject` and `group` to assign groups alone."
    )


def _is_given(column: str, cell: str) -> bool:
    return bool(cell) and cell.lower() not in (_NO_GROUP if column == "group" else _MISSING)


def _spelt_alike(rows: list[dict[str, str]]) -> list[dict[str, str]]:
    """Groups that differ only in case, spacing or a full stop get the spelling that comes first."""
    first: dict[str, str] = {}
    for row in (row for row in rows if "group" in row):
        row["group"] = first.setdefault(plain_spelling(row["group"]), row["group"])
    return rows


def plain_spelling(text: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split()).rstrip(".")


def _loosely(subject: str) -> str:
    return subject.casefold().removeprefix("sub-")


def column_role(heading: str) -> str | None:
    letters = "".join(filter(str.isalpha, heading.lower()))
    return next((name for name, spellings in _HEADINGS.items() if letters in spellings), None)


def apply_labels(table: LabelTable, members: list[Member]) -> list[str]:
    """Relabel the members in place, and return warnings about rows and fits that found no match."""
    labels, warnings = rows_of_members(table, members, "keep their labels")
    for member, given in labels.items():
        for name, value in given.items():
            setattr(member, name, value)
    return warnings


def rows_of_members(
    table: LabelTable, members: list[Member], without_row: str
) -> tuple[dict[Member, dict[str, str]], list[str]]:
    """The cells about each member, less those that name it. `without_row` says what the others do."""
    index: Index = {}
    for member in members:
        for key in _keys(member, table):
            index.setdefault(key, []).append(member)
    labels: dict[Member, dict[str, str]] = {}
    unused, naming = [], ("file",) if table.by_file else ("subject", "scan")
    for row in table.rows:
        matches = _matches(row, index, table)
        if not matches:
            unused.append(" ".join(row[key] for key in naming if key in row) or str(row))
        for member in matches:
            given = labels.setdefault(member, {})
            if any(
                given.setdefault(name, value) != value for name, value in row.items() if name not in naming
            ):
                raise InputError(
                    f"{table.path}: two rows disagree about {member.path}. Keep one of them, or tell them "
                    "apart by a column `scan` or `file`."
                )
    if not labels:
        example = (
            members[0].path.name
            if table.by_file
            else members[0].scan
            if table.by_scan
            else members[0].subject
        )
        if not table.by_file and not table.by_scan and any("scan" in row for row in table.rows):
            example += f"` and `{members[0].scan}"
        raise InputError(
            f"{table.path}: no row matches a fit. Name fits as in `{example}`, in a column formatted "
            "as text so that leading zeros survive."
        )
    unlisted = [member.path.name for member in members if member not in labels]
    messages = {"These rows match no fit": unused, f"These fits have no row and {without_row}": unlisted}
    return labels, [f"{table.path.name}: {text}: {some(names)}." for text, names in messages.items() if names]


def _keys(member: Member, table: LabelTable) -> set[tuple[str, ...]]:
    if table.by_scan:
        return {(member.scan,)}
    if not table.by_file:
        names = ("exactly", member.subject), ("loosely", _loosely(member.subject))
        return {key for name in names for key in (name, (*name, member.scan))}
    paths = [path.parts for path in (member.path.absolute(), member.path.resolve())]
    return {parts[start:] for parts in paths for start in range(len(parts))} | {(member.path.stem,)}


def _matches(row: dict[str, str], index: Index, table: LabelTable) -> list[Member]:
    if table.by_scan:
        return index.get((row.get("scan", ""),), [])
    if not table.by_file:
        subject, scan = row.get("subject", ""), [row["scan"]] if "scan" in row else []
        names = (
            ("exactly", subject),
            ("exactly", subject.removeprefix("sub-")),
            ("loosely", _loosely(subject)),
        )
        matches = next((index[key] for name in names if (key := (*name, *scan)) in index), [])
        if len(subjects := sorted({member.subject for member in matches})) > 1:
            raise InputError(
                f"{table.path}: subject `{subject}` could be {some(subjects)}. Write it as in the fits."
            )
        return matches
    parts = PurePosixPath(row.get("file", "").replace("\\", "/")).parts
    beside_table = (table.path.parent / Path(*parts)).resolve().parts
    matches = index.get(parts) or index.get(beside_table, [])
    if len(matches) > 1:
        raise InputError(
            f"{table.path}: `{row['file']}` could be {matches[0].path} or {matches[1].path}. "
            "Add the folder to its name."
        )
    return matches


def some(names: list[str], limit: int = 5) -> str:
    """The first few names, and how many more there are."""
    return ", ".join(names[:limit]) + (f" and {len(names) - limit} more" if len(names) > limit else "")
