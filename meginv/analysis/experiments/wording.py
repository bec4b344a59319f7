"""An experiment's predictions in words, for the page and the terminal."""

from itertools import compress

import numpy as np

from meginv.analysis.experiments.results import Prediction, Predictions, Row
from meginv.analysis.experiments.table import Cohort
from meginv.measures import MEASURES
from meginv.meshes.areas import short_name
from meginv.words import figures

_N_NAMED = 3


def place(row: Row) -> str:
    """Say when, or at which frequency, a row's value is reached."""
    if np.isnan(row.at):
        return ""
    return f"after {1000 * row.at:.0f} ms" if MEASURES[row.measure].at == "s" else f"at {row.at:g} Hz"


def main_measure(experiment: Predictions) -> str | None:
    """Choose the measure to report, whatever the result. Of a lesion's bands, the model knows alpha best."""
    measures = [row.measure for row in experiment.table]
    if experiment.stimulus is None and "alpha_power_change" in measures:
        return "alpha_power_change"
    return next(iter(measures), None)


def findings(experiment: Predictions) -> list[str]:
    """Give the answer by area; then that by region, where there is one."""
    clear = [row for row in experiment.table if row.is_clear or not experiment.has_intervals]
    intervals = "with its 90 % interval" if experiment.has_intervals else "with no interval"
    none = "every 90 % interval holds zero, so the fit does not settle it"
    sentences = [_answer(experiment, clear, intervals, "The interval excludes zero", none)]
    hertz = [f"at {f:g} Hz" for f in experiment.frequencies]
    if experiment.response is not None:
        places = [f"after {1000 * t:.0f} ms" for t in experiment.times]
        subject = "The other regions that respond most"
        sentences += _regions(experiment, experiment.response, experiment.stimulated, subject, places)
    elif experiment.spectra is not None:
        subject = "The regions whose power changes most, in dB"
        sentences += _regions(experiment, experiment.spectra, experiment.stimulated, subject, hertz)
    if experiment.gain is not None:
        subject = "The regions outside the target from which a sine moves it most"
        sentences += _regions(experiment, experiment.gain, experiment.target, subject, hertz)
    return sentences


def cohort_finding(cohort: Cohort) -> str:
    """Give the answer over people. Only a lesion's change in power can have either sign.

    A size is above zero in everyone, so its confidence interval is no test: people's own must agree.
    """
    mean, n_people = cohort.mean, max(map(len, cohort.people), default=0)
    intervals = f"as a mean over {n_people} people with its 95 % confidence interval"
    if mean.stimulus is None and main_measure(mean) != "peak_gain":
        clear = [row for row in mean.table if row.is_clear]
        none = f"every 95 % confidence interval over the {n_people} people holds zero"
        return _answer(mean, clear, intervals, "The interval excludes zero", none)
    counts = zip(mean.table, cohort.people, cohort.n_clear, strict=True)
    clear = [row for row, people, n_clear in counts if row.is_clear and 2 * n_clear > len(people)]
    none = f"in none do the mean over the {n_people} people and most of their own fits exclude zero"
    return _answer(mean, clear, intervals, "That interval and most people's own exclude zero", none)


def _answer(experiment: Predictions, clear: list[Row], intervals: str, if_clear: str, if_none: str) -> str:
    if (measure := main_measure(experiment)) is None:
        return "The fitted band holds none of theta, alpha and beta whole, so there is no table."
    areas, unit = list(compress(experiment.areas, experiment.shown)), MEASURES[measure].unit
    rows = [row for row in experiment.table if row.measure == measure and row.area in areas]
    where = (
        areas[0] if len(areas) == 1 else f"the {len(areas)} {'other ' * (not experiment.shown.all())}areas"
    )
    start = f"For {experiment.description}, the predicted {MEASURES[measure].words}"
    if not any(row.value for row in rows):
        return f"{start} is zero in {where}."
    if not (named := sorted((row for row in rows if row in clear), key=lambda row: -abs(row.value))):
        return f"{start} is too uncertain to tell from zero in {where}: {if_none}."
    values = [
        f"{figures(row.value)}{' dB' * (unit == 'dB')}"
        + f" ({figures(row.low)} to {figures(row.high)})" * experiment.has_intervals
        + f" in {row.area} {place(row)}".rstrip()
        for row in named[:_N_NAMED]
    ]
    share = f" {if_clear} in {len(named)} of {where}." * (len(areas) > 1 and experiment.has_intervals)
    return f"{start}, {intervals}, is {'; '.join(values)}.{share}"


def _regions(
    experiment: Predictions, prediction: Prediction, left_out: np.ndarray, subject: str, places: list[str]
) -> list[str]:
    """Rank only the regions whose largest value has an interval that excludes zero."""
    peaks = [(row, k) for k, row in enumerate(np.abs(prediction.value).argmax(0)) if not left_out[k]]
    clear = [cell for cell in peaks if prediction.low[cell] > 0 or prediction.high[cell] < 0]
    named = "; ".join(
        f"{short_name(experiment.regions[cell[1]])}, {figures(prediction.value[cell])} {places[cell[0]]}"
        + f" ({figures(prediction.low[cell])} to {figures(prediction.high[cell])})" * experiment.has_intervals
        for cell in sorted(clear, key=lambda cell: -abs(prediction.value[cell]))[:_N_NAMED]
    )
    prior = f" The prior alone gives {100 * prediction.from_prior:.0f} % of this prediction."
    return [f"{subject}: {named}.{prior * (prediction.from_prior > 0.005)}"] * bool(clear)
