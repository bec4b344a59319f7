"""The time courses of each region's two populations, as a fit infers them from a scan."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from meginv.errors import FitError, InputError
from meginv.estimation.kalman import extended_kalman
from meginv.estimation.riccati import FilterDiverged
from meginv.estimation.threads import thread_mapper
from meginv.fitting.steady_states import SteadyEstimator
from meginv.fitting.stored_model import fitted_scans, linearised
from meginv.fitting.supplied import factor_between
from meginv.model.ei_network import EINetwork, stack_populations
from meginv.model.measurement import Measurement
from meginv.storage import hdf5
from meginv.storage.fit import Fit
from meginv.storage.scan import Scan

_UNITS_APART = 100  # how far the data's steps may be from the size of the model's noise
_INITIAL_VARIANCE = 10.0  # times Q: vague enough for the first samples to set the state

_Estimator = Callable[
    [np.ndarray, np.ndarray, np.ndarray], None
]  # from a segment, fills in both kinds of state


@dataclass(frozen=True)
class States:
    """Each array has a row per sample of the scan's segments, and 2n columns, excitatory first."""

    samples: np.ndarray  # the row of `y` that each row belongs to
    filtered: np.ndarray  # from the samples up to that one
    smoothed: np.ndarray  # from the whole segment


def estimate_states(fit: Fit, scan: Scan, *, span: tuple[float, float] | None = None) -> States:
    """Run the Kalman filter and smoother. `span` is in seconds from the first row of `y`."""
    return states_in_threads(fit, scan, span, threads=1, report=lambda share: None)


def states_in_threads(
    fit: Fit, scan: Scan, span: tuple[float, float] | None, threads: int, report: Callable[[float], None]
) -> States:
    measurement, segments = _measurement(fit, scan), _segments_within(scan, span)
    H, R, n = measurement.H, measurement.R, len(fit.regions)
    size = np.sqrt(np.diag(H @ fit.Q[:n, :n] @ H.T + R))
    if measurement.background is not None:
        size = np.hypot(size, np.linalg.norm(measurement.background.root, axis=1) / _UNITS_APART**0.5)
    steps = np.median(np.abs(np.diff(scan.y[slice(*segments[np.diff(segments).argmax()])], axis=0)) / size)
    if steps < 1 / _UNITS_APART or steps > _UNITS_APART:
        raise InputError("the scan is in other units than the fitted one. Convert `y`, or fit this scan.")
    ends = np.cumsum(np.diff(segments))
    filtered, smoothed = np.empty((2, ends[-1], 2 * n), np.float32)
    rows = [slice(end - length, end) for end, length in zip(ends, np.diff(segments).ravel(), strict=True)]
    tasks = [
        (scan.y[slice(*bounds)], filtered[own], smoothed[own])
        for bounds, own in zip(segments, rows, strict=True)
    ]

    try:
        with threadpool_limits(1), thread_mapper(threads) as mapper:
            run = _extended(fit, H / size[:, None], R / np.outer(size, size), size)
            if measurement.background is not None:
                run = SteadyEstimator(linearised(fit), fit.Q, measurement, mapper).estimate
            for end, _ in zip(ends, mapper(lambda task: run(*task), tasks), strict=True):
                report(end / ends[-1])
        if not np.isfinite(smoothed).all():
            raise FilterDiverged("the smoothed states overflowed")
    except (FilterDiverged, np.linalg.LinAlgError) as error:
        raise FitError(f"this model cannot follow the scan: {error}. Fit the scan again.") from error
    return States(np.concatenate([np.arange(*bounds) for bounds in segments]), filtered, smoothed)


def _extended(fit: Fit, H: np.ndarray, R: np.ndarray, size: np.ndarray) -> _Estimator:
    network, n_states = EINetwork(stack_populations(fit.params)), len(fit.Q)

    def run(y: np.ndarray, filtered: np.ndarray, smoothed: np.ndarray) -> None:
        y = (y - y.mean(0, dtype=float) if fit.per_scan else y) / size  # as the fit saw them
        done = extended_kalman(network, H, fit.Q, R, y, np.zeros(n_states), _INITIAL_VARIANCE * fit.Q, True)
        filtered[:], smoothed[:] = done.filtered, done.smoothed

    return run


def _measurement(fit: Fit, scan: Scan) -> Measurement:
    """How the fit sees this scan: as it saw the same data, or else of the same lead field."""
    if fit.regions != scan.regions or not np.isclose(fit.sfreq, scan.sfreq):
        raise InputError(
            "the fit has other regions, or another sampling rate. Give the scan that was fitted."
        )
    fitted, hashes, fingerprint = fitted_scans(fit), fit.provenance.get("data", []), scan.fingerprint()
    if fingerprint in hashes:
        fitted.insert(0, fitted[hashes.index(fingerprint)])
    for candidate in fitted:
        if factor_between(candidate.stated_H, scan.H) is not None:
            return candidate.measurement
    raise InputError(
        "the fit was made with another lead field, so it cannot read this scan. Give the scan that was "
        "fitted, or fit this one with --start or --joint."
    )


def _segments_within(scan: Scan, span: tuple[float, float] | None) -> np.ndarray:
    first, last = (0, len(scan.y)) if span is None else np.round(np.multiply(span, scan.sfreq))
    segments = scan.segments[scan.segments[:, 0].argsort()].clip(first, last)
    segments = segments[segments[:, 1] > segments[:, 0]].astype(int)
    if not len(segments):
        raise InputError(
            f"the span holds no data. Give a start and a stop from 0 to {len(scan.y) / scan.sfreq:g} s."
        )
    return segments


def write_states(states: States, scan: Scan, path: Path) -> None:
    with hdf5.creating(path, "states") as file:
        file.attrs.update(subject=scan.subject, scan=scan.scan, sfreq=float(scan.sfreq))
        hdf5.write_names(file, "regions", scan.regions)
        file["samples"] = states.samples
        for name in ("filtered", "smoothed"):
            file[f"{name}/p"], file[f"{name}/r"] = np.split(getattr(states, name), 2, axis=1)
