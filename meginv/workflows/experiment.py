"""`meginv perturb` as a function."""

from collections.abc import Sequence
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from threadpoolctl import threadpool_limits

from meginv.analysis.experiments.bench import Design, is_linear, predict
from meginv.analysis.experiments.results import HEADER, Predictions
from meginv.analysis.experiments.table import reported_areas, tabulate
from meginv.analysis.experiments.waveform import MOST_SECONDS, waveform_at
from meginv.analysis.methods.experiment import how_run
from meginv.errors import InputError, warn_of
from meginv.fitting.cautions import cautions, require_sound
from meginv.fitting.edits import require_runnable
from meginv.fitting.settings import factor_between
from meginv.fitting.stored_model import fitted_scans
from meginv.meshes.areas import Names, Route, listed, place_named, regions_named
from meginv.storage.checks import checked_count
from meginv.storage.fit import FitRecord, as_fit
from meginv.storage.scan import Scan, as_scan
from meginv.storage.tables import data_frame

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from pandas import DataFrame

_HIGHEST = 45  # Hz
_SIZES = 1e-3, 100  # smaller ones are lost to rounding


def cut_connections(lesion: Names, regions: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    """Mark at [i, j] that region j no longer acts on region i, and mark the regions wholly cut off."""
    n = len(regions)
    cut, alone = np.zeros((n, n), bool), np.zeros(n, bool)
    for name in listed(lesion, regions):
        place = place_named(name, regions)
        if isinstance(place, Route):
            cut |= place.connections
        elif place.less is None:
            alone |= place.members
        else:
            raise InputError(f"the lesion {name} is not understood. Give REGION, NETWORK or SOURCE:TARGET.")
    return (cut | alone | alone[:, None]) & ~np.eye(n, dtype=bool), alone


class Experiment(Predictions):
    """The predictions of `perturb_fit`. Those that were not asked for are None.

    Attributes
    ----------
    times, frequencies : ndarray
        In seconds from the start of the stimulus, and in Hz.
    stimulus : ndarray, shape (n_times,)
        What is added to p at each sample, with a peak of 1.
    response : Prediction, shape (n_times, n_regions)
        The change in each region's p, over the stimulus's peak. With a lesion it is that of the lesioned
        network, and `intact` holds the other.
    sensors : Prediction, shape (n_times, n_channels)
        The same at the scan's `channels`, or at the fit's components if no scan was given.
    spectra : Prediction, shape (n_frequencies, n_regions)
        The change in each region's power, in dB, against the intact network without a stimulus.
    gain : Prediction, shape (n_frequencies, n_regions)
        The root mean square amplitude of the target's regions, when a sine of amplitude 1 is added to the
        column's region.
    areas : tuple of str
        The networks, or the names given as `regions`. `direct` is True for those with a region that was
        itself stimulated, cut off or the target, and `shown` for those that are plotted.
    by_area : dict of Prediction, shape (n_times or n_frequencies, n_areas)
        The means of "response", "intact", "spectra" and "gain" over each area, with intervals of their own.
        "lesion_effect" is the response less the intact one.
    """

    def __repr__(self) -> str:
        return f"<Experiment | {self.description}>"

    def plot(self, kind: str | None = None, *, ax: "Axes | None" = None) -> "Figure":
        """Plot a prediction's mean over each area. Up to three areas get bands for their 90 % intervals.

        Parameters
        ----------
        kind : str, optional
            A key of `by_area`. By default it is the first of "lesion_effect", "response", "spectra" and
            "gain" that the experiment has. Areas that are `direct` are left out, unless `regions` named them.
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        figure : matplotlib.figure.Figure

        Examples
        --------
        >>> figure = meginv.perturb_fit(fit, stimulate="Vis").plot()
        >>> [line.get_label() for line in figure.axes[0].lines]
        ['SomMot', 'Default']
        """
        from meginv.pages.experiment import experiment_plot  # when called, since it loads Matplotlib
        from meginv.pages.page import as_figure

        return as_figure(experiment_plot(self, kind), ax)

    def to_data_frame(self) -> "DataFrame":
        """Give the table of `meginv perturb`, with a row for each measure in each area. This needs pandas.

        Returns
        -------
        table : pandas.DataFrame
            `low` and `high` bound the 90 % interval of `value`, and `at` is the time or frequency of a peak.

        Examples
        --------
        >>> table = meginv.perturb_fit(fit, stimulate="LH_Vis_1").to_data_frame()
        >>> table["area"].tolist()
        ['LH_Vis_1', 'rest of Vis', 'SomMot', 'Default']
        """
        return data_frame([row.with_units() for row in self.table], HEADER)


def perturb_fit(
    fit: FitRecord | str | Path,
    *,
    stimulate: Names = (),
    lesion: Names = (),
    target: Names = (),
    regions: Names = (),
    sine: float | None = None,
    waveform: np.ndarray | str | Path | None = None,
    seconds: float | None = None,
    size: float = 0.2,
    scan: Scan | str | Path | None = None,
    seed: int = 0,
) -> Experiment:
    """Stimulate or lesion a fitted network, or find where to stimulate it, as `meginv perturb` does.

    Parameters
    ----------
    fit : Fit or path
    stimulate : str or list of str
        Regions or networks. They get one pulse, unless `sine` or `waveform` is given.
    lesion : str or list of str
        Regions or networks to cut off from all others, or connections as "SOURCE:TARGET".
    target : str or list of str
        Regions or networks, for which to find the region and frequency that move them most.
    regions : str or list of str
        The areas that the table and the plot report. By default they are the networks.
    sine : float, optional
        In Hz.
    waveform : array or path, optional
        One value for each sample, or two columns of seconds and values.
    seconds : float, optional
        How long to follow the response. By default one second, after the end of any waveform.
    size : float
        The stimulated regions' largest change, in standard deviations of their own activity.
    scan : Scan or path, optional
        The fitted scan, whose lead field gives the response at each sensor.
    seed : int

    Returns
    -------
    experiment : Experiment

    Examples
    --------
    >>> experiment = meginv.perturb_fit(fit, stimulate="LH_Vis_1", seconds=0.5)
    >>> experiment.response.value.shape, float(experiment.response.value[0, 0].round(6))
    ((250, 6), 1.0)
    """
    fit, seed = as_fit(fit), checked_count("The seed", seed, 0)
    require_sound(fit)
    require_runnable(fit)
    stimulated, aimed = regions_named(stimulate, fit.regions), regions_named(target, fit.regions)
    cut, cut_off = cut_connections(lesion, fit.regions)
    if not (stimulated.any() or aimed.any() or cut.any()):
        raise InputError("There is no experiment. Give --stimulate, --lesion or --target.")
    if not isinstance(size, Real) or not _SIZES[0] <= size <= _SIZES[1]:
        raise InputError(f"The size is {size}. Give from {_SIZES[0]:g} to {_SIZES[1]:g} standard deviations.")
    shape, kind = _stimulus(fit.sfreq, stimulated.any(), sine, waveform, seconds)
    channels, to_sensors = _sensors(fit, scan)
    areas = reported_areas(regions, [stimulate, lesion, target], fit.regions)
    design = Design(np.outer(shape, stimulated), size, cut, aimed, _frequencies(fit, sine))
    parts = {f"{kind} to": stimulate, "a lesion of": lesion, "a search for what moves": target}
    left_out = {"response": stimulated, "intact": stimulated, "spectra": stimulated | cut_off, "gain": aimed}
    experiment = Experiment(
        description=" and ".join(
            f"{what} {', '.join(listed(own))}" for what, own in parts.items() if listed(own)
        ),
        regions=fit.regions,
        times=np.arange(len(shape)) / fit.sfreq,
        frequencies=design.frequencies,
        stimulated=stimulated,
        target=aimed,
        channels=channels,
        has_intervals="Wp" in fit.uncertainty,
        warnings=cautions(fit) + _limits(fit, sine),
    )
    with threadpool_limits(1):
        found = predict(fit, design, seed)
        for name in found.keys() & left_out:
            setattr(
                experiment, name, found[name].prediction(left_out[name], 0 if name == "gain" else -np.inf)
            )
        if stimulated.any():
            experiment.stimulus, experiment.sensors = (
                shape,
                found["response"].through(to_sensors).prediction(),
            )
        # What one pulse adds to the power depends only on how long it is followed.
        with_bands = cut.any() or waveform is not None
        tabulate(experiment, found, areas, stimulated | cut_off | aimed, sine, with_bands)
    # The areas that were touched would dwarf the rest.
    experiment.shown = ~experiment.direct | experiment.direct.all() | bool(listed(regions))
    experiment.methods = how_run(
        fit, experiment, kind, size, is_linear(fit), (stimulate, lesion, target, regions)
    )
    warn_of(experiment.warnings)
    return experiment


def _stimulus(
    sfreq: float,
    is_given: bool,
    sine: float | None,
    waveform: np.ndarray | str | Path | None,
    seconds: float | None,
) -> tuple[np.ndarray, str]:
    """Give the stimulus's samples, and its name."""
    if (sine is not None) + (waveform is not None) > is_given:
        raise InputError("Give --stimulate, with at most one of --sine and --waveform.")
    if sine is not None and not 0 < sine < sfreq / 2:
        raise InputError(f"A sine of {sine:g} Hz cannot be given. Choose one between 0 and {sfreq / 2:g} Hz.")
    start = np.ones(1) if waveform is None else waveform_at(waveform, sfreq)
    seconds = 1 + (len(start) - 1) / sfreq if seconds is None else seconds
    if not max(2, len(start)) / sfreq <= seconds <= MOST_SECONDS + 1:
        raise InputError(
            f"The response cannot be followed for {seconds:g} s. Give from {max(2, len(start)) / sfreq:g} to "
            f"{MOST_SECONDS} seconds, or a shorter waveform."
        )
    n_times = round(seconds * sfreq)
    if sine is not None:
        return np.sin(2 * np.pi * sine / sfreq * np.arange(n_times)), f"a sine of {sine:g} Hz"
    return np.pad(start, (0, n_times - len(start))), "a pulse" if waveform is None else "a waveform"


def _frequencies(fit: FitRecord, sine: float | None) -> np.ndarray:
    """List the whole Hz within the fitted band, and the sine's own."""
    low, high = fit.per_scan[0]["band"] if fit.per_scan else (1, fit.sfreq / 2)
    highest = min(high, 0.45 * fit.sfreq, max(_HIGHEST, 2 * low))
    return np.unique([*np.arange(np.ceil(max(low, 1)), highest + 1e-6), *([] if sine is None else [sine])])


def _sensors(fit: FitRecord, given: Scan | str | Path | None) -> tuple[tuple[str, ...], np.ndarray]:
    if given is None:
        return (), fit.H
    scan = as_scan(given)
    if scan.leadfield is None or all(
        factor_between(one.stated_H, scan.H) is None for one in fitted_scans(fit)
    ):
        raise InputError(
            "the scan has no lead field, or another than the fit. Give the scan that was fitted."
        )
    return scan.channels or (), scan.leadfield


def _limits(fit: FitRecord, sine: float | None) -> list[str]:
    limits = []
    if "Wp" not in fit.uncertainty:
        limits.append(
            "The fit holds no uncertainty for its weights, so the intervals show none. Do not report them."
        )
    if sine and fit.per_scan and not fit.per_scan[0]["band"][0] <= sine <= fit.per_scan[0]["band"][1]:
        limits.append(
            f"{sine:g} Hz lies outside the fitted band, so no data stand behind the response to it."
        )
    return limits
