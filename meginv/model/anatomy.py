"""What the regions' places and names suggest. Without either, no two regions are more alike than others."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy.linalg

from meginv.meshes.networks import regions_by_network
from meginv.model import priors

_CORTEX_WIDTH = 0.3  # positions that span more are not in metres, and are scaled to a head's size


@dataclass(frozen=True, eq=False)
class Anatomy:
    """A map over the regions is a sum of `modes`. The first is constant, and the others sum to zero."""

    distances: np.ndarray  # (n, n), in metres; zero if they are not known
    lengths: np.ndarray  # of the connections: the distances, unless those of the fibres are known
    modes: np.ndarray  # (n, n_modes)
    mode_variances: np.ndarray  # under the prior of a map whose regions vary by 1; zero for the first
    unresolved: float  # the variance of a region's value that the modes leave out

    @classmethod
    def of(cls, regions: Sequence[str], positions: np.ndarray | None) -> Self:
        n = len(regions)
        distances, likeness = np.zeros((n, n)), np.eye(n)
        if positions is not None:
            span = np.ptp(positions, axis=0).max()
            distances = np.linalg.norm(positions[:, None] - positions, axis=2)
            distances *= _CORTEX_WIDTH / 2 / span if span > _CORTEX_WIDTH else 1
            nearby = np.mean([bell(distances / width) for width in priors.MAP_WIDTHS], 0)
            likeness = priors.OWN_SHARE * likeness + (1 - priors.OWN_SHARE) * nearby
        side = np.array(["LH_" in name for name in regions])
        for members in regions_by_network(regions).values():
            likeness[np.ix_(members, members)] += priors.NETWORK_SHARE * (
                side[members, None] == side[members]
            )
        contrasts = scipy.linalg.helmert(n).T
        variances, patterns = np.linalg.eigh(contrasts.T @ likeness @ contrasts)
        kept = np.flatnonzero(variances > priors.LEAST_MODE_VARIANCE)[::-1]
        modes = np.c_[np.ones(n), contrasts @ patterns[:, kept]]
        return cls(
            distances, distances, modes, np.r_[0, variances[kept]], np.delete(variances, kept).sum() / n
        )

    def nearness(self, width: float) -> np.ndarray:
        """Give the correlation of a field that is smooth over this many metres."""
        return bell(self.distances / width) if self.distances.any() else np.eye(len(self.distances))


def distance_bands(distances: np.ndarray, n_bands: int) -> np.ndarray:
    """Give each pair's band. They are narrower at short range, where connections change fastest."""
    return np.searchsorted(np.quantile(distances, np.linspace(0, 1, n_bands + 1)[1:-1] ** 2), distances)


def bell(distances: np.ndarray) -> np.ndarray:
    """Give a Gaussian without its far tail, since subnormal numbers make single precision slow."""
    return np.exp(-(distances**2)) * (distances < 4.5)
