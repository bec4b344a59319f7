"""Finding blinks and the heartbeat."""

import mne
import numpy as np
import scipy  # loads a submodule only when it is used

from meginv.preprocessing.filters import band_pass
from meginv.preprocessing.signals import QUICK_BAND, Signals
from meginv.reading.guard import quiet_mne
from meginv.reading.recording import Notes

_N_COMPONENTS = 25
_ICA_SECONDS = (10, 300)  # the least that can be judged, and the most that is needed
_ICA_PIECE = 32_768  # samples that are filtered together

_LEAST_SECONDS = 10
_N_PATTERNS, _N_STARTS, _N_STEPS = 60, 24, 15
_SPACING = 0.35, 1.6  # seconds from one beat to the next
_BEAT_HEIGHT = 4.0  # of a typical beat, in standard deviations; real EEG without one reaches 3.2
_STEADY = 0.7  # the share of the time that must lie between beats of about the usual spacing
_BEAT_SPAN = -0.3, 0.6  # of that spacing: from before the P wave to after the T wave
_ABOVE_CHANCE = 1.5  # the least size of a part of the mean beat, over what the brain leaves in that mean


def physiological_components(
    signals: Signals, operator: np.ndarray, monitors: dict[int, str], frontal: np.ndarray
) -> tuple[np.ndarray, list[str]] | None:
    """Find the ICA components of `operator @ data` that are blinks, or follow an ECG or EOG channel.

    `monitors` maps rows of the data to "ecg" or "eog"; `frontal` flags the sensors nearest the eyes.
    Returns topographies (n_channels, k) and the reason for each, or None if there is too little data.
    """
    shortest, longest = (round(seconds * signals.sfreq) for seconds in _ICA_SECONDS)
    if signals.n_times < shortest or signals.sfreq < 50:
        return None
    stride = max(1, int(signals.sfreq // 100))
    selector = np.vstack([operator, np.eye(len(signals.data))[list(monitors)]])
    pieces, n_taken = [], 0
    for piece in signals.pieces(_ICA_PIECE):
        if n_taken >= longest:
            break
        filtered = selector @ piece
        band_pass(filtered, signals.sfreq, 1.0, 40.0)
        pieces.append(filtered[:, ::stride].copy())
        n_taken += piece.shape[1]
    data, traces = np.split(np.hstack(pieces), [len(operator)])
    variances, patterns = np.linalg.eigh(data @ data.T / data.shape[1])
    strong = np.flatnonzero(variances > 1e-8 * variances[-1])[-_N_COMPONENTS:]
    whitener = (patterns[:, strong] / np.sqrt(variances[strong])).T
    with quiet_mne():
        rotation = mne.preprocessing.infomax((whitener @ data).T, extended=False, random_state=0)
    unmixing = rotation @ whitener
    topographies = np.linalg.pinv(unmixing)
    reasons = []
    for course, pattern in zip(unmixing @ data, topographies.T, strict=True):
        frontal_share = pattern**2 @ frontal / (pattern @ pattern)
        reasons.append(_diagnosis(course, signals.sfreq / stride, frontal_share, traces, monitors))
    chosen = np.flatnonzero(reasons)
    return topographies[:, chosen], [reason for reason in reasons if reason]


def _diagnosis(
    course: np.ndarray, sfreq: float, frontal_share: float, traces: np.ndarray, monitors: dict[int, str]
) -> str:
    for trace, kind in zip(traces, monitors.values(), strict=True):
        if trace.any() and abs(np.corrcoef(course, trace)[0, 1]) > 0.6:
            return f"follows the {kind.upper()} channel"
    if scipy.stats.kurtosis(course) < 2:
        return ""
    slow = scipy.ndimage.gaussian_filter1d(course, 0.025 * sfreq)
    is_blink = frontal_share > 0.6 and slow.var() > 0.6 * course.var()
    return "blinks: slow, sparse and frontal" if is_blink else ""


def remove_heartbeat(signals: Signals, rows: np.ndarray, notes: Notes) -> None:
    """Subtract it from these rows, if they show a steady pulse. Unlike a projection, that costs no rank."""
    if signals.n_times < _LEAST_SECONDS * signals.sfreq or signals.sfreq < 2 * QUICK_BAND[1]:
        return
    excerpt, rate = signals.excerpt(signals.picker(rows))
    whitener = _whitener(excerpt)
    filters, courses = _spiky_filters(whitener @ excerpt)
    heights = [_pulse_height(course, rate) for course in courses]
    if max(heights) < _BEAT_HEIGHT:
        return
    chosen, course = filters[np.argmax(heights)] @ whitener, np.zeros(signals.data.shape[1])
    for first, last in signals.segments:
        course[first:last] = chosen @ signals.data[rows, first:last]
        band_pass(course[None, first:last], signals.sfreq, *QUICK_BAND)
    beats = _beats(course, signals.sfreq)
    if _subtract_beats(signals, rows, whitener, course, beats):
        rate = 60 * signals.sfreq / np.median(np.diff(beats))
        notes.remove(f"the mean signal of {len(beats)} beats", f"heartbeat, {rate:.0f} a minute")


def _whitener(data: np.ndarray) -> np.ndarray:
    """Give the matrix that makes the data's strongest patterns equally strong."""
    sizes = data.std(axis=1) + 1e-300
    variances, patterns = np.linalg.eigh(data @ data.T / np.outer(sizes, sizes) / data.shape[1])
    strong = np.flatnonzero(variances > 1e-6 * variances[-1])[-min(_N_PATTERNS, data.shape[1] // 50) :]
    return (patterns[:, strong] / np.sqrt(variances[strong])).T / sizes


def _spiky_filters(white: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give spatial filters and their outputs, made as skewed as can be by ICA from several loud samples."""
    loudest = np.argsort(-np.vecdot(white.T, white.T))[: white.shape[1] // 25]
    filters = white.T[loudest[:: 1 + len(loudest) // _N_STARTS]]
    for _ in range(_N_STEPS):
        filters /= np.linalg.norm(filters, axis=1, keepdims=True) + 1e-300
        filters = (filters @ white).clip(0, 2 * _BEAT_HEIGHT) ** 2 @ white.T  # capped, or one jump would win
    return filters, filters @ white


def _beats(course: np.ndarray, sfreq: float) -> np.ndarray:
    """Find the samples that are highest within the shortest spacing, and half as high as a usual beat."""
    shortest, longest = (round(seconds * sfreq) for seconds in _SPACING)
    usual = np.median(np.maximum.reduceat(course, np.arange(0, len(course), longest)))
    tops = np.flatnonzero((course[1:-1] > usual / 2) & (np.diff(np.sign(np.diff(course))) < 0)) + 1
    return np.array([k for k in tops if course[k] == course[max(0, k - shortest) : k + shortest].max()], int)


def _pulse_height(course: np.ndarray, sfreq: float) -> float:
    """Give the height of its beats in standard deviations, or 0 if they are not steady."""
    beats = _beats(course, sfreq)
    if len(gaps := np.diff(beats)) < 2 or (spacing := np.median(gaps)) > _SPACING[1] * sfreq:
        return 0.0
    is_steady = gaps[np.abs(gaps / spacing - 1) < 0.25].sum() > _STEADY * len(course)
    return is_steady * np.median(course[beats]) / (1.4826 * np.median(np.abs(course)) + 1e-300)


def _subtract_beats(
    signals: Signals, rows: np.ndarray, whitener: np.ndarray, course: np.ndarray, beats: np.ndarray
) -> bool:
    """Take away the parts of the mean beat that are beyond chance, and say whether there were any.

    Breathing changes each beat's height, and its peak falls between two samples; `course` shows both.
    """
    lags = np.arange(*(round(share * np.median(np.diff(beats))) for share in _BEAT_SPAN))
    bounds = signals.segments[np.searchsorted(signals.segments[:, 0], beats, "right") - 1]
    inside = (beats[:, None] + lags >= bounds[:, :1]) & (beats[:, None] + lags < bounds[:, 1:])
    heights = (course[beats] / np.median(course[beats])).clip(0, 1.5)
    before, peak, after = course[beats - 1], course[beats], course[beats + 1]
    delays = (after - before) / (2 * (2 * peak - before - after))

    halves = np.zeros((2, len(rows), len(lags)))
    for number, (beat, own) in enumerate(zip(beats, inside, strict=True)):
        halves[number % 2][:, own] += signals.data[np.ix_(rows, beat + lags[own])]
    halves /= (heights @ inside).clip(1)
    ends = halves[..., :1] + (halves[..., -1:] - halves[..., :1]) * np.linspace(0, 1, len(lags))
    halves -= ends  # or each beat's edges would become steps
    # Chance is what the halves do not share, in the band where slow brain activity does not hide a beat.
    shared, chance = whitener @ (halves[0] + halves[1]), whitener @ (halves[0] - halves[1])
    for part in shared, chance:
        band_pass(part, signals.sfreq, *QUICK_BAND)
    patterns, strengths, _ = np.linalg.svd(shared, full_matrices=False)
    patterns = patterns[:, strengths > _ABOVE_CHANCE * np.linalg.norm(chance, 2)]
    courses = patterns.T @ whitener @ halves.sum(0)
    mean = np.linalg.lstsq(courses.T, halves.sum(0).T)[0].T @ courses
    slope = np.gradient(mean, axis=1)
    for beat, own, height, delay in zip(beats, inside, heights, delays, strict=True):
        signals.data[np.ix_(rows, beat + lags[own])] -= height * (mean - delay * slope)[:, own]
    return bool(patterns.size)
