"""The network of each region, read from its name."""

import re
from collections.abc import Sequence

import numpy as np

_SCHAEFER_NAME = re.compile(r"(?:\d+Networks_)?[LR]H_([A-Za-z]+)_.+")
# Those of Yeo, Kong and Yan; Gordon; and Cole and Anticevic. Anatomical names can look like them.
_OTHER_NAMES = (
    re.compile(r"(?i)\d+networks_[LR]H_([a-z]+)(?:_.+)?"),
    re.compile(r"(?:\d+_)?[LR]_([A-Za-z]+)(?:_\d+)?"),
    re.compile(r"([A-Za-z-]+\d?)-\d+_[LR]-Ctx"),
)


def regions_by_network(regions: Sequence[str]) -> dict[str, np.ndarray]:
    """Indices of each network's regions, in the atlas's order; empty unless every name gives its network."""
    for pattern in _SCHAEFER_NAME, *_OTHER_NAMES:
        names = [match[1] for match in map(pattern.fullmatch, regions) if match]
        if len(names) == len(regions) and (pattern is _SCHAEFER_NAME or 2 * len(set(names)) < len(names)):
            return {name: np.flatnonzero(np.array(names) == name) for name in dict.fromkeys(names)}
    return {}


def means_by_network(values: np.ndarray, networks: dict[str, np.ndarray]) -> np.ndarray:
    """Of a vector, or of a matrix without its diagonal. A network of one region has 0 within itself."""
    members = np.array([np.isin(np.arange(len(values)), indices) for indices in networks.values()], float)
    if values.ndim == 1:
        return members @ values / members.sum(1)
    between = 1 - np.eye(len(values))
    return members @ (values * between) @ members.T / (members @ between @ members.T).clip(1)


def short_name(region: str) -> str:
    """Give a region's name without what all of Schaefer's begin with."""
    return re.sub(r"(?i)^\d+Networks_", "", region)
