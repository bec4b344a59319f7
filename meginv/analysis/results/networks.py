"""Means of values by network."""

import numpy as np


def finite_mean(values: np.ndarray) -> float | None:
    finite = values[np.isfinite(values)]
    return float(finite.mean()) if finite.size else None


def network_means(values: np.ndarray, networks: dict[str, np.ndarray]) -> dict:
    """Means of a vector by network, or of a matrix by target network and then source network."""
    if values.ndim == 1:
        return {name: finite_mean(values[indices]) for name, indices in networks.items()}
    return {
        target: {source: finite_mean(values[np.ix_(rows, columns)]) for source, columns in networks.items()}
        for target, rows in networks.items()
    }
