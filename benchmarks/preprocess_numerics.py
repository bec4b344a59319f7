"""The head model against the closed form for a sphere, and the speed of resampling at a prime length.

python benchmarks/preprocess_numerics.py
"""

import sys
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

from meginv.meshes.surfaces import Surface, even_sphere, unit
from meginv.preprocessing.anatomy.forward import conductor, dipole_fields
from meginv.preprocessing.anatomy.head import Dipoles, bundled_atlas, template_head
from meginv.preprocessing.filters import resample, resampled_length
from meginv.reading.frames import point_coils
from meginv.reading.recording import Sensors

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
from stand_ins import sphere

RADIUS, DEPTHS_MM, N_DIPOLES = 0.085, (3, 5, 10, 20, 40), 300


def sphere_errors(kind: str) -> None:
    rng = np.random.default_rng(0)
    radii = RADIUS - np.repeat(DEPTHS_MM, N_DIPOLES) / 1000
    positions = unit(rng.normal(size=(len(radii), 3))) * radii[:, None]
    moments = unit(np.cross(positions, rng.normal(size=positions.shape)))
    _, coils, normals = sphere.sensors(248)
    coils = coils - sphere.CENTRE
    directions, triangles = even_sphere(5000)
    head = replace(template_head(bundled_atlas()), kind=kind, shell=Surface(RADIUS * directions, triangles))
    sensors = Sensors(info=point_coils(coils, normals), placement="measured")
    dipoles = Dipoles(positions, moments, np.arange(len(radii)))
    found = dipole_fields(dipoles, len(radii), conductor(head, is_eeg=False), np.eye(4), sensors)
    expected = sphere.sarvas(positions, moments, coils, normals)
    errors = np.linalg.norm(found - expected, axis=0) / np.linalg.norm(expected, axis=0)
    for depth, row in zip(DEPTHS_MM, errors.reshape(-1, N_DIPOLES), strict=True):
        print(f"{kind:9} mesh, {depth:2} mm deep: median error {np.median(row):.2%}, worst {row.max():.2%}")


def resampling_seconds(n_times: int) -> float:
    data, step = np.random.default_rng(0).normal(size=(64, n_times)), 2034.5101 / 500
    out = np.empty((len(data), resampled_length(n_times, step)))
    seconds = []
    for _ in range(5):
        start = time.process_time()
        resample(lambda first, last: data[:, first:last], n_times, step, out)
        seconds.append(time.process_time() - start)
    return min(seconds)


if __name__ == "__main__":
    sphere_errors("hcp")
    sphere_errors("template")
    prime, smooth = 610_391, 2**13 * 75
    ratio = resampling_seconds(prime) / resampling_seconds(smooth)
    print(f"Resampling {prime} samples, a prime, takes {ratio:.2f} times as long as {smooth}.")
