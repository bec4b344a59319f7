"""`meginv simulate` as a function."""

from dataclasses import replace
from numbers import Real
from pathlib import Path

import numpy as np

from meginv.analysis.results.flags import cautions, scan_provenance
from meginv.analysis.results.values import weights_hash
from meginv.analysis.simulation.scan import even_segments, simulate_scan
from meginv.errors import InputError, warn_of
from meginv.fitting.cautions import failed_checks
from meginv.fitting.edits import in_condition, require_runnable
from meginv.fitting.stored_model import fitted_scans, model_of
from meginv.provenance import software_versions
from meginv.storage.checks import checked_array, checked_count
from meginv.storage.fit import Fit, as_fit
from meginv.storage.scan import Scan

DEFAULT_SECONDS = 300.0
_MOST_VALUES, _SEGMENTS_PER_TURN = 1e9, 5


def stored_lengths(fit: Fit) -> list[int] | None:
    """The number of samples in each segment of the fitted data, if the file has them."""
    if fit.segment_lengths is None:
        return None
    lengths = checked_array("segment_lengths", fit.segment_lengths, (None,), int)
    if not len(lengths) or lengths.min() < 1:
        raise InputError("`segment_lengths` must hold sample counts of 1 or more. Make the fit again.")
    return lengths.tolist()


def simulated_seconds(fit: Fit, seconds: float | None) -> float:
    lengths = stored_lengths(fit) if seconds is None else None
    return float(sum(lengths) if lengths else np.rint((seconds or DEFAULT_SECONDS) * fit.sfreq)) / fit.sfreq


def simulate_fit(
    fit: Fit | str | Path, seconds: float | None = None, seed: int = 0, *, activity: bool = False
) -> Scan:
    """New data from a fit's network and all that surrounds it, in the units of the fitted data.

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
    lengths = stored_lengths(fit) if seconds is None else None
    seconds = DEFAULT_SECONDS if seconds is None else seconds
    seed = checked_count("The seed", seed, 0)
    longest = _MOST_VALUES / len(fit.H) / fit.sfreq
    if not isinstance(seconds, Real) or not 1 / fit.sfreq <= seconds <= longest:
        raise InputError(
            f"{seconds} seconds cannot be simulated. Give a length from {1 / fit.sfreq:g} to {longest:.0f}."
        )
    first = fitted_scans(fit)[0]
    lengths = lengths or even_segments(round(seconds * fit.sfreq))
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
        **first.stated_filters(fit.sfreq),
        provenance=provenance,
    )


def _of_one_model(fit: Fit, lengths: list[int], seed: int, activity: bool, *more: int) -> Scan:
    # With the seed alone, scans from different fits would be driven by the same noise.
    seeds = np.random.SeedSequence([seed, int(weights_hash(fit), 16), *more])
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
    )


def _of_conditions(fit: Fit, lengths: list[int], seed: int, activity: bool) -> Scan:
    """In the order of the fitted scan if the segments are its own and it had them all; else in turns."""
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
