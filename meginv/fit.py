"""The fit as a program gets it: a record that follows edits, with plots and tables. It rests on all below."""

import hashlib
import os
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Self, cast

import numpy as np

from meginv.analysis.results.values import connection_values, region_values
from meginv.errors import InputError, logger, warn_of
from meginv.estimation.monitor import LoggedProgress
from meginv.estimation.threads import usable_cores
from meginv.fitting.edits import follow_edits, in_condition
from meginv.fitting.scans_to_fit import fit_scans
from meginv.fitting.settings import FitSettings
from meginv.meshes.template import source_estimate
from meginv.storage.checks import checked_array, checked_conditions
from meginv.storage.fit import FitRecord, as_fit, read_record
from meginv.storage.prior import GroupPrior, read_prior
from meginv.storage.region_matrix import read_matrix
from meginv.storage.scan import Scan, as_scan
from meginv.storage.tables import TableSource, data_frame, is_frame

# Pages are imported where they are used, so that reading a fit loads no Matplotlib.
if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.colors import Colormap
    from matplotlib.figure import Figure
    from mne import SourceEstimate
    from pandas import DataFrame

    from meginv.pages.drawings import ColouredImage, Dots, Plot, Spectra


@dataclass(kw_only=True, eq=False, repr=False)
class Fit(FitRecord):
    """A fitted E/I network with its noise and measurement model. The page on files describes every field.

    Attributes
    ----------
    params : dict
        `Wp` and `Wr` have shape (n_regions, n_regions); [i, j] is region j's effect on region i, per sample.
        `Jp`, `Jr`, `tau_p` and `tau_r` have a value per region, and `s` and `c` one per population.
    rhythm : dict
        A value per region: the `frequency` and `damping` of its alpha rhythm and its `beta_frequency`, in Hz;
        its `alpha_power` and `beta_power`; and each rhythm's share of its power, such as `alpha_share`.
    shown : dict
        For `alpha`, `beta` and `theta`: True in the regions where the data show that rhythm.
    spectrum : dict
        Each region's `total` power at `frequencies`, and the part of it that is each rhythm's.
    lagged_coherence : ndarray, shape (n_regions, n_regions)
        The model's imaginary coherency from 8 to 13 Hz; [i, j] is positive where region j leads region i.
        `beta_lagged_coherence` is the same from 15 to 28 Hz.
    minimum_norm : dict
        The powers and frequencies of `rhythm` as minimum-norm sources show them, without the model.
    by_network : dict
        The means of these measures and of the weights over `networks`.
    uncertainty : dict
        For `Wp`, `Wr` and the fields of `rhythm`: a 90 % interval is the value ± 1.645 times this.
    conditions : dict
        For each condition of a task, its `rhythm` and the rest of its model. See `in_condition`.
    quality : dict
        Held-out scores, and `warnings`.

    Examples
    --------
    >>> fit.params["Wp"].shape, fit.rhythm["frequency"].shape
    ((6, 6), (6,))
    """

    # A hash of each array that others follow from, or that follows. `dataclasses.replace` hands it on.
    _hashes: dict[str, bytes] = field(default_factory=dict)

    def __post_init__(self) -> None:
        super().__post_init__()
        if edited := self._edited():
            follow_edits(self, edited)
        self._hashes = self._current_hashes()

    @classmethod
    def of(cls, record: FitRecord) -> Self:
        return cls(**vars(record))

    def as_record(self) -> FitRecord:
        """Give the bare record. What follows from an array that was edited in place is derived anew."""
        current = replace(self) if self._edited() else self
        return FitRecord(**{one.name: getattr(current, one.name) for one in fields(FitRecord)})

    def _current_hashes(self) -> dict[str, bytes]:
        arrays = {"Q": self.Q, "delays": self.delays, "sfreq": self.sfreq}
        for group in "params", "sources", "rhythm":
            arrays |= {f"{group}/{name}": value for name, value in getattr(self, group).items()}
        return {
            name: hashlib.sha1(np.asarray(v, float).tobytes()).digest()
            for name, v in arrays.items()
            if v is not None
        }

    def _edited(self) -> set[str]:
        """Name the arrays that have changed since the fit was made or read."""
        now = self._current_hashes() if self._hashes else {}
        return {name for name, digest in now.items() if self._hashes.get(name) != digest}

    def in_condition(self, name: str) -> "Fit":
        """Give the model in one condition of a task, as a fit of its own to plot, export or run.

        Parameters
        ----------
        name : str
            A key of `conditions`.

        Returns
        -------
        fit : Fit
            Its scores and uncertainty are those of the whole fit.

        Examples
        --------
        >>> [fit.in_condition(name).rhythm["beta_power"] for name in fit.conditions]  # this scan had none
        []
        """
        return Fit.of(in_condition(self.as_record(), name))

    def plot_regions(
        self,
        name: str | np.ndarray = "frequency",
        *,
        ax: "Axes | None" = None,
        limits: tuple[float, float] | None = None,
        cmap: "str | Colormap | None" = None,
    ) -> "Figure":
        """Plot a value for each region: on the cortex, or as dots if the regions' places are not known.

        Parameters
        ----------
        name : str or array, shape (n_regions,)
            A column of `to_data_frame("regions")`, such as "frequency" or "alpha_power", or your own values.
            Regions are grey where a value is NaN, or is of a rhythm that the data do not show.
        ax : matplotlib.axes.Axes, optional
        limits : (float, float), optional
            The values at the ends of the colour scale.
        cmap : str or Colormap, optional

        Returns
        -------
        figure : matplotlib.figure.Figure

        Examples
        --------
        >>> fit.plot_regions("damping").axes[-1].get_ylabel()
        'alpha damping (Hz)'
        """
        from meginv.pages.fit_figures import value_figure

        fit, title = self.as_record(), name if isinstance(name, str) else ""
        return _plotted(value_figure(fit, title, _regional(fit, name)), ax, limits, cmap)

    def plot_weights(
        self,
        name: str | np.ndarray = "Wp",
        *,
        ax: "Axes | None" = None,
        limits: tuple[float, float] | None = None,
        cmap: "str | Colormap | None" = None,
    ) -> "Figure":
        """Plot the weights between regions, in order of network. Columns act on rows.

        Parameters
        ----------
        name : str or array, shape (n_regions, n_regions)
            "Wp" or "Wr", which may end in "_sd" or "_visibility"; "lagged_coherence" or
            "beta_lagged_coherence"; or your own values.
        ax : matplotlib.axes.Axes, optional
        limits : (float, float), optional
            The values at the ends of the colour scale.
        cmap : str or Colormap, optional

        Returns
        -------
        figure : matplotlib.figure.Figure

        Examples
        --------
        >>> fit.plot_weights("Wp_sd").axes[0].get_xlabel()
        'Source region'
        """
        from meginv.pages.fit_figures import WEIGHT_LABELS, weight_figure
        from meginv.pages.matrices import connection_figure

        fit = self.as_record()
        if not isinstance(name, str):
            own = _own_values(name, fit.params["Wp"].shape)
            return _plotted(connection_figure(own, fit.regions, ""), ax, limits, cmap)
        values = {key: own for key, own in connection_values(fit).items() if key in WEIGHT_LABELS}
        return _plotted(weight_figure(fit, name, values[_among(name, values)]), ax, limits, cmap)

    def plot_spectrum(self, *, ax: "Axes | None" = None) -> "Figure":
        """Plot the power of the data and of the model running free, in dB against Hz.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        figure : matplotlib.figure.Figure

        Examples
        --------
        >>> [line.get_label() for line in fit.plot_spectrum().axes[0].lines]
        ['Data', 'Model']
        """
        from meginv.pages.fit_figures import spectrum_figure

        return _plotted(spectrum_figure(self.as_record()), ax)

    def plot_loss(self, *, ax: "Axes | None" = None) -> "Figure":
        """Plot the loss per sample during the fit.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        figure : matplotlib.figure.Figure

        Examples
        --------
        >>> fit.plot_loss().axes[0].get_xlabel()
        'Iteration'
        """
        from meginv.pages.fit_figures import loss_figure

        if not len(self.loss):
            raise InputError("This fit holds no history of its loss. Fit the scan with meginv to get one.")
        return _plotted(loss_figure(self), ax)

    def plot_attractors(self, *, ax: "Axes | None" = None) -> "Figure":
        """Plot the network's paths without noise, its attractors and the data's states, in one region.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        figure : matplotlib.figure.Figure

        Examples
        --------
        >>> fit.plot_attractors().axes[0].get_ylabel()
        'r of that region'
        """
        from meginv.analysis.results.dynamics import free_dynamics
        from meginv.pages.fit_figures import phase_portrait

        fit = self.as_record()
        return _plotted(phase_portrait(fit, free_dynamics(fit, with_draws=False)), ax)

    def to_source_estimate(self, name: str | np.ndarray = "frequency") -> "SourceEstimate":
        """Place a value for each region on fsaverage's cortex, for MNE's plots and statistics.

        Parameters
        ----------
        name : str or array, shape (n_regions,)
            As in `plot_regions`.

        Returns
        -------
        estimate : mne.SourceEstimate
            With one time point, on those vertices of fsaverage5 that belong to a region.

        Examples
        --------
        >>> fit.to_source_estimate("damping").subject
        'fsaverage'
        """
        return source_estimate(_regional(self.as_record(), name)[:, None].astype(float), self)

    def to_data_frame(self, kind: str = "connections") -> "DataFrame":
        """Give the fit as a labelled table, with the columns of `meginv export`. This needs pandas.

        Parameters
        ----------
        kind : "connections", "regions", "networks", "spectra", "conditions", "tidy", "Wp" or "Wr"
            A row for each source and target; for each region; for each network; for each region and
            frequency; for each condition and region; for each measure in each region and network; or a
            matrix whose columns act on rows.

        Returns
        -------
        table : pandas.DataFrame
            Weights are per sample; frequency and damping are in Hz.

        Examples
        --------
        >>> table = fit.to_data_frame().set_index(["source", "target"])
        >>> print(table.loc[(fit.regions[0], fit.regions[1]), "Wp"] == fit.params["Wp"][1, 0])
        True
        """
        from meginv.analysis.results.export import TIDY_HEADER, fit_tables, tidy_rows

        tables = fit_tables(fit := self.as_record()) | {"tidy": chain([[*TIDY_HEADER]], tidy_rows(fit))}
        header, *rows = tables[_among(kind, tables)]
        table = data_frame(rows, header)
        if kind in ("connections", "spectra", "conditions", "tidy"):
            return table
        table = table.iloc[:, 1:].set_axis(table.iloc[:, 0])
        return (
            table if kind in ("regions", "networks") else table.rename_axis(index="target", columns="source")
        )


