"""Channels that are unlike the others: repeated, noisy, flat for a while, or in the wrong socket."""

from collections import defaultdict

import numpy as np

from meginv.errors import InputError
from meginv.meshes.surfaces import unit
from meginv.preprocessing.reduction import projector_without
from meginv.preprocessing.signals import QUICK_BAND, Signals
from meginv.reading.labels import split_label
from meginv.reading.recording import Recording, listing
from meginv.storage.spans import runs_of

_MIN_CHANNELS = 4
_SAMPLES_COMPARED = 5000
_ONE_SIZE = 0.002  # the range of the channels' sizes over their size, after z-scoring
_FEWEST_OF_ONE_SIZE = 8  # channels, from which that can be told

_WINDOW = 0.2  # seconds
_OUTLIER = 5.0  # times the typical amplitude
_PARTWAY, _FEWEST_WINDOWS = 0.05, 10  # in which a channel is far off the others, for it to count as failing

_LEAST_LIKENESS = 0.15  # to some other channel, without which a channel is only noise
_CHANCE = 2.5  # over the root of the number of independent samples, which no likeness reaches by chance
_N_DOMINANT = 2
_ODD, _SOUND = 0.2, 0.7  # agreements; that of a sound channel is near 1
_MOST_ODD = 3, 0.125  # channels, and their share
_SAME_NEIGHBOURS = 0.6  # the cosine between a channel's likenesses and those of a place


def enough_channels(recording: Recording) -> np.ndarray:
    rows = recording.good_rows()
    if len(rows) < _MIN_CHANNELS:
        raise InputError(
            f"only {len(rows)} channels are neither flat nor bad, and at least {_MIN_CHANNELS} are needed. "
            "Check the recording and its list of bad channels."
        )
    return rows


