"""The loop over fit files that `simulate`, `report` and `export` share."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from meginv.cli.common import exit_if_failed, report_failure, warn
from meginv.errors import MeginvError

if TYPE_CHECKING:
    from meginv.storage.fit import Fit


def for_each_fit(inputs: tuple[Path, ...], action: Callable[["Fit", str], None]) -> None:
    """Call `action` with each fit and a name that no other has. One that fails does not stop the rest."""
    from meginv.analysis.results.flags import cautions
    from meginv.storage.fit import read_fit
    from meginv.storage.hdf5 import find_files
    from meginv.workflows.cohort.names import distinct_names

    paths, n_failed = find_files(inputs), 0
    for path, name in zip(paths, distinct_names(paths), strict=True):
        try:
            fit = read_fit(path)
            for caution in cautions(fit):
                warn(f"{path}: {caution}")
            action(fit, name)
        except MeginvError as error:
            report_failure(error if str(error).startswith(str(path)) else f"{path}: {error}")
            n_failed += 1
    exit_if_failed(n_failed, len(paths))