def read_fit(path: str | Path) -> Fit:
    """Read and check a fit file, of this or any earlier release.

    Parameters
    ----------
    path : path

    Returns
    -------
    fit : Fit

    Examples
    --------
    >>> meginv.read_fit("fit.h5").regions[0]
    '7Networks_LH_Vis_1'
    """
    return Fit.of(read_record(path))


def fit_scan(
    scan: Scan | str | Path | Sequence[Scan | str | Path],
    *,
    recipe: str = "fast",
    seed: int = 0,
    iterations: int | None = None,
    mask: "np.ndarray | TableSource | None" = None,
    distance_prior: bool = False,
    fixed: Sequence[str] = (),
    start: Fit | str | Path | None = None,
    band: tuple[float, float] | None = None,
    prior: GroupPrior | str | Path | None = None,
    conditions: Mapping[str, str | Sequence[str]] | None = None,
    model: str | None = None,
    connectome: "np.ndarray | TableSource | None" = None,
    lengths: "np.ndarray | TableSource | None" = None,
) -> Fit:
    """Fit the network to a scan, as `meginv fit` does.

    Parameters
    ----------
    scan : Scan or path, or a list of them
        Several scans of one person are fitted jointly.
    recipe : "fast" or "paper"
    seed : int
    iterations : int, optional
        The paper's number of minibatches, or a limit on the default's rounds.
    mask : array of bool, shape (n_regions, n_regions), or DataFrame or path, optional
        [i, j] is False where region j cannot act on region i. Regions with names are matched by name.
    distance_prior : bool
        Refuse a scan without positions, and let the plain model's prior depend on distance.
    fixed : list of str
        Values to hold: "Q" and "R" at the scan's, and parameters at those of `start`.
    start : Fit or path, optional
    band : (float, float), optional
        The frequencies to fit, in Hz, in place of those that are found.
    prior : GroupPrior or path, optional
        A group's, from `meginv fit --pool`.
    conditions : dict, optional
        For a joint fit, the names of the scans that are wholly of each condition: `{"closed": "R02"}`.
    model : "full" or "plain", optional
        The plain model is the paper's equations alone. By default the data decide.
    connectome, lengths : array, shape (n_regions, n_regions), or DataFrame or path, optional
        The strength of the fibres from each column's region to each row's, and their length in mm.
        A path such as "tracts.mat:counts" chooses one of the file's matrices.

    Returns
    -------
    fit : Fit

    Notes
    -----
    Progress goes to the logger "meginv". To see it, call `logging.basicConfig(level=logging.INFO)`.

    Warns
    -----
    UserWarning
        For each reason to distrust the fit. They are also in its `quality["warnings"]`.

    Examples
    --------
    >>> fit = meginv.fit_scan("scan.h5", band=(2, 60))
    >>> print(np.median(fit.rhythm["frequency"]).round(-1))  # simulated at 10 Hz
    10.0
    """
    given = scan if isinstance(scan, Sequence) and not isinstance(scan, str) else [scan]
    scans = [as_scan(one) for one in given]

    def matrix(source: "np.ndarray | TableSource | None", kind: str) -> np.ndarray | None:
        if not (scans and (isinstance(source, str | os.PathLike) or is_frame(source))):
            return cast(np.ndarray | None, source)
        if note := (found := read_matrix(source, kind)).note(scans[0].regions):
            logger.info(note)
        return found.for_regions(scans[0].regions)

    settings = FitSettings(
        recipe=recipe,
        seed=seed,
        iterations=iterations,
        mask=matrix(mask, "mask"),
        distance_prior=distance_prior,
        fixed=(fixed,) if isinstance(fixed, str) or not isinstance(fixed, Iterable) else tuple(fixed),
        start=None if start is None else as_fit(start),
        band=band,
        prior=prior if isinstance(prior, GroupPrior | None) else read_prior(prior),
        conditions=checked_conditions(conditions, "scan", "closed=R02"),
        model=model,
        connectome=matrix(connectome, "connectome"),
        lengths=matrix(lengths, "lengths"),
    )
    fit = fit_scans(scans, settings, LoggedProgress(), usable_cores())
    warn_of(fit.quality["warnings"])
    return Fit.of(fit)


