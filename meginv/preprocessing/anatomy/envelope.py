"""Closed surfaces around the brain or the head in an MRI, made without FreeSurfer."""

from pathlib import Path

import nibabel as nib
import numpy as np
import scipy.ndimage
from scipy.sparse import coo_array
from scipy.spatial import KDTree

from meginv.errors import InputError
from meginv.meshes.surfaces import Surface, box_centre, even_sphere, transform, unit
from meginv.reading.guard import reading

MAX_VOXELS = 1024**3
_N_VERTICES = 2500


def brain_envelope(path: Path, cortex: np.ndarray) -> Surface:
    """Around a segmentation or a skull-stripped MRI, bridging sulci and fissures as the skull does."""
    with reading(path, "a FreeSurfer volume"):
        values, affine = _volume(path)
        # Averaged or resampled images fade out, and the faint rim is not brain.
        level = 0 if "aseg" in path.name else 0.25 * np.median(values[values > 0])
        points = _outline(values > level, affine)
        _check_size(points, 0.23, "a brain", "Give a segmentation, or an MRI with the skull stripped.")
        if np.abs(box_centre(points)[:2] - box_centre(cortex)[:2]).max() > 0.02:
            raise InputError(
                "its brain is not where the cortical surfaces are. Check that both are one subject's."
            )
        return _wrap(np.vstack([points, cortex]), n_bridging=12)


def head_envelope(path: Path, brain: Surface) -> Surface | None:
    """The scalp in a T1 image; None if the image shows no head around the brain."""
    with reading(path, "a FreeSurfer volume"):
        values, affine = _volume(path)
        values = scipy.ndimage.uniform_filter(values, 3)
        points = _outline(values > 0.2 * np.quantile(values[values > 0], 0.95), affine)
    centre = box_centre(brain.vertices)
    above = points[points[:, 2] > centre[2]]
    room = np.ptp(above[:, :2], axis=0) - np.ptp(brain.vertices[:, :2], axis=0) if len(above) else np.zeros(2)
    return _wrap(points, 2, centre) if room.min() > 0.012 and room.max() < 0.08 else None


def _volume(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """The voxels, and their map to the frame of FreeSurfer's surfaces in metres."""
    image = nib.MGHImage.from_filename(path)
    if np.prod(image.shape, dtype=float) > MAX_VOXELS:
        raise InputError(f"it has shape {image.shape}, and the limit is 1024 voxels cubed. Resample it.")
    values = np.asarray(image.dataobj, np.float32).reshape(image.shape[:3])
    if not (values > 0).any():
        raise InputError("the image is empty. Run FreeSurfer's recon-all again.")
    return values, np.diag([1e-3, 1e-3, 1e-3, 1]) @ image.header.get_vox2ras_tkr()


def _outline(mask: np.ndarray, affine: np.ndarray) -> np.ndarray:
    """The boundary voxels of the largest piece, once specks and threads are gone."""
    pieces = scipy.ndimage.label(scipy.ndimage.binary_opening(mask))[0]
    sizes = np.bincount(pieces.ravel())[1:]
    if not len(sizes):
        raise InputError("the image holds only specks. Run FreeSurfer's recon-all again.")
    mask = pieces == 1 + sizes.argmax()
    return transform(affine, np.argwhere(mask & ~scipy.ndimage.binary_erosion(mask)))


def _check_size(points: np.ndarray, largest: float, what: str, remedy: str) -> None:
    if not 0.06 < (extent := np.ptp(points, axis=0).max()) < largest:
        raise InputError(f"what it shows is {1000 * extent:.0f} mm across, which is not {what}. {remedy}")


def _wrap(points: np.ndarray, n_bridging: int, centre: np.ndarray | None = None) -> Surface:
    """The farthest point in each direction, with hollows filled by `n_bridging` rounds of smoothing."""
    centre = box_centre(points) if centre is None else centre
    directions, triangles = even_sphere(_N_VERTICES)
    radii = np.zeros(_N_VERTICES)
    np.maximum.at(
        radii, KDTree(directions).query(unit(points - centre))[1], np.linalg.norm(points - centre, axis=1)
    )
    edges = triangles.ravel(), np.roll(triangles, 1, axis=1).ravel()
    neighbours = coo_array((np.ones(triangles.size), edges)).tocsr()

    def mean_around(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return neighbours @ (values * weights) / np.maximum(neighbours @ weights, 1)

    while not radii.all():  # directions that met no voxel
        radii = np.where(radii > 0, radii, mean_around(radii, (radii > 0).astype(float)))
    for _ in range(n_bridging):
        radii = np.maximum(radii, mean_around(radii, np.ones(_N_VERTICES)))
    radii = (radii + mean_around(radii, np.ones(_N_VERTICES))) / 2
    return Surface(centre + directions * radii[:, None], triangles)
