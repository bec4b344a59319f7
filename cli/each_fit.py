"""The loop over fit files that `simulate`, `report`, `export` and the like share."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import click

from meginv.cli.common import exit_if_failed, report_failure, warn
from meginv.errors import MeginvError

if TYPE_CHECKING:
    from meginv.storage.fit import Fit

overwrite_option = click.option("--overwrite", is_flag=True, help="Replace results made from other input.")
condition_option = click.option(
    "--condition", metavar="NAME", help="Take the model of this one of the fit's conditions."
)


@contextmanager
def writing(result: Path, fit: "Fit", source: Path, overwrite: bool, *more: object) -> Iterator[None]:
    """Guard a result of this fit and `more`. It may replace one of the same, or of the same file and data."""
    from meginv.fitting.settings import start_hash
    from meginv.storage import origins

    own = [[start_hash(fit), fit.subject, fit.scan, *more]]
    if data := fit.provenance.get("data"):
        own.append([str(source.resolve()), data, *more])
    origins.claim(result, own, overwrite)
    yield
    origins.record(result, own)


def for_each_fit(
    inputs: tuple[Path, ...],
    result_of: Callable[["Fit", str], Path],
    write: Callable[["Fit", Path], None],
    overwrite: bool,
    condition: str | None = None,
    *settings: object,
) -> None:
    """`result_of` gets each fit and a name that no other has. One that fails does not stop the rest."""
    from meginv.analysis.results.flags import cautions
    from meginv.storage.fit import read_fit
    from meginv.storage.hdf5 import find_files
    from meginv.workflows.cohort.names import distinct_names, file_names

    paths, n_failed = find_files(inputs), 0
    for path, name in zip(paths, distinct_names(paths), strict=True):
        try:
            fit = read_fit(path)
            for caution in cautions(fit):
                warn(f"{path}: {caution}")
            if condition is not None:
                fit, name = fit.in_condition(condition), f"{name}_{file_names([condition])[0]}"
            with writing(result := result_of(fit, name), fit, path, overwrite, *settings):
                write(fit, result)
        except MeginvError as error:
            report_failure(error if str(error).startswith(str(path)) else f"{path}: {error}")
            n_failed += 1
    exit_if_failed(n_failed, len(paths))
