"""The commands that write files for each fit: report, export, dynamics, simulate, perturb and states."""

from __future__ import annotations

import json
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from meginv.cli.common import (
    PATH,
    exit_if_failed,
    inputs_argument,
    output_option,
    regions_option,
    report_error,
    seed_option,
    warn,
)
from meginv.errors import InputError, MeginvError

if TYPE_CHECKING:
    from meginv.storage.fit import FitRecord

overwrite_option = click.option("--overwrite", is_flag=True, help="Replace results made from other input.")
condition_option = click.option(
    "--condition", metavar="NAME", help="Take the model of this one of the fit's conditions."
)


def _for_each_fit(
    write: Callable[[FitRecord, str, Path], None],
    endings: Callable[[FitRecord], Sequence[str]],
    *settings: object,
    inputs: tuple[Path, ...],
    output: Path,
    overwrite: bool,
    condition: str | None = None,
) -> None:
    """Call `write` with each fit, a name that no other has, and the first of the files that it may write.

    Those are called by the name and one of the `endings`. They replace nothing that was made from another
    fit or other `settings`, except with `overwrite`. A fit that fails does not stop the rest.
    """
    from threadpoolctl import threadpool_limits

    from meginv.fitting.edits import in_condition
    from meginv.storage.atomic import check_writable
    from meginv.storage.file_names import distinct_names, safe_names
    from meginv.storage.hdf5 import find_files
    from meginv.storage.origins import claimed

    check_writable(output)
    paths, n_failed = find_files(inputs), 0
    for path, name in zip(paths, distinct_names(paths), strict=True):
        try:
            fit = _read_with_cautions(path)
            if condition is not None:
                fit, name = in_condition(fit, condition), f"{name}_{safe_names([condition])[0]}"
            files = [output / (name + ending) for ending in endings(fit)]
            with claimed(files, _origin(fit, *settings), overwrite), threadpool_limits(1):
                write(fit, name, files[0])
        except MeginvError as error:
            report_error(error if str(error).startswith(str(path)) else f"{path}: {error}")
            n_failed += 1
    exit_if_failed(n_failed, len(paths))


def _read_with_cautions(path: Path) -> FitRecord:
    from meginv.fitting.cautions import cautions
    from meginv.storage.fit import read_record

    fit = read_record(path)
    warn(*(f"{path}: {caution}" for caution in cautions(fit)))
    return fit


def _origin(fit: FitRecord, *settings: object) -> list[object]:
    from meginv.fitting.settings import start_hash

    return [start_hash(fit), fit.subject, fit.scan, *settings]


@click.command()
@inputs_argument
@output_option
@click.option(
    "--attractors", is_flag=True, help="Search fully for attractors, which takes several times as long."
)
@overwrite_option
def report(attractors: bool, **common: Any) -> None:
    """Write one HTML page about each fit.

    INPUTS are fit files or folders of them. A page shows the rhythms, how well the model accounts for the
    data, the connections, and a methods paragraph.
    """
    from meginv.pages.fit import report_fit

    def write(fit: FitRecord, name: str, path: Path) -> None:
        report_fit(fit, path, attractors=attractors)
        click.echo(f"Report: {path}")

    _for_each_fit(write, lambda fit: ["_report.html"], **common)


