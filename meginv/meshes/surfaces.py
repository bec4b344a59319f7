"""Closed triangle meshes, and how far they reach from a centre. Lengths are in metres."""

from typing import NamedTuple

import numpy as np
import scipy  # loads a submodule only when it is used

from meginv.errors import InputError

_RAYS_AT_ONCE = 20_000


class Surface(NamedTuple):
    vertices: np.ndarray
    triangles: np.ndarray

    def moved(self, affine: np.ndarray) -> "Surface":
        return Surface(transform(affine, self.vertices), self.triangles)


def joined(first: Surface, second: Surface) -> Surface:
    triangles = np.vstack([first.triangles, second.triangles + len(first.vertices)])
    return Surface(np.vstack([first.vertices, second.vertices]), triangles)


def transform(affine: np.ndarray, points: np.ndarray) -> np.ndarray:
    return points @ affine[:3, :3].T + affine[:3, 3]


def unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-300)


def box_centre(points: np.ndarray) -> np.ndarray:
    return (points.min(axis=0) + points.max(axis=0)) / 2


def checked_surface(vertices: np.ndarray, triangles: np.ndarray) -> Surface:
    vertices, triangles = np.asarray(vertices, float), np.asarray(triangles).astype(np.int64)
    if vertices.shape[1:] != (3,) or triangles.shape[1:] != (3,) or not np.isfinite(vertices).all():
        raise InputError("its vertices or triangles are not finite rows of three. Make the surface again.")
    if triangles.min() < 0 or triangles.max() >= len(vertices):
        raise InputError(
            f"its triangles refer to vertices beyond the {len(vertices)} it has. Make the surface again."
        )
    return Surface(vertices, triangles)


def facing_outward(surface: Surface) -> tuple[Surface, int]:
    """Turn every triangle of a closed surface to face outward, and count those that were turned."""
    vertices, triangles = surface
    n = len(triangles)
    start, end = triangles.ravel(), np.roll(triangles, -1, axis=1).ravel()
    edge = np.minimum(start, end) * len(vertices) + np.maximum(start, end)
    uses = np.unique(edge, return_counts=True)[1]
    if (uses != 2).any():
        fault = "has a hole" if (uses == 1).any() else "branches"
        raise InputError(
            f"the surface is not closed: it {fault} ({(uses != 2).sum()} edges do not join exactly two "
            "triangles). Make it again, or close it in a mesh editor."
        )
    # Node t is triangle t as given, node t + n the same turned over. Linking the versions that
    # agree across each edge leaves two consistent copies of every piece of the surface.
    first, second = np.argsort(edge, kind="stable").reshape(-1, 2).T
    clash = start[first] == start[second]
    rows = np.r_[first // 3, first // 3 + n]
    columns = np.r_[second // 3 + n * clash, second // 3 + n * ~clash]
    links = scipy.sparse.coo_array((np.ones(len(rows)), (rows, columns)), shape=(2 * n, 2 * n))
    copy = scipy.sparse.csgraph.connected_components(links)[1]
    volume = np.linalg.det((vertices - vertices.mean(axis=0))[triangles])
    turn = np.bincount(copy, np.r_[volume, -volume])[copy[:n]] < 0
    return Surface(vertices, np.where(turn[:, None], triangles[:, ::-1], triangles)), int(turn.sum())


def area_vectors(surface: Surface) -> np.ndarray:
    """Give each vertex's unit normal times a third of the area of the triangles that meet there."""
    a, b, c = surface.vertices[surface.triangles.T]
    faces = np.cross(b - a, c - a) / 2
    corners = surface.triangles.ravel(), np.arange(len(faces)).repeat(3)
    meeting = scipy.sparse.coo_array((np.ones(3 * len(faces)), corners), (len(surface.vertices), len(faces)))
    return unit(meeting @ faces) * (meeting @ np.linalg.norm(faces, axis=1, keepdims=True) / 3)


def adjacency(triangles: np.ndarray) -> "scipy.sparse.csr_array":
    """Give the matrix that sums over each vertex's neighbours in a closed mesh."""
    edges = triangles.ravel(), np.roll(triangles, 1, axis=1).ravel()
    return scipy.sparse.csr_array((np.ones(triangles.size), edges))


def even_sphere(n_vertices: int) -> Surface:
    """Make a Fibonacci lattice on the unit sphere."""
    height = np.linspace(1, -1, 2 * n_vertices + 1)[1::2]
    around = np.sqrt(1 - height**2) * np.exp(1j * np.pi * (3 - np.sqrt(5)) * np.arange(n_vertices))
    points = np.column_stack([around.real, around.imag, height])
    return facing_outward(Surface(points, scipy.spatial.ConvexHull(points).simplices.astype(np.int64)))[0]


def reach(surface: Surface, centre: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """Give the distance from `centre` to the surface along each unit direction, or NaN for a miss."""
    corners = (surface.vertices - centre)[surface.triangles]
    # A ray's products with these are the weights of a triangle's corners that add up to it.
    sides = np.cross(corners[:, [1, 2, 0]], corners[:, [2, 0, 1]])
    volumes = np.vecdot(corners[:, 0], sides[:, 0])
    solid = np.abs(volumes) > 1e-18
    to_weights = sides[solid] / volumes[solid, None, None]

    def outermost(rays: np.ndarray, triangles: np.ndarray) -> np.ndarray:
        a, b, c = np.einsum("dx,dtwx->wdt", rays, to_weights[triangles], order="C")
        total = a + b + c
        hit = (np.minimum(a, np.minimum(b, c)) >= -1e-9 * total) & (total > 0)
        return 1 / np.where(hit, total, np.inf).min(axis=-1)

    tree, distance = scipy.spatial.KDTree(unit(corners[solid].mean(axis=1))), np.zeros(len(directions))
    # If no triangle faces the centre, a ray has only one hit, and the nearest triangle is the likeliest.
    for n_nearest in (1, 4, 16) if abs(np.sign(volumes).sum()) == len(volumes) else (16,):
        left, ranks = np.flatnonzero(distance == 0), range(1, min(n_nearest, tree.n) + 1)
        for rays in np.split(left, range(_RAYS_AT_ONCE, len(left), _RAYS_AT_ONCE)):
            distance[rays] = outermost(directions[rays], tree.query(directions[rays], k=ranks)[1])
    for ray in np.flatnonzero(distance == 0):  # long, thin triangles escape the shortlist
        distance[ray] = outermost(directions[[ray]], np.arange(tree.n)[None])[0]
    return np.where(distance > 0, distance, np.nan)


def height_above(surface: Surface, centre: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Give how far each point lies outside the surface, along the line from `centre`; negative inside."""
    offsets = points - centre
    distance = np.linalg.norm(offsets, axis=1)
    directions = np.where(distance[:, None] > 0, unit(offsets), [0.0, 0.0, 1.0])
    return distance - reach(surface, centre, directions)
