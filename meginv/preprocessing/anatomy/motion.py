"""How the MEG lead field changes as the head moves in the helmet.

The boundary element method is too slow to run for six more positions. So a few dipoles in a spherical
conductor are adjusted until they give the same lead field, and those are moved instead.
"""

import mne
import numpy as np
from scipy.spatial.transform import Rotation

from meginv.meshes.surfaces import unit
from meginv.preprocessing.anatomy.sources import Dipoles, centroids, moment_matrix
from meginv.reading.guard import quiet_mne
from meginv.reading.recording import Sensors

_STEP = 0.05  # mm or degrees
_RIDGE = 1e-4  # of each pickup's own power


def motion_fields(
    gain: np.ndarray, vertices: Dipoles, groups: np.ndarray, centre: np.ndarray, sensors: Sensors
) -> np.ndarray:
    """The change in `gain`, shape (n_pickups, n_regions, 6), per mm along and per degree about x, y and z.

    `vertices` and the `centre` of the turns are in the sensors' frame. Vertices with the same number in
    `groups` become one dipole.
    """
    present, sources = np.unique(groups, return_inverse=True)
    offsets = centroids(vertices._replace(labels=sources), len(present)) - centre
    moments = moment_matrix(sources, vertices.moments, vertices.labels, len(present), gain.shape[1])
    fields = sphere_fields(offsets, centre, np.zeros(6), sensors)
    # The least change of the moments that makes up for the skull's shape and the extent of the groups.
    scale = np.linalg.norm(fields, axis=1, keepdims=True) + 1e-300
    scaled = fields / scale
    gram = scaled @ scaled.T + _RIDGE * np.eye(len(fields))
    adjusted = moments + scaled.T @ np.linalg.solve(gram, (gain - fields @ moments) / scale)
    moved = (sphere_fields(offsets, centre, movement, sensors) for movement in _STEP * np.eye(6))
    return np.stack([(other - fields) @ adjusted / _STEP for other in moved], axis=2)


def sphere_fields(
    offsets: np.ndarray, centre: np.ndarray, movement: np.ndarray, sensors: Sensors
) -> np.ndarray:
    """Shape (n_pickups, 3 * n_dipoles), for unit moments along axes that turn with the head."""
    turn = Rotation.from_rotvec(movement[3:], degrees=True).as_matrix()
    origin = centre + movement[:3] / 1000
    with quiet_mne():
        space = mne.setup_volume_source_space(pos={"rr": origin + offsets @ turn.T, "nn": unit(offsets)})
        sphere = mne.make_sphere_model(origin, head_radius=None)
        fields = mne.make_forward_solution(sensors.info, None, space, sphere, eeg=False)["sol"]["data"]
    return (fields.reshape(len(fields), -1, 3) @ turn).reshape(len(fields), -1)
