"""Fit excitatory/inhibitory brain network models to MEG and EEG recordings.

The names below, and those of `meginv.general`, are the public interface. Other modules may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.3.0"

if TYPE_CHECKING:
    from meginv.analysis.results.export import export_fit
    from meginv.analysis.simulation.from_fit import simulate_fit
    from meginv.errors import FitError, InputError, MeginvError, OutputError
    from meginv.fitting.scans_to_fit import fit_scan
    from meginv.fitting.states import estimate_states
    from meginv.pages.fit import report_fit
    from meginv.preprocessing.arrays import scan_from_arrays
    from meginv.preprocessing.one_recording import preprocess_recording
    from meginv.storage.fit import Fit, read_fit, write_fit
    from meginv.storage.prior import GroupPrior, read_prior
    from meginv.storage.scan import Scan, read_scan, write_scan
    from meginv.workflows.compare import compare_scans

# Imported on first use, so that `meginv --help` and a fit load neither MNE nor Matplotlib.
_HOMES = {
    "workflows.compare": ("compare_scans",),
    "errors": ("FitError", "InputError", "MeginvError", "OutputError"),
    "fitting.scans_to_fit": ("fit_scan",),
    "pages.fit": ("report_fit",),
    "preprocessing.one_recording": ("preprocess_recording",),
    "preprocessing.arrays": ("scan_from_arrays",),
    "analysis.results.export": ("export_fit",),
    "fitting.states": ("estimate_states",),
    "analysis.simulation.from_fit": ("simulate_fit",),
    "storage.fit": ("Fit", "read_fit", "write_fit"),
    "storage.prior": ("GroupPrior", "read_prior"),
    "storage.scan": ("Scan", "read_scan", "write_scan"),
}
__all__ = [
    "Fit",
    "FitError",
    "GroupPrior",
    "InputError",
    "MeginvError",
    "OutputError",
    "Scan",
    "compare_scans",
    "estimate_states",
    "export_fit",
    "fit_scan",
    "preprocess_recording",
    "read_fit",
    "read_prior",
    "read_scan",
    "report_fit",
    "scan_from_arrays",
    "simulate_fit",
    "write_fit",
    "write_scan",
]


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"meginv.{module}"), name)
    raise AttributeError(f"module 'meginv' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
