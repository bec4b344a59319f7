"""The figures of a fit's page."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from itertools import cycle
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.colors import TABLEAU_COLORS

from meginv.analysis.results.draws import model_spectrum
from meginv.analysis.results.dynamics import FreeDynamics
from meginv.analysis.results.values import ConfirmedPathway, not_shown
from meginv.errors import InputError
from meginv.measures import LEADS, MEASURES, POWER_UNIT, WEIGHTS, label
from meginv.meshes.areas import regions_by_network
from meginv.model.interface import Arrays
from meginv.pages.cortex import region_figure
from meginv.pages.drawings import ColouredImage, Dots, Plot, Spectra
from meginv.pages.matrices import connection_figure, without_diagonal
from meginv.pages.page import BLUE, GREY, ORANGE, RED, Picture, embed, filled, plain
from meginv.storage.fit import FitRecord

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_POINTS = 1000
_SHOWN_DECIBELS = 30
WEIGHT_LABELS = {
    name + ending: words + name
    for ending, words in (("", ""), ("_sd", "Standard deviation of "), ("_visibility", "Visibility of "))
    for name in WEIGHTS
} | {name: MEASURES[name].words for name, _ in LEADS.values()}

_LENGTH, _RIM = 140, 9  # points: of the brain between its regions' centres, and around those

_SIDE = 110  # pixels
_UNITS = {"eeg": "V²/Hz", "mag": "T²/Hz", "grad": "(T/m)²/Hz"}
_FEWEST_PLACES = 8

_N_PATHS, _PATH_SECONDS, _LEAST_PATH = 6, 0.6, 150
_MOST_SHOWN, _MOST_MAPS, _MOST_MODES = 12, 2, 2


def weight_figure(fit: FitRecord, name: str, values: np.ndarray) -> ColouredImage:
    matrix = without_diagonal(values)
    limits = None if name in MEASURES else (0, float(np.nanmax(matrix, initial=0)) or 1)
    return connection_figure(matrix, fit.regions, WEIGHT_LABELS[name], limits)


def value_figure(fit: FitRecord, name: str, values: np.ndarray) -> ColouredImage | Dots:
    hidden = not_shown(fit.shown, name)
    if name.endswith("_z"):
        return region_figure(values, fit, "Standard deviations", signed=True, hidden=hidden)
    if (measure := MEASURES.get(own := name.removesuffix("_sd"))) is None:
        return region_figure(values, fit, name, hidden=hidden)
    title, is_signed = "SD of " * (own != name) + label(own), measure.is_signed and own == name
    return region_figure(values, fit, title, is_signed, hidden=hidden, is_log=measure.is_logged)


def source_pictures(fit: FitRecord) -> list[Picture]:
    """Draw the regions' mean spectrum by source, and each network's."""
    if "frequencies" not in fit.spectrum or "total" not in fit.spectrum:
        return []
    sources = {name: power for name, power in sorted(fit.spectrum.items()) if name != "frequencies"}
    networks = {name: sources["total"][:, own] for name, own in regions_by_network(fit.regions).items()}
    pictures = []
    for kind, curves, caption in (
        ("source", sources, "The mean region's modelled spectrum, and its parts."),
        ("network", networks, "The modelled spectrum of each network's mean region."),
    ):
        if means := {name: power.mean(1) for name, power in curves.items()}:
            others = cycle(map(str, TABLEAU_COLORS.values()))
            colours = ["black" if name == "total" else next(others) for name in means]
            title = f"Power (dB re 1 {POWER_UNIT})"
            figure = _spectra(fit, fit.spectrum["frequencies"], means, colours, title, _SHOWN_DECIBELS)
            pictures.append(embed(figure, f"spectrum-by-{kind}", caption))
    return pictures


def _stored(fit: FitRecord, *names: str) -> list[np.ndarray]:
    """Give diagnostics that are drawn against each other, or nothing unless the fit has them all."""
    arrays = [np.atleast_1d(fit.diagnostics.get(name, [])) for name in names]
    if not all(array.size for array in arrays):
        return []
    if len({array.shape for array in arrays}) > 1:
        raise InputError(f"its diagnostics {' and '.join(names)} differ in shape. Make the fit again.")
    return arrays


def loss_figure(fit: FitRecord) -> Plot:
    return Plot(partial(_draw_loss, fit))


def _draw_loss(fit: FitRecord, axes: Axes) -> None:
    blocks = np.array_split(np.c_[1 : len(fit.loss) + 1, fit.loss], min(len(fit.loss), _MOST_POINTS))
    iterations, loss = np.array([block.mean(0) for block in blocks]).T
    axes.plot(
        iterations, loss, color=BLUE, linewidth=1, marker="." if len(loss) == 1 else "", label="Training"
    )
    if heldout := _stored(fit, "heldout_iteration", "heldout_loss"):
        axes.plot(*heldout, color=ORANGE, marker=".", label="Held out")
    axes.set(xlabel="Iteration", ylabel="Loss per sample")
    axes.legend(frameon=False)


def spectrum_figure(fit: FitRecord) -> Spectra:
    data, model = (_stored(fit, "frequencies", f"{source}_spectrum") for source in ("data", "model"))
    frequencies, power = model or model_spectrum(fit, data[0] if data else None)
    curves, colours = ({"Data": data[1]}, ["black"]) if data else ({}, [])
    return _spectra(
        fit, frequencies, curves | {"Model": power}, [*colours, ORANGE], "Power at the sensors (dB)"
    )


def _spectra(
    fit: FitRecord, hertz: np.ndarray, powers: Arrays, colours: list[str], title: str, depth: float = np.inf
) -> Spectra:
    """Give powers as decibels, over the bands that the fit did not use."""
    if not (shown := (hertz > 0) & (hertz < fit.sfreq / 2)).any():
        raise InputError("its spectra have no frequency between 0 and half its rate. Make the fit again.")
    decibels, unused = {name: 10 * np.log10(own[shown].clip(1e-300)) for name, own in powers.items()}, []
    if fit.per_scan:
        low, high = fit.per_scan[0]["band"]
        unused = [(0, low), (high, np.inf), *fit.per_scan[0]["band_gaps"]]
    return Spectra(hertz[shown], decibels, colours, title, unused, depth)


def arrow_pictures(fit: FitRecord, pathways: Sequence[ConfirmedPathway]) -> list[Picture]:
    """Draw the brain from above and from the right. Each arrow has its row's number in the table."""
    if not pathways or (positions := fit.positions) is None:
        return []
    middle = (positions.min(0) + positions.max(0)) / 2
    x, y, z = (_LENGTH * (positions - middle) / (np.ptp(positions, axis=0).max() or 1)).T
    around, views = np.exp(2j * np.pi * np.arange(72) / 72), []
    for title, places in (
        ("From above, front up", 76 + x + 1j * (112 - y)),
        ("From the right", 235 + y + 1j * (112 - z)),
    ):
        outline = places[np.outer(places, around.conj()).real.argmax(0)] + _RIM * around
        views.append((title, outline, dict(zip(fit.regions, places, strict=True))))
    svg = filled("pathways.svg", size=(317, 212), views=views, pathways=pathways, bend=0.5 + 0.15j)
    return [embed(svg, "pathways", "The confirmed pathways.")]


