"""The channels and spans of a recording that hold no signal, or one that no head could produce."""

from collections import Counter, defaultdict

import numpy as np

from meginv.errors import InputError
from meginv.reading.recording import Recording, listing
from meginv.storage.spans import joined, runs_of, without

_CHUNK = 8192  # samples; larger reads would each need fresh memory
_FLAT_IN_ALL, _FLAT_IN_ONE = 0.05, 0.5  # seconds
_FEWEST_FLAT = 16  # samples in one channel; coarse steps repeat a value by chance
_FEWEST_BLANK = 3  # samples; programs blank an artefact with NaN, but never so short a one
_FLAT, _BLANK = "flat", "blanked with NaN"

Span = tuple[int, int, str]
ByRow = dict[int, list[tuple[int, int]]]

# The least, typical and most amplitude within a second, and the unit. The range allows for mains noise.
_RANGES = {
    "eeg": (1e-7, 1e-5, 2e-3, "V"),
    "mag": (1e-15, 1e-12, 1e-8, "T"),
    "grad": (2e-14, 5e-12, 1e-8, "T/m"),
}
_FAR_FROM_MEDIAN = 200  # times the median channel; a sound one never is, and one in another unit is further
_N_WINDOWS = 15


def window_starts(segments: np.ndarray, length: int) -> np.ndarray:
    """Give the first sample of each whole window, where windows lie back to back in each segment."""
    return np.concatenate([np.arange(start, stop - length + 1, length) for start, stop in segments])


def usable_segments(recording: Recording, segments: np.ndarray) -> np.ndarray:
    """Take out what is marked, flat or blank. Channels that are lost are entered in the recording."""
    brain = set(recording.names(recording.good_rows()))
    segments = _remove(recording, segments, recording.bad_spans)
    of_all, flat, blank = _inspect(recording, segments)
    segments = _remove(recording, segments, of_all)
    faults: dict[str, list[Span]] = defaultdict(list)
    for name, start, stop, reason in recording.channel_spans:
        faults[name].append((start, stop, reason))
    for row, spans in flat.items():
        for start, stop in joined(spans):
            is_whole_segment = ((segments[:, 0] >= start) & (segments[:, 1] <= stop)).any()
            if is_whole_segment or stop - start >= _FLAT_IN_ONE * recording.sfreq:
                faults[recording.channels[row]].append((start, stop, _FLAT))
    for row, spans in blank.items():
        for start, stop in joined(spans):
            if stop - start < _FEWEST_BLANK and recording.brain[row]:
                raise InputError(
                    f"the data are not finite in {recording.channels[row]}, first at "
                    f"{start / recording.sfreq:.3f} s. Mark those channels or spans as bad, or remove them."
                )
            faults[recording.channels[row]].append((start, stop, _BLANK))
    segments = _lose_least(recording, segments, faults)

    if len(segments) and len(lost := sorted(brain & set(recording.bad_channels))) > len(brain) / 2:
        raise InputError(
            f"{len(lost)} of its {len(brain)} channels are flat or blank ({listing(lost, 5)}). "
            "If they were not in use, mark them as bad; if they failed partway, take the rest with --span."
        )
    return segments


def _length(segments: np.ndarray) -> int:
    return int(np.diff(segments).sum())


def _remove(recording: Recording, segments: np.ndarray, spans: list[Span]) -> np.ndarray:
    for reason, count in Counter(span[2] for span in spans).items():
        chosen, sfreq = [(start, stop) for start, stop, why in spans if why == reason], recording.sfreq
        kept = without(segments, chosen)
        if lost := _length(segments) - _length(kept):
            times = listing([f"{a / sfreq:.2f} to {b / sfreq:.2f} s" for a, b in chosen], 6)
            what = f"{lost / sfreq:.2f} s in {count} span{'s' * (count > 1)} ({times})"
            recording.notes.remove(what, reason)
        segments = kept
    return segments


def _inspect(recording: Recording, segments: np.ndarray) -> tuple[list[Span], ByRow, ByRow]:
    """Find the spans that are lost in all channels, and those that are flat and blank in each."""
    of_all: list[Span] = []
    flat: ByRow = defaultdict(list)
    blank: ByRow = defaultdict(list)
    used, watched = recording.is_good, recording.is_good & recording.brain
    for first, last in segments if watched.any() else ():
        repeats, blanks = np.zeros(last - first - 1, bool), np.zeros(last - first, bool)
        for start in range(first, last - 1, _CHUNK):  # neighbouring chunks share a sample
            values, at = recording.read(start, min(start + _CHUNK + 1, last)), start - first
            same, missing = values[:, 1:] == values[:, :-1], ~np.isfinite(values)
            all_still = (same | missing[:, 1:])[watched].all(axis=0)
            repeats[at : at + _CHUNK] = all_still & same[watched].any(axis=0)
            blanks[at : at + _CHUNK + 1] = in_all = missing[watched].all(axis=0)
            for row in np.flatnonzero(used & missing.any(axis=1, where=~in_all)).tolist():
                blank[row] += map(tuple, (start + runs_of(missing[row] & ~in_all)).tolist())
            fewest = min(_FEWEST_FLAT, same.shape[1])
            for row in np.flatnonzero(used & (same.sum(axis=1) >= fewest)).tolist():
                runs = start + runs_of(same[row] & ~repeats[at : at + _CHUNK], fewest)
                flat[row] += [(a, b + 1) for a, b in runs.tolist()]
        long = runs_of(repeats, max(_FLAT_IN_ALL * recording.sfreq, 4))
        of_all += [(first + start, first + stop + 1, "flat in every channel") for start, stop in long]
        of_all += [(first + a, first + b, f"{_BLANK} in every channel") for a, b in runs_of(blanks)]
    return of_all, flat, blank


