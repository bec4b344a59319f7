"""What the regions' places and names suggest about them. Without either, all regions are alike."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from meginv.meshes.networks import regions_by_network

_SHARED_DRIVE = 0.02, 0.04, 0.08  # metres; widths over which neighbours may share their drive
_NEIGHBOURS, _LOBE = 0.03, 0.055  # widths over which local parameters may be alike
# Of a local parameter's variance: a region's own, its network's on that side, its neighbours' and its lobe's.
_OWN, _NETWORK, _NEARBY = 0.02, 0.06, 0.46
_DISTANCE_UNIT = 0.04  # metres; brings the coefficients of distance near 1
# The log odds that two regions are connected begin by falling with distance, as tracts do, and with the
# distance between them once folded onto one hemisphere, which favours homologous regions.
_FIRST_FALL = -1.0
_CORTEX_WIDTH = 0.3  # positions that span more are not in metres, and are scaled to a head's size


@dataclass(frozen=True, eq=False)
class Anatomy:
    """Every array is n x n, or a stack of such."""

    distances: np.ndarray
    drive_kernels: np.ndarray  # correlations, of which the drive's is a mixture
    likeness: np.ndarray  # correlations, of which each local parameter's prior is a sum
    likeness_shares: np.ndarray  # of each in that sum. None of them mirrors one hemisphere to the other
    pair_features: np.ndarray  # the log odds of a connection are linear in these
    first_coefficients: np.ndarray
    lengths: np.ndarray  # of the connections: the distances, unless those of the fibres are known


def anatomy_of(regions: Sequence[str], positions: np.ndarray | None) -> Anatomy:
    n = len(regions)
    distances, kernels, likeness = np.zeros((n, n)), [np.eye(n)], [np.eye(n)]
    features: list[tuple[np.ndarray, float]] = []
    shares = [_OWN]
    if networks := regions_by_network(regions):
        members = np.array([np.isin(np.arange(n), indices) for indices in networks.values()], float)
        left = np.array(["LH_" in name for name in regions])
        features.append((members.T @ members, 0))
        likeness.append(members.T @ members * (left[:, None] == left))
        shares.append(_NETWORK)
    if positions is not None:
        positions = positions - positions.mean(0)
        if (span := np.ptp(positions, axis=0).max()) > _CORTEX_WIDTH:
            positions = positions * _CORTEX_WIDTH / 2 / span
        across = positions @ _left_to_right(regions, positions)
        distances = np.linalg.norm(positions[:, None] - positions, axis=2)
        crossing = np.outer(across, across).clip(max=0)
        folded = np.sqrt((distances**2 + 4 * crossing).clip(0))
        kernels += [bell(distances / width) for width in _SHARED_DRIVE]
        likeness += [bell(distances / _NEIGHBOURS), bell(distances / _LOBE)]
        shares += [_NEARBY, _NEARBY]
        features += [(distances / _DISTANCE_UNIT, _FIRST_FALL), (folded / _DISTANCE_UNIT, _FIRST_FALL)]
        features.append((1.0 * (crossing < 0), 0))
    centred = [feature - feature.mean() for feature, _ in features]
    return Anatomy(
        distances,
        np.array(kernels),
        np.array(likeness),
        np.divide(shares, sum(shares)),
        np.reshape(centred, (-1, n, n)),
        np.array([first for _, first in features], float),
        distances,
    )


def _left_to_right(regions: Sequence[str], positions: np.ndarray) -> np.ndarray:
    """From the names where they tell the hemispheres apart, since head frames differ; else the first axis."""
    left, right = (np.array([side in name for name in regions]) for side in ("LH_", "RH_"))
    axis = positions[right].mean(0) - positions[left].mean(0) if left.any() and right.any() else np.zeros(3)
    return axis / np.linalg.norm(axis) if axis.any() else np.eye(3)[0]


def distance_bands(distances: np.ndarray, n_bands: int) -> np.ndarray:
    """Each pair's band. They are narrower at short range, where connections change fastest."""
    return np.searchsorted(np.quantile(distances, np.linspace(0, 1, n_bands + 1)[1:-1] ** 2), distances)


def bell(distances: np.ndarray) -> np.ndarray:
    """Its far tail is cut, because subnormal numbers make single precision many times slower."""
    return np.exp(-(distances**2)) * (distances < 4.5)
