"""The time courses of each region's two populations, as a fit infers them from a scan."""

from collections.abc import Callable, Iterator
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from threadpoolctl import threadpool_limits

from meginv.errors import FitError, InputError, warn_of
from meginv.estimation.riccati import FilterDiverged
from meginv.estimation.threads import Mapper, thread_mapper, usable_cores
from meginv.estimation.time_domain.kalman import extended_kalman
from meginv.estimation.time_domain.paper_recipe import Setting
from meginv.fitting.cautions import failed_checks
from meginv.fitting.edits import in_condition, require_runnable
from meginv.fitting.settings import factor_between
from meginv.fitting.smoothers import Piece, SharedGainEstimator, SteadyEstimator
from meginv.fitting.stored_model import fitted_scans, model_of
from meginv.model.ei_network import EINetwork, stack_populations
from meginv.model.measurement import Measurement
from meginv.reading.run import is_named
from meginv.storage.checks import checked_pair
from meginv.storage.fit import FitRecord, as_fit
from meginv.storage.scan import Scan, as_scan, conditions_at
from meginv.storage.states import KINDS, Store, creating_states

if TYPE_CHECKING:
    import mne

_OTHER_UNITS = 2.5  # a factor on the amplitude at most frequencies, which one person's scans stay within
_SAMPLES_FOR_UNITS = 20_000  # a median needs no more
_INITIAL_VARIANCE = 10.0  # times Q: vague enough for the first samples to set the state


@dataclass(frozen=True)
class States:
    """The states of a scan's segments. Each array has a row per sample, and 2n columns, excitatory first.

    Attributes
    ----------
    samples : ndarray, shape (n_samples,)
        The row of the scan's `y` that each row belongs to.
    filtered, smoothed : ndarray, shape (n_samples, 2 * n_regions)
        From the samples up to each one, and from its whole segment. In the fit's own units.
    regions : tuple of str
    sfreq : float
        In Hz.
    segments : ndarray, shape (n_segments, 2)
        The [start, stop) rows of these arrays that are continuous in time.
    conditions : tuple of str
        Of each segment, where the fit has conditions. Each segment then went through its own model.
    """

    samples: np.ndarray
    filtered: np.ndarray
    smoothed: np.ndarray
    regions: tuple[str, ...]
    sfreq: float
    segments: np.ndarray
    conditions: tuple[str, ...]
    vertex_labels: np.ndarray | None

    def __repr__(self) -> str:
        return f"<States | {len(self.samples)} samples at {self.sfreq:g} Hz, {len(self.regions)} regions>"

    def to_mne(self, kind: str = "smoothed") -> "mne.io.RawArray":
        """The states as an MNE recording, with the channels "p REGION" and "r REGION", of type misc.

        Parameters
        ----------
        kind : "smoothed" or "filtered"

        Returns
        -------
        raw : mne.io.RawArray
            Segments are joined, and marked as MNE marks joined recordings, so that nothing filters across.

        Examples
        --------
        >>> meginv.estimate_states(fit, scan).to_mne().ch_names[0]
        'p 7Networks_LH_Vis_1'
        """
        import mne  # which a fit never needs

        names = [f"{part} {name}" for part in "pr" for name in self.regions]
        info = mne.create_info(names, self.sfreq, "misc")
        raw = mne.io.RawArray(self._of_kind(kind).T.astype(float), info, verbose="error")
        onsets, durations = self.segments[:, 0] / self.sfreq, np.diff(self.segments)[:, 0] / self.sfreq
        for description in "BAD boundary", "EDGE boundary":
            raw.annotations.append(onsets[1:], 0, description)
        if self.conditions:
            raw.annotations.append(onsets, durations, self.conditions)
        return raw

    def to_source_estimate(self, kind: str = "smoothed") -> "mne.SourceEstimate":
        """The excitatory states on fsaverage's cortex. Every vertex of a region has that region's value.

        Parameters
        ----------
        kind : "smoothed" or "filtered"

        Returns
        -------
        estimate : mne.SourceEstimate
            On the vertices of fsaverage5, with the segments joined. Its `data` take 75 kB for each sample.

        Examples
        --------
        >>> meginv.estimate_states(fit, scan, span=(0, 1)).to_source_estimate().shape[1]
        500
        """
        from meginv.meshes.template import source_estimate  # slow to import

        return source_estimate(self._of_kind(kind)[:, : len(self.regions)].T, self, 1 / self.sfreq)

    def _of_kind(self, kind: str) -> np.ndarray:
        if kind not in KINDS:
            raise InputError(f"There are no {kind!r} states. Choose smoothed or filtered.")
        return getattr(self, kind)


