"""The user's table of subject, scan, group and family, and which fits its rows name."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable
from pathlib import Path, PurePosixPath

from meginv.analysis.comparison.members import HCP_SOURCES, Member
from meginv.analysis.comparison.selection import Selection
from meginv.errors import InputError, OutputError
from meginv.storage.tables import Table, TableSource, category_key, read_table, readings
from meginv.words import some

_ENTITIES = {
    "ses": r"ses|session|visit|timepoint",
    "run": r"run",
    "task": r"task",
    "acq": r"acq|acquisition",
    "recording": r"rec|recording",
}

NAMING = "file", "subject", "scan"
_LABELS = {"subject", "scan", "group", "family"}
_ROLES = {
    "file": ("file", "filename", "filepath", "path", "fit", "fitfile"),
    "subject": ("subject", "subjectid", "participant", "participantid"),
    "scan": ("scan", "scanid"),
    "session": ("session", "sessionid"),
    "group": ("group",),
}
_MISSING = ("", "n/a", "#n/a")  # as BIDS and spreadsheets write; NA could be someone's initials
_NO_VALUE = re.compile(r"(?i)|#?n[/.]?a\.?|nan|null|[?.]|#(value!|div/0!|ref!|num!|name\?|null!|nv)")

UNRELATED = "none"  # in place of the column of families
_IF_UNRELATED = f"If nobody is related, add --families {UNRELATED}."
_FAMILY = re.compile(r"(rel)?(family|pedigree|sibship|twinpair)(id|code|no|nr|number)?|famid|fid")
_KINSHIP = re.compile(
    r"famil(?!.*hist)|twin|sibl|zygos|(mother|father|parent)id|pedigree|household|kinship|^pair"
)
_FEWEST_FAMILIES = 4  # a column `family` with fewer values is more likely a family history


def apply_labels(source: TableSource, selection: Selection, families: str | None) -> None:
    """Relabel the members in place, and warn of rows and fits that found no match."""
    remedy = (
        "Head the columns `file` and any of `subject`, `scan`, `group` and `family`, or `subject` and either "
        "of the last two."
    )
    table = read_headed(source, {"file", "subject"}, remedy)
    labels = LabelTable(table, selection, _role_columns(table, ("group",)), families)
    if all(set(row) <= set(labels.naming) for row in labels.rows) and not labels.warnings:
        raise InputError(f"{table.path}: no usable header; {table.header} gives no label. {remedy}")
    labels.apply("keep their labels")


def unknown_relatives(members: list[Member], named: str | None) -> list[str]:
    of_hcp = {member.subject for member in members if member.scan_record.get("source") in HCP_SOURCES}
    if named == UNRELATED or len(of_hcp) < 2 or any(member.family for member in members):
        return []
    return [
        "Most of HCP's subjects are twins or siblings, but here all count as unrelated, which gives false "
        "findings. Add the column `Family_ID` of HCP's restricted data to the table given as --labels. "
        + _IF_UNRELATED
    ]


def require_kept(table: "TableSource | None", results: Iterable[Path]) -> None:
    if isinstance(table, str | Path) and Path(table).resolve() in [path.resolve() for path in results]:
        raise OutputError(f"{table} would be overwritten by the results. Choose another output folder.")


def read_headed(source: TableSource, roles: set[str], remedy: str) -> Table:
    """Read a table whose header is the first row that names one of these roles, and something else."""
    return read_table(
        source, lambda row: sum(map(bool, row)) > 1 and bool(roles & set(map(_role, row))), remedy
    )


class LabelTable:
    """The cells that the user filled in, row by row. Those under `naming` say which fits a row is about.

    `naming` is "file" alone; or any of "subject", "scan" and BIDS entities such as "ses". A row holds these,
    the family, and the `wanted` columns, each under its key there.
    """

    def __init__(
        self, table: Table, selection: Selection, wanted: dict[str, int], families: str | None
    ) -> None:
        self._path, self._selection, self.warnings = table.path, selection, list(table.warnings)
        members, used = selection.members, set(wanted.values())
        cells = {
            name: _spelt_alike([row[k] for row in table.rows], _number_or_name) for name, k in wanted.items()
        }
        if "file" not in (columns := _role_columns(table, NAMING)):
            choosing, unused = _recording_columns(table, {member.scan for member in members}, used)
            columns |= {entity: k for entity, k in choosing.items() if k not in columns.values()}
            self.warnings += unused * ("scan" not in columns)
        if not columns:
            refusal = f"{table.path}: no column names the fits. Add a column `subject`."
            raise InputError("\n".join([refusal, *self.warnings]))
        for name, k in columns.items():
            cells[name] = ["" if row[k].lower() in _MISSING else row[k] for row in table.rows]
        if (family := _family_column(table, families, used)) is not None:
            cells["family"] = _spelt_alike([row[family] for row in table.rows], category_key)
        rows = ({name: own[k] for name, own in cells.items() if own[k]} for k in range(len(table.rows)))
        self.rows, self.naming = list(filter(None, rows)), ("file",) if "file" in columns else tuple(columns)
        self._index: dict[object, list[Member]] = defaultdict(list)
        for member in members:
            for key in self._keys(member):
                self._index[key].append(member)

    def apply(self, without_row: str) -> dict[Member, dict[str, str]]:
        """Relabel the members that have a row, and give their cells. `without_row` says what others do."""
        labels: dict[Member, dict[str, str]] = {}
        unused, naming, first = [], self.naming, self._selection.members[0]
        for row in self.rows:
            matches = self._of_file(row.get("file", "")) if "file" in naming else self._of_names(row)
            if not matches:
                unused.append(" ".join(row[key] for key in naming if key in row) or str(row))
            for member in matches:
                given = labels.setdefault(member, {})
                if any(given.setdefault(key, cell) != cell for key, cell in row.items() if key not in naming):
                    raise InputError(
                        f"{self._path}: two rows disagree about {member.path}. Keep one of them, or tell "
                        "them apart by a column `scan` or `file`."
                    )
        if not labels:
            names = {"file": first.path.name, "subject": first.subject}
            example = "` and `".join(dict.fromkeys(names.get(key, first.scan) for key in naming))
            raise InputError(
                f"{self._path}: no row matches a fit. Name fits as in `{example}`, in a column formatted "
                "as text so that leading zeros survive."
            )
        unlisted = [member.path.name for member in self._selection.members if member not in labels]
        messages = {"These rows match no fit": unused, f"These fits have no row and {without_row}": unlisted}
        self._selection.warnings += self.warnings + [
            f"{self._path.name}: {text}: {some(own)}." for text, own in messages.items() if own
        ]
        for member, given in labels.items():
            vars(member).update({key: given[key] for key in given.keys() & _LABELS})
        return labels

    def _keys(self, member: Member) -> set[tuple[str, ...]]:
        if "file" not in self.naming:
            return {("exactly", member.subject), ("loosely", _loosely(member.subject))}
        paths = [path.parts for path in (member.path.absolute(), member.path.resolve())]
        return {parts[start:] for parts in paths for start in range(len(parts))} | {(member.path.stem,)}

    def _of_file(self, name: str) -> list[Member]:
        parts = PurePosixPath(name.replace("\\", "/")).parts
        matches = self._index[parts] or self._index[(self._path.parent / Path(*parts)).resolve().parts]
        if len(matches) > 1:
            raise InputError(
                f"{self._path}: `{name}` could be {matches[0].path} or {matches[1].path}. "
                "Add the folder to its name."
            )
        return matches

    def _of_names(self, row: dict[str, str]) -> list[Member]:
        """Find a row's fits by its subject, in the strictest spelling that has any, and by its recording."""
        name, choices = (
            row.get("subject", ""),
            [self._selection.members] if set(row) & set(self.naming) else [],
        )
        if "subject" in self.naming:
            keys = ("exactly", name), ("exactly", name.removeprefix("sub-")), ("loosely", _loosely(name))
            choices = [self._index[key] for key in keys]
        of_scan = ([one for one in choice if row.get("scan", one.scan) == one.scan] for choice in choices)
        matches: list[Member] = next(filter(None, of_scan), [])
        if "subject" in self.naming and len(subjects := sorted({one.subject for one in matches})) > 1:
            raise InputError(
                f"{self._path}: subject `{name}` could be {some(subjects)}. Write it as in the fits."
            )
        entities = [(key, cell) for key, cell in row.items() if key in _ENTITIES]
        return [one for one in matches if all(_is_named(one.scan, *entity) for entity in entities)]


