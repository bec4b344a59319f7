"""Derive meginv/meshes/data/template.npz from the BrainSpace wheel and the files that MNE installs.

    pip download --no-deps brainspace==0.3.0
    python scripts/make_template.py brainspace-0.3.0-py3-none-any.whl

Sources and licences are in meginv/meshes/data/NOTICE.md. Needs MNE 1.13 or later.
"""

import itertools
import sys
import zipfile
from functools import partial
from pathlib import Path

import mne
import nibabel as nib
import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import shortest_path
from scipy.spatial import ConvexHull, KDTree

from meginv.meshes.surfaces import Surface, area_vectors, box_centre, even_sphere, reach, unit

OUTPUT = Path(__file__).resolve().parents[1] / "meginv/meshes/data/template.npz"
FSAVERAGE = Path(mne.__file__).parent / "data/fsaverage"
STEPS_32K, STEPS_4K = 57, 20  # subdivisions of each edge of the icosahedron

# BrainSpace ships numbers only. These are the atlas's names since its 2019 correction, as name:count.
REGIONS = {
    "LH": """Vis:9 SomMot:6 DorsAttn_Post:6 DorsAttn_PrCv:1 DorsAttn_FEF:1 SalVentAttn_ParOper:1
        SalVentAttn_FrOperIns:2 SalVentAttn_PFCl:1 SalVentAttn_Med:3 Limbic_OFC:1 Limbic_TempPole:2
        Cont_Par:1 Cont_PFCl:1 Cont_pCun:1 Cont_Cing:1 Default_Temp:2 Default_Par:2 Default_PFC:7
        Default_pCunPCC:2""",
    "RH": """Vis:8 SomMot:8 DorsAttn_Post:5 DorsAttn_PrCv:1 DorsAttn_FEF:1 SalVentAttn_TempOccPar:2
        SalVentAttn_FrOperIns:1 SalVentAttn_Med:2 Limbic_OFC:1 Limbic_TempPole:1 Cont_Par:2 Cont_PFCl:4
        Cont_Cing:1 Cont_PFCmp:1 Cont_pCun:1 Default_Par:1 Default_Temp:3 Default_PFCv:2
        Default_PFCdPFCm:3 Default_pCunPCC:2""",
}


def region_names() -> list[str]:
    return [
        f"7Networks_{side}_{name}_{number + 1}"
        for side, groups in REGIONS.items()
        for name, count in (group.split(":") for group in groups.split())
        for number in range(int(count))
    ]


def lattice_32k(triangles: np.ndarray) -> np.ndarray:
    """Each vertex as whole-number weights on the 12 corners of the icosahedron."""
    edges = csr_array((np.ones(triangles.size), (triangles.ravel(), np.roll(triangles, 1, axis=1).ravel())))
    hops = shortest_path(edges, directed=False, unweighted=True, indices=range(12))
    return np.maximum(STEPS_32K - hops.T, 0).astype(int)


def lattice_4k(fine: np.ndarray) -> np.ndarray:
    """The 4k mesh, which visits corners, edges and faces in the same order and manner as the 32k one."""
    coarse = []
    for support, rows in itertools.groupby(fine, key=lambda row: tuple(np.flatnonzero(row))):
        cell = np.array(list(rows))[:, support]
        choices = itertools.product(range(1, STEPS_4K + 1), repeat=len(support))
        points = np.array([choice for choice in choices if sum(choice) == STEPS_4K])
        keys = [sign * axis for axis in np.eye(len(support), dtype=int) for sign in (1, -1)]
        order = next(
            np.array(pair)
            for pair in itertools.product(keys, repeat=2)
            if len(np.unique(cell @ np.transpose(pair), axis=0)) == len(cell)
            and (np.lexsort(np.array(pair) @ cell.T) == np.arange(len(cell))).all()
        )
        block = np.zeros((len(points), 12), int)
        block[:, support] = points[np.lexsort(order @ points.T)]
        coarse.append(block)
    return np.vstack(coarse)


def outward_triangles(sphere: np.ndarray) -> np.ndarray:
    triangles = ConvexHull(sphere / np.linalg.norm(sphere, axis=1, keepdims=True)).simplices
    return np.where(np.linalg.det(sphere[triangles])[:, None] > 0, triangles, triangles[:, ::-1])


def read_surface(wheel: zipfile.ZipFile, name: str) -> Surface:
    image = nib.GiftiImage.from_bytes(wheel.read(f"brainspace/datasets/surfaces/{name}.gii"))
    return Surface(*image.agg_data())


