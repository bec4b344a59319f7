"""The fields of current dipoles in a head of nested conducting layers, and in a sphere.

The boundary element method is MNE's default, linear collocation with the isolated skull approach, and the
tests hold the two together. It is computed here because only sums over many dipoles are needed, which takes
a tenth of the time. All is in one frame, and in SI units.
"""

from collections.abc import Callable, Iterator
from functools import partial, reduce
from typing import NamedTuple

import mne
import numpy as np
import scipy.linalg
from scipy.sparse import block_diag, csr_array
from scipy.spatial.distance import cdist

from meginv.errors import InputError
from meginv.meshes.surfaces import Surface, adjacency, joined, transform, unit
from meginv.meshes.template import bundled
from meginv.preprocessing.anatomy.head import Dipoles
from meginv.storage.cache import disk_cached

CONDUCTIVITIES = (0.3, 0.006, 0.3)  # brain, skull and scalp, in S/m
_MAGNETIC = 1e-7  # the permeability of space over 4 pi
_EDGE_ON = np.pi / 1e6  # half a solid angle, below which a triangle is not seen
_BLOCK = 32  # dipoles at once, whose fields stay in the processor's cache

Field = Callable[[np.ndarray, np.ndarray], np.ndarray]  # from positions and moments to (n_dipoles, n_points)


class Coils(NamedTuple):
    """The points over which MEG coils integrate the field."""

    points: np.ndarray
    normals: np.ndarray
    weights: csr_array  # (n_coils, n_points)

    def moved(self, affine: np.ndarray) -> "Coils":
        return Coils(transform(affine, self.points), self.normals @ affine[:3, :3].T, self.weights)

    def in_free_space(self, positions: np.ndarray, moments: np.ndarray) -> np.ndarray:
        """Give the field at each point by the law of Biot and Savart, shape (n_dipoles, n_points)."""
        crossed = (
            moments @ np.cross(self.points, self.normals).T - np.cross(moments, positions) @ self.normals.T
        )
        return _MAGNETIC * crossed / _cubed_distances(positions, self.points)

    def in_sphere(self, positions: np.ndarray, moments: np.ndarray) -> np.ndarray:
        """Give the same for a conducting sphere about the origin, by Sarvas's formula.

        `moments` may have more leading axes than `positions`, and then so has the result.
        """
        a, r = cdist(positions, self.points), np.linalg.norm(self.points, axis=1)
        along = (r**2 - positions @ self.points.T) / a
        f = a**2 * (r + along)
        slope = (a**2 / r + along + 2 * (a + r)) * np.vecdot(self.points, self.normals)
        slope -= (a + 2 * r + along) * (positions @ self.normals.T)
        crossed = _MAGNETIC * np.cross(moments, positions)
        return (crossed @ self.normals.T - crossed @ self.points.T * (slope / f)) / f


def coils_of(info: mne.Info) -> Coils:
    """Give the coils of its channels, in the head frame."""
    points, normals, weights = [], [], []
    for channel in info["chs"]:
        # Each row holds a point's weight, place and normal.
        shape = bundled("coil_points")[bundled("coil_types") == channel["coil_type"] & 0xFFFF]
        if not len(shape):
            raise InputError(
                f"meginv has no description of its coils, of type {channel['coil_type']}. Correct their "
                "type, or give a forward solution as --forward."
            )
        origin, axes = channel["loc"][:3], channel["loc"][3:].reshape(3, 3)
        weights.append(shape[None, :, 0])
        points.append(origin + shape[:, 1:4] @ axes)
        normals.append(unit(shape[:, 4:]) @ axes)
    coils = Coils(np.vstack(points), np.vstack(normals), csr_array(block_diag(weights)))
    return coils.moved(info["dev_head_t"]["trans"])