def check_channels_differ(recording: Recording, signals: Signals) -> None:
    rows = recording.good_rows()
    by_samples: dict[object, list[str]] = defaultdict(list)
    by_name: dict[object, list[str]] = defaultdict(list)
    for row in rows:
        name = recording.channels[row]
        samples = signals.data[row, :: 1 + signals.data.shape[1] // _SAMPLES_COMPARED].tobytes()
        if twin := next((one for one in by_samples[samples] if split_label(one) == split_label(name)), None):
            recording.bad_channels[name] = f"a repeat of {twin}"
        else:
            by_samples[samples].append(name)
            by_name[split_label(name)].append(name)
    # Of two channels with one signal or one name, nothing tells which is the right one.
    reasons = "the same samples under different names", "different samples under one name"
    for groups, reason in zip((by_samples, by_name), reasons, strict=True):
        alike = [name for group in groups.values() if len(group) > 1 for name in group]
        advice = f"Left out for holding {reason}: {{}}. To keep the right one, mark the other as bad."
        if len(alike) <= len(rows) / 2:
            recording.leave_out(alike, reason, advice)
    sizes = np.array([signals.data[row].std(dtype=float) for row in rows])
    if len(rows) >= _FEWEST_OF_ONE_SIZE and np.ptp(sizes) < _ONE_SIZE * sizes.mean():
        raise InputError(
            "every channel has the same standard deviation, as after z-scoring. The lead field cannot follow "
            "that, so activity would be put in the wrong regions. Give the recording from before that step."
        )


def drop_outliers(recording: Recording, signals: Signals, line: float, cut_bursts: bool) -> None:
    """Mark noisy channels as bad, and cut out bursts if asked to, before a filter can smear them."""
    notes, rows = recording.notes, enough_channels(recording)
    windows, levels = roughness(signals, line)
    outliers = outlying_channels(levels[rows], recording.kinds[rows])
    named = {recording.channels[rows[index]]: reason for index, reason in outliers.items()}
    recording.bad_channels |= named
    if listed := listing(list(named)):
        notes.advise(f"Left out for being far noisier or quieter than the other channels: {listed}.")
    for reason in dict.fromkeys(recording.bad_channels.values()):
        dropped = [name for name, why in recording.bad_channels.items() if why == reason]
        notes.remove(f"channels {listing(dropped, 100)}", reason)

    spans = bursts(windows, levels[enough_channels(recording)])
    if spans and cut_bursts:
        before = signals.n_times
        signals.cut(spans)
        seconds = (before - signals.n_times) / signals.sfreq
        notes.remove(f"{seconds:.2f} s in {len(spans)} span{'s' * (len(spans) > 1)}", "burst of noise")
    elif spans:
        notes.advise(
            f"Bursts of noise were kept, {len(spans)} in all. The fit leaves out the stretches that they "
            "make too loud; to cut them from the scan, use --clean."
        )


def roughness(signals: Signals, line: float) -> tuple[np.ndarray, np.ndarray]:
    """Give short windows, and the RMS step between samples in each, shape (n_channels, n_windows).

    Steps are blind to drift and nearly so to brain rhythms, but not to jumps, muscle or a noisy sensor.
    Mains noise at `line` Hz is cancelled first, since it differs widely among sound sensors.
    """
    windows: list[tuple[int, int]] = []
    for start, stop in signals.segments:
        n_windows = max(1, int((stop - start) / max(signals.sfreq * _WINDOW, 8)))
        edges = np.linspace(start, stop, 1 + n_windows).astype(int)
        windows += zip(np.maximum(edges[:-1] - 3, start), edges[1:], strict=True)

    def level(start: int, stop: int) -> np.ndarray:
        steps = np.diff(signals.data[:, start:stop].astype(float))
        if line and line < signals.sfreq / 2:
            gain = 2 * np.cos(2 * np.pi * line / signals.sfreq)
            steps = steps[:, 2:] + steps[:, :-2] - gain * steps[:, 1:-1]
        return steps.std(axis=1)

    return np.array(windows), np.transpose([level(start, stop) for start, stop in windows])


def outlying_channels(levels: np.ndarray, kinds: np.ndarray) -> dict[int, str]:
    """Find the rows that are, for much of the time, far noisier or quieter than others of their kind."""
    typical, found = np.median(levels, axis=1), {}
    for kind in np.unique(kinds):
        rows = np.flatnonzero(kinds == kind)
        ratios = typical[rows] / (np.median(typical[rows]) or np.inf)
        for row, ratio in zip(rows.tolist(), ratios, strict=True):
            if ratio > _OUTLIER:
                found[row] = "far noisier than the others"
            elif ratio < 0.02 and ratios.any():
                found[row] = "nearly flat"
        relative = levels[rows] / np.maximum(np.median(levels[rows], axis=0), 1e-300)
        for reason, off in ("far noisier", relative > 2 * _OUTLIER), ("nearly flat", relative < 0.03):
            for row, count in zip(rows.tolist(), off.sum(axis=1), strict=True):
                if ratios.any() and count >= max(_PARTWAY * levels.shape[1], _FEWEST_WINDOWS):
                    found.setdefault(row, f"{reason} for part of the time")
    return found


def bursts(windows: np.ndarray, levels: np.ndarray) -> list[tuple[int, int]]:
    """Find the spans in which a tenth of the channels are far above their usual level, or one vastly so."""
    ratios = levels / np.maximum(np.median(levels, axis=1, keepdims=True), 1e-30)
    loud = (np.quantile(ratios, 0.9, axis=0) > _OUTLIER) | (ratios.max(axis=0) > 4 * _OUTLIER)
    spill = (windows[0, 1] - windows[0, 0]) // 4
    return [(windows[first, 0] - spill, windows[last - 1, 1] + spill) for first, last in runs_of(loud)]


def without_stray_channels(
    recording: Recording, signals: Signals, operator: np.ndarray, gain: np.ndarray
) -> np.ndarray:
    """Extend the operator to remove all that comes from channels whose signals belong elsewhere."""
    rows, (excerpt, rate) = recording.good_rows(), signals.excerpt(operator)
    n_independent = 2 * np.ptp(QUICK_BAND) * excerpt.shape[1] / rate
    stray = _stray_channels(excerpt @ excerpt.T, n_independent, operator @ gain, recording.names(rows))
    if not (listed := listing(recording.names(rows[stray]))):
        return operator
    recording.notes.remove(f"channels {listed}", "unlike their neighbours, and like other channels")
    recording.notes.advise(f"Left out, since their signals do not suit their places: {listed}.")
    return projector_without(operator[:, rows[stray]]) @ operator


def _stray_channels(
    covariance: np.ndarray, n_independent: float, leadfield: np.ndarray, names: list[str]
) -> np.ndarray:
    """Mark the few channels whose signals belong elsewhere. Many such channels are refused.

    Any brain makes neighbouring sensors alike, in the way that the lead field says. A channel in the wrong
    socket, or of the wrong sign, is unlike its neighbours and like others instead. A noisy one is like none.
    """
    least, odd = max(_LEAST_LIKENESS, _CHANCE / np.sqrt(n_independent)), np.ones(len(names), bool)
    # A few very strong patterns, as of an artefact, make distant channels alike. So it must hold without too.
    sizes = _sizes(covariance)
    patterns = np.linalg.eigh(covariance / np.outer(sizes, sizes))[1][:, len(sizes) - _N_DOMINANT :]
    for view, limit in (projector_without(patterns) / sizes, _SOUND), (np.eye(len(sizes)), _ODD):
        found, expected = (_likeness(view @ one @ view.T) for one in (covariance, leadfield @ leadfield.T))
        agreement = np.vecdot(found**3, expected) / (np.vecdot(found**3, found) + 1e-300)
        odd &= (agreement < limit) & (np.abs(found).max(axis=1) > least)
    # Likenesses that are as often negative, and agree nowhere, are of no head, as in a test signal.
    is_mostly_positive = found.max(axis=1).sum() > -1.1 * found.min(axis=1).sum()
    is_from_a_head = is_mostly_positive or np.mean(agreement > _SOUND) > 0.25
    if is_from_a_head and odd.sum() > max(_MOST_ODD[0], _MOST_ODD[1] * len(odd)):
        raise InputError(
            f"the signals of {odd.sum()} of its {len(odd)} channels do not suit their sensors' places "
            f"({listing(np.compress(odd, names).tolist(), 6)}): each is unlike its neighbours, and like "
            "other channels instead. Cables may be swapped, names in the wrong order, or the sign of some "
            "sensors reversed. Correct the names, places or signs, or mark those channels as bad."
        )
    cosines = unit(found) @ unit(expected).T  # of each signal with each place
    own = np.diag(cosines)
    return odd & is_from_a_head & (own < _ODD) & (np.maximum(cosines.max(axis=1), -own) > _SAME_NEIGHBOURS)


def _likeness(covariance: np.ndarray) -> np.ndarray:
    """Give correlations after half a whitening, which leaves mostly neighbours'. The diagonal is 0."""
    variances, patterns = np.linalg.eigh(_correlation(covariance))
    root = patterns * np.sqrt(variances.clip(0)) @ patterns.T
    return _correlation(root) * (1 - np.eye(len(root)))


def _correlation(covariance: np.ndarray) -> np.ndarray:
    return covariance / np.outer(sizes := _sizes(covariance), sizes)


def _sizes(covariance: np.ndarray) -> np.ndarray:
    return np.sqrt(np.diag(covariance).clip(1e-12 * covariance.max() + 1e-300))
