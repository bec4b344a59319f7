"""meginv compare-scans."""

from pathlib import Path
from typing import Any

import click

from meginv.cli.common import (
    exit_if_failed,
    families_option,
    inputs_argument,
    output_option,
    report_failure,
    run_options,
    warn,
)
from meginv.workflows.cohort.task import RunOptions


@click.command("compare-scans")
@inputs_argument
@output_option
@click.option(
    "--labels",
    type=click.Path(path_type=Path),
    help="Table with the columns file, subject, scan and group, which overrides the labels in the fits.",
)
@families_option
@click.option(
    "--null",
    is_flag=True,
    help="Test whether a subject's fits are more alike than their head alone makes them. "
    "Takes about twice as long as fitting the scans did; --jobs, --scheduler and --overwrite apply to it.",
)
@run_options
def compare(
    inputs: tuple[Path, ...],
    output: Path,
    labels: Path | None,
    families: str | None,
    null: bool,
    options: RunOptions,
) -> None:
    """Measure how alike fits are within and between subjects.

    INPUTS are fit files or folders of them. Writes report.html, summary.json and pairs.csv.
    """
    from meginv.workflows.compare import compare_scans

    summary = compare_scans(
        inputs, output, labels=labels, null=null, options=options, progress=True, families=families
    )
    show_comparison(summary, output)
    exit_if_failed(len(summary["failures"]), len(summary["failures"]) + summary["n_fits"])
    if null and summary["null"]["failures"]:
        raise SystemExit(1)


def show_comparison(summary: dict[str, Any], output: Path) -> None:
    from meginv.analysis.comparison import wording

    paragraphs = [wording.findings(summary)[0], wording.terminal_table(summary)]
    paragraphs.append("\n".join([*wording.reasons(summary), *wording.verdicts(summary), *summary["notices"]]))
    click.echo("\n\n".join(filter(None, paragraphs)))
    for message in summary["warnings"]:
        warn(message)
    for message in wording.failures(summary):
        report_failure(message)
    click.echo(f"Report: {output / 'report.html'}")