@click.command()
@inputs_argument
@output_option
@regions_option(help="Give means over these, such as LH_SomMot or PFC.")
@condition_option
@overwrite_option
def export(regions: tuple[str, ...], **common: Any) -> None:
    """Write weights as CSV, and region values as CSV and CIFTI.

    INPUTS are fit files or folders of them. The CIFTI files open in Connectome Workbench on fs_LR 32k.
    cohort.csv holds all the fits in one table, with a row for each measure in each region and network.
    """
    from meginv.analysis.results.export import ENDINGS, TIDY_HEADER, export_fit, tidy_rows
    from meginv.storage.origins import setting_aside
    from meginv.storage.tables import csv_text, write_csv

    blocks, origins, warnings = [csv_text([["file", *TIDY_HEADER]])], [], list[str]()

    def write(fit: FitRecord, name: str, path: Path) -> None:
        paths = export_fit(fit, path.parent, name, regions=regions)
        click.echo("\n".join(map(str, paths)))
        blocks.append(csv_text([name, *row] for row in tidy_rows(fit, regions)))
        origins.append(_origin(fit, name, *regions))
        if not any(file.suffix == ".nii" for file in paths):
            warn(f"{name}: no CIFTI file was written, since the fit does not say where its regions lie.")

    try:
        _for_each_fit(write, lambda fit: [f"_{ending}" for ending in ENDINGS], *regions, **common)
    finally:  # the fits that could be read
        if origins:
            with setting_aside([table := common["output"] / "cohort.csv"], sorted(origins), warnings):
                write_csv(table, blocks)
            warn(*warnings)
            click.echo(table)


@click.command()
@inputs_argument
@output_option
@condition_option
@overwrite_option
def dynamics(**common: Any) -> None:
    """Find where each fitted network goes without noise: fixed points, cycles or other attractors.

    INPUTS are fit files or folders of them. Writes NAME_dynamics.json for each; `meginv report` draws them.
    """
    from meginv.analysis.results.dynamics import find_attractors, verdict
    from meginv.storage.atomic import write_whole

    def write(fit: FitRecord, name: str, path: Path) -> None:
        record = find_attractors(fit)
        write_whole(path, json.dumps(record, indent=1, allow_nan=False) + "\n")
        click.echo(f"{path}: {' '.join(verdict(record) + record['limits'])}")

    _for_each_fit(write, lambda fit: ["_dynamics.json"], **common)


@click.command()
@inputs_argument
@output_option
@click.option(
    "--seconds",
    type=click.FloatRange(0, min_open=True),
    help="Length of the new data.  [default: that of the fitted data, or 300 if the fit does not record it]",
)
@seed_option(help="Seed of the noise.  [default: 0]")
@click.option("--activity", is_flag=True, help="Also store the regions' activity in the scan file.")
@condition_option
@overwrite_option
def simulate(seconds: float | None, seed: int, activity: bool, **common: Any) -> None:
    """Make new data from each fit, as a scan file that can be fitted again.

    INPUTS are fit files or folders of them.
    """
    from meginv.analysis.simulation.from_fit import simulate_fit, simulated_lengths
    from meginv.storage.scan import write_scan

    def endings(fit: FitRecord) -> list[str]:
        return [f"_simulated_{sum(simulated_lengths(fit, seconds)) / fit.sfreq:g}s_seed{seed}.h5"]

    def write(fit: FitRecord, name: str, path: Path) -> None:
        scan = simulate_fit(fit, seconds, seed, activity=activity)
        write_scan(scan, path)
        click.echo(f"Simulated {len(scan.y) / scan.sfreq:g} s: {path}")

    _for_each_fit(write, endings, activity, **common)


