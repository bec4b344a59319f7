"""Each region's field at each pickup, by the boundary element method, and its change as the head moves.

The boundary element method is too slow to run for six more positions. So a few dipoles in a spherical
conductor are adjusted until they give the same lead field, and those are moved instead.
"""

from typing import NamedTuple

import mne
import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from meginv.errors import InputError
from meginv.meshes.surfaces import Surface, even_sphere, height_above, reach, transform, unit
from meginv.preprocessing.anatomy.conduction import Coils, coils_of, eeg_fields, meg_fields, summed
from meginv.preprocessing.anatomy.head import (
    N_PARTS,
    Dipoles,
    Head,
    centroids,
    moment_matrix,
    part_labels,
    vertex_dipoles,
)
from meginv.reading.recording import Sensors, listing
from meginv.storage.cache import disk_cached

_STEP = 0.05  # a movement of the head, in mm and degrees
_RIDGE = 1e-4  # of each pickup's own power

MIN_DEPTH = 0.003  # nearer to the mesh than this, the method is inaccurate
MAX_MOVE = 0.010
# Vertices of the inner skull and of each outer layer. The template differs from the real head by far
# more than a coarse mesh does from a fine one.
MESH_SIZES = {"template": (1000, 640), "meg": (2000, 0), "eeg": (1500, 900)}
_PATCH_WIDTHS = {"template": 0.010, "own": 0.006}  # metres of cortex that count as one dipole
_LEAST_SKULL = 0.05  # metres across


class SourceCounts(NamedTuple):
    """What became of the cortex's dipoles."""

    total: int
    outside_shell: int
    moved: int
    lost: int


class RegionFields(NamedTuple):
    """A scan's `leadfield_parts` and `leadfield_motion`, with a row for each pickup or channel."""

    parts: np.ndarray  # (n_rows, n_regions, N_PARTS)
    motion: np.ndarray | None  # (n_rows, n_regions, 6)
    sources: SourceCounts
    losers: list[str]  # the regions that lost sources

    @property
    def gain(self) -> np.ndarray:
        return self.parts.sum(axis=2)

    def mixed(self, matrix: np.ndarray) -> "RegionFields":
        """Give the fields at the weighted sums of pickups or channels that the rows of `matrix` give."""
        motion = None if self.motion is None else np.tensordot(matrix, self.motion, 1)
        return self._replace(parts=np.tensordot(matrix, self.parts, 1), motion=motion)


def region_fields(head: Head, to_sensors: np.ndarray, sensors: Sensors) -> RegionFields:
    """Give the fields in T or V for a density of 1 A m per square metre, from the cache if it has them."""
    pickups = np.array([[*one["loc"], one["coil_type"]] for one in sensors.info["chs"]])
    inputs = [pickups, sensors.positions(), to_sensors, *head.cortex, head.labels, *head.shell, *head.scalp]
    choices = repr([head.kind, head.regions, head.margin, MESH_SIZES, mne.__version__])
    parts, motion, counts, losers = disk_cached(
        "gain", [*inputs, choices], lambda: _compute(head, to_sensors, sensors)
    )
    return RegionFields(parts, motion, SourceCounts(*counts), losers)


