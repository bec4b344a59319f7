"""The Schaefer network of each region, read from its name."""

import re
from collections.abc import Sequence

import numpy as np

_SCHAEFER_NAME = re.compile(r"(?:\d+Networks_)?[LR]H_([A-Za-z]+)_.+")


def regions_by_network(regions: Sequence[str]) -> dict[str, np.ndarray]:
    """Indices of each network's regions, in the atlas's order; empty unless every name is Schaefer's."""
    networks: dict[str, list[int]] = {}
    for index, name in enumerate(regions):
        match = _SCHAEFER_NAME.fullmatch(name)
        if not match:
            return {}
        networks.setdefault(match[1], []).append(index)
    return {name: np.array(indices) for name, indices in networks.items()}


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
