"""Values by region, painted on the template cortex."""

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize, to_rgb
from matplotlib.figure import Figure

from meginv.meshes.template import HasRegions, labels_32k
from meginv.pages.cortex_views import HEIGHT, OUTSIDE, WIDTH, painted
from meginv.pages.matrices import MISSING
from meginv.pages.page import BLUE, GREY, chosen_colours, new_axes

_HIDDEN = "#9a9a9a"


def region_figure(
    values: np.ndarray,
    owner: HasRegions,
    label: str,
    signed: bool = False,
    reach: float = 0,
    hidden: np.ndarray | None = None,
) -> Figure:
    """Lateral views above medial ones; or a row of dots, if the regions' places are not known.

    With `signed`, zero is white, and colours span `reach`. `hidden` regions are grey.
    """
    hidden = ~np.isfinite(values) | (False if hidden is None else hidden)
    drawn = np.nan_to_num(values) if hidden.all() else values[~hidden]
    if (labels := labels_32k(owner)) is None:
        return _dots(values, hidden, label)
    margin = 0.01 * (abs(drawn[0]) or 1) * (np.ptp(drawn) <= 1e-6 * np.abs(drawn).max())
    reach = reach or float(np.abs(drawn).max()) or 1
    limits, cmap = chosen_colours(
        *(
            ((-reach, reach), "RdBu_r")
            if signed
            else ((drawn.min() - margin, drawn.max() + margin), "viridis")
        )
    )
    scale, (regions, light) = ScalarMappable(Normalize(*limits), cmap), painted(labels)
    colours = np.vstack([scale.to_rgba(values)[:, :3], to_rgb(MISSING)])  # label -1 takes the last row
    colours[:-1][hidden] = to_rgb(_HIDDEN)
    figure, axes = new_axes(2.9)
    image = np.where(regions[..., None] == OUTSIDE, 1, colours[regions.clip(-1)] * light[..., None])
    axes.imshow((255 * image).astype(np.uint8), interpolation="none")
    axes.set_xticks([WIDTH / 2, 1.5 * WIDTH], ["Left", "Right"])
    axes.set_yticks([HEIGHT / 2, 1.5 * HEIGHT], ["Lateral", "Medial"], rotation=90, va="center")
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)
    figure.colorbar(scale, ax=axes, label=label, shrink=0.8).formatter.set_useOffset(False)  # type: ignore[attr-defined]
    return figure


def _dots(values: np.ndarray, hidden: np.ndarray, label: str) -> Figure:
    figure, axes = new_axes(2.4)
    for chosen, colour in (~hidden, BLUE), (hidden, GREY):
        if chosen.any():
            axes.plot(np.flatnonzero(chosen) + 1, values[chosen], ".", color=colour)
    axes.set(xlabel="Region, in the file's order", ylabel=label)
    axes.set_ylim(chosen_colours(axes.get_ylim(), "viridis")[0])
    axes.ticklabel_format(useOffset=False)
    axes.locator_params("x", integer=True)
    return figure
