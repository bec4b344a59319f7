"""Scans whose network is known, and `meginv simulate` as a function."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain
from numbers import Real
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from meginv.analysis.results.values import weights_hash
from meginv.errors import InputError, warn_of
from meginv.estimation.threads import Mapper, thread_mapper, usable_cores
from meginv.fitting.cautions import cautions, failed_checks, scan_provenance
from meginv.fitting.edits import in_condition, require_runnable
from meginv.fitting.stored_model import fitted_scans, model_of
from meginv.model.measurement import Measurement
from meginv.model.model import Model
from meginv.storage.checks import checked_array, checked_count
from meginv.storage.fit import FitRecord, as_fit
from meginv.storage.origins import software_versions
from meginv.storage.scan import Scan

_SEGMENT_SAMPLES = 1000
_SAMPLES_AT_ONCE = 50_000  # bounds the memory taken by states, which are dropped once measured

_MOST_THREADS = 3  # more would run ahead of the one that measures
_DEFAULT_SECONDS = 300.0
_MOST_VALUES, _SEGMENTS_PER_TURN = 1e9, 5


def random_measurement(n_components: int, n_regions: int, seed: int, condition: float = 1.0) -> np.ndarray:
    """Draw an H with orthogonal rows, whose lengths span `condition` and have a mean square of 1."""
    rng = np.random.default_rng([seed, 1])
    rows = np.linalg.qr(rng.standard_normal((n_regions, n_components)))[0].T
    lengths = np.geomspace(condition, 1, n_components)
    return rows * lengths[:, None] / np.sqrt(np.mean(lengths**2))


def simulate_scan(
    model: Model,
    *,
    seconds: float = 0,
    seed: int,
    H: np.ndarray | None = None,
    R: np.ndarray | None = None,
    sfreq: float = 500.0,
    segment_lengths: Sequence[int] | None = None,
    subject: str = "simulated",
    scan: str = "1",
    regions: Sequence[str] | None = None,
    surroundings: Measurement | None = None,
    keep_activity: bool = False,
    mapper: Mapper = map,
) -> Scan:
    """Measure a network's excitatory states through H, with noise of covariance R.

    By default H is random with three rows for every four regions, the noise is white at 3 % of the
    signal's amplitude, and the data come in segments of 1,000 samples. `segment_lengths` overrides
    `seconds`. The scan holds no trace of the network, not even Q. Of `surroundings`, the background,
    loudness and filter are used.
    """
    n, rng = model.n, np.random.default_rng([seed, 2])
    H = random_measurement(max(3 * n // 4, 1), n, seed) if H is None else H
    segment_lengths = even_segments(round(seconds * sfreq)) if segment_lengths is None else segment_lengths
    margin = surroundings.margin if surroundings else 0
    batches = [(own, int(rng.integers(2**63))) for own in _batches([k + 2 * margin for k in segment_lengths])]
    kept: dict[int, list[np.ndarray]] = {}

    def signals_of(number: int) -> list[np.ndarray]:
        lengths, own_seed = batches[number]
        runs = zip(model.run(len(lengths), max(lengths), own_seed), lengths, strict=True)
        activity = [states[:length, :n] for states, length in runs]
        kept[number] = [own[margin : len(own) - margin].copy() for own in activity if keep_activity]
        return [own @ H.T for own in activity]

    signals: Iterable[np.ndarray] = chain.from_iterable(mapper(signals_of, range(len(batches))))
    if R is None:
        R = 0.03**2 * np.concatenate(signals := list(signals)).var(0).mean() * np.eye(len(H))
    measurement = replace(surroundings, H=H, R=R) if surroundings else Measurement(H, R)
    y = measurement.measure(signals, sum(segment_lengths), rng)
    stops = np.cumsum(segment_lengths)
    return Scan(
        subject=subject,
        scan=scan,
        sfreq=sfreq,
        y=y,
        segments=np.c_[stops - segment_lengths, stops],
        H=H,
        R=R,
        regions=tuple(regions or (f"region{i + 1}" for i in range(n))),
        activity=np.vstack([own for k in sorted(kept) for own in kept[k]]) if keep_activity else None,
        provenance={"simulated": True, "seed": seed},
    )


def even_segments(n_samples: int) -> list[int]:
    n_whole, rest = divmod(n_samples, _SEGMENT_SAMPLES)
    return [_SEGMENT_SAMPLES] * n_whole + [rest] * (rest > 0)


def _batches(lengths: Sequence[int]) -> Iterator[list[int]]:
    """Group consecutive segments to run side by side, each for as long as the longest of them."""
    batch: list[int] = []
    for length in lengths:
        if batch and (len(batch) + 1) * max(*batch, length, _SEGMENT_SAMPLES) > _SAMPLES_AT_ONCE:
            yield batch
            batch = []
        batch.append(length)
    yield batch


def stored_lengths(fit: FitRecord) -> list[int] | None:
    """Give the number of samples in each segment of the fitted data, if the file has them."""
    if fit.segment_lengths is None:
        return None
    lengths = checked_array("segment_lengths", fit.segment_lengths, (None,), int)
    if not len(lengths) or lengths.min() < 1:
        raise InputError("`segment_lengths` must hold sample counts of 1 or more. Make the fit again.")
    return lengths.tolist()


def simulated_lengths(fit: FitRecord, seconds: float | None) -> list[int]:
    """Give the number of samples in each segment of a simulation."""
    if seconds is None and (lengths := stored_lengths(fit)):
        return lengths
    seconds, longest = _DEFAULT_SECONDS if seconds is None else seconds, _MOST_VALUES / len(fit.H) / fit.sfreq
    if not isinstance(seconds, Real) or not 1 / fit.sfreq <= seconds <= longest:
        raise InputError(
            f"{seconds} seconds cannot be simulated. Give a length from {1 / fit.sfreq:g} to {longest:.0f}."
        )
    return even_segments(round(seconds * fit.sfreq))


def simulate_fit(
    fit: FitRecord | str | Path, seconds: float | None = None, seed: int = 0, *, activity: bool = False
) -> Scan:
    """Make new data from a fit's network and all that surrounds it, in the units of the fitted data.

    Parameters
    ----------
    fit : Fit or path
    seconds : float, optional
        By default the segments are as long as those of the fitted data, or last 300 s in all if the fit
        does not record them.
    seed : int
    activity : bool
        Whether to keep the regions' activity, as the scan's `activity`.

    Returns
    -------
    scan : Scan
        Its subject ends in "-simulated", so that a fit of it cannot pass for a retest of the person. A fit
        with conditions gives a scan with conditions.

    Examples
    --------
    >>> meginv.simulate_fit("fit.h5", seconds=4).y.shape
    (2000, 6)
    """
    fit = as_fit(fit)
    require_runnable(fit)
    warn_of(cautions(fit))
    seed, lengths = checked_count("The seed", seed, 0), simulated_lengths(fit, seconds)
    scan = (_of_conditions if fit.conditions else _of_one_model)(fit, lengths, seed, activity)
    provenance = {
        "simulated": True,
        "seed": seed,
        "simulated_from": {"subject": fit.subject, "scan": fit.scan, "flags": list(failed_checks(fit))},
        "versions": software_versions(),
    }
    if anatomy := scan_provenance(fit).get("anatomy"):
        provenance["anatomy"] = anatomy
    return replace(
        scan,
        subject=f"{fit.subject}-simulated",
        scan=f"{fit.scan}-seed{seed}",
        positions=fit.positions,
        vertex_labels=fit.vertex_labels,
        **fitted_scans(fit)[0].stated_filters(fit.sfreq),
        provenance=provenance,
    )


def _of_one_model(fit: FitRecord, lengths: list[int], seed: int, activity: bool, *more: int) -> Scan:
    # With the seed alone, scans from different fits would be driven by the same noise.
    seeds = np.random.SeedSequence([seed, int(weights_hash(fit), 16), *more])
    with threadpool_limits(1), thread_mapper(min(usable_cores(), _MOST_THREADS)) as mapper:
        return simulate_scan(
            model_of(fit),
            seed=int(seeds.generate_state(1, np.uint64)[0]),
            H=fit.H,
            R=fit.R,
            sfreq=fit.sfreq,
            segment_lengths=lengths,
            regions=fit.regions,
            surroundings=fitted_scans(fit)[0].measurement,
            keep_activity=activity,
            mapper=mapper,
        )


def _of_conditions(fit: FitRecord, lengths: list[int], seed: int, activity: bool) -> Scan:
    """The conditions take turns, unless these are the segments of a fitted scan that had them all."""
    names, labels = list(fit.conditions), fit.segment_conditions
    if lengths != stored_lengths(fit) or set(labels) != set(names):
        turn = int(np.clip(len(lengths) // len(names), 1, _SEGMENTS_PER_TURN))
        labels = tuple(names[k // turn % len(names)] for k in range(len(lengths)))
    of_rows, y = np.repeat(np.array(labels), lengths), np.empty((sum(lengths), len(fit.H)))
    regional = np.empty((len(y), len(fit.regions)), np.float32) if activity else None
    for number, name in enumerate(dict.fromkeys(labels)):
        own = [length for length, label in zip(lengths, labels, strict=True) if label == name]
        scan = _of_one_model(in_condition(fit, name), own, seed, activity, number)
        y[of_rows == name] = scan.y
        if regional is not None:
            regional[of_rows == name] = scan.activity
    stops = np.cumsum(lengths)
    return replace(scan, y=y, segments=np.c_[stops - lengths, stops], conditions=labels, activity=regional)
