"""A head: its cortex with an atlas, the surfaces around it, and the dipoles of each region's parts."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.sparse

from meginv.errors import InputError
from meginv.meshes.surfaces import Surface, area_vectors, box_centre, transform
from meginv.meshes.template import ATLAS_NAME, bundled, region_names, template_surface

N_32K, N_4K = 32492, 4002  # vertices per hemisphere of the fs_LR meshes

N_PARTS = 6  # of each region


@dataclass(frozen=True, eq=False)
class Atlas:
    """Regions on a mesh. `labels` has each vertex's region or -1, for the left and the right hemisphere."""

    name: str
    regions: tuple[str, ...]
    labels: tuple[np.ndarray, np.ndarray]
    warnings: tuple[str, ...] = ()
    carried: np.ndarray | None = None  # its labels on fs_LR 32k, if it lies on a person's own mesh

    @property
    def sizes(self) -> tuple[int, int]:
        return len(self.labels[0]), len(self.labels[1])

    def on_32k(self) -> np.ndarray | None:
        """Give the labels of both hemispheres on fs_LR 32k, if it is known how the meshes correspond."""
        if self.sizes[0] != self.sizes[1] or self.carried is not None:
            return self.carried
        labels = np.array(self.labels)
        if self.sizes[0] in (N_32K, N_4K):
            return labels if self.sizes[0] == N_32K else labels[:, bundled("nearest_4k")]
        # Each finer mesh of fsaverage begins with the vertices of fsaverage5.
        is_average = self.sizes[0] in (10242, 40962, 163842)
        return np.take_along_axis(labels, bundled("32k_in_fsaverage5"), 1) if is_average else None

    def on_mesh(self, sizes: tuple[int, int]) -> np.ndarray:
        """Give the labels of both hemispheres of a mesh with so many vertices in each."""
        if self.sizes == sizes:
            return np.concatenate(self.labels)
        if self.sizes == (N_32K, N_32K) and sizes == (N_4K, N_4K):
            return np.concatenate([side[bundled("nearest_32k")] for side in self.labels])
        raise self.mismatch(sizes)

    def mismatch(self, sizes: tuple[int, int]) -> InputError:
        return InputError(
            f"the atlas {self.name} labels {self.sizes[0]} left and {self.sizes[1]} right vertices, but the "
            f"cortex has {sizes[0]} and {sizes[1]}. Give --atlas a label file made for this mesh"
            + (", or for fs_LR 32k." if sizes == (N_4K, N_4K) else ".")
        )


def bundled_atlas() -> Atlas:
    left, right = bundled("labels_32k") - 1
    return Atlas(ATLAS_NAME, region_names(), (left, right))


@dataclass(frozen=True, kw_only=True, eq=False)
class Head:
    """A cortex with its atlas, and the surfaces around it. Lengths are in metres."""

    kind: str
    atlas: Atlas
    cortex: Surface
    labels: np.ndarray  # each vertex's region, or -1
    shell: Surface
    shell_source: str | None = None
    margin: float = 0.0  # by which a shell that hugs the brain must grow, to become the inner skull
    scalp: Surface
    scalp_is_estimated: bool = False
    fiducials: np.ndarray
    warnings: tuple[str, ...] = ()

    @property
    def regions(self) -> tuple[str, ...]:
        return self.atlas.regions

    @property
    def centre(self) -> np.ndarray:
        return box_centre(self.shell.vertices)

    def moved(self, affine: np.ndarray) -> "Head":
        surfaces = {name: getattr(self, name).moved(affine) for name in ("cortex", "shell", "scalp")}
        return replace(self, fiducials=transform(affine, self.fiducials), **surfaces)


def template_head(atlas: Atlas) -> Head:
    return Head(
        kind="template",
        atlas=atlas,
        cortex=template_surface("cortex"),
        labels=atlas.on_mesh((N_4K, N_4K)),
        shell=template_surface("skull"),
        scalp=template_surface("scalp"),
        fiducials=bundled("fiducials"),
    )


