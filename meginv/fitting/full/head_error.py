"""The ways in which a scan's lead field may be wrong, in the fit's own units."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from meginv.model.interface import Arrays
from meginv.storage.scan import Scan

_REMOVED = 10.0  # a pattern's gain over its variance, as a multiple of the most among the strong patterns


def without_removed_patterns(H: np.ndarray, whitener: np.ndarray) -> np.ndarray:
    """The whitener, less the patterns that cleaning, as by ICA, took out of the data but not out of H."""
    _, inverse_sizes, patterns = np.linalg.svd(whitener)
    ratios = (np.linalg.norm(patterns @ H, axis=1) * inverse_sizes) ** 2
    most = _REMOVED * ratios[len(ratios) // 2 :].max() or np.inf
    return whitener @ patterns.T / np.maximum(ratios / most, 1) @ patterns


@dataclass(frozen=True, eq=False)
class LeadField:
    """H = stated + parts . shares + motion . movement + to_whitened @ error * column_sizes"""

    stated: np.ndarray
    parts: np.ndarray  # (n_parts - 1, m, n): contrasts between parts, since their sum only scales a region
    motion: np.ndarray  # (6 or 0, m, n)
    to_whitened: np.ndarray
    column_sizes: np.ndarray
    unit: float  # of the fit's states, in the scan's

    @classmethod
    def of(cls, scan: Scan, whitener: np.ndarray, unit: float) -> "LeadField":
        to_whitened = unit * without_removed_patterns(scan.H, whitener)
        stated, (m, n) = to_whitened @ scan.H, scan.H.shape
        parts = motion = np.zeros((0, m, n))
        if scan.leadfield is not None and scan.projection is not None:
            projected = to_whitened @ scan.projection
            projected *= np.linalg.norm(stated) / np.linalg.norm(projected @ scan.leadfield)
            if scan.leadfield_parts is not None:
                contrasts = scipy.linalg.helmert(scan.leadfield_parts.shape[2])
                parts = projected @ np.moveaxis(scan.leadfield_parts @ contrasts.T, 2, 0)
            if scan.leadfield_motion is not None:
                motion = projected @ np.moveaxis(scan.leadfield_motion, 2, 0)
        sizes = np.linalg.norm(scan.H, axis=0)
        return cls(stated, parts, motion, to_whitened * sizes.max() / np.sqrt(m), sizes / sizes.max(), unit)

    def corrected(self, shares: np.ndarray, movement: np.ndarray, error: np.ndarray) -> np.ndarray:
        H = self.stated + np.einsum("kmn,kn->mn", self.parts, shares) + np.tensordot(movement, self.motion, 1)
        return H + self.to_whitened @ error * self.column_sizes

    def learned(self, shares: np.ndarray, movement: np.ndarray) -> Arrays:
        """The head's movement in mm and degrees, and the factor on each part of each region, where known."""
        fields = {
            "head_motion": movement,
            "part_shares": 1 + scipy.linalg.helmert(len(shares) + 1).T @ shares,
        }
        return {
            name: fields[name]
            for name, size in zip(fields, (movement.size, shares.size), strict=True)
            if size
        }

    def pull_back(self, H: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        by_part = np.einsum("kmn,mn->kn", self.parts, H)
        return by_part, np.tensordot(self.motion, H, 2), self.to_whitened.T @ H * self.column_sizes