def _lose_least(recording: Recording, segments: np.ndarray, faults: dict[str, list[Span]]) -> np.ndarray:
    """Drop the channels that are bad for longest and the spans of the rest, to keep the most values."""
    total, is_brain = _length(segments), dict(zip(recording.channels, recording.brain, strict=True))
    faults = {name: spans for name, spans in faults.items() if name not in recording.bad_channels}
    bounds = {name: [span[:2] for span in spans] for name, spans in faults.items()}
    lost = {name: total - _length(without(segments, spans)) for name, spans in bounds.items()}
    # A helper is not worth any span. A flat one does no harm, unless it always is.
    for name in (name for name in lost if not is_brain[name] and lost[name]):
        if lost[name] == total or any(span[2] != _FLAT for span in faults[name]):
            recording.bad_channels[name] = faults[name][0][2]
    faulty = sorted((name for name in lost if is_brain[name] and lost[name]), key=lost.__getitem__)

    n_sound = len(recording.good_rows()) - len(faulty)
    left, values_kept = segments, [n_sound * total]
    for number, name in enumerate(faulty, start=1):
        left = without(left, bounds[name])
        values_kept.append((n_sound + number) * _length(left))
    n_kept = int(np.argmax(values_kept))

    described = [f"{name} ({faults[name][0][2]} for {lost[name] / recording.sfreq:.3g} s)" for name in faulty]
    recording.bad_channels |= {name: faults[name][0][2] for name in faulty[n_kept:]}
    if dropped := listing(described[n_kept:]):
        recording.notes.advise(f"Left out, which loses less than their bad spans would: {dropped}.")
    if cut := listing(described[:n_kept]):
        recording.notes.advise(f"Bad for a while, so those spans were cut from every channel: {cut}.")
    spans = [(a, b, f"{reason} in {name}") for name in faulty[:n_kept] for a, b, reason in faults[name]]
    return _remove(recording, segments, spans)


def correct_amplitudes(recording: Recording, segments: np.ndarray) -> None:
    """Rescale each kind of channel by the power of 1,000 that makes it plausible; drop those left beyond."""
    if not len(segments):
        return
    levels, factors = _levels(recording, segments), np.ones(len(recording.channels))
    for kind, (least, typical, most, unit) in _RANGES.items():
        rows = (recording.kinds == kind) & recording.is_good & (levels > 0)
        if not rows.any():
            continue
        level = float(np.median(levels[rows]))
        if not least < level < most:
            power = round(float(np.log10(typical / level)) / 3)
            factor = 1000.0**power
            # References are mixed into the magnetometers, so they must share their unit.
            factors[np.isin(recording.kinds, [kind, "ref"] if kind == "mag" else [kind])] = factor
            meant = " They were taken to be microvolts." * (kind == "eeg" and power == -2)
            size = "large" if factor < 1 else "small"
            recording.notes.warn(
                f"The {kind.upper()} values, about {level:.2g} {unit}, are too {size} for any head, so the "
                f"file's unit is wrong and they were multiplied by {factor:g}.{meant}"
            )
        too_large = (levels > _FAR_FROM_MEDIAN * level) & (levels * factors > most)
        too_small = (levels < level / _FAR_FROM_MEDIAN) & (levels * factors < least)
        odd = recording.names(rows & (too_large | too_small))
        advice = "Left out for an amplitude that no head has, perhaps in another unit: {}."
        recording.leave_out(odd, "an amplitude that no head could produce", advice)
    recording.rescale(factors)


def _levels(recording: Recording, segments: np.ndarray) -> np.ndarray:
    length = int(min(max(recording.sfreq, 16), np.diff(segments).max()))
    starts = window_starts(segments, length)
    windows = (recording.read(start, start + length) for start in starts[:: 1 + len(starts) // _N_WINDOWS])
    finite = (np.nan_to_num(window, posinf=0, neginf=0) for window in windows)
    lines = np.linalg.qr(np.vander(np.arange(length, dtype=float), 2))[0]
    return np.median([(window - window @ lines @ lines.T).std(axis=1) for window in finite], axis=0)
