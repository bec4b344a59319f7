"""The kinds of file that a task may make."""

from collections.abc import Callable
from pathlib import Path

from meginv.storage.contribution import Contribution, read_contribution, write_contribution
from meginv.storage.fit import Fit, read_fit, write_fit
from meginv.storage.scan import Scan, read_scan, write_scan

Result = Scan | Fit | Contribution
READERS: dict[str, Callable[[Path], Result]] = {
    "scan": read_scan,
    "fit": read_fit,
    "contribution": read_contribution,
}


def write_result(result: Result, path: Path) -> None:
    if isinstance(result, Fit):
        write_fit(result, path)
    elif isinstance(result, Scan):
        write_scan(result, path)
    else:
        write_contribution(result, path)
