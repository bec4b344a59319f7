"""Values by region, painted on four views of the template cortex."""

from collections.abc import Sequence
from functools import cache

import matplotlib as mpl
import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.cm import ScalarMappable
from matplotlib.collections import PolyCollection
from matplotlib.colors import Normalize, to_rgb
from matplotlib.figure import Figure
from scipy.sparse import coo_array

from meginv.meshes.surfaces import Surface, box_centre, unit
from meginv.meshes.template import region_maps, template_surface
from meginv.pages.matrices import MISSING
from meginv.pages.page import BLUE, GREY, new_axes
from meginv.storage.cache import remembered

_WIDTH, _HEIGHT = 360, 260  # pixels per view
_HIDDEN = "#9a9a9a"
_SMOOTHING_STEPS = 25  # opens the sulci, which would hide parts of regions


def region_figure(
    values: np.ndarray,
    regions: Sequence[str],
    label: str,
    signed: bool = False,
    reach: float = 0,
    hidden: np.ndarray | None = None,
) -> Figure:
    """On the cortex, or as a row of dots for another atlas than the bundled one. `hidden` ones are grey."""
    hidden = np.zeros(len(values), bool) if hidden is None else hidden
    if (figure := cortex_figure(values, regions, label, signed, reach, hidden)) is not None:
        return figure
    figure, axes = new_axes(2.4)
    for chosen, colour in (~hidden, BLUE), (hidden, GREY):
        if chosen.any():
            axes.plot(np.flatnonzero(chosen) + 1, values[chosen], ".", color=colour)
    axes.set(xlabel="Region, in the file's order", ylabel=label)
    axes.ticklabel_format(useOffset=False)
    axes.locator_params("x", integer=True)
    return figure


def cortex_figure(
    values: np.ndarray,
    regions: Sequence[str],
    label: str,
    signed: bool = False,
    reach: float = 0,
    hidden: np.ndarray | None = None,
) -> Figure | None:
    """Lateral views above medial ones. With `signed`, zero is white, and colours span `reach`.

    None for another atlas.
    """
    maps = region_maps(regions)
    if maps is None:
        return None
    vertex, light = _views()
    hidden = np.zeros(len(values), bool) if hidden is None else hidden
    drawn = values if hidden.all() else values[~hidden]
    margin = 0.01 * (abs(drawn[0]) or 1) * (np.ptp(drawn) <= 1e-6 * np.abs(drawn).max())
    scale = ScalarMappable(Normalize(drawn.min() - margin, drawn.max() + margin), mpl.colormaps["viridis"])
    if signed:
        reach = reach or float(np.abs(values).max()) or 1
        scale = ScalarMappable(Normalize(-reach, reach), mpl.colormaps["RdBu_r"])
    colours = np.vstack([scale.to_rgba(values)[:, :3], to_rgb(MISSING)])  # label -1 takes the last row
    colours[:-1][hidden] = to_rgb(_HIDDEN)
    figure, axes = new_axes(2.9)
    axes.imshow(
        np.where(vertex[..., None] < 0, 1, colours[maps[2][vertex]] * light[..., None]), interpolation="none"
    )
    axes.set_xticks([_WIDTH / 2, 1.5 * _WIDTH], ["Left", "Right"])
    axes.set_yticks([_HEIGHT / 2, 1.5 * _HEIGHT], ["Lateral", "Medial"], rotation=90, va="center")
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)
    figure.colorbar(scale, ax=axes, label=label, shrink=0.8).formatter.set_useOffset(False)  # type: ignore[attr-defined]
    return figure


@cache
def _views() -> tuple[np.ndarray, np.ndarray]:
    """For each pixel, the vertex seen there (-1 for none) and how brightly it is lit."""
    return remembered("views", [mpl.__version__], _draw_views)


def _draw_views() -> tuple[np.ndarray, np.ndarray]:
    vertices, triangles = _smoothed(template_surface("cortex"))
    is_left = triangles[:, 0] < len(vertices) // 2
    left, right = Surface(vertices, triangles[is_left]), Surface(vertices, triangles[~is_left])
    views = [[_view(left, -1), _view(right, 1)], [_view(left, 1), _view(right, -1)]]
    vertex, light = (np.block([[view[part] for view in row] for row in views]) for part in (0, 1))
    return vertex, light


def _smoothed(surface: Surface) -> Surface:
    vertices, triangles = surface
    edges = triangles.ravel(), np.roll(triangles, 1, axis=1).ravel()
    neighbours = coo_array((np.ones(triangles.size), edges)).tocsr()
    for _ in range(_SMOOTHING_STEPS):
        vertices = neighbours @ vertices / neighbours.sum(1)[:, None]
    return Surface(vertices, triangles)


def _view(hemisphere: Surface, side: int) -> tuple[np.ndarray, np.ndarray]:
    """Look from the right (`side` 1) or the left (-1), painting each triangle with its own number."""
    corners = hemisphere.vertices[hemisphere.triangles]
    corners = (corners - box_centre(corners.reshape(-1, 3))) * [side, side, 1]
    far_to_near = np.argsort(corners[..., 0].mean(1))
    codes = np.c_[far_to_near % 256, far_to_near // 256, 0 * far_to_near] / 255
    figure = Figure(figsize=(_WIDTH / 20, _HEIGHT / 20), dpi=20, facecolor="white")
    axes = figure.add_axes((0, 0, 1, 1))
    axes.add_collection(
        PolyCollection(list(corners[far_to_near, :, 1:]), facecolors=codes, linewidths=0, antialiaseds=False)
    )
    reach = 1.04 * np.abs(corners[..., 1]).max()
    axes.set(xlim=(-reach, reach), ylim=(-reach * _HEIGHT / _WIDTH, reach * _HEIGHT / _WIDTH))
    axes.set_axis_off()
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    red, green, blue, _ = np.moveaxis(np.asarray(canvas.buffer_rgba(), int), 2, 0)
    triangle = np.where(blue == 0, red + 256 * green, 0)
    facing = np.abs(unit(np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]))[:, 0])
    return np.where(blue == 0, hemisphere.triangles[triangle, 0], -1), 0.7 + 0.3 * facing[triangle]
