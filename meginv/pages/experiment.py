"""The pages of `meginv perturb`, and an experiment's plot."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from meginv.analysis.experiments import wording
from meginv.analysis.experiments.results import Predictions
from meginv.analysis.experiments.table import Cohort
from meginv.errors import InputError
from meginv.measures import MEASURES
from meginv.pages.cortex import region_figure
from meginv.pages.drawings import Plot
from meginv.pages.page import BLUE, GREEN, GREY, ORANGE, RED, Drawing, embed, panels, plain, write_page
from meginv.storage.fit import FitRecord
from meginv.words import capitalised, figures

_MOST_BANDS, _MOST_AREAS = 3, 17  # more would hide each other
_COLOURS = BLUE, ORANGE, GREEN, RED, "#CC79A7", "#56B4E9", "black"
_STYLES = "-", "--", ":"  # of a line, once the colours have run out
_LABELS = {
    "lesion_effect": "Change in the response",
    "response": "Response (stimulus = 1)",
    "intact": "Intact response (stimulus = 1)",
    "spectra": "Change in power (dB)",
    "gain": "Gain to the target",
}
_CAPTIONS = {
    "lesion_effect": "The response with the lesion less that without it",
    "response": "The response to the stimulus",
    "intact": "The response without the lesion",
    "spectra": "The change in power",
    "gain": "The target's amplitude when a sine of amplitude 1 is added to one region",
}

Captioned = tuple[Drawing, str]


def experiment_plot(experiment: Predictions, kind: str | None) -> Plot:
    kind = kind or _main_kind(experiment)
    if kind not in experiment.by_area:
        raise InputError(f"This experiment has no {kind!r}. Choose from: {', '.join(experiment.by_area)}.")
    return Plot(partial(_curves, experiment, kind, _drawn(experiment, kind), True))


def write_experiment_page(experiment: Predictions, fit: FitRecord, methods: str, path: Path) -> None:
    kind, (main, further) = _main_kind(experiment), _figures(experiment, None)
    if kind != "lesion_effect":
        main.append(_map(experiment, kind, fit, "value"))
    if kind != "gain" and experiment.gain is not None:
        further["gain-map"] = _map(experiment, "gain", fit, "gain")
    if experiment.channels and (sensors := experiment.sensors) is not None:
        plot = Plot(partial(_sensors, experiment.times, sensors.value))
        further["sensors"] = plot, "The response as the sensors see it."
    write_page(
        path,
        "experiment.html",
        title=f"An experiment on the model of subject {fit.subject}, scan {fit.scan}",
        findings=wording.findings(experiment),
        messages=experiment.warnings,
        methods=methods,
        **_content(experiment, None, main, further),
    )


def write_cohort_page(cohort: Cohort, messages: list[str], methods: str, path: Path) -> None:
    write_page(
        path,
        "experiment.html",
        title="An experiment on the models of a cohort",
        findings=[wording.cohort_finding(cohort)],
        messages=messages,
        methods=methods,
        **_content(cohort.mean, cohort, *_figures(cohort.mean, cohort)),
    )


def _main_kind(experiment: Predictions) -> str:
    return next(kind for kind in _LABELS if kind in experiment.by_area)


def _drawn(experiment: Predictions, kind: str) -> np.ndarray:
    shown = np.flatnonzero(experiment.shown)
    sizes = np.abs(experiment.by_area[kind].value[:, shown]).max(0, initial=0)
    return np.sort(shown[np.argsort(-sizes, kind="stable")[:_MOST_AREAS]])


def _figures(experiment: Predictions, cohort: Cohort | None) -> tuple[list[Captioned], dict[str, Captioned]]:
    """Give the panels of the main figure, and the further figures by name."""
    first, measure = _main_kind(experiment), wording.main_measure(experiment)
    intervals = (
        ", with 95 % confidence intervals" if cohort else ", with 90 % intervals" * experiment.has_intervals
    )

    def curves(kind: str, drawn: np.ndarray, with_legend: bool = True) -> Captioned:
        area = experiment.areas[drawn[0]] if len(drawn) == 1 else "each area"
        caption = f"{_CAPTIONS[kind]}, as the mean over {area}{intervals * (len(drawn) <= _MOST_BANDS)}."
        return Plot(partial(_curves, experiment, kind, drawn, with_legend)), caption

    main = [curves(first, drawn := _drawn(experiment, first), with_legend=not measure)]
    if measure:
        caption = f"The {MEASURES[measure].words}, in the same colours{intervals}."
        caption += " Each small dot is a person." * bool(cohort)
        main.append((Plot(partial(_dots, experiment, measure, drawn, cohort)), caption))
    has_power = any(row.measure.endswith("power_change") for row in experiment.table)
    kinds = [kind for kind in experiment.by_area if kind != first and (kind != "spectra" or has_power)]
    further = {kind: curves(kind, _drawn(experiment, kind)) for kind in kinds}
    if "response" in experiment.by_area and not experiment.shown.all():
        further["direct"] = curves("response", np.flatnonzero(~experiment.shown)[:_MOST_AREAS])
    return main, further


def _curves(experiment: Predictions, kind: str, drawn: np.ndarray, with_legend: bool, axes: Axes) -> None:
    prediction, is_spectrum = experiment.by_area[kind], kind in ("spectra", "gain")
    x, lines = experiment.frequencies if is_spectrum else experiment.times, []
    for number, k in enumerate(drawn):
        style, colour = divmod(number, len(_COLOURS))
        if len(drawn) <= _MOST_BANDS:
            low, high = prediction.low[:, k], prediction.high[:, k]
            axes.fill_between(x, low, high, color=_COLOURS[colour], alpha=0.15, linewidth=0)
        name = plain(experiment.areas[k])
        lines += axes.plot(
            x, prediction.value[:, k], _STYLES[style], color=_COLOURS[colour], linewidth=1, label=name
        )
    axes.set(xlabel="Frequency (Hz)" if is_spectrum else "Time (s)", ylabel=_LABELS[kind])
    axes.ticklabel_format(axis="y", scilimits=(-3, 4))
    if with_legend:  # above the curves, which fill the panel
        above: dict[str, Any] = {"loc": "lower right", "bbox_to_anchor": (1, 1.04), "ncols": 4}
        axes.legend(handles=lines, frameon=False, fontsize=7, columnspacing=1, handlelength=1.2, **above)


def _sensors(times: np.ndarray, responses: np.ndarray, axes: Axes) -> None:
    axes.plot(times, responses, color=GREY, linewidth=0.4)
    axes.set(xlabel="Time (s)", ylabel="Response of each sensor")


def _dots(
    experiment: Predictions, measure: str, drawn: np.ndarray, cohort: Cohort | None, axes: Axes
) -> None:
    names = [experiment.areas[k] for k in drawn]
    axes.axvline(0, color=GREY, linewidth=0.6)
    for k, row in enumerate(experiment.table):
        if row.measure == measure and row.area in names:
            y = names.index(row.area)
            colour = _COLOURS[y % len(_COLOURS)]
            if cohort:
                axes.plot(cohort.people[k], y + 0.25 + 0 * cohort.people[k], ".", color=GREY, markersize=3)
            axes.plot([row.low, row.high], [y, y], color=colour)
            axes.plot(row.value, y, "o", color=colour, markersize=4)
    axes.set_yticks(range(len(names)), list(map(plain, names)))
    axes.set(xlabel=_heading(measure), ylim=(len(names) - 0.4, -0.6))
    axes.ticklabel_format(axis="x", scilimits=(-3, 4))
    axes.locator_params("x", nbins=4)


def _map(experiment: Predictions, kind: str, fit: FitRecord, what: str) -> Captioned:
    values, signed = getattr(experiment, kind).value, kind == "spectra"
    peaks = np.take_along_axis(values, np.abs(values).argmax(0)[None], 0)[0]
    hidden, why = (
        (experiment.target, "are the target")
        if kind == "gain"
        else (experiment.stimulated, "were stimulated")
    )
    hidden = hidden & ~hidden.all()
    figure = region_figure(peaks if signed else np.abs(peaks), fit, _LABELS[kind], signed, hidden=hidden)
    return figure, f"Each region's largest {what}{f'; grey regions {why}' if hidden.any() else ''}."


def _heading(measure: str) -> str:
    return capitalised(MEASURES[measure].words) + " (dB)" * (MEASURES[measure].unit == "dB")


def _content(
    experiment: Predictions, cohort: Cohort | None, main: list[Captioned], further: dict[str, Captioned]
) -> dict[str, Any]:
    """Give the template its pictures, and a table with a row for each area and a column for each measure."""
    caption = " ".join(f"{letter}, {text}" for letter, (_, text) in zip("abc", main, strict=False))
    cells: dict[str, dict[str, Any]] = {}
    for k, row in enumerate(experiment.table):
        cells.setdefault(row.area + " *" * row.direct, {})[_heading(row.measure)] = (
            figures(row.value),
            "" if np.isnan(row.low) else f"({figures(row.low)} to {figures(row.high)})",
            f"{cohort.n_clear[k]} of {len(cohort.people[k])}" if cohort else wording.place(row),
        )
    return {
        "main": embed(panels(*(drawing for drawing, _ in main)), "experiment", caption),
        "pictures": [embed(drawing, name, text) for name, (drawing, text) in further.items()],
        "headings": list(dict.fromkeys(_heading(row.measure) for row in experiment.table)),
        "cells": cells,
        "experiment": experiment,
        "is_cohort": cohort is not None,
    }