def _plotted(
    drawing: "Plot | Spectra | Dots | ColouredImage",
    ax: "Axes | None",
    limits: tuple[float, float] | None = None,
    cmap: "str | Colormap | None" = None,
) -> "Figure":
    """Draw with the caller's choices. For a row of dots, `limits` are those of the vertical axis."""
    from meginv.pages.drawings import ColouredImage
    from meginv.pages.page import as_figure, new_axes

    if limits is not None:
        low, high = checked_array("limits", limits, (2,))
        if low >= high:
            raise InputError(f"`limits` is {limits}. Give the lower one first.")
        limits = low, high
    if isinstance(drawing, ColouredImage):
        return as_figure(replace(drawing, limits=limits or drawing.limits, cmap=cmap or drawing.cmap), ax)
    figure = as_figure(drawing, ax := ax or new_axes(drawing.height, with_pyplot=True)[1])
    if limits:
        ax.set_ylim(limits)
    return figure


def _regional(fit: FitRecord, name: str | np.ndarray) -> np.ndarray:
    if not isinstance(name, str):
        return _own_values(name, (len(fit.regions),))
    values = region_values(fit)
    return values[_among(name, values)]


def _own_values(values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Check the shape of a user's values. Unlike a fit's own, some may be missing."""
    array = np.asarray(values)
    if array.shape != shape or array.dtype.kind not in "biuf":
        raise InputError(
            f"The array has shape {array.shape}. Give numbers of shape {shape}, in the order of `regions`."
        )
    return array.astype(float)


def _among(name: str, choices: Collection[str]) -> str:
    if name not in choices:
        raise InputError(f"This fit has no {name!r}. Choose from: {', '.join(choices)}.")
    return name