def estimate_states(
    fit: FitRecord | str | Path,
    scan: Scan | str | Path,
    *,
    span: tuple[float, float] | None = None,
    exact: bool = False,
) -> States:
    """Infer each region's excitatory and inhibitory time course, by the Kalman filter and smoother.

    Parameters
    ----------
    fit : Fit or path
    scan : Scan or path
        The one that was fitted, or another with its lead field.
    span : (float, float), optional
        Seconds from the first row of the scan's `y`.
    exact : bool
        For a fit with no background: carry the covariance through every sample, which is far slower.

    Returns
    -------
    states : States
        With `filtered` and `smoothed` of shape (n_samples, 2 * n_regions), and `to_mne()`.

    Examples
    --------
    >>> meginv.estimate_states(fit, scan, span=(0, 1))
    <States | 500 samples at 500 Hz, 6 regions>
    """
    fit = as_fit(fit)
    states = states_in_threads(fit, as_scan(scan), span, exact, usable_cores(), lambda share: None)
    warn_of(failed_checks(fit).values())
    return states


def states_in_threads(
    fit: FitRecord,
    scan: Scan,
    span: tuple[float, float] | None,
    exact: bool,
    threads: int,
    report: Callable[[float], None],
    path: Path | None = None,
) -> States:
    """Estimate the states. With a `path`, they go to that file, and the result holds none of them."""
    require_runnable(fit)
    hashes, fingerprint = fit.provenance.get("data", []), scan.fingerprint()
    measurement = _measurement(fit, scan, hashes.index(fingerprint) if fingerprint in hashes else 0)
    bounds = _segments_within(scan, checked_pair("The span", span, "seconds"))
    if fingerprint not in hashes:
        _require_same_units(fit, scan, _noise_size(fit, measurement))
    conditions, lengths = _conditions(fit, scan, bounds), np.diff(bounds).ravel()
    fields: dict[str, Any] = {
        "samples": np.concatenate([np.arange(*pair) for pair in bounds]),
        "regions": fit.regions,
        "sfreq": scan.sfreq,
        "segments": np.c_[lengths.cumsum() - lengths, lengths.cumsum()],
        "conditions": conditions if any(conditions) else (),
    }
    segments: dict[str, list[Piece]] = {name: [] for name in conditions}
    for name, (start, stop), (row, _) in zip(conditions, bounds, fields["segments"], strict=True):
        y = scan.y[start:stop]
        mean = bool(fit.per_scan) * y.mean(0, dtype=float)  # as the fit saw the data
        segments[name].append(Piece(y, mean, row, 0, len(y)))
    found = dict(zip(KINDS, _in_memory(0 if path else lengths.sum(), len(fit.Q)), strict=True))

    def in_memory(kind: str, row: int, states: np.ndarray) -> None:
        found[kind][row : row + len(states)] = states

    def checked(kind: str, row: int, states: np.ndarray) -> None:
        if not np.isfinite(states).all():
            raise FilterDiverged(f"the {kind} states overflowed")
        store(kind, row, states)

    labels = {"subject": scan.subject, "scan": scan.scan}
    room = creating_states(path, fields | labels) if path else nullcontext(in_memory)
    try:
        with room as store, threadpool_limits(1), thread_mapper(threads) as mapper:
            for k, (name, own) in enumerate(segments.items()):
                of_condition = in_condition(fit, name) if name and measurement.background else fit
                for share in _estimate(of_condition, measurement, own, exact, checked, mapper):
                    report((k + share) / len(segments))
    except (FilterDiverged, np.linalg.LinAlgError) as error:
        raise FitError(f"this model cannot follow the scan: {error}. Fit the scan again.") from error
    return States(
        **fields, filtered=found["filtered"], smoothed=found["smoothed"], vertex_labels=fit.vertex_labels
    )