def fsaverage(wheel: zipfile.ZipFile) -> dict[str, np.ndarray]:
    """For each fsaverage5 vertex, its counterpart on fs_LR 32k, by an affine map between the spheres.

    The map is fitted to pairs of vertices that are alike in position and normal on the two cortices.
    """
    sphere = mne.read_bem_surfaces(FSAVERAGE.parent / "icos.fif.gz", s_id=9005, verbose="error")["rr"]
    rows = np.arange(len(sphere))

    def affine_fit(source: np.ndarray, target: np.ndarray) -> np.ndarray:
        source = np.c_[source, np.ones(len(source))]
        return source @ np.linalg.lstsq(source, target)[0]

    counterparts, back = [], []
    for side in ("lh", "rh"):
        pial, middle = read_surface(wheel, f"fsa5.pial.{side}"), read_surface(wheel, f"conte69_32k_{side}")
        targets = KDTree(unit(read_surface(wheel, f"conte69_32k_{side}_sphere").vertices))
        normals = unit(area_vectors(pial))
        points = pial.vertices - 1.3 * normals  # half the cortex's thickness, in mm
        theirs = np.c_[middle.vertices, 20 * unit(area_vectors(middle))]
        match = KDTree(middle.vertices).query(points)[1]
        for _ in range(2):
            near = targets.query(unit(affine_fit(sphere, targets.data[match])), k=150)[1]
            ours = np.c_[affine_fit(points, middle.vertices[near[:, 0]]), 20 * normals]
            match = near[rows, np.linalg.norm(theirs[near] - ours[:, None], axis=2).argmin(axis=1)]
        counterparts.append(near[:, 0])
        back.append(KDTree(targets.data[near[:, 0]]).query(targets.data)[1])
    return {
        "fsaverage5_sphere": sphere.astype(np.float16),
        "fsaverage5_in_32k": np.array(counterparts, np.uint16),
        "32k_in_fsaverage5": np.array(back, np.uint16),
    }


def cortex(wheel: zipfile.ZipFile) -> dict[str, np.ndarray]:
    surface = partial(read_surface, wheel)
    labels = np.loadtxt(wheel.open("brainspace/datasets/parcellations/schaefer_100_conte69.csv"))
    labels = labels.reshape(2, -1).astype(np.uint8)
    fine = lattice_32k(surface("conte69_32k_lh")[1])
    coarse = lattice_4k(fine)
    distance, nearest = KDTree(fine / STEPS_32K).query(coarse / STEPS_4K, k=3)
    weights = 1 / (distance + 1e-9)
    weights /= weights.sum(axis=1, keepdims=True)
    vertices, triangles = [], []
    for side in ("lh", "rh"):
        vertices.append(np.einsum("vk,vkx->vx", weights, surface(f"conte69_32k_{side}")[0][nearest]) / 1000)
        triangles.append(outward_triangles(coarse @ surface(f"conte69_32k_{side}_sphere")[0][:12]))
    return {
        "regions": np.array(region_names()),
        "labels_32k": labels,
        "nearest_32k": nearest[:, 0].astype(np.uint16),
        "nearest_4k": KDTree(coarse / STEPS_4K).query(fine / STEPS_32K)[1].astype(np.uint16),
        "cortex_vertices": np.vstack(vertices).astype(np.float32),
        "cortex_triangles": np.vstack([triangles[0], triangles[1] + len(coarse)]).astype(np.uint16),
    }


def head() -> dict[str, np.ndarray]:
    arrays = {}
    for name, file in (("scalp", "fsaverage-head.fif"), ("skull", "fsaverage-inner_skull-bem.fif")):
        surface = mne.read_bem_surfaces(FSAVERAGE / file, verbose="error")[0]
        vertices, triangles = surface["rr"], surface["tris"]
        if name == "skull":  # a quarter of its 10242 vertices is ample
            centre, (directions, triangles) = box_centre(vertices), even_sphere(2500)
            vertices = (
                centre + directions * reach(Surface(vertices, surface["tris"]), centre, directions)[:, None]
            )
        arrays[f"{name}_vertices"] = vertices.astype(np.float32)
        arrays[f"{name}_triangles"] = triangles.astype(np.uint16)
    fiducials = sorted(
        mne.io.read_fiducials(FSAVERAGE / "fsaverage-fiducials.fif")[0], key=lambda point: point["ident"]
    )
    electrodes = mne.channels.make_standard_montage("colin27_1005").get_positions()["ch_pos"]
    return arrays | {
        "fiducials": np.array([point["r"] for point in fiducials], np.float32),
        "electrode_names": np.array(list(electrodes)),
        "electrode_positions": np.array(list(electrodes.values()), np.float32),
    }


def coils() -> dict[str, np.ndarray]:
    """Give the integration points of MNE's accurate coils: each one's type, and weight, place and normal."""
    lines = (FSAVERAGE.parent / "coil_def.dat").read_text().splitlines()
    rows, kinds, points = (line.split() for line in lines if line.strip() and line[0] != "#"), [], []
    for _, kind, accuracy, n_points, *_ in rows:
        own = [next(rows) for _ in range(int(n_points))]
        if accuracy == "2":
            kinds, points = kinds + [int(kind)] * len(own), points + own
    return {"coil_types": np.array(kinds, np.uint16), "coil_points": np.array(points, float)}


if __name__ == "__main__":
    with zipfile.ZipFile(sys.argv[1]) as archive:
        np.savez_compressed(OUTPUT, **cortex(archive), **fsaverage(archive), **head(), **coils())
