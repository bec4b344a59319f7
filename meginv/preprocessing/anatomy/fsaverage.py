"""An atlas carried to a FreeSurfer subject through the subject's sphere, which is registered to fsaverage."""

from dataclasses import replace
from functools import cache

import mne
import numpy as np
from scipy.sparse import coo_array
from scipy.spatial import KDTree

from meginv.meshes.surfaces import unit
from meginv.meshes.template import bundled
from meginv.preprocessing.anatomy.atlas import N_32K, Atlas
from meginv.reading.guard import quiet_mne

GRADES = {10 * 4**grade + 2: grade for grade in range(3, 8)}  # fsaverage3 to fsaverage, by their size


@cache
def fsaverage_sphere(grade: int) -> np.ndarray:
    """Each grade keeps the vertices of the one before, and adds the middle of every edge."""
    if grade <= 5:
        return unit(bundled("fsaverage5_sphere")[: 10 * 4**grade + 2])
    old = fsaverage_sphere(grade - 1)
    with quiet_mne():
        triangles = mne.grade_to_tris(grade)
    triangles = triangles[: len(triangles) // 2]  # the left hemisphere; the right is numbered alike
    edges = triangles.ravel(), np.roll(triangles, 1, axis=1).ravel()
    parents = coo_array((np.ones(triangles.size), edges)).tocsr()[len(old) :, : len(old)]
    return np.vstack([old, unit(parents @ old)])


def on_fsaverage(atlas: Atlas) -> Atlas | None:
    """The atlas on one of fsaverage's meshes, or None if it is neither there nor on fs_LR 32k."""
    if atlas.sizes[0] == atlas.sizes[1] and atlas.sizes[0] in GRADES:
        return atlas
    if atlas.sizes != (N_32K, N_32K):
        return None
    left, right = (side[rows] for side, rows in zip(atlas.labels, bundled("fsaverage5_in_32k"), strict=True))
    warning = (
        f"The atlas {atlas.name} was carried over from fs_LR by an approximate registration, so borders may "
        "be a few millimetres off. For exact ones, give its fsaverage .annot as --atlas."
    )
    return Atlas(atlas.name, atlas.regions, (left, right), (warning,), atlas.on_32k())


def through_spheres(atlas: Atlas, spheres: list[np.ndarray]) -> Atlas:
    """Label each vertex of a subject's registered spheres from an atlas on fsaverage."""
    tree = KDTree(fsaverage_sphere(GRADES[atlas.sizes[0]]))
    left, right = (
        side[tree.query(unit(points))[1]] for side, points in zip(atlas.labels, spheres, strict=True)
    )
    return Atlas(atlas.name, atlas.regions, (left, right), atlas.warnings, atlas.on_32k())


def with_template_labels(atlas: Atlas, spheres: list[np.ndarray]) -> Atlas:
    """An atlas on a subject's own mesh, carried to the template for its maps."""
    left, right = (
        side[KDTree(unit(points)).query(fsaverage_sphere(5))[1]]
        for side, points in zip(atlas.labels, spheres, strict=True)
    )
    return replace(atlas, carried=Atlas(atlas.name, atlas.regions, (left, right)).on_32k())
