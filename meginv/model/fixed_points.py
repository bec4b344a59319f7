"""States that a model keeps without noise."""

import numpy as np
from scipy.optimize import root

from meginv.model.interface import Dynamics

_AT_REST, _SAME_POINT = 1e-9, 1e-3  # in units of `scale`


def find_fixed_points(dynamics: Dynamics, starts: np.ndarray, scale: np.ndarray) -> list[np.ndarray]:
    """The distinct fixed points, stable or not, that a root finder reaches from the rows of `starts`.

    `scale` is each state's usual size. There may be other points: a network of n bistable regions has 3^n.
    """
    identity = np.eye(starts.shape[1])

    def drift(scaled: np.ndarray) -> np.ndarray:
        return dynamics.step(scaled[None] * scale)[0][0] / scale - scaled

    def drift_jacobian(scaled: np.ndarray) -> np.ndarray:
        return dynamics.mean_jacobian(scaled[None] * scale)[0] * scale / scale[:, None] - identity

    found: list[np.ndarray] = []
    for start in starts / scale:
        scaled = root(drift, start, jac=drift_jacobian, options={"xtol": 1e-12}).x
        if np.abs(drift(scaled)).max() < _AT_REST and all(
            np.abs(scaled - x).max() > _SAME_POINT for x in found
        ):
            found.append(scaled)
    return [scaled * scale for scaled in found]
