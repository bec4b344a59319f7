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


def means_by_network(values: np.ndarray, networks: dict[str, np.ndarray]) -> np.ndarray:
    """Of a vector, or of a matrix without its diagonal. A network of one region has 0 within itself."""
    members = np.array([np.isin(np.arange(len(values)), indices) for indices in networks.values()], float)
    if values.ndim == 1:
        return members @ values / members.sum(1)
    between = 1 - np.eye(len(values))
    return members @ (values * between) @ members.T / (members @ between @ members.T).clip(1)