def topography_pictures(fit: FitRecord) -> list[Picture]:
    """Draw each band's power at the sensors, in the data and in the model."""
    if len(fit.topography.get("positions", ())) < _FEWEST_PLACES:
        return []
    places, grid = _flattened(fit.topography["positions"]), np.linspace(-1.15, 1.15, _SIDE)
    pixels = (grid - 1j * grid[:, None]).ravel()
    distances = np.abs(pixels[:, None] - places)
    nearest, spacing = distances.min(1), np.median(np.sort(np.abs(places[:, None] - places), axis=1)[:, 1])
    weights = np.exp((nearest[:, None] ** 2 - distances**2) / (0.6 * spacing) ** 2)
    is_nose = (np.abs(pixels) > 1.03) & (pixels.imag > 0.9) & (pixels.imag < 1.15 - 0.9 * np.abs(pixels.real))
    is_empty = (np.abs(pixels) > 1.03) | (nearest > 2 * spacing)
    fixed = {
        "#ffffff": np.flatnonzero(is_empty),
        "#555555": np.r_[np.flatnonzero(is_nose), distances.argmin(0)],
    }
    fixed = {colour: np.r_[own, own + _SIDE**2] for colour, own in fixed.items()}  # in both heads
    cells = np.hstack(list(np.arange(2 * _SIDE**2).reshape(2, _SIDE, _SIDE)))
    unit, heads = (
        _UNITS.get(str(fit.provenance.get("topography_of")), "per Hz"),
        [(0.25, "Data"), (0.75, "Model")],
    )

    def picture(band: str) -> Picture:
        powers = np.array([fit.topography[f"{band}_{source}"] for source in ("data", "model")])
        # A channel that cleaning has emptied would stretch the scale without end.
        values = np.exp(np.log(powers.clip(np.median(powers) / 100)) @ weights.T / weights.sum(1))
        limits, title = (
            (values[:, ~is_empty].min(), 1.001 * values[:, ~is_empty].max()),
            f"{band} power ({unit})",
        )
        image = ColouredImage(cells, values.ravel(), fixed, limits, "viridis", title, heads, [], is_log=True)
        return embed(image, f"{band}-topography", f"The {band} power at the sensors.")

    return [picture(band) for band in ("theta", "alpha", "beta") if f"{band}_model" in fit.topography]


