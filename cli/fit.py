"""meginv fit."""

from functools import partial
from pathlib import Path
from typing import Any

import click

from meginv.cli.common import (
    PATH,
    exit_if_failed,
    inputs_argument,
    output_option,
    report_failures,
    run_cohort,
    run_options,
    seed_option,
    warn,
)
from meginv.errors import MeginvError
from meginv.workflows.cohort.task import RunOptions


@click.command()
@inputs_argument
@output_option
@seed_option(help="The same seed gives the same fit.  [default: 0]")
@click.option(
    "--recipe",
    type=click.Choice(["fast", "paper"]),
    default="fast",
    show_default=True,
    help="`paper` is the method as published, which takes many hours for a scan of 100 regions.",
)
@click.option(
    "--model",
    type=click.Choice(["full", "plain"]),
    help="`plain` is the paper's equations alone.  [default: full, unless the data show saturation]",
)
@click.option(
    "--iterations",
    type=click.IntRange(1),
    metavar="N",
    help="Minibatches of the paper's recipe (50,000), or a limit for the fast one, which stops by itself.",
)
@click.option(
    "--mask",
    type=PATH,
    metavar="FILE",
    help="CSV, NumPy or MAT matrix: 1 where the column's region may act on the row's, and 0 elsewhere.",
)
@click.option(
    "--connectome",
    type=PATH,
    metavar="FILE",
    help="Streamline counts or other strengths, as a prior that is used if the data agree: a table, or a "
    "file from QSIRecon, DSI Studio or TVB. FILE:NAME chooses among several matrices.",
)
@click.option("--lengths", type=PATH, metavar="FILE", help="Its fibres' lengths, for the delays.")
@click.option(
    "--band",
    nargs=2,
    type=float,
    metavar="LOW HIGH",
    help="Fit only these frequencies, in Hz.  [default: those that no filter has emptied]",
)
@click.option("--distance-prior", is_flag=True, help="Insist on a prior that depends on distance.")
@click.option(
    "--fix",
    multiple=True,
    metavar="NAMES",
    help="Hold values fixed, as in `--fix Q,R`. Q and R come from the scan; Wp, Wr, Jp, Jr, tau_p, tau_r, "
    "s and c from --start.",
)
@click.option("--start", type=PATH, metavar="FIT", help="Start from an earlier fit.")
@click.option("--joint", is_flag=True, help="Fit one model to all the scans of each subject.")
@click.option(
    "--condition",
    "conditions",
    multiple=True,
    metavar="NAME=SCAN[,SCAN...]",
    help="With --joint: take these scans, whole, as a condition. Give it once for each.",
)
@click.option(
    "--pool",
    is_flag=True,
    help="Learn what the people have in common, write it as group/prior.h5, and fit each scan against it.",
)
@click.option(
    "--prior",
    type=PATH,
    metavar="FILE",
    help="Fit against a stored group: the group/prior.h5 of an earlier --pool.",
)
@run_options
def fit(
    inputs: tuple[Path, ...],
    output: Path,
    fix: tuple[str, ...],
    pool: bool,
    options: RunOptions,
    **choices: Any,
) -> None:
    """Fit an excitatory/inhibitory network to each scan.

    INPUTS are scan files or folders of them. Run the same command again to resume: finished fits are
    skipped, and interrupted ones go on from their checkpoints.
    """
    from meginv.storage.prior import PRIOR_FILE
    from meginv.workflows.cohort.runner import run_with_progress
    from meginv.workflows.fit import plan_fits

    fixed, warnings = " ".join(fix).replace(",", " ").split(), list[str]()
    tasks, failures, notes = plan_fits(inputs, output, pool=pool, fixed=fixed, **choices)
    for note in notes:
        click.echo(note, err=True)
    if pool:
        from meginv.workflows.pool import pool_tasks

        try:
            run = partial(run_with_progress, "Pooling")
            tasks, warnings = pool_tasks(tasks, output, options, run, failures)
        except MeginvError:
            report_failures(failures)
            raise
    outcomes = run_cohort("Fitting", tasks, options, output / "fit_status.csv", failures)
    warn(*warnings)
    if pool:
        click.echo(f"Group: {output / PRIOR_FILE}, and its page {output / PRIOR_FILE.parent / 'report.html'}")
    exit_if_failed(sum(not outcome.ok for outcome in outcomes), len(outcomes))