def _role(heading: str) -> str | None:
    letters = "".join(filter(str.isalpha, heading.lower()))
    return next((name for name, spellings in _ROLES.items() if letters in spellings), None)


def _role_columns(table: Table, roles: tuple[str, ...]) -> dict[str, int]:
    found = [(role, k) for k, cell in enumerate(table.header) if (role := _role(cell) or "") in roles]
    if len(dict(found)) < len(found):
        raise InputError(f"{table.path}: two columns mean the same in {table.header}. Remove or rename one.")
    return dict(found)


def _family_column(table: Table, named: str | None, used: set[int]) -> int | None:
    """Give the column that the user named, or that is headed as HCP's is. A doubtful one is refused."""
    if named == UNRELATED:
        return None
    if named is not None:
        return table.find(named)
    letters = {k: re.sub(r"[^a-z]", "", heading.lower()) for k, heading in enumerate(table.header)}
    for k, heading in letters.items():
        if _FAMILY.fullmatch(heading) and len({row[k] for row in table.rows} - {""}) >= _FEWEST_FAMILIES:
            return k
    for k in (k for k, heading in letters.items() if _KINSHIP.search(heading) and k not in used):
        raise InputError(
            f"{table.path}: the column `{table.header[k]}` suggests that some people are related, and "
            "relatives who are taken for strangers give false findings. Name the column that gives each "
            f"person's family with --families. {_IF_UNRELATED}"
        )
    return None


