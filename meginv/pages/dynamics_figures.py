"""The figures of a fit's attractors."""

import numpy as np
from matplotlib.figure import Figure

from meginv.analysis.results.dynamics import FreeDynamics
from meginv.pages.cortex import region_figure
from meginv.pages.page import BLUE, GREY, ORANGE, RED, Picture, embed, new_axes, plain
from meginv.storage.fit import Fit

_N_PATHS, _PATH_SECONDS, _LEAST_PATH = 6, 0.6, 150
_MOST_SHOWN, _MOST_MAPS, _MOST_MODES = 12, 2, 2


def phase_portrait(fit: Fit, dynamics: FreeDynamics) -> Figure:
    """In the plane of the one region that differs most between the attractors, or moves most."""
    network, shown, n = dynamics.network, dynamics.attractors[:_MOST_SHOWN], len(fit.regions)
    parts = np.array([one.centre for one in shown]).std(0) + np.max([one.spread for one in shown], axis=0)
    parts = (
        (parts * network.gains)[:n] if parts.any() else dynamics.record["attractors"][0]["modes"][0]["map"]
    )
    plane = int(np.argmax(parts)) + np.array([0, n])
    figure, axes = new_axes()
    if fit.visited is not None:
        axes.plot(*fit.visited[:, plane].T, ".", color=ORANGE, markersize=4, label="States of the data")
    states, paths = network.held_at(dynamics.starts[_some_starts(dynamics)]), []
    for _ in range(max(_LEAST_PATH, round(_PATH_SECONDS * fit.sfreq))):
        paths.append(states[:, plane])
        states = network.step(states)
    axes.plot(*np.moveaxis(np.array(paths), 2, 0), color=GREY, linewidth=0.5, alpha=0.6)[0].set_label(
        "Without noise"
    )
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
    figure.legend(frameon=False, ncols=3, loc="outside upper center", fontsize=8, columnspacing=1)
    return figure


def _some_starts(dynamics: FreeDynamics) -> list[int]:
    """One for each attractor, and then more of the commonest."""
    firsts = [min(one.starts) for one in dynamics.attractors]
    return list(dict.fromkeys(firsts + sorted(dynamics.attractors[0].starts)))[:_N_PATHS]


def dynamics_pictures(fit: Fit, dynamics: FreeDynamics) -> list[Picture]:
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
        caption = "Mode {} of the first fixed point: {frequency:.3g} Hz, damping {damping:.2g} Hz.".format(
            number, **mode
        )
        pictures.append(embed(figure, f"mode-{number}", caption))
    return pictures
