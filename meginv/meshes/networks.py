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
