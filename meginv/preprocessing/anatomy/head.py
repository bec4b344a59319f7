"""A head: the cortex with its regions, and the surfaces around it, in one frame and in metres."""

from dataclasses import dataclass, replace

import numpy as np

from meginv.meshes.surfaces import Surface, box_centre, transform
from meginv.meshes.template import bundled, template_surface
from meginv.preprocessing.anatomy.atlas import N_4K, Atlas


@dataclass(frozen=True, kw_only=True, eq=False)
class Head:
    """`margin` is how far `shell` must grow to become the inner skull, for shells that hug the brain."""

    kind: str
    atlas: str
    regions: tuple[str, ...]
    vertex_labels: np.ndarray | None = None  # on fs_LR 32k
    cortex: Surface
    labels: np.ndarray
    shell: Surface
    shell_source: str | None = None
    margin: float = 0.0
    scalp: Surface
    scalp_is_estimated: bool = False
    fiducials: np.ndarray
    warnings: tuple[str, ...] = ()

    @property
    def centre(self) -> np.ndarray:
        return box_centre(self.shell.vertices)

    def moved(self, affine: np.ndarray) -> "Head":
        surfaces = {name: getattr(self, name).moved(affine) for name in ("cortex", "shell", "scalp")}
        return replace(self, fiducials=transform(affine, self.fiducials), **surfaces)


def template_head(atlas: Atlas) -> Head:
    return Head(
        kind="template",
        atlas=atlas.name,
        regions=atlas.regions,
        vertex_labels=atlas.on_32k(),
        cortex=template_surface("cortex"),
        labels=atlas.on_mesh((N_4K, N_4K)),
        shell=template_surface("skull"),
        scalp=template_surface("scalp"),
        fiducials=bundled("fiducials"),
    )


def borrowed_scalp(cortex: np.ndarray) -> tuple[Surface, np.ndarray]:
    """The template's scalp and fiducials, stretched around a cortex."""
    affine = template_around(cortex)
    return template_surface("scalp").moved(affine), transform(affine, bundled("fiducials"))


def template_around(cortex: np.ndarray) -> np.ndarray:
    """The affine map that takes the template's cortex nearest to this one, whose axes are about the same."""
    template = bundled("cortex_vertices")
    if len(cortex) == len(template):  # the same mesh, so vertices correspond
        solution = np.linalg.lstsq(np.column_stack([template, np.ones(len(template))]), cortex)[0]
        return np.vstack([solution.T, [0, 0, 0, 1]])
    stretch = np.ptp(cortex, axis=0) / np.ptp(template, axis=0)
    affine = np.diag([*stretch, 1.0])
    affine[:3, 3] = box_centre(cortex) - stretch * box_centre(template)
    return affine
