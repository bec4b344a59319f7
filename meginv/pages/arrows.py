"""Pathways as arrows on the brain."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from scipy.spatial import ConvexHull

from meginv.analysis.results.pathways import POPULATIONS, ConfirmedPathway
from meginv.pages.page import BLUE, GREY, RED, new_axes

_COLOURS = {"positive": RED, "negative": BLUE}
_LINES: dict[str, Any] = dict(zip(POPULATIONS.values(), ("solid", "dashed"), strict=True))
_RIM = 0.07  # of the brain's length, around the regions' centres


def arrow_figure(
    pathways: Sequence[ConfirmedPathway], regions: Sequence[str], positions: np.ndarray
) -> Figure:
    """Draw the brain from above and from the right. Each arrow has its row's number in the table."""
    figure, axes = new_axes(3.4, 6.6)
    x, y, z = ((positions - positions.mean(0)) / (np.ptp(positions, axis=0).max() or 1)).T
    rim = _RIM * np.exp(1j * np.linspace(0, 2 * np.pi, 24))
    for title, places in ("From above, front up", x + 1j * y), ("From the right", y + 1.25 + 1j * z):
        around = np.add.outer(places, rim).ravel()
        outline = around[ConvexHull(np.c_[around.real, around.imag]).vertices]
        axes.fill(outline.real, outline.imag, facecolor="#f1f1f1", edgecolor=GREY, linewidth=0.8)
        axes.plot(places.real, places.imag, ".", color="#bbbbbb", markersize=4)
        axes.text(places.real.mean(), y.min() - 2 * _RIM, title, ha="center", va="top")
        for number, one in enumerate(pathways, 1):
            start, end = (
                (place.real, place.imag)
                for place in places[[regions.index(one.source), regions.index(one.target)]]
            )
            style = {
                "arrowstyle": "-|>",
                "color": _COLOURS[one.sign],
                "linestyle": _LINES[one.population],
                "linewidth": 1.6,
            }
            axes.annotate(
                "",
                end,
                start,
                arrowprops=style | {"connectionstyle": "arc3,rad=0.15", "shrinkA": 0, "shrinkB": 0},
            )
            axes.annotate(str(number), start, (3, 3), textcoords="offset points", fontsize=8)
    keys = [Line2D([], [], color=colour, label=f"{sign} weight") for sign, colour in _COLOURS.items()]
    keys += [
        Line2D([], [], color=GREY, linestyle=line, label=f"onto {name} cells")
        for name, line in _LINES.items()
    ]
    axes.legend(handles=keys, ncols=4, loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False, fontsize=8)
    axes.set(aspect="equal", ylim=(y.min() - 4 * _RIM, y.max() + 1.5 * _RIM))
    axes.set_axis_off()
    return figure
