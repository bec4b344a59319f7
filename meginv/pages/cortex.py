"""Values by region, painted on four views of the template cortex."""

from functools import lru_cache

import numpy as np
import scipy
from PIL import Image, ImageDraw

from meginv.meshes.surfaces import Surface, area_vectors, box_centre, unit
from meginv.meshes.template import HasRegions, labels_32k, on_template_cortex, template_surface
from meginv.pages.drawings import ColouredImage, Dots
from meginv.pages.matrices import MISSING
from meginv.pages.page import BLUE, GREY
from meginv.storage.cache import disk_cached

WIDTH, HEIGHT = 360, 260  # pixels per view
OUTSIDE = -2
_OPENING_STEPS = 25  # of smoothing; sulci would hide parts of regions
_BORDER_STEPS = 2

_HIDDEN = "#9a9a9a"


@lru_cache(4)
def _painted(labels: bytes) -> tuple[np.ndarray, np.ndarray]:
    """Give each pixel's label, or OUTSIDE, and its light, from the int16 labels of the template's cortex."""
    own = np.frombuffer(labels, np.int16)
    return disk_cached("cortex", [own], lambda: _paint(own))


def _paint(labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give each pixel the commonest of its triangle's labels around it, so borders cut through triangles."""
    vertices, triangles = template_surface("cortex")
    edges = triangles.ravel(), np.roll(triangles, 1, axis=1).ravel()
    mean_of_neighbours = scipy.sparse.csr_array((1 / np.bincount(edges[0])[edges[0]], edges))
    shares = (labels[:, None] == np.arange(-1, labels.max() + 1)).astype(np.float32)
    for _ in range(_BORDER_STEPS):
        shares = (shares + 2 * mean_of_neighbours @ shares) / 3
    for _ in range(_OPENING_STEPS):
        vertices = mean_of_neighbours @ vertices
    facing = np.abs(unit(area_vectors(Surface(vertices, triangles)))[:, 0])

    def view(is_left: bool, side: int) -> np.ndarray:
        own = triangles[(triangles[:, 0] < len(vertices) // 2) == is_left]
        inside, corners, weights = _seen(Surface(vertices, own), side)
        votes = np.einsum("pc,pck->pk", weights, shares[corners[..., None], labels[corners][:, None] + 1])
        image = np.tile(np.array([OUTSIDE, 1], np.float32)[:, None, None], (1, HEIGHT, WIDTH))
        image[0, inside] = labels[corners[np.arange(len(corners)), votes.argmax(1)]]
        image[1, inside] = 0.7 + 0.3 * np.vecdot(weights, facing[corners]).clip(0, 1)
        return image

    regions, light = np.block([[view(True, -1), view(False, 1)], [view(True, 1), view(False, -1)]])
    return regions.astype(np.int16), light


def _seen(hemisphere: Surface, side: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give the pixels that show cortex, their triangles' corners, and their weights on those.

    `side` is 1 for a view from the right, and -1 from the left.
    """
    corners = hemisphere.vertices[hemisphere.triangles]
    corners = (corners - box_centre(corners.reshape(-1, 3))) * [side, side, 1]
    reach = 1.04 * np.abs(corners[..., 1]).max()
    places = (corners[..., 1:] * [1, -1] * WIDTH / (2 * reach) + [WIDTH / 2, HEIGHT / 2]).astype(np.float32)
    canvas = Image.new("I", (WIDTH, HEIGHT), -1)
    draw, outlines = ImageDraw.Draw(canvas), places.reshape(-1, 6).tolist()
    for number in np.argsort(corners[..., 0].mean(1)).tolist():  # from far to near
        draw.polygon(outlines[number], number)
    inside = (numbers := np.asarray(canvas)) >= 0
    (rows, columns), triangle = np.nonzero(inside), numbers[inside]
    centres = np.c_[columns + 0.5, rows + 0.5].astype(np.float32)
    x, y = (places[triangle] - centres[:, None]).transpose(2, 0, 1)
    areas = np.roll(x, 1, 1) * np.roll(y, 2, 1) - np.roll(x, 2, 1) * np.roll(y, 1, 1)
    areas = (areas * np.sign(areas.sum(1, keepdims=True))).clip(1e-9)
    return inside, hemisphere.triangles[triangle], areas / areas.sum(1, keepdims=True)


def region_figure(
    values: np.ndarray,
    owner: HasRegions,
    label: str,
    signed: bool = False,
    reach: float = 0,
    hidden: np.ndarray | None = None,
    is_log: bool = False,
) -> ColouredImage | Dots:
    """Paint lateral views above medial ones; or draw a row of dots, if the regions' places are not known.

    With `signed`, zero is white, and colours span `reach`. `hidden` regions are grey.
    """
    hidden = ~np.isfinite(values) | (False if hidden is None else hidden)
    drawn = np.nan_to_num(values) if hidden.all() else values[~hidden]
    is_log = is_log and bool((drawn > 0).all())
    margin = 0.01 * (abs(drawn[0]) or 1) * (np.ptp(drawn) <= 1e-6 * np.abs(drawn).max())
    reach = reach or float(np.abs(drawn).max()) or 1
    limits = (-reach, reach) if signed else (drawn.min() - margin, drawn.max() + margin)
    if (labels := labels_32k(owner)) is None:
        return Dots(values, np.where(hidden, GREY, BLUE), limits, label, is_log)
    cmap = "RdBu_r" if signed else "viridis"
    regions, light = _painted(on_template_cortex(labels).astype(np.int16).tobytes())
    # Indices count from the end for what is no region.
    fixed = {_HIDDEN: np.flatnonzero(hidden), MISSING: np.array([-1]), "#ffffff": np.array([OUTSIDE])}
    ticks = [(0.25, "Left"), (0.75, "Right")], [(0.25, "Lateral"), (0.75, "Medial")]
    return ColouredImage(
        regions, np.r_[values, limits], fixed, limits, cmap, label, *ticks, light, is_log=is_log
    )
