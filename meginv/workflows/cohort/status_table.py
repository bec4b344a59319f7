"""The closing table of what was done, skipped and failed, for the terminal and as a file."""

import csv
import os
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from meginv.storage.locks import sole_writer
from meginv.storage.tables import csv_text, text_cell, write_csv
from meginv.workflows.cohort.task import Outcome

_COLUMNS = ("input", "status", "output", "seconds", "reason", "warnings", "time")


def terminal_table(outcomes: Sequence[Outcome]) -> str:
    """The reasons for failures are too long for a column, and are left to the caller."""
    extra = list(dict.fromkeys(name for outcome in outcomes for name in outcome.details))
    rows = [["input", "status", "output", "seconds", *extra, ""]]
    for outcome in outcomes:
        output = outcome.path.name if outcome.path and outcome.ok else ""
        seconds = f"{outcome.seconds:.1f}" if outcome.status == "done" else ""
        details = [_shown(outcome.details.get(name)) for name in extra]
        remark = "see below" if outcome.status == "failed" else outcome.reason
        rows.append([outcome.label, outcome.status, output, seconds, *details, remark])
    return aligned(rows)


def aligned(rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def _shown(value: object) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    return f"{value:.4g}" if isinstance(value, float) else "" if value is None else str(value)


def tally(outcomes: Sequence[Outcome]) -> str:
    counts = Counter(outcome.status for outcome in outcomes)
    text = f"{counts['done']} done, {counts['skipped']} skipped, {counts['failed']} failed"
    return text + (f", {counts['stopped']} stopped" if counts["stopped"] else "")


def write_table(outcomes: Sequence[Outcome], path: Path) -> None:
    """Rows about other results stay, so that the commands of a job array build one table together."""
    now = datetime.now(UTC).isoformat(timespec="seconds")
    rows = [_row(outcome, path.parent, now) for outcome in outcomes]
    # An input that was refused has not replaced another's result, so that one's row stays.
    renewed = {row["output"] for row in rows if row["status"] != "failed"} | {""}
    tried = {(row["input"], row["output"]) for row in rows}
    with sole_writer(path):
        for row in _earlier_rows(path):
            if row["output"] not in renewed and (row["input"], row["output"]) not in tried:
                rows.append(row)
        rows.sort(key=lambda row: (row["output"], row["input"]))
        header = list(dict.fromkeys([*_COLUMNS, *(name for row in rows for name in row)]))
        write_csv(path, [csv_text([header, *(map(row.get, header) for row in rows)])])


def _row(outcome: Outcome, folder: Path, now: str) -> dict[str, Any]:
    output = os.path.relpath(outcome.path, folder) if outcome.path else ""
    seconds, warnings = round(outcome.seconds, 2), " | ".join(outcome.warnings)
    cells = outcome.label, outcome.status, output, seconds, outcome.reason, warnings, now
    row = dict(zip(_COLUMNS, cells, strict=True)) | outcome.details
    return {name: text_cell(cell) if isinstance(cell, str) else cell for name, cell in row.items()}


def _earlier_rows(path: Path) -> list[dict[str, str]]:
    with suppress(OSError, UnicodeError, csv.Error), path.open(encoding="utf-8-sig", newline="") as file:
        rows = csv.DictReader(file, restval="")
        return [row for row in rows if set(_COLUMNS) <= set(row) and None not in row]
    return []
