"""From a recording on disk to its usable stretches in memory, at the new rate."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array, eye_array

from meginv.errors import InputError
from meginv.preprocessing.faults import correct_amplitudes, usable_segments, window_starts
from meginv.preprocessing.filters import band_pass, resample, resampled_length
from meginv.reading.frames import MOST_MOVEMENT, distance_moved, mean_pose
from meginv.reading.recording import Recording, Tracking, back_to_back
from meginv.storage.checks import MAX_SAMPLE_VALUES
from meginv.storage.spans import runs_of, without

_MIN_SAMPLES = 32
_MIN_SEGMENT = 8
_CHUNK = 4096
QUICK_BAND = 8.0, 35.0  # Hz: above drifts and blinks, and below mains
_EXCERPT_SECONDS = 60
_TRACKING_INTERVAL = 0.1  # seconds between the head's positions that are looked at
_POSES_AT_ONCE = 100


@dataclass(eq=False)
class Signals:
    """A recording in memory. `data` has a row for each channel, and `onsets` are the segments' seconds."""

    data: np.ndarray
    segments: np.ndarray
    onsets: np.ndarray
    sfreq: float

    @property
    def n_times(self) -> int:
        return int(np.diff(self.segments).sum())

    def stretches(self) -> Iterator[np.ndarray]:
        return (self.data[:, start:stop] for start, stop in self.segments)

    def pieces(self, length: int = _CHUNK) -> Iterator[np.ndarray]:
        """Yield the segments in double precision, a bounded piece at a time."""
        for stretch in self.stretches():
            for start in range(0, stretch.shape[1], length):
                yield stretch[:, start : start + length].astype(float)

    def picker(self, rows: np.ndarray) -> csr_array:
        """Give the operator that picks these channels."""
        return eye_array(len(self.data), format="csr")[rows]

    def covariance(self) -> np.ndarray:
        return sum((piece @ piece.T for piece in self.pieces()), np.zeros((1, 1))) / self.n_times

    def cut(self, spans: list[tuple[int, int]]) -> None:
        kept = without(self.segments, spans, _MIN_SEGMENT)
        parent = np.searchsorted(self.segments[:, 0], kept[:, 0], side="right") - 1
        self.onsets = self.onsets[parent] + (kept[:, 0] - self.segments[parent, 0]) / self.sfreq
        self.segments = kept
        _check_enough(self.n_times)

    def excerpt(self, operator: np.ndarray | csr_array) -> tuple[np.ndarray, float]:
        """Give the first minute of `operator @ data` within QUICK_BAND, thinned, and its sampling rate."""
        pieces, left = [], round(_EXCERPT_SECONDS * self.sfreq)
        stride = max(1, int(self.sfreq // (3 * QUICK_BAND[1])))
        for stretch in self.stretches():
            if left > 0:
                piece = operator.astype(np.float32) @ stretch[:, :left]
                band_pass(piece, self.sfreq, *QUICK_BAND)
                pieces.append(piece[:, ::stride].astype(float))
                left -= piece.shape[1]
        return np.hstack(pieces), self.sfreq / stride

    def spectrum(self, operator: np.ndarray | csr_array) -> tuple[np.ndarray, np.ndarray]:
        """Give frequencies, and the power density of each row of `operator @ data` in up to 60 windows."""
        length = int(min(2 * self.sfreq, np.diff(self.segments).max()))
        starts = window_starts(self.segments, length)
        chosen = starts[:: 1 + (len(starts) - 1) // 60]
        windows = (operator @ self.data[:, start : start + length] for start in chosen)
        # SciPy's periodogram gives the same, but importing it takes a sixth of a whole command on EEG.
        taper = np.hanning(length + 1)[:-1]
        power = sum(np.abs(np.fft.rfft((one - one.mean(1, keepdims=True)) * taper)) ** 2 for one in windows)
        density = 2 * np.asarray(power) / (len(chosen) * self.sfreq * taper @ taper)
        return np.fft.rfftfreq(length, 1 / self.sfreq)[1:-1], density[:, 1:-1]


def load_signals(recording: Recording, sfreq: float, span: tuple[float, float] | None = None) -> Signals:
    """Resample each usable stretch on its own, without its mean. Faulty channels are marked bad."""
    step = recording.sfreq / sfreq
    if step < 1 + 1e-6:  # a rate that was stored in single precision may be off by nearly this much
        step, sfreq = 1.0, sfreq if step > 1 - 1e-6 else recording.sfreq
    segments = _segments_within(recording, span)
    n_values = len(recording.channels) * np.diff(segments).sum() / step
    if n_values > MAX_SAMPLE_VALUES:
        raise InputError(
            f"it would give {n_values:.2g} values, and the limit is {MAX_SAMPLE_VALUES:.2g}. "
            "Take a part with --span, or lower --sfreq."
        )
    segments = without(usable_segments(recording, segments), [], int(_MIN_SEGMENT * step))
    correct_amplitudes(recording, segments)
    lengths = [resampled_length(stop - start, step) for start, stop in segments]
    _check_enough(sum(lengths))
    data, unused = np.empty((len(recording.channels), sum(lengths)), np.float32), ~recording.is_good
    signals = Signals(data, back_to_back(lengths), segments[:, 0] / recording.sfreq, sfreq)
    for (first, last), out in zip(segments, signals.stretches(), strict=True):
        offset = recording.read(first, first + 1)  # taken off before single precision could lose digits to it

        def read(start: int, stop: int, first: int = first, offset: np.ndarray = offset) -> np.ndarray:
            values = recording.read(first + start, first + stop) - offset
            values[unused] = 0
            return values

        resample(read, last - first, step, out)
        out -= out.mean(axis=1, keepdims=True, dtype=float).astype(np.float32)
    return signals


def _segments_within(recording: Recording, span: tuple[float, float] | None) -> np.ndarray:
    if span is None:
        return recording.segments
    end = recording.n_times
    start, stop = (round(min(seconds * recording.sfreq, end)) for seconds in span)
    if start >= end:
        raise InputError(
            f"--span starts at {span[0]:g} s, but it lasts {end / recording.sfreq:.1f} s. "
            "Choose an earlier span."
        )
    return without(recording.segments, [(0, start), (stop, end)])


def _check_enough(n_times: int) -> None:
    if n_times < _MIN_SAMPLES:
        raise InputError(
            f"only {n_times} usable samples are left once flat and bad spans are removed, and at least "
            f"{_MIN_SAMPLES} are needed. Give a longer recording or span."
        )


def follow_head(recording: Recording, span: tuple[float, float] | None) -> None:
    """Move the sensors to the tracked position within `span`, and mark the times far from it as bad."""
    if recording.tracking is None:
        return
    step = max(1, round(_TRACKING_INTERVAL * recording.sfreq))
    times, poses = _tracked_poses(recording.tracking, _segments_within(recording, span), step)
    good = without(recording.segments, [bounds[:2] for bounds in recording.bad_spans])
    counts = np.searchsorted(good.ravel(), times, "right") % 2 == 1
    if not counts.any():
        return
    typical = poses[counts][distance_moved(poses[counts], np.median(poses[counts], axis=0)).argmin()]
    distances = distance_moved(poses, typical)
    far, limit = distances > MOST_MOVEMENT, f"{1000 * MOST_MOVEMENT:g} mm"
    share, near = far[counts].mean(), counts & ~far
    if share > 0.5:
        raise InputError(
            f"the head moved by up to {1000 * distances.max():.0f} mm, and was over {limit} from its usual "
            f"position for {share:.0%} of the time, so no one lead field fits. Take a still part with "
            "--span, or correct the movement with MNE's `maxwell_filter`."
        )
    recording.bad_spans += [
        (max(0, int(times[first]) - step + 1), int(times[last - 1]) + step, "the head had moved")
        for first, last in runs_of(far)
    ]
    if share:
        recording.notes.advise(
            f"The head was over {limit} from its usual position for {share:.0%} of the time, which was "
            "left out."
        )
    sensors = recording.sensors.at(mean_pose(poses[near]))
    recording.sensors = replace(sensors, movement=float(np.sqrt(np.mean(distances[near] ** 2))))


def _tracked_poses(tracking: Tracking, segments: np.ndarray, step: int) -> tuple[np.ndarray, np.ndarray]:
    """Give the samples at which the head was found, and its positions then."""
    found = {}
    for first, last in segments.tolist():
        for start in range(first, last, step * _POSES_AT_ONCE):
            values = tracking.read(start, min(start + step * _POSES_AT_ONCE, last))[:, ::step]
            for index, column in enumerate(values.T):
                if (pose := tracking.pose(column)) is not None:
                    found[start + index * step] = pose
    return np.array(list(found)), np.array(list(found.values()))
