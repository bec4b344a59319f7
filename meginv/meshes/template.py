"""The bundled template: the Conte69 cortex in the fsaverage head, with the Schaefer-100 atlas.

data/NOTICE.md gives the sources. Coordinates are in metres: x to the right, y forward, z up.
"""

from collections.abc import Sequence
from functools import cache
from importlib.resources import files

import numpy as np

from meginv.meshes.surfaces import Surface

ATLAS_NAME = "Schaefer2018_100Parcels_7Networks_order"


@cache
def bundled(name: str) -> np.ndarray:
    with (files("meginv.meshes") / "data/template.npz").open("rb") as file, np.load(file) as arrays:
        array = arrays[name]
    array = array.astype({"f": float, "u": np.int64}.get(array.dtype.kind, array.dtype))
    array.flags.writeable = False
    return array


def template_surface(name: str) -> Surface:
    """The "cortex" (fs_LR 4k, left then right), the inner "skull" or the "scalp"."""
    return Surface(bundled(f"{name}_vertices"), bundled(f"{name}_triangles"))


def region_names() -> tuple[str, ...]:
    return tuple(bundled("regions").tolist())


def region_maps(regions: Sequence[str]) -> tuple[np.ndarray, Surface, np.ndarray] | None:
    """Where the named regions lie, or None if any is not in the bundled atlas.

    Returns
    -------
    labels_32k : ndarray, shape (2, 32492)
        For each fs_LR 32k vertex, left then right, its index into `regions`, or -1.
    cortex : Surface
        A coarse cortex: 4002 left vertices, then 4002 right ones.
    labels : ndarray, shape (8004,)
        The same index for each vertex of `cortex`.
    """
    numbers = {name: number for number, name in enumerate(region_names(), start=1)}
    if not set(regions) <= set(numbers):
        return None
    index = np.full(len(numbers) + 1, -1)
    index[[numbers[name] for name in regions]] = np.arange(len(regions))
    labels = index[bundled("labels_32k")]
    return labels, template_surface("cortex"), labels[:, bundled("nearest_32k")].ravel()
