"""The figures of a fit's page, but for those of its attractors."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from meginv.analysis.results.free_run import free_spectrum
from meginv.analysis.results.values import WEIGHTS, not_shown, rhythm_behind
from meginv.errors import InputError
from meginv.meshes.networks import regions_by_network
from meginv.pages.coloured_image import ColouredImage
from meginv.pages.cortex import region_figure
from meginv.pages.matrices import connection_figure, without_diagonal
from meginv.pages.page import BLUE, GREY, ORANGE, Picture, embed, new_axes
from meginv.storage.fit import Fit

_MOST_POINTS = 1000
_SHOWN_SAMPLES, _SHOWN_DECIBELS = 150, 30
_SPECTRA = "frequencies", "data_spectrum", "model_spectrum"
WEIGHT_LABELS = {
    name + ending: label + name
    for ending, label in (("", ""), ("_sd", "Standard deviation of "), ("_visibility", "Visibility of "))
    for name in WEIGHTS
} | {"lagged_coherence": "Lagged coherence"}


def weight_figure(fit: Fit, name: str, values: np.ndarray) -> ColouredImage:
    matrix = without_diagonal(values)
    limits = None if name in (*WEIGHTS, "lagged_coherence") else (0, float(np.nanmax(matrix, initial=0)) or 1)
    return connection_figure(matrix, fit.regions, WEIGHT_LABELS[name], limits)


def value_figure(fit: Fit, name: str, values: np.ndarray) -> Figure | ColouredImage:
    hidden = not_shown(fit.shown, name)
    if name.endswith("_z"):
        return region_figure(values, fit, "Standard deviations", signed=True, hidden=hidden)
    label = f"{name} (Hz)" if rhythm_behind(name) else name
    return region_figure(
        values,
        fit,
        label,
        signed=name in ("outflow", "balance") or name.startswith("relative_"),
        hidden=hidden,
    )


def source_pictures(fit: Fit) -> list[Picture]:
    """The regions' mean spectrum by source, and each network's."""
    if "frequencies" not in fit.spectrum or "total" not in fit.spectrum:
        return []
    sources = {name: power for name, power in sorted(fit.spectrum.items()) if name != "frequencies"}
    networks = regions_by_network(fit.regions)
    plots = {
        "spectrum-by-source": (sources, "The mean region's modelled spectrum, and its parts."),
        "spectrum-by-network": (
            {name: sources["total"][:, own] for name, own in networks.items()},
            "The modelled spectrum of each network's mean region.",
        ),
    }
    pictures = []
    for name, (curves, caption) in plots.items():
        if not curves:
            continue
        (figure, axes), levels = (
            new_axes(),
            {k: 10 * np.log10(v.mean(1).clip(1e-300)) for k, v in curves.items()},
        )
        for label, level in levels.items():
            axes.plot(
                fit.spectrum["frequencies"], level, label=label, color="black" if label == "total" else None
            )
        top = max(level.max() for level in levels.values())
        axes.set_ylim(max(axes.get_ylim()[0], top - _SHOWN_DECIBELS), top + 1)
        _frequency_axis(axes, fit, "Power per Hz (dB)")
        axes.legend(frameon=False, fontsize=7, loc="lower left")
        pictures.append(embed(figure, name, caption))
    return pictures


def _stored(fit: Fit, *names: str) -> list[np.ndarray]:
    """Diagnostics that are drawn against each other, or nothing unless the fit has them all."""
    arrays = [np.atleast_1d(fit.diagnostics.get(name, [])) for name in names]
    if not all(array.size for array in arrays):
        return []
    if len({array.shape for array in arrays}) > 1:
        raise InputError(f"its diagnostics {' and '.join(names)} differ in shape. Make the fit again.")
    return arrays


def loss_pictures(fit: Fit) -> list[Picture]:
    if not len(fit.loss):
        return []
    return [embed(loss_figure(fit), "loss", "The loss during the fit; lower is better.")]


def loss_figure(fit: Fit) -> Figure:
    figure, axes = new_axes()
    blocks = np.array_split(np.c_[1 : len(fit.loss) + 1, fit.loss], min(len(fit.loss), _MOST_POINTS))
    iterations, loss = np.array([block.mean(0) for block in blocks]).T
    axes.plot(
        iterations, loss, color=BLUE, linewidth=1, marker="." if len(loss) == 1 else "", label="Training"
    )
    if heldout := _stored(fit, "heldout_iteration", "heldout_loss"):
        axes.plot(*heldout, color=ORANGE, marker=".", label="Held out")
    axes.set(xlabel="Iteration", ylabel="Loss per sample")
    axes.legend(frameon=False)
    return figure


def prediction_pictures(fit: Fit) -> list[Picture]:
    if not (stored := _stored(fit, "heldout_data", "heldout_prediction")):
        return []
    data, prediction = (array.reshape(len(array), -1)[:_SHOWN_SAMPLES, :3] for array in stored)
    centre, spread = data.mean(0), np.ptp(data, axis=0)
    spread[spread == 0] = 1
    times, rows = np.arange(len(data)) / fit.sfreq, np.arange(data.shape[1])
    figure, axes = new_axes()
    for values, label, colour, width in (data, "Data", "black", 1.8), (prediction, "Prediction", ORANGE, 0.9):
        axes.plot(times, (values - centre) / spread - rows, color=colour, linewidth=width)[0].set_label(label)
    axes.set_yticks(-rows, [str(row + 1) for row in rows])
    axes.set(xlabel="Time (s)", ylabel="Component, scaled to its range")
    figure.legend(frameon=False, ncols=2, loc="outside upper center")
    return [embed(figure, "prediction", "Held-out data, and their prediction one sample ahead.")]


def spectrum_pictures(fit: Fit, can_run: bool) -> list[Picture]:
    caption = "Power of the data and of the model running free, summed over components."
    caption += " Shaded frequencies were not used." * bool(fit.per_scan)
    if not _stored(fit, *_SPECTRA):
        if not can_run:
            return []
        caption = "Power of the model running free, summed over components. The file holds none for the data."
    return [embed(spectrum_figure(fit), "spectra", caption)]


def spectrum_figure(fit: Fit) -> Figure:
    if stored := _stored(fit, *_SPECTRA):
        frequencies, curves = stored[0], [(stored[1], "Data", "black"), (stored[2], "Model", ORANGE)]
    else:
        frequencies, power = free_spectrum(fit)
        curves = [(power, "Model", ORANGE)]
    figure, axes = new_axes()
    shown = (frequencies > 0) & (frequencies < fit.sfreq / 2)
    for power, label, colour in curves:
        axes.plot(frequencies[shown], 10 * np.log10(power[shown].clip(1e-300)), color=colour, label=label)
    _frequency_axis(axes, fit, "Power per Hz (dB, in the scan's units)")
    axes.legend(frameon=False)
    return figure


def excess_pictures(fit: Fit) -> list[Picture]:
    if not (stored := _stored(fit, "band_frequencies", "loss_above_var")):
        return []
    figure, axes = new_axes()
    axes.plot(*stored, color=ORANGE, marker=".")
    axes.axhline(0, color=GREY, linestyle="--", linewidth=0.8)
    _frequency_axis(axes, fit, "Loss above the best VAR")
    caption = (
        "The held-out cross-spectrum, by frequency. Below the line, the model beats the best autoregression."
    )
    return [embed(figure, "cross-spectrum", caption)]


def _frequency_axis(axes: Axes, fit: Fit, label: str) -> None:
    """Bands that were not used are shaded."""
    axes.set(xlabel="Frequency (Hz)", ylabel=label, xscale="log")
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_formatter("")
    if fit.per_scan:
        limits, (low, high) = axes.get_xlim(), fit.per_scan[0]["band"]
        for edges in (
            (limits[0], max(low, limits[0])),
            (min(high, limits[1]), limits[1]),
            *fit.per_scan[0]["band_gaps"],
        ):
            axes.axvspan(*edges, color=GREY, alpha=0.2, linewidth=0)
        axes.set_xlim(limits)
