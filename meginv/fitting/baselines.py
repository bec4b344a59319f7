"""What a scan's minimum-norm sources show without any network. Comparisons set fits beside it."""

import numpy as np

from meginv.estimation.autoregression import lagged, least_squares
from meginv.storage.scan import Scan

_ORDER = 2  # the least that can ring


def source_baselines(scan: Scan) -> tuple[np.ndarray, np.ndarray]:
    """The sources' covariance, and the coefficients of their VAR(2), shape (2, n, n), by lag."""
    m, to_sources = len(scan.H), np.linalg.pinv(scan.H)
    covariance, moments = np.zeros((m, m)), np.zeros(((_ORDER + 1) * m,) * 2)
    for segment in scan.segments[:, None]:
        mean = scan.y[slice(*segment[0])].mean(0, dtype=float)
        for rows in lagged(scan.y, segment, 0):
            covariance += (centred := rows - mean).T @ centred
        for rows in lagged(scan.y, segment, _ORDER):
            moments += (centred := rows - np.tile(mean, _ORDER + 1)).T @ centred
    coefficients = least_squares(moments, m, _ORDER)[0].reshape(_ORDER, m, m).mT
    covariance /= np.diff(scan.segments).sum()
    return to_sources @ covariance @ to_sources.T, to_sources @ coefficients @ scan.H
