"""The part of each fit that a cohort's commands need, and who is related to whom."""

from copy import copy
from functools import lru_cache
from pathlib import Path
from typing import Any, Self

import numpy as np

from meginv.analysis.results.values import weights_hash
from meginv.errors import InputError
from meginv.fitting.cautions import (
    SCORES,
    data_notices,
    excess_loss,
    failed_checks,
    other_warnings,
    recorded_number,
    scan_provenance,
)
from meginv.fitting.settings import start_hash
from meginv.model.interface import Arrays
from meginv.storage.fit import FitRecord

NUISANCES = "noise_share", "muscle_share", "leadfield_size"
HCP_SOURCES = "rmegpreproc", "raw"


class Member:
    """What is kept of one fit of a cohort, since whole fits would fill the memory.

    `features` are the values that are compared or tested. A user's table may change the four labels.
    """

    def __init__(self, fit: FitRecord, path: Path, features: Arrays) -> None:
        self.path, self.features = path, features
        self.source: FitRecord | Path = path  # where the whole fit is
        self.subject, self.scan, self.group, self.family = fit.subject, fit.scan, "", ""
        self.sfreq, self.regions, self.vertex_labels = fit.sfreq, fit.regions, fit.vertex_labels
        self.band = tuple(fit.per_scan[0]["band"].tolist()) if fit.per_scan else None
        self.settings, self.quality, self.method = fit.settings, fit.quality, _method(fit)
        self.measures, self.shown = _measures(fit), fit.shown
        self.has_conditions, self.is_joint = bool(fit.conditions), len(fit.per_scan) > 1
        # Of each connection; true of all if the fit does not say.
        self.confirmed = np.any(list(fit.well_determined.values()) or [np.ones(1)], 0)
        self.flags, self.warnings = list(failed_checks(fit)), other_warnings(fit)
        self.notices, self.scan_record = data_notices(fit), scan_provenance(fit)
        self.weights_hash, self.start_hash = weights_hash(fit), start_hash(fit)
        # The scans that it was fitted to, and those behind its start or its group's prior.
        self.data, self.helped_by = _hashes(fit, "data"), _hashes(fit, "helped_by")
        runs, trials, versions = map(fit.provenance.get, ("scans", "trials", "versions"))
        self.n_runs = len(runs) if isinstance(runs, list) else 1
        self.trials: dict[str, int] = trials if isinstance(trials, dict) else {}
        self.version: str | None = versions.get("meginv") if isinstance(versions, dict) else None

    @property
    def identity(self) -> list[str]:
        """Give what tells the results of this cohort from those of another."""
        return [self.weights_hash, self.subject, self.scan, self.group, self.family]

    def with_features(self, features: Arrays) -> Self:
        """Give a copy that stands for one of the fit's conditions or blocks, or for a change."""
        other = copy(self)
        other.features = features
        return other


@lru_cache(8)  # a pooled cohort's fits all list all its scans
def _as_set(hashes: tuple[str, ...]) -> frozenset[str]:
    return frozenset(hashes)


def _hashes(fit: FitRecord, key: str) -> frozenset[str]:
    hashes = fit.provenance.get(key) or []
    return _as_set(tuple(map(str, hashes if isinstance(hashes, list) else [hashes])))


def _method(fit: FitRecord) -> str:
    """Say how the fit was made: "full", "outdated", "plain", "paper" or "unknown"."""
    recipe, model = fit.settings.get("recipe"), fit.quality.get("model")
    if recipe != "fast":
        return "paper" if recipe == "paper" else "unknown"
    return "outdated" if fit.quality.get("outdated") else model if model in ("full", "plain") else "unknown"


def _measures(fit: FitRecord) -> dict[str, Any]:
    return {
        "rank": len(fit.H),
        "seconds": recorded_number(fit.quality, "seconds_of_data"),
        "converged": fit.converged,
        "loss_above_var": excess_loss(fit.quality),
        **{key: recorded_number(fit.quality, key) for key in (*SCORES, *NUISANCES)},
        "noise_over_drive": _noise_over_drive(fit),
        "sensor_distance": _sensor_distance(fit),
        "harmonic": float("harmonic" in fit.sources) if "harmonic_evidence" in fit.quality else None,
        "saturation": recorded_number(fit.quality, "saturation"),
        "filter_stage_moved_weights": recorded_number(fit.quality, "filter_stage_moved_weights"),
        "regions_showing": {name: int(np.count_nonzero(marks)) for name, marks in sorted(fit.shown.items())},
    }


def _noise_over_drive(fit: FitRecord) -> float | None:
    """Give the sensor noise over the process noise, for a fit that records no `noise_share`."""
    drive = np.vdot(fit.H @ fit.Q[: len(fit.regions), : len(fit.regions)], fit.H)
    return None if "noise_share" in fit.quality or not drive > 0 else float(np.trace(fit.R) / drive)


def _sensor_distance(fit: FitRecord) -> float | None:
    record = scan_provenance(fit)
    placed = isinstance(record.get("coregistration"), dict) and record.get("modality") == "meg"
    return recorded_number(record["coregistration"], "median_sensor_mm") if placed else None


def subject_numbers(members: list[Member]) -> np.ndarray:
    return np.unique([member.subject for member in members], return_inverse=True)[1]


def family_numbers(members: list[Member]) -> np.ndarray:
    """Number each fit's family from 0. A person with no family is alone in one."""
    families: dict[str, str] = {}
    for member in (member for member in members if member.family):
        if (other := families.setdefault(member.subject, member.family)) != member.family:
            raise InputError(
                f"Subject {member.subject} is in two families, {other} and {member.family}. Correct the "
                "table."
            )
    keys = [f"of {families[m.subject]}" if m.subject in families else f"alone {m.subject}" for m in members]
    return np.unique(keys, return_inverse=True)[1]
