"""Trials that other software has cut, and the samples that one repeats of the one before."""

from itertools import pairwise

import numpy as np
import scipy  # loads a submodule only when it is used

from meginv.reading.recording import Notes, Recording, back_to_back

_CHANNELS_COMPARED, _SAMPLES_COMPARED = 16, 20_000
# The least correlation and overlap, for copies of the same samples and for those resampled since.
_EXACT, _FEWEST_EXACT, _ALIKE, _FEWEST_ALIKE = 0.9999, 8, 0.8, 50
_PEAK_WIDTH, _SIDE_PEAK = 10, 0.6  # a rhythm or mains noise would match at other lags too
_COUNTED_ONCE = "Its trials overlap, so the samples that repeat were counted only once."


class Trials:
    """Trials that are held in memory, as segments one after the other."""

    def __init__(self, trials: list[np.ndarray]) -> None:
        self.trials, self.segments = trials, back_to_back([trial.shape[1] for trial in trials])

    def samples(self, rows: np.ndarray, start: int, stop: int) -> np.ndarray:
        """Give samples of one trial. No request may cross two of them."""
        index = np.searchsorted(self.segments[:, 0], start, side="right") - 1
        first = self.segments[index, 0]
        return self.trials[index][rows, start - first : stop - first].astype(float, copy=False)


def without_repeats(trials: list[np.ndarray], rows: np.ndarray, notes: Notes) -> tuple[Trials, list[int]]:
    """Join each trial to the one before if it goes on from its samples. `rows` are brain channels.

    Also gives the sample at which each trial begins in the result, or would if it had kept its head.
    """
    stretches, n_repeated, starts = [[trials[0]]], 0, [0]
    for before, trial in pairwise(trials):
        shared, exact = _overlap(before, trial, rows)
        n_repeated += shared
        starts.append(starts[-1] + before.shape[1] - shared)
        if exact:  # each trial may have lost a baseline of its own
            offset = np.nan_to_num(stretches[-1][-1][:, -1:] - trial[:, shared - 1 : shared])
            stretches[-1] += [trial[:, shared:] + offset] * (shared < trial.shape[1])
        elif shared < trial.shape[1]:
            stretches.append([trial[:, shared:]])
    if n_repeated:
        notes.remove(f"{n_repeated} samples", "they repeat those of the trial before")
        notes.advise(_COUNTED_ONCE)
    return Trials([np.hstack(parts) if len(parts) > 1 else parts[0] for parts in stretches]), starts


def repeated_spans(recording: Recording) -> list[tuple[int, int, str]]:
    """Find the samples at the head of each segment that end the one before."""
    rows, spans = np.flatnonzero(recording.brain), []
    trials = (recording.read(start, stop) for start, stop in recording.segments)
    for (before, trial), start in zip(pairwise(trials), recording.segments[1:, 0].tolist(), strict=True):
        if shared := _overlap(before, trial, rows)[0]:
            spans.append((start, start + shared, "they repeat the samples of the trial before"))
            recording.notes.advise(_COUNTED_ONCE)
    return spans


def _overlap(before: np.ndarray, after: np.ndarray, rows: np.ndarray) -> tuple[int, bool]:
    """Count the samples that end the one and begin the other, and tell whether they are exact copies."""
    rows = rows[:: 1 + len(rows) // _CHANNELS_COMPARED]
    before, after = before[rows, -_SAMPLES_COMPARED:], after[rows, :_SAMPLES_COMPARED]
    length = min(before.shape[1], after.shape[1]) - 1
    if length < _FEWEST_EXACT:
        return 0, False
    a, b = (np.nan_to_num(np.diff(part.astype(float)), posinf=0, neginf=0) for part in (before, after))
    sizes = np.sqrt((a**2).mean(1, keepdims=True) + (b**2).mean(1, keepdims=True)) + 1e-300
    a, b = a[:, -length:] / sizes, b[:, :length] / sizes
    # Entry k is for an overlap of k + 1 steps.
    size = scipy.fft.next_fast_len(2 * length, real=True)
    products = np.fft.irfft((np.fft.rfft(a[:, ::-1], size) * np.fft.rfft(b, size)).sum(0), size)[:length]
    energies = np.cumsum((a**2).sum(0)[::-1]) * np.cumsum((b**2).sum(0))
    r = products / np.sqrt(energies + 1e-12)
    steps = np.arange(1, length + 1)
    if (exact := np.flatnonzero((r > _EXACT) & (steps >= _FEWEST_EXACT))).size:
        best = exact[r[exact].argmax()]
        if 1 - r[best] < 0.01 * np.min(1 - r[exact[exact != best]], initial=1):  # else it is merely periodic
            return int(best) + 2, True
    r *= (steps >= _FEWEST_ALIKE) & (steps < length - _PEAK_WIDTH)  # an evoked response matches as a whole
    best = r.argmax()
    others = np.abs(r[np.abs(steps - 1 - best) > _PEAK_WIDTH]).max(initial=0)
    return (int(best) + 2 if r[best] > _ALIKE and others < _SIDE_PEAK * r[best] else 0), False