def _compute(head: Head, to_sensors: np.ndarray, sensors: Sensors) -> RegionFields:
    layers, cortex = conductor(head, sensors.is_eeg), vertex_dipoles(head)
    vertices, kept, counts = _inside(cortex, head, layers[0])
    losers = regions_that_lost(head.regions, cortex.labels, kept)
    n_parts, parts = len(head.regions) * N_PARTS, part_labels(cortex)[kept]
    # The vertices of a patch act at its centre, as one dipole for each part that has some of them.
    patches = _patches(vertices, _PATCH_WIDTHS["template" if head.kind == "template" else "own"])
    _, first, dipole = np.unique(patches * n_parts + parts, return_index=True, return_inverse=True)
    moments = np.column_stack([np.bincount(dipole, column) for column in vertices.moments.T])
    pulled_in, true = (
        Dipoles(centroids(Dipoles(at, vertices.moments, patches))[patches[first]], moments, parts[first])
        for at in (vertices.positions, cortex.positions[kept])
    )
    fields = dipole_fields(pulled_in, n_parts, layers, to_sensors, sensors)
    shape = len(fields), len(head.regions), N_PARTS
    if sensors.is_eeg:  # electrodes move with the head
        return RegionFields(fields.reshape(shape), None, counts, losers)

    to_centre = mne.transforms.translation(*-transform(to_sensors, head.centre))
    coils, placing = coils_of(sensors.info).moved(to_centre), to_centre @ to_sensors
    # For dipoles that were pulled in, add the change in a sphere's field, which is exact at any depth.
    moved = np.linalg.norm(true.positions - pulled_in.positions, axis=1) > 1e-6
    after, before = (
        summed(coils.in_sphere, one.chosen(moved).moved(placing), n_parts) for one in (true, pulled_in)
    )
    fields = (fields + coils.weights @ (after - before)).reshape(shape)
    motion = _motion_fields(fields.sum(axis=2), vertices.moved(placing), parts // (N_PARTS // 2), coils)
    return RegionFields(fields, motion, counts, losers)


def _patches(dipoles: Dipoles, width: float) -> np.ndarray:
    """Number the groups of dipoles that share a cube of this width, a region and roughly a direction."""
    axis = np.abs(dipoles.moments).argmax(axis=1)
    facing = 2 * axis + (dipoles.moments[np.arange(len(axis)), axis] > 0)
    keys = np.column_stack([dipoles.labels, facing, np.floor(dipoles.positions / width).astype(int)])
    return np.unique(keys, axis=0, return_inverse=True)[1].ravel()


def regions_that_lost(regions: tuple[str, ...], labels: np.ndarray, kept: np.ndarray) -> list[str]:
    """Name each with its share of sources that were not kept, the largest first. None may be left empty."""
    if empty := [regions[index] for index in np.setdiff1d(np.arange(len(regions)), labels[kept])]:
        raise InputError(
            f"no source is left in {len(empty)} regions ({listing(empty, 4)}). Check that the cortex lies "
            "inside the head model, in the same frame and unit, and that the atlas is not too fine for it."
        )
    shares = np.bincount(labels, ~kept) / np.bincount(labels)
    order = np.argsort(-shares, kind="stable")
    return [f"{regions[index]} ({100 * shares[index]:.3g} %)" for index in order if shares[index]]


def _inside(dipoles: Dipoles, head: Head, skull: Surface) -> tuple[Dipoles, np.ndarray, SourceCounts]:
    """Pull dipoles that are too near the skull toward the centre, and keep all but those far outside."""
    excess = height_above(skull, head.centre, dipoles.positions) + MIN_DEPTH
    kept = excess <= MAX_MOVE
    positions = dipoles.positions - np.maximum(excess, 0)[:, None] * unit(dipoles.positions - head.centre)
    n_outside = int(np.sum(height_above(head.shell, head.centre, dipoles.positions) > 0))
    counts = SourceCounts(len(kept), n_outside, int(np.sum(kept & (excess > 0))), int(np.sum(~kept)))
    return dipoles._replace(positions=positions).chosen(kept), kept, counts


def conductor(head: Head, is_eeg: bool) -> list[Surface]:
    """Make even meshes of the inner skull and, for EEG, of the outer skull and the scalp."""
    quality = "template" if head.kind == "template" else "eeg" if is_eeg else "meg"
    sphere = even_sphere(MESH_SIZES[quality][0])
    inner = reach(head.shell, head.centre, sphere.vertices) + head.margin
    if np.isnan(inner).any():
        raise InputError("the head model does not enclose its own centre. Make its surface again.")
    layers = [Surface(head.centre + sphere.vertices * inner[:, None], sphere.triangles)]
    if is_eeg:
        sphere = even_sphere(MESH_SIZES[quality][1])
        inner = reach(layers[0], head.centre, sphere.vertices)
        # The upper limit cuts off the neck and the face, which a mesh this coarse could not follow.
        thickness = np.fmin(np.maximum(reach(head.scalp, head.centre, sphere.vertices) - inner, 0.009), 0.035)
        for radius in (inner + np.clip(thickness / 2, 0.005, 0.007), inner + thickness):
            layers.append(_around(layers[-1], head.centre, sphere, radius))
    return layers


def _around(inner: Surface, centre: np.ndarray, sphere: Surface, radii: np.ndarray) -> Surface:
    """Give the sphere at these radii, raised wherever its flat triangles come within 2 mm of `inner`."""
    corners = KDTree(sphere.vertices).query(unit(inner.vertices - centre), k=4)[1]
    while True:
        outer = Surface(centre + sphere.vertices * radii[:, None], sphere.triangles)
        tight = height_above(outer, centre, inner.vertices) > -0.002
        if not tight.any():
            return outer
        radii = radii + 0.001 * np.isin(np.arange(len(radii)), corners[tight])


def dipole_fields(
    dipoles: Dipoles, n_labels: int, layers: list[Surface], to_sensors: np.ndarray, sensors: Sensors
) -> np.ndarray:
    """Give the summed fields of each label's dipoles, shape (n_pickups, n_labels)."""
    skull, to_head = layers[0], np.linalg.inv(to_sensors)
    if (size := np.ptp(skull.vertices, axis=0).min()) < _LEAST_SKULL:
        raise InputError(f"the head model is only {1000 * size:.3g} mm across. Check its surfaces and units.")
    pickups = transform(to_head, sensors.positions())
    if sensors.is_eeg:
        return eeg_fields(dipoles, n_labels, layers, pickups)
    if n_inside := np.sum(height_above(skull, skull.vertices.mean(axis=0), pickups) <= 0):
        raise InputError(
            f"{n_inside} MEG coils lie inside the skull, so the sensors and the anatomy do not belong "
            "together. Check the head position, the coregistration and the units."
        )
    return meg_fields(dipoles, n_labels, skull, coils_of(sensors.info).moved(to_head))


def _motion_fields(gain: np.ndarray, vertices: Dipoles, groups: np.ndarray, coils: Coils) -> np.ndarray:
    """Give the change in `gain`, shape (n_pickups, n_regions, 6), per mm along and degree about x, y, z.

    The head turns about the origin. Vertices with the same number in `groups` become one dipole.
    """
    present, sources = np.unique(groups, return_inverse=True)
    positions = centroids(vertices._replace(labels=sources))
    moments = moment_matrix(sources, vertices.moments, vertices.labels, len(present), gain.shape[1])

    def unit_fields(movement: np.ndarray) -> np.ndarray:
        """Give fields, shape (n_pickups, 3 * n_dipoles), of unit moments that turn with the head."""
        affine = mne.transforms.translation(*movement[:3] / 1000)
        affine[:3, :3] = Rotation.from_rotvec(movement[3:], degrees=True).as_matrix()
        fields = coils.moved(np.linalg.inv(affine)).in_sphere(positions, np.eye(3)[:, None])
        return coils.weights @ fields.T.reshape(len(coils.points), -1)

    fields = unit_fields(np.zeros(6))
    # The least change of the moments that makes up for the skull's shape and the extent of the groups.
    scale = np.linalg.norm(fields, axis=1, keepdims=True) + 1e-300
    scaled = fields / scale
    gram = scaled @ scaled.T + _RIDGE * np.eye(len(fields))
    adjusted = moments + scaled.T @ np.linalg.solve(gram, (gain - fields @ moments) / scale)
    return np.dstack([(unit_fields(step) - fields) @ adjusted / _STEP for step in _STEP * np.eye(6)])
