"""The dipoles that stand for a cortex."""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from meginv.meshes.surfaces import area_vectors
from meginv.preprocessing.anatomy.head import Head


class Dipoles(NamedTuple):
    """`moments` are outward normals times area, in square metres."""

    positions: np.ndarray
    moments: np.ndarray
    labels: np.ndarray


def vertex_dipoles(head: Head) -> Dipoles:
    """One dipole for each vertex that belongs to a region."""
    inside = head.labels >= 0
    return Dipoles(head.cortex.vertices[inside], area_vectors(head.cortex)[inside], head.labels[inside])


def merged(dipoles: Dipoles, width: float) -> tuple[Dipoles, np.ndarray]:
    """Add up dipoles that share a cube of this width, a region and roughly a direction.

    Also gives the index of the sum that each dipole went into.
    """
    axis = np.abs(dipoles.moments).argmax(axis=1)
    facing = 2 * axis + (dipoles.moments[np.arange(len(axis)), axis] > 0)
    keys = np.column_stack([dipoles.labels, facing, np.floor(dipoles.positions / width).astype(int)])
    patches, patch = np.unique(keys, axis=0, return_inverse=True)
    moments = np.column_stack([np.bincount(patch.ravel(), column) for column in dipoles.moments.T])
    positions = centroids(dipoles._replace(labels=patch.ravel()), len(patches))
    return Dipoles(positions, moments, patches[:, 0]), patch.ravel()


def moment_matrix(
    sources: np.ndarray, moments: np.ndarray, labels: np.ndarray, n_sources: int, n_labels: int
) -> scipy.sparse.csc_array:
    """The matrix from the fields along each axis of each source to the summed field of each label.

    Each dipole takes the field of its entry in `sources`, and `moments` are along that source's axes.
    """
    n_axes = moments.shape[1]
    rows = (n_axes * sources[:, None] + np.arange(n_axes)).ravel()
    shape = (n_sources * n_axes, n_labels)
    return scipy.sparse.csc_array((moments.ravel(), (rows, labels.repeat(n_axes))), shape)


def centroids(dipoles: Dipoles, n_regions: int) -> np.ndarray:
    areas = np.linalg.norm(dipoles.moments, axis=1) + 1e-30
    sums = [np.bincount(dipoles.labels, areas * column, n_regions) for column in dipoles.positions.T]
    return np.column_stack(sums) / np.bincount(dipoles.labels, areas, n_regions)[:, None]