def summed(field: Field, dipoles: Dipoles, n_labels: int) -> np.ndarray:
    """Add up the fields of the dipoles that share a label. The shape is (n_points, n_labels)."""
    total = np.zeros((n_labels, field(dipoles.positions[:0], dipoles.moments[:0]).shape[1]))
    for block in np.array_split(np.argsort(dipoles.labels, kind="stable"), 1 + len(dipoles.labels) // _BLOCK):
        positions, moments, labels = dipoles.chosen(block)
        present = np.unique(labels)
        total[present] += (present[:, None] == labels) @ field(positions, moments)
    return total.T


def meg_fields(dipoles: Dipoles, n_labels: int, skull: Surface, coils: Coils) -> np.ndarray:
    """Give each label's field in T, shape (n_coils, n_labels), within one shell."""
    a, b, c = skull.vertices[skull.triangles.T]
    areas = np.zeros_like(skull.vertices)
    np.add.at(areas, skull.triangles, np.cross(b - a, c - a)[:, None] / 6)
    # The volume currents act as inward dipoles on the shell, in proportion to its potential.
    by_potential = coils.weights @ coils.in_free_space(skull.vertices, -CONDUCTIVITIES[0] * areas).T
    secondary = by_potential @ _outer_potentials(dipoles, n_labels, [skull])
    return coils.weights @ summed(coils.in_free_space, dipoles, n_labels) + secondary


def eeg_fields(dipoles: Dipoles, n_labels: int, layers: list[Surface], electrodes: np.ndarray) -> np.ndarray:
    """Give potentials in V, shape (n_electrodes, n_labels). The brain is the first layer."""
    return _onto_surface(electrodes, layers[-1]) @ _outer_potentials(dipoles, n_labels, layers)


def _outer_potentials(dipoles: Dipoles, n_labels: int, layers: list[Surface]) -> np.ndarray:
    """Give each label's potential on the outermost layer, which all of a head's recordings share."""

    def solve() -> np.ndarray:
        sizes, inside = [len(layer.vertices) for layer in layers], np.array(CONDUCTIVITIES[: len(layers)])
        outside = np.append(inside[1:], 0)
        jumps, sums = np.repeat(inside - outside, sizes), np.repeat(inside + outside, sizes)[:, None]
        angles, brain = _solid_angles(layers), slice(sizes[0])
        vertices = np.vstack([layer.vertices for layer in layers])
        driving = summed(partial(_free_potentials, vertices), dipoles, n_labels) * 2 / sums
        if len(layers) > 1:  # the skull conducts so little that the brain is solved apart, as if insulated
            driving[brain] -= 2 * _solve(angles[brain, brain].copy(), driving[brain])
            driving *= inside[1] / inside[0]
        angles *= jumps
        angles /= sums
        return _solve(angles, driving)[-sizes[-1] :]

    meshes = [part for layer in layers for part in layer]
    return disk_cached("potentials", [*dipoles, *meshes, np.array([n_labels, *CONDUCTIVITIES])], solve)


def _cubed_distances(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    squares = cdist(first, second, "sqeuclidean")
    return squares * np.sqrt(squares)


def _free_potentials(points: np.ndarray, positions: np.ndarray, moments: np.ndarray) -> np.ndarray:
    """Give the potentials in an endless medium of 1 S/m, shape (n_dipoles, n_points)."""
    along = moments @ points.T - np.vecdot(moments, positions)[:, None]
    return along / (4 * np.pi) / _cubed_distances(positions, points)


def _solve(angles: np.ndarray, driving: np.ndarray) -> np.ndarray:
    """Solve the equations of the vertices' potentials. `angles` is overwritten, since it is large."""
    angles /= -2 * np.pi
    angles += 1 / len(angles)  # fixes the potentials' mean, which is free
    angles[np.diag_indices_from(angles)] += 1
    return scipy.linalg.lu_solve(scipy.linalg.lu_factor(angles, overwrite_a=True), driving)


def _solid_angles(layers: list[Surface]) -> np.ndarray:
    """Give the share of each vertex (columns) in the solid angle of its layer, as seen from each (rows)."""
    whole, first = reduce(joined, layers), 0
    shares = np.zeros((len(whole.vertices),) * 2)
    for corners, own in _triangle_shares(whole):
        shares[corners] += own
    for vertices, triangles in layers:
        # A vertex cannot see its own triangles. Of what they hide, it takes half and its neighbours the rest.
        own = shares[first:, first:][: len(vertices), : len(vertices)]
        missing, neighbours = 2 * np.pi - own.sum(axis=0), adjacency(triangles).tocoo()
        own[neighbours.coords] += (missing / (2 * neighbours.sum(axis=0)))[neighbours.col]
        np.fill_diagonal(own, missing / 2)
        first += len(vertices)
    return shares.T


def _triangle_shares(surface: Surface) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield each triangle, and its corners' shares of its solid angle from every vertex, in closed form."""
    corners = surface.vertices[surface.triangles]
    edges = np.roll(corners, -2, axis=1) - np.roll(corners, -1, axis=1)  # each faces its corner
    lengths = np.linalg.norm(edges, axis=2, keepdims=True)
    normals = np.cross(edges[:, :1], edges[:, 1:2])  # twice as long as the area
    squares = np.sum(normals**2, axis=2, keepdims=True)
    # Affine maps from a point to its three barycentric coordinates, and to its volume with the triangle.
    slopes = np.concatenate([np.cross(normals, edges) / squares, -normals], axis=1)
    maps = np.dstack([slopes, -np.vecdot(slopes, corners[:, [1, 2, 0, 0]])])
    by_edge = edges @ (edges / lengths).mT / squares
    homogeneous = np.vstack([surface.vertices.T, np.ones(len(surface.vertices))])
    distances = cdist(surface.vertices, surface.vertices)
    np.fill_diagonal(distances, 1)  # any length gives a corner's own triangles no solid angle
    for k, triangle in enumerate(surface.triangles):
        mapped, away = maps[k] @ homogeneous, distances[triangle]
        ends = away.sum(axis=0) - away  # the distances to both ends of each edge
        angle = np.arctan2(2 * mapped[3], ends.prod(axis=0) - lengths[k, :, 0] ** 2 @ away)
        along_edges = by_edge[k] @ np.log((ends + lengths[k]) / (ends - lengths[k]))
        yield triangle, (2 * angle * mapped[:3] + mapped[3] * along_edges) * (np.abs(angle) >= _EDGE_ON)


def _onto_surface(points: np.ndarray, surface: Surface) -> np.ndarray:
    """Give the matrix that takes values at the vertices to each point's foot on its nearest triangle."""
    origins, *others = surface.vertices[surface.triangles.T]
    sides = np.stack(others - origins, axis=1)
    frames = np.concatenate([sides, unit(np.cross(sides[:, :1], sides[:, 1:]))], axis=1)
    local = (points - origins[:, None]) @ np.linalg.inv(frames)  # (n_triangles, n_points, 3)
    feet, heights = local[..., :2], local[..., 2]
    metric = (
        sides @ sides.mT * [[1, 0.5], [0.5, 1]]
    )  # MNE halves the cross term, and so chooses its triangles
    beyond = np.where((feet >= 0).all(axis=2) & (feet.sum(axis=2) < 1), 0, np.inf)
    for start, edge in np.array([[[0, 0], [1, 0]], [[1, 0], [-1, 1]], [[0, 0], [0, 1]]]):
        share = np.vecdot(feet - start, (metric @ edge)[:, None]) / (metric @ edge @ edge)[:, None]
        gaps = feet - start - share.clip(0, 1)[..., None] * edge
        beyond = np.minimum(beyond, np.vecdot(gaps @ metric, gaps))
    nearest, rows = (beyond + heights**2).argmin(axis=0), np.arange(len(points))
    foot, weights = feet[nearest, rows], np.zeros((len(points), len(surface.vertices)))
    weights[rows[:, None], surface.triangles[nearest]] = np.c_[1 - foot.sum(axis=1), foot]
    return weights