def _recording_columns(table: Table, scans: set[str], used: set[int]) -> tuple[dict[str, int], list[str]]:
    """Find the column of each BIDS entity, and warn of one that names none of these scans."""
    columns, warnings = {}, []
    telling = scans if scans != {"1"} else set()  # a recording with no label is called 1, in any session
    for k, heading in enumerate(table.header):
        cells = {row[k] for row in table.rows} - {""}
        if (entity := _entity(heading, cells)) is None:
            continue
        if any(_is_named(scan, entity, cell) for scan in telling for cell in cells):
            columns[entity] = k
        elif cells and k not in used:
            warnings.append(
                f"{table.path.name}: the column `{heading}` chooses no recording, since it holds values such "
                f"as {min(cells)} and the fits' scans have names such as {min(scans)}. All of a person's "
                "fits are used. To choose among them, write the scans' names in a column `scan`."
            )
    return columns, warnings


def _entity(heading: str, cells: set[str]) -> str | None:
    letters = re.sub(r"[^a-z]", "", heading.lower())
    for entity, names in _ENTITIES.items():
        by_heading = re.fullmatch(f"({names})(id|label|name|no|nr|num|number)?", letters)
        if by_heading or (cells and all(cell.lower().startswith(f"{entity}-") for cell in cells)):
            return entity
    return None


def _is_named(scan: str, entity: str, cell: str) -> bool:
    """Say whether a cell names a scan: by that entity in a BIDS name, or by any part of one like 3-Restin."""
    parts, wanted = scan.casefold().split("_"), _plain(cell.casefold().removeprefix(f"{entity}-"))
    stated = dict(part.split("-", 1) for part in parts if re.match(f"({'|'.join(_ENTITIES)})-", part))
    if stated:
        return wanted in (_plain(stated.get(entity, "")), scan.casefold())
    return wanted in map(_plain, [scan.casefold(), *parts, *re.findall(r"\d+|[^\W\d_]+", scan.casefold())])


def _plain(label: str) -> str:
    """Drop a number's leading zeros, as a spreadsheet does."""
    return str(int(label)) if label.isdecimal() else label


def _spelt_alike(cells: list[str], key: Callable[[str], object]) -> list[str]:
    """Spell each cell as the first that has the same key, and empty the missing ones."""
    first: dict[object, str] = {}
    # Among numbers a dash is a gap. Among words it may be a value, as beside a plus.
    gaps = ("-", "–") if any(map(readings, cells)) else ()
    return [
        "" if _NO_VALUE.fullmatch(one) or one in gaps else first.setdefault(key(one), one) for one in cells
    ]


def _number_or_name(cell: str) -> float | str:
    values = set(readings(cell).values())
    return values.pop() if len(values) == 1 else category_key(cell)


def _loosely(subject: str) -> str:
    return category_key(re.sub("(?i)^sub-", "", subject))
