"""`meginv compare-scans` as a function."""

import json
from pathlib import Path
from typing import Any

from meginv.analysis.comparison import selection as selecting
from meginv.analysis.comparison.labels import apply_labels, require_kept, unknown_relatives
from meginv.analysis.comparison.selection import Fits, Selection
from meginv.analysis.comparison.summary import (
    BASELINES,
    DEPARTURES,
    correlated_values,
    measure_reliability,
    pairs_table,
    summarise,
)
from meginv.analysis.results.export import matrix_rows
from meginv.errors import InputError
from meginv.measures import MEASURES, WEIGHTS
from meginv.pages.comparison import write_comparison_page
from meginv.storage.atomic import check_writable, write_whole
from meginv.storage.origins import setting_aside
from meginv.storage.tables import TableSource, csv_text, write_csv
from meginv.workflows.cohort.task import RunOptions
from meginv.workflows.null_fits import add_null

_OUTPUTS = ("report.html", "summary.json", "pairs.csv", *(f"group_mean_{name}.csv" for name in WEIGHTS))


def compare_scans(
    fits: Fits,
    output: str | Path,
    *,
    labels: "TableSource | None" = None,
    null: bool = False,
    options: RunOptions | None = None,
    progress: bool = False,
    families: str | None = None,
) -> dict[str, Any]:
    """Measure how alike fits are within and between people; write report.html, summary.json and pairs.csv.

    Parameters
    ----------
    fits : list of Fit or path
        A path may be a folder of fit files.
    output : path
        The folder for the results.
    labels : path or DataFrame, optional
        A table with the columns `file`, `subject`, `scan` and `group`, which overrides the fits' labels.
    null : bool
        Whether to add the controls for the lead field. Their fits are kept in the folder "null".
    options : RunOptions, optional
        Where those fits run.
    progress : bool
        Whether to report on standard error.
    families : str, optional
        The table's column that gives each person's family. One headed `Family_ID` needs no naming.
        "none" says that nobody is related.

    Returns
    -------
    summary : dict
        The content of summary.json. Fits that cannot be used are under "failures", and the others are
        still compared; if none can, InputError is raised.

    Examples
    --------
    >>> meginv.compare_scans(fits, "comparison")["parameters"]["Wp"]["between"]["n"]
    28
    """
    output = Path(output)
    files = [output / name for name in _OUTPUTS]
    require_kept(labels, files)
    selection = select_fits(fits, labels, families)
    check_writable(output)
    members = selection.members
    stored = [name for name in (*MEASURES, *DEPARTURES) if any(name in one.features for one in members)]
    results = {
        name: measure_reliability(name, members) for name in dict.fromkeys((*WEIGHTS, *stored, *BASELINES))
    }
    summary = summarise(selection, results)
    if null:
        add_null(summary, members, output / "null", options or RunOptions(), progress)
    summary = selection.without_folder(summary)
    with setting_aside(files, [one.identity for one in members], summary["warnings"]):
        write_csv(output / "pairs.csv", pairs_table(members, {name: r.pairs for name, r in results.items()}))
        for name in WEIGHTS:
            if (mean := results[name].group_mean) is not None:
                rows = matrix_rows(mean, members[0].regions)
                write_whole(output / f"group_mean_{name}.csv", csv_text(rows))
        write_whole(output / "summary.json", json.dumps(summary, indent=2, allow_nan=False) + "\n")
        write_comparison_page(output / "report.html", summary, members, results)
    return summary


def select_fits(fits: Fits, labels: "TableSource | None", families: str | None = None) -> Selection:
    """Read and label the fits, leave out the false retests, and put the others in order of subject."""
    selection = selecting.read_members(fits, correlated_values)
    if labels is not None:
        apply_labels(labels, selection, families)
    elif families:
        raise InputError("--families names a column of a table. Give that table with --labels.")
    selecting.keep_comparable(selection, "it is no retest")
    selecting.leave_out_helped(selection)
    (members := selection.members).sort(key=lambda member: (member.subject, member.scan))
    selection.warnings += selecting.fit_cautions(members) + selecting.similarity_cautions(members)
    selection.warnings += unknown_relatives(members, families)
    return selection