def _flattened(positions: np.ndarray) -> np.ndarray:
    """Give points in the unit circle, each as far out as its angle from the top of the head."""
    fitted = np.linalg.lstsq(np.c_[2 * positions, np.ones(len(positions))], np.sum(positions**2, 1))[0]
    x, y, z = (positions - fitted[:3]).T
    places = np.arctan2(np.hypot(x, y), z) * np.exp(1j * np.arctan2(y, x))
    return places / np.abs(places).max()


def phase_portrait(fit: FitRecord, dynamics: FreeDynamics) -> Plot:
    return Plot(partial(_draw_portrait, fit, dynamics))


def _draw_portrait(fit: FitRecord, dynamics: FreeDynamics, axes: Axes) -> None:
    """Draw paths in the plane of the region that differs most between the attractors, or moves most."""
    network, shown, n = dynamics.network, dynamics.attractors[:_MOST_SHOWN], len(fit.regions)
    parts = np.array([one.centre for one in shown]).std(0) + np.max([one.spread for one in shown], axis=0)
    parts = (
        (parts * network.gains)[:n] if parts.any() else dynamics.record["attractors"][0]["modes"][0]["map"]
    )
    plane = int(np.argmax(parts)) + np.array([0, n])
    if fit.visited is not None:
        axes.plot(*fit.visited[:, plane].T, ".", color=ORANGE, markersize=4, label="States of the data")
    # A start for each attractor, and then more of the commonest.
    starts = dict.fromkeys([min(one.starts) for one in shown] + sorted(shown[0].starts))
    states, paths = network.held_at(dynamics.starts[list(starts)[:_N_PATHS]]), []
    for _ in range(max(_LEAST_PATH, round(_PATH_SECONDS * fit.sfreq))):
        paths.append(states[:, plane])
        states = network.step(states)
    lines = axes.plot(*np.moveaxis(np.array(paths), 2, 0), color=GREY, linewidth=0.5, alpha=0.6)
    lines[0].set_label("Without noise")
    for number, attractor in enumerate(shown):
        label = "Attractors" if not number else None
        if attractor.orbit is None:
            axes.plot(*attractor.centre[plane], "o", color=BLUE, label=label)
        else:
            axes.plot(
                *attractor.orbit.x[:, plane].T, ".", color=BLUE, markersize=1.5, label=label, rasterized=True
            )
    for point in dynamics.record["unstable_fixed_points"]:
        axes.plot(*np.take(point["state"], plane), "x", color=RED)
    axes.set(xlabel=f"p of {plain(fit.regions[plane[0]])}", ylabel="r of that region")
    axes.locator_params("x", nbins=5)
    axes.figure.legend(frameon=False, ncols=3, loc="outside upper center", fontsize=8, columnspacing=1)


def dynamics_pictures(fit: FitRecord, dynamics: FreeDynamics) -> list[Picture]:
    caption = "Paths in one region's plane. A cross is an unstable fixed point."
    pictures, record = [embed(phase_portrait(fit, dynamics), "phase-portrait", caption)], dynamics.record
    for number, attractor in enumerate(record["attractors"][:_MOST_MAPS], 1):
        if attractor["regions"]:
            rests = attractor["frequency"] is None
            label = "Gain times p" if rests else "Gain times the amplitude of p"
            figure = region_figure(np.array(attractor["map"]), fit, label, signed=rests)
            pictures.append(embed(figure, f"attractor-{number}", f"The regions of attractor {number}."))
    points = [one for one in record["attractors"] if one["modes"]] + record["unstable_fixed_points"]
    for number, mode in enumerate(points[0]["modes"][:_MOST_MODES] if points else [], 1):
        figure = region_figure(np.array(mode["map"]), fit, "Relative amplitude")
        rhythm = f"{mode['frequency']:.3g} Hz, damping {mode['damping']:.2g} Hz"
        caption = f"Mode {number} of the first fixed point: {rhythm}."
        pictures.append(embed(figure, f"mode-{number}", caption))
    return pictures
