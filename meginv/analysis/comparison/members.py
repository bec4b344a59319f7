"""The part of each fit that a comparison needs, so that thousands fit in memory."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from meginv.analysis.results.flags import SCORES, data_notices, other_warnings, scan_provenance
from meginv.analysis.results.values import RHYTHM, WEIGHTS, local_parameters, weights_hash
from meginv.fitting.cautions import excess_loss, failed_checks, recorded_number
from meginv.storage.fit import Fit, read_fit

BASELINE = "source_covariance"
METHODS = {
    "full": "the full model",
    "plain": "the plain model",
    "paper": "the paper's recipe",
    "version 1": "the default of format version 1",
    "unknown": "a method that is not recorded",
}


@dataclass(kw_only=True, eq=False)
class Member:
    """One fit in a comparison.

    `data` holds a hash of each scan that it was fitted to. If `meginv preprocess` made the first of them,
    `recording` stands for the files that it read, and `span` is the part that it used, in seconds.
    """

    path: Path
    subject: str
    scan: str
    group: str = ""
    sfreq: float
    regions: tuple[str, ...]
    features: dict[str, np.ndarray]
    data: frozenset[str]
    recording: str | None
    span: tuple[float, float] | None
    weights_hash: str
    settings: dict[str, Any]
    method: str
    band: tuple[float, float] | None
    version: str | None
    n_iterations: int
    measures: dict[str, Any]
    flags: list[str]
    notices: list[str]
    warnings: list[str]


def off_diagonal(matrix: np.ndarray) -> np.ndarray:
    return matrix[~np.eye(len(matrix), dtype=bool)]


def as_matrix(values: np.ndarray, n_regions: int) -> np.ndarray:
    """The inverse of `off_diagonal`, with NaN on the diagonal."""
    matrix = np.full((n_regions, n_regions), np.nan)
    matrix[~np.eye(n_regions, dtype=bool)] = values
    return matrix


def read_member(path: Path) -> Member:
    fit = read_fit(path)
    n = len(fit.regions)
    features = {name: off_diagonal(fit.params[name]) for name in WEIGHTS} | local_parameters(fit.params)
    features |= {name: np.asarray(fit.rhythm[name], float) for name in RHYTHM if name in fit.rhythm}
    covariance = np.asarray(fit.source_covariance)
    if covariance.shape == (n, n) and covariance.dtype.kind == "f" and np.isfinite(covariance).all():
        features[BASELINE] = covariance[np.triu_indices(n, 1)].astype(float)
    hashes, versions = fit.provenance.get("data") or [], fit.provenance.get("versions")
    return Member(
        path=path,
        subject=fit.subject,
        scan=fit.scan,
        sfreq=fit.sfreq,
        regions=fit.regions,
        features=features,
        data=frozenset(map(str, hashes if isinstance(hashes, list) else [hashes])),
        recording=_recording(scan_provenance(fit)),
        span=_span(scan_provenance(fit)),
        weights_hash=weights_hash(fit),
        settings=fit.settings,
        method=_method(fit),
        band=tuple(fit.per_scan[0]["band"].tolist()) if fit.per_scan else None,
        version=versions.get("meginv") if isinstance(versions, dict) else None,
        n_iterations=len(fit.loss),
        measures=_measures(fit),
        flags=list(failed_checks(fit)),
        notices=data_notices(fit),
        warnings=other_warnings(fit),
    )


def _method(fit: Fit) -> str:
    """A key of `METHODS`."""
    recipe, model = fit.settings.get("recipe"), fit.quality.get("model")
    if recipe != "fast":
        return "paper" if recipe == "paper" else "unknown"
    return model if fit.per_scan and model in ("full", "plain") else "version 1"


def _recording(record: dict[str, Any]) -> str | None:
    match record:
        case {"source": source, "made_from": {"inputs": list(hashes), "settings": dict(settings)}}:
            return str((hashes or source, settings.get("archived")))
    return None


def _span(record: dict[str, Any]) -> tuple[float, float] | None:
    match record:
        case {"source": _, "settings": {"span": [int() | float() as start, int() | float() as stop]}}:
            return start, stop
    return (0, np.inf) if "source" in record else None


def _measures(fit: Fit) -> dict[str, Any]:
    return {
        "rank": len(fit.H),
        "seconds": recorded_number(fit.quality, "seconds_of_data"),
        "converged": fit.converged,
        "loss_above_var": excess_loss(fit.quality),
        **{key: recorded_number(fit.quality, key) for key in SCORES},
    }