@click.command()
@inputs_argument
@output_option
@click.option("--stimulate", multiple=True, metavar="REGION", help="A region or network to stimulate.")
@click.option("--sine", type=float, metavar="HZ", help="Stimulate with a sine.  [default: one pulse]")
@click.option(
    "--waveform",
    type=PATH,
    metavar="FILE",
    help="Stimulate with a CSV or NPY file's values: one for each sample, or columns of seconds and values.",
)
@click.option(
    "--lesion",
    multiple=True,
    metavar="REGION|SOURCE:TARGET",
    help="A region or network to cut off from all others, or the connections from one to another.",
)
@click.option(
    "--target",
    multiple=True,
    metavar="REGION",
    help="Find the region and frequency that move this region or network most.",
)
@regions_option(help="The areas to report.  [default: each network]")
@click.option(
    "--seconds", type=float, help="How long to follow the response.  [default: 1, after any waveform]"
)
@click.option(
    "--size",
    default=0.2,
    show_default=True,
    help="The stimulated regions' largest change, in standard deviations of their activity.",
)
@click.option("--scan", type=PATH, help="The fitted scan, for the response at each sensor.")
@seed_option(help="Of the draws and the noise.")
@condition_option
@overwrite_option
def perturb(output: Path, regions: tuple[str, ...], **design: Any) -> None:
    """Predict what a stimulus or a lesion does to each fitted network.

    INPUTS are fit files or folders of them. Writes NAME_response.h5, .csv and .html for each. Several fits
    also give cohort_responses.csv, and several people a page and a table of their means.
    """
    from meginv.analysis.experiments.wording import findings
    from meginv.fitting.cautions import cautions
    from meginv.storage.file_names import safe_names
    from meginv.storage.origins import file_digest
    from meginv.workflows.experiment import perturb_fit
    from meginv.workflows.perturb import ENDINGS, Done, write_cohort, write_results

    if not any(design[name] for name in ("stimulate", "lesion", "target")):
        raise InputError("There is no experiment. Give --stimulate, --lesion or --target.")
    common = {name: design.pop(name) for name in ("inputs", "condition", "overwrite")}
    settings = {
        name: file_digest(value) if isinstance(value, Path) and value.is_file() else str(value)
        for name, value in sorted(design.items())
    }
    if regions:
        settings["regions"] = str(regions)
    condition, done, origins, warnings = common["condition"], list[Done](), [], list[str]()

    def write(fit: FitRecord, name: str, path: Path) -> None:
        experiment = perturb_fit(fit, regions=regions, **design)
        warn(*experiment.warnings[len(cautions(fit)) :])
        done.append(write_results(experiment, fit, output, name, condition))
        origins.append(_origin(fit, name))
        click.echo("\n".join([*findings(experiment), *(str(output / (name + end)) for end in ENDINGS)]))

    try:
        _for_each_fit(write, lambda fit: ENDINGS, settings, output=output, **common)
    finally:  # the fits that could be used
        if len(done) > 1:
            name = "cohort" if condition is None else f"cohort_{safe_names([condition])[0]}"
            click.echo("\n".join(write_cohort(done, output, name, [sorted(origins), settings], warnings)))
            warn(*warnings)


@click.command()
@click.argument("fit_file", metavar="FIT", type=PATH)
@click.argument("scan_file", metavar="SCAN", type=PATH)
@output_option
@click.option("--span", type=(float, float), metavar="START STOP", help="Seconds to use.  [default: all]")
@click.option(
    "--exact", is_flag=True, help="For a fit with no background: give every sample its own gain. Slow."
)
@overwrite_option
def states(
    fit_file: Path,
    scan_file: Path,
    output: Path,
    span: tuple[float, float] | None,
    exact: bool,
    overwrite: bool,
) -> None:
    """Infer each region's excitatory and inhibitory time course, filtered and smoothed.

    FIT is a fit file, and SCAN a scan file that it was fitted to.
    """
    from tqdm import tqdm

    from meginv.estimation.threads import usable_cores
    from meginv.fitting.states import states_in_threads
    from meginv.storage.atomic import check_writable
    from meginv.storage.origins import claimed
    from meginv.storage.scan import read_scan

    fit, scan = _read_with_cautions(fit_file), read_scan(scan_file)
    if exact and fit.quality.get("model") == "full":
        warn("--exact has no effect on a fit with a background, whose filter is that of its linearisation.")
    check_writable(output)
    name = "_".join(dict.fromkeys([fit_file.stem, scan_file.stem]))
    path = output / (f"{name}_states_{span[0]:g}-{span[1]:g}s.h5" if span else f"{name}_states.h5")
    layout = "Estimating states: {percentage:3.0f}% {bar} {remaining} left"
    with (
        claimed([path], _origin(fit, scan.fingerprint(), exact), overwrite),
        tqdm(total=1, bar_format=layout, leave=False, disable=None) as bar,
    ):
        try:
            found = states_in_threads(
                fit, scan, span, exact, usable_cores(), lambda share: bar.update(share - bar.n), path
            )
        except InputError as error:
            raise InputError(f"{scan_file}: {error}") from error
    click.echo(f"States of {len(found.samples)} samples: {path}")
