"""A scan as the terms of a model see it."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from meginv.errors import InputError
from meginv.fitting.activity import to_leadfield_units
from meginv.fitting.data.observed import Observed
from meginv.model.anatomy import Anatomy
from meginv.model.terms.term import Setting
from meginv.storage.scan import Scan

_REMOVED = 10.0  # a pattern's gain over its variance, as a multiple of the most among the strong patterns


def without_removed_patterns(H: np.ndarray, whitener: np.ndarray) -> np.ndarray:
    """The whitener, less the patterns that cleaning, as by ICA, took out of the data but not out of H."""
    _, inverse_sizes, patterns = np.linalg.svd(whitener)
    ratios = (np.linalg.norm(patterns @ H, axis=1) * inverse_sizes) ** 2
    most = _REMOVED * ratios[len(ratios) // 2 :].max() or np.inf
    return whitener @ patterns.T / np.maximum(ratios / most, 1) @ patterns


@dataclass(frozen=True, eq=False)
class WhitenedScan:
    scan: Scan
    observed: Observed
    setting: Setting
    unit: float  # of the model's activity, in that of the scan's H
    to_physical: (
        float  # from the unit of the scan's H to that of its lead field, which compares between scans
    )

    @classmethod
    def of(cls, scan: Scan, observed: Observed, anatomy: Anatomy) -> "WhitenedScan":
        H = (whitener := without_removed_patterns(scan.H, observed.whitener)) @ scan.H
        if not H.any():
            raise InputError("`H` is zero, so no region reaches the data. Check the lead field.")
        unit, to_physical = float(np.sqrt(len(H)) / np.linalg.norm(H)), to_leadfield_units(scan)
        parts = motion = np.zeros((0, *H.shape))
        if scan.leadfield is not None and scan.projection is not None:
            projected = unit * to_physical * whitener @ scan.projection
            if scan.leadfield_parts is not None:
                contrasts = scipy.linalg.helmert(scan.leadfield_parts.shape[2])
                parts = projected @ np.moveaxis(scan.leadfield_parts @ contrasts.T, 2, 0)
            if scan.leadfield_motion is not None:
                motion = projected @ np.moveaxis(scan.leadfield_motion, 2, 0)
        bands, rate = observed.bands, observed.rate
        frequencies, counts = (
            bands.angles * rate / (2 * np.pi),
            bands.shares * observed.training.weights.sum(),
        )
        edges = observed.usable.filter_edges
        setting = Setting(
            unit * H, parts, motion, anatomy, rate, frequencies, observed.spectra, counts, edges
        )
        return cls(scan, observed, setting, unit, to_physical)
