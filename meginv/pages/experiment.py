"""The page of `meginv perturb`."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from meginv.analysis.experiments.results import Experiment, Prediction
from meginv.analysis.experiments.wording import findings, strongest
from meginv.meshes.networks import short_name
from meginv.pages.cortex import region_figure
from meginv.pages.page import BLUE, GREEN, GREY, ORANGE, Picture, embed, new_axes, plain, write_page
from meginv.storage.fit import Fit

_CURVES = "Bands are 90 % intervals, and dashed lines are what the prior alone gives."
_TIME, _FREQUENCY, _RESPONSE = "Time (s)", "Frequency (Hz)", "Change in p, over the stimulus's peak"


def write_experiment_page(experiment: Experiment, fit: Fit, path: Path) -> None:
    sections, times, hertz, own = {}, experiment.times, experiment.frequencies, experiment.stimulated
    if (response := experiment.response) is not None and experiment.sensors is not None:
        direct = _curves(times, response, strongest(response, ~own), fit, (_TIME, _RESPONSE))
        figure, axes = new_axes()
        axes.plot(times, experiment.sensors.value, color=GREY, linewidth=0.4)
        axes.set(xlabel=_TIME, ylabel=f"Response of each {'sensor' if experiment.channels else 'component'}")
        sections["Response"] = [
            embed(direct, "stimulated", f"Where the stimulus was given. {_CURVES}"),
            *_pictures("response", times, response, own, fit, (_TIME, _RESPONSE)),
            embed(figure, "sensors", "The same as the sensors see it."),
        ]
    if experiment.intact is not None:
        sections["Response without the lesion"] = _pictures(
            "intact", times, experiment.intact, own, fit, (_TIME, _RESPONSE)
        )
    if experiment.spectra is not None:
        labels = _FREQUENCY, "Change in power (dB)"
        sections["Change in the spectra"] = _pictures("spectra", hertz, experiment.spectra, own, fit, labels)
    if experiment.gain is not None:
        labels = _FREQUENCY, "Amplitude of the target"
        sections["Where to stimulate"] = _pictures(
            "gain", hertz, experiment.gain, experiment.target, fit, labels
        )
    write_page(
        path,
        "experiment.html",
        fit=fit,
        experiment=experiment,
        findings=findings(experiment),
        sections=sections,
    )


def _pictures(
    name: str, x: np.ndarray, prediction: Prediction, left_out: np.ndarray, fit: Fit, labels: tuple[str, str]
) -> list[Picture]:
    if left_out.all():
        return []
    peaks = np.take_along_axis(prediction.value, np.abs(prediction.value).argmax(0)[None], 0)[0]
    signed = name == "spectra"
    largest = region_figure(
        peaks if signed else np.abs(peaks),
        fit,
        labels[1] if signed else "Largest amplitude",
        signed,
        hidden=left_out,
    )
    curves = _curves(x, prediction, strongest(prediction, left_out), fit, labels)
    grey = " Grey regions were stimulated, or are the target." * bool(left_out.any())
    return [
        embed(curves, name, f"The regions with the largest values. {_CURVES}"),
        embed(largest, f"{name}-map", f"Each region's largest value.{grey}"),
    ]


def _curves(
    x: np.ndarray, prediction: Prediction, cells: list[tuple[int, int]], fit: Fit, labels: tuple[str, str]
) -> Figure:
    figure, axes = new_axes()
    for (_, k), colour in zip(cells, (BLUE, ORANGE, GREEN), strict=False):
        axes.fill_between(
            x, prediction.low[:, k], prediction.high[:, k], color=colour, alpha=0.15, linewidth=0
        )
        axes.plot(x, prediction.value[:, k], color=colour, label=plain(short_name(fit.regions[k])))
        axes.plot(x, prediction.prior[:, k], color=colour, linestyle="--", linewidth=0.7)
    axes.set(xlabel=labels[0], ylabel=labels[1])
    axes.legend(frameon=False, fontsize=7)
    return figure