def head_around(kind: str, atlas: Atlas, cortex: Surface, n_left: int) -> Head:
    """Stretch the template's skull, scalp and fiducials around a cortex with `n_left` left vertices."""
    labels = atlas.on_mesh((n_left, len(cortex.vertices) - n_left))
    template = template_head(bundled_atlas()).moved(_template_around(cortex.vertices))
    return replace(template, kind=kind, atlas=atlas, cortex=cortex, labels=labels, scalp_is_estimated=True)


def _template_around(cortex: np.ndarray) -> np.ndarray:
    """Find the affine map that takes the template's cortex nearest to one with about the same axes."""
    template = bundled("cortex_vertices")
    if len(cortex) == len(template):  # the same mesh, so vertices correspond
        solution = np.linalg.lstsq(np.column_stack([template, np.ones(len(template))]), cortex)[0]
        return np.vstack([solution.T, [0, 0, 0, 1]])
    stretch = np.ptp(cortex, axis=0) / np.ptp(template, axis=0)
    affine = np.diag([*stretch, 1.0])
    affine[:3, 3] = box_centre(cortex) - stretch * box_centre(template)
    return affine


class Dipoles(NamedTuple):
    """Sources on the cortex, whose `moments` are outward normals times area, in square metres."""

    positions: np.ndarray
    moments: np.ndarray
    labels: np.ndarray

    def chosen(self, rows: np.ndarray) -> "Dipoles":
        return Dipoles(self.positions[rows], self.moments[rows], self.labels[rows])

    def moved(self, rigid: np.ndarray) -> "Dipoles":
        return Dipoles(transform(rigid, self.positions), self.moments @ rigid[:3, :3].T, self.labels)


def vertex_dipoles(head: Head) -> Dipoles:
    """Give a dipole for each vertex that belongs to a region."""
    return Dipoles(head.cortex.vertices, area_vectors(head.cortex), head.labels).chosen(head.labels >= 0)


def moment_matrix(
    sources: np.ndarray, moments: np.ndarray, labels: np.ndarray, n_sources: int, n_labels: int
) -> scipy.sparse.csc_array:
    """Give the matrix from the fields along each axis of each source to each label's summed field.

    Each dipole takes the field of its entry in `sources`, and `moments` are along that source's axes.
    """
    n_axes = moments.shape[1]
    rows = (n_axes * sources[:, None] + np.arange(n_axes)).ravel()
    shape = (n_sources * n_axes, n_labels)
    return scipy.sparse.csc_array((moments.ravel(), (rows, labels.repeat(n_axes))), shape)


def centroids(dipoles: Dipoles) -> np.ndarray:
    """Give the centre of each label's area."""
    areas = np.linalg.norm(dipoles.moments, axis=1) + 1e-30
    sums = [np.bincount(dipoles.labels, areas * column) for column in dipoles.positions.T]
    return np.column_stack(sums) / np.bincount(dipoles.labels, areas)[:, None]


def part_labels(dipoles: Dipoles) -> np.ndarray:
    """Give each dipole its region times N_PARTS plus its part, whatever the head's place and size."""
    areas = np.linalg.norm(dipoles.moments, axis=1) + 1e-30
    labels = N_PARTS * dipoles.labels.astype(np.int64)
    for region in np.unique(dipoles.labels):
        members = np.flatnonzero(dipoles.labels == region)
        labels[members] += _split(dipoles.positions[members], areas[members], min(N_PARTS, len(members)))
    return labels


def _split(positions: np.ndarray, areas: np.ndarray, n_parts: int) -> np.ndarray:
    """Cut across the longest axis, and then each side again. No part is left empty."""
    parts = np.zeros(len(positions), np.int64)
    if n_parts == 1:
        return parts
    offsets = positions - np.average(positions, axis=0, weights=areas)
    along = offsets @ np.linalg.eigh((areas * offsets.T) @ offsets)[1][:, -1]
    order = np.argsort(along if along[0] <= 0 else -along, kind="stable")  # an axis has no sign of its own
    n_first = n_parts // 2
    cut = np.abs(np.cumsum(areas[order]) - areas.sum() * n_first / n_parts).argmin() + 1
    first, rest = map(np.sort, np.split(order, [np.clip(cut, n_first, len(order) - n_parts + n_first)]))
    parts[first] = _split(positions[first], areas[first], n_first)
    parts[rest] = n_first + _split(positions[rest], areas[rest], n_parts - n_first)
    return parts
