"""What a fit's plot and table methods do."""

from collections.abc import Collection
from typing import TYPE_CHECKING

from matplotlib.figure import Figure

from meginv.analysis.results.dynamics import free_dynamics
from meginv.analysis.results.export import fit_tables
from meginv.analysis.results.values import connection_values, own_rhythm, region_values
from meginv.errors import InputError, MeginvError
from meginv.fitting import edits
from meginv.pages import fit_figures
from meginv.pages.dynamics_figures import phase_portrait
from meginv.pages.page import with_pyplot
from meginv.storage.fit import Fit, as_fit

if TYPE_CHECKING:
    from pandas import DataFrame


@with_pyplot()
def plot_regions(fit: Fit, name: str) -> Figure:
    fit = as_fit(fit)
    values = region_values(fit) | own_rhythm(fit)
    return fit_figures.value_figure(fit, name, values[_among(name, values)])


@with_pyplot()
def plot_weights(fit: Fit, name: str) -> Figure:
    fit = as_fit(fit)
    values = {key: value for key, value in connection_values(fit).items() if key in fit_figures.WEIGHT_LABELS}
    return fit_figures.weight_figure(fit, name, values[_among(name, values)])


@with_pyplot()
def plot_spectrum(fit: Fit) -> Figure:
    return fit_figures.spectrum_figure(as_fit(fit))


@with_pyplot()
def plot_loss(fit: Fit) -> Figure:
    if not len(fit.loss):
        raise InputError("This fit holds no history of its loss. Fit the scan with meginv to get one.")
    return fit_figures.loss_figure(fit)


@with_pyplot()
def plot_attractors(fit: Fit) -> Figure:
    return phase_portrait(fit, free_dynamics(as_fit(fit)))


def in_condition(fit: Fit, name: str) -> Fit:
    return edits.in_condition(as_fit(fit), name)


def to_data_frame(fit: Fit, kind: str) -> "DataFrame":
    try:
        import pandas as pd
    except ImportError as error:
        raise MeginvError("A table needs pandas. Install it with `pip install pandas`.") from error
    tables = fit_tables(as_fit(fit))
    header, *rows = tables[_among(kind, tables)]
    table = pd.DataFrame(rows, columns=header)
    if kind in ("connections", "spectra", "conditions"):
        return table
    table = table.iloc[:, 1:].set_axis(table.iloc[:, 0])
    return table if kind in ("regions", "networks") else table.rename_axis(index="target", columns="source")


def _among(name: str, choices: Collection[str]) -> str:
    if name not in choices:
        raise InputError(f"This fit has no {name!r}. Choose from: {', '.join(choices)}.")
    return name