def _estimate(
    fit: FitRecord, measurement: Measurement, segments: list[Piece], exact: bool, store: Store, mapper: Mapper
) -> Iterator[float]:
    """Store the states of these segments, by the estimator that suits the model. Yield the share done."""
    size, params = _noise_size(fit, measurement), stack_populations(fit.params)
    H, R, first = (
        measurement.H / size[:, None],
        measurement.R / np.outer(size, size),
        _INITIAL_VARIANCE * fit.Q,
    )

    def run_exactly(segment: Piece) -> None:
        setting, y = Setting(EINetwork(params), H, fit.Q, R), (segment.y - segment.mean) / size
        estimates = extended_kalman(lambda t: setting, y, np.zeros(len(first)), first, smooth=True)
        for kind, states in zip(KINDS, estimates, strict=True):
            store(kind, segment.row, np.asarray(states, np.float32))

    if measurement.background is not None:
        steady = SteadyEstimator(model_of(fit), measurement, mapper)
        tasks = [partial(steady.estimate, batch, store) for batch in steady.batches(segments)]
    elif exact or np.abs(params["decay"]).max() > 1:  # a model that runs away has no typical states
        tasks = [partial(run_exactly, segment) for segment in segments]
    else:
        typical = model_of(fit).run(16, 250, seed=0).astype(float).reshape(-1, len(first))
        shared = SharedGainEstimator(params, H, fit.Q, R, first, typical)
        tasks = [partial(shared.estimate, batch, store, size) for batch in shared.batches(segments)]
    for number, _ in enumerate(mapper(lambda task: task(), tasks), 1):
        yield number / len(tasks)


def _noise_size(fit: FitRecord, measurement: Measurement) -> np.ndarray:
    """Give the standard deviation of what one step's noise adds to each component."""
    H, n = measurement.H, len(fit.regions)
    return np.sqrt(np.diag(H @ fit.Q[:n, :n] @ H.T + measurement.R))


def _in_memory(n_samples: int, n_states: int) -> list[np.ndarray]:
    try:
        return list(np.empty((2, n_samples, n_states), np.float32))
    except MemoryError as error:
        raise InputError(
            f"its states would take {8 * n_states * n_samples / 2**30:.1f} GiB, which is more memory than "
            "there is. Take a part at a time with `span`, or use `meginv states`, which writes them as it "
            "goes."
        ) from error


def _conditions(fit: FitRecord, scan: Scan, segments: np.ndarray) -> tuple[str, ...]:
    """Name each segment's condition. An empty name stands for the whole fit's model."""
    named = fit.settings.get("conditions") or {}
    whole = next((name for name, own in named.items() if any(is_named(scan.scan, one) for one in own)), None)
    labels = None if whole else conditions_at(scan, segments[:, 0])
    names = labels or [whole or scan.scan] * len(segments)
    return tuple(name if name in fit.conditions else "" for name in names)


def _require_same_units(fit: FitRecord, scan: Scan, size: np.ndarray) -> None:
    """Refuse a scan whose size is far from the fitted one's. `size` is that of the model's noise."""
    start, stop = scan.segments[np.diff(scan.segments).argmax()]
    y, limit = scan.y[start:stop][:_SAMPLES_FOR_UNITS], _OTHER_UNITS
    if {"frequencies", "data_spectrum"} <= set(fit.diagnostics):
        from scipy.signal import welch  # slow to import

        frequencies, power = welch(y, scan.sfreq, nperseg=min(len(y), max(round(scan.sfreq), 64)), axis=0)
        own = np.interp(fit.diagnostics["frequencies"], frequencies, power.sum(1))
        factor = np.sqrt(np.median(own / fit.diagnostics["data_spectrum"]))
    else:
        factor, limit = np.median(np.abs(np.diff(y, axis=0)) / size), _OTHER_UNITS**2
    if not 1 / limit < factor < limit:
        raise InputError(
            f"the scan is about {factor:.2g} times as large as the fitted one, so it is in other units or of "
            "another kind. Convert `y`, or fit this scan."
        )


def _measurement(fit: FitRecord, scan: Scan, likeliest: int) -> Measurement:
    """Give how the fit saw its scan of that number, or else any other of this scan's lead field."""
    if fit.regions != scan.regions or not np.isclose(fit.sfreq, scan.sfreq):
        raise InputError(
            "the fit has other regions, or another sampling rate. Give the scan that was fitted."
        )
    fitted = fitted_scans(fit)
    for candidate in fitted[likeliest], *fitted:
        if factor_between(candidate.stated_H, scan.H) is not None:
            return candidate.measurement
    raise InputError(
        "the fit was made with another lead field, so it cannot read this scan. Give the scan that was "
        "fitted, or fit this one with --start or --joint."
    )


def _segments_within(scan: Scan, span: tuple[float, float] | None) -> np.ndarray:
    """Give the scan's segments in order of time, cut to this span of seconds."""
    first, last = (0, len(scan.y)) if span is None else np.round(np.multiply(span, scan.sfreq))
    segments = scan.segments[scan.segments[:, 0].argsort()].clip(first, last)
    segments = segments[segments[:, 1] > segments[:, 0]].astype(int)
    if not len(segments):
        raise InputError(
            f"the span holds no data. Give a start and a stop from 0 to {len(scan.y) / scan.sfreq:g} s."
        )
    return segments
