"""`meginv compare-scans` as a function."""

import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from meginv.analysis.comparison.members import BASELINE
from meginv.analysis.comparison.pairs import write_pairs
from meginv.analysis.comparison.reliability import measure_reliability
from meginv.analysis.comparison.selection import select_fits
from meginv.analysis.comparison.summary import summarise
from meginv.analysis.results.values import LOCAL, RHYTHM, WEIGHTS
from meginv.errors import OutputError
from meginv.pages.comparison import write_comparison_page
from meginv.storage.atomic import check_writable, write_whole
from meginv.workflows.cohort.task import RunOptions
from meginv.workflows.null_fits import add_null

_OUTPUTS = ("report.html", "summary.json", "pairs.csv")


def compare_scans(
    fits: Iterable[str | Path],
    output: str | Path,
    *,
    labels: str | Path | None = None,
    null: bool = False,
    options: RunOptions | None = None,
    progress: bool = False,
) -> dict[str, Any]:
    """Compare fit files, or folders of them, and write report.html, summary.json and pairs.csv.

    Returns the content of summary.json. Fits that cannot be used are listed under its "failures",
    and the others are still compared; if none can, InputError is raised.

    `null` adds the lead-field control, whose fits run as `options` say and are kept in the folder "null".
    With `progress`, it reports on standard error.
    """
    output, table = Path(output), Path(labels) if labels else None
    if table and table.resolve() in [(output / name).resolve() for name in _OUTPUTS]:
        raise OutputError(f"{table} would be overwritten by the results. Choose another output folder.")
    selection = select_fits(map(Path, [fits] if isinstance(fits, str | Path) else fits), table)
    check_writable(output)
    rhythm = [name for name in RHYTHM if any(name in member.features for member in selection.members)]
    names = (*WEIGHTS, *LOCAL, *rhythm, BASELINE)
    results = {name: measure_reliability(name, selection.members) for name in names}
    summary = summarise(selection, results)
    if null:
        add_null(summary, selection.members, output / "null", options or RunOptions(), progress)
    write_pairs(output / "pairs.csv", selection.members, {name: r.pairs for name, r in results.items()})
    write_whole(output / "summary.json", json.dumps(summary, indent=2, allow_nan=False) + "\n")
    write_comparison_page(output / "report.html", summary, selection.members, results)
    return summary
