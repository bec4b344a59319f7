"""A scan cut into short tapered epochs without its flat stretches, and their Fourier transforms."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.fft

from meginv.errors import InputError
from meginv.estimation.time_domain.windows import tile
from meginv.storage.scan import Scan, conditions_at
from meginv.storage.spans import runs_of, without

MIN_SAMPLES, MIN_SEGMENT = 200, 24  # below these, a taper and a warm-up leave too little
EPOCH_SECONDS = 2.0  # resolves bands 1 Hz wide, and still isolates a burst
_RAMP_SECONDS = 0.15  # of the taper; neighbouring epochs overlap by this much, so every sample counts once
_LEAST_SECONDS, _COMPONENTS_PER_SECOND = 2.0, 10  # with less, alpha's cross-spectrum is singular
_EVEN_RATIO = 1.15  # the ratio within which the conditions' epochs count as equally long
_FEWEST_EPOCHS = 8  # a short scan gets shorter epochs, so that some can be held out
_VALUES_AT_ONCE, _FEWEST_AT_ONCE = 2**23 + 2**21, 200  # 40 MB, or about six minutes of MEG
_FLATTEN_ABOVE = 5.0  # Hz; a leaky difference keeps strong slow activity from leaking into other frequencies

_FEWEST_FLAT = 16  # samples; coarse steps repeat a value by chance
_MOST_REPEATS = 0.5  # of a component's samples
_ROWS_AT_ONCE = 2**15


@dataclass(eq=False)
class Epochs:
    """Tapered stretches of a scan.

    A long scan's are made whenever they are read, so take them in `groups`.
    """

    read: Callable[[np.ndarray], np.ndarray]  # from `numbers` to `y`
    numbers: np.ndarray
    n_components: int
    tapers: np.ndarray
    bounds: np.ndarray  # [start, stop) rows of the scan
    sfreq: float
    loudness: np.ndarray  # the variance by whose root each has been divided

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, rows: np.ndarray | slice) -> "Epochs":
        own = {name: getattr(self, name)[rows] for name in ("numbers", "tapers", "bounds", "loudness")}
        return replace(self, **own)

    @cached_property
    def y(self) -> np.ndarray:
        """Give the samples, shape (n_epochs, n_times, n_components), with zeros beyond `bounds`."""
        return self.read(self.numbers)

    @property
    def n_times(self) -> int:
        """Count the samples of the longest epoch."""
        return self.tapers.shape[1]

    @property
    def n_at_once(self) -> int:
        """Count the epochs that may be held in memory together."""
        return max(_FEWEST_AT_ONCE, _VALUES_AT_ONCE // (self.n_times * self.n_components))

    def groups(self, size: int | None = None) -> Iterator["Epochs"]:
        """Give the epochs in turn, in even groups of at most so many."""
        count = -(-len(self) // (size or self.n_at_once))
        return (
            iter([self]) if count <= 1 else (self[rows] for rows in np.array_split(range(len(self)), count))
        )

    def sample(self, count: int) -> "Epochs":
        """Give at most so many epochs, evenly spread."""
        return self if len(self) <= count else self[np.linspace(0, len(self) - 1, count).astype(int)]

    def holding(self, y: np.ndarray) -> "Epochs":
        """Give these epochs with other samples, which stay in memory."""
        epochs = replace(self, read=y.__getitem__, numbers=np.arange(len(y)))
        epochs.y = y
        return epochs

    def changed(self, change: Callable[["Epochs"], np.ndarray]) -> "Epochs":
        """Give these epochs with the samples that `change` makes for any of them."""
        if len(self) <= self.n_at_once:
            return self.holding(change(self))
        return replace(self, read=lambda numbers: change(self[numbers]), numbers=np.arange(len(self)))

    @property
    def n_fft(self) -> int:
        """Give the length of the Fourier transform."""
        return scipy.fft.next_fast_len(self.n_times, real=True)

    @property
    def frequencies(self) -> np.ndarray:
        """Give the frequency of each bin, in Hz."""
        return np.fft.rfftfreq(self.n_fft, 1 / self.sfreq)

    @property
    def bin_shares(self) -> np.ndarray:
        """Give 1 for each complex bin, and a half for the real ones at the ends."""
        return np.where(2 * np.arange(len(self.frequencies)) % self.n_fft, 1.0, 0.5)

    @property
    def weights(self) -> np.ndarray:
        """Give how many samples each epoch is worth."""
        return np.vecdot(self.tapers, self.tapers).astype(float)

    def mixed(self, matrix: np.ndarray) -> "Epochs":
        """Give these epochs with each sample multiplied by a matrix."""
        return self.changed(lambda some: some.y @ matrix.T.astype(some.y.dtype))

    def transform(self, n_bins: int | None = None) -> np.ndarray:
        """Give the first Fourier coefficients of `y`, or all: shape (n_bins, n_epochs, n_components)."""
        restoring = self._restoring()[:n_bins, None]
        spectrum = np.empty((len(restoring), len(self), self.n_components), np.result_type(self.y, 1j))
        for k, (epoch, taper) in enumerate(zip(self.y, self.tapers, strict=True)):  # each fits in the cache
            flat = epoch.copy()
            flat[1:] -= self._leak * epoch[:-1]
            flat *= taper[:, None]
            spectrum[:, k] = scipy.fft.rfft(flat, self.n_fft, axis=0, workers=1)[:n_bins] * restoring
        return spectrum

    def leakage(self, frequencies: np.ndarray) -> np.ndarray:
        """Give the share that each of these evenly spaced frequencies has in each bin, through the taper."""
        taper, step = self.tapers[np.argsort(self.weights)[len(self) // 2]], frequencies[1] - frequencies[0]
        window = np.abs(scipy.fft.rfft(taper, size := round(self.sfreq / step))) ** 2
        apart = np.abs(self.frequencies[:, None] - np.multiply.outer([1, -1], frequencies)[:, None])
        places = np.minimum(apart, self.sfreq - apart) * size / self.sfreq
        shares = np.interp(places, range(len(window)), window).sum(0)
        shares /= shares.sum(1, keepdims=True).clip(1e-300)
        flattening = np.abs(np.exp(2j * np.pi * frequencies / self.sfreq) - self._leak) ** 2
        return shares * flattening * np.abs(self._restoring()[:, None]) ** 2

    @property
    def _leak(self) -> float:
        """Give the share of the sample before that is subtracted, to flatten the spectrum under the taper."""
        return float(np.exp(-2 * np.pi * _FLATTEN_ABOVE / self.sfreq))

    def _restoring(self) -> np.ndarray:
        """Give the factor that undoes that flattening in each bin."""
        flattening = 1 - self._leak * np.exp(-2j * np.pi * self.frequencies / self.sfreq)
        return (1 / flattening).astype(np.complex64)


def cut_epochs(scan: Scan) -> tuple[Epochs, np.ndarray]:
    """Give epochs of about unit size, each without its mean, and the matrix that whitened every sample."""
    y, sfreq = scan.y, scan.sfreq
    segments, typical = _long_enough(scan.segments, y.shape[1])
    seconds = np.diff(segments).sum() / sfreq
    needed = max(_LEAST_SECONDS, y.shape[1] / _COMPONENTS_PER_SECOND)
    if seconds < needed:
        raise InputError(
            f"it is too short: {seconds:.2g} s of continuous data, where {needed:.2g} s are the least that "
            f"can be fitted with {y.shape[1]} components. Use a longer recording; a good fit needs minutes."
        )
    length = int(min(EPOCH_SECONDS * sfreq, max(np.diff(segments).sum() / _FEWEST_EPOCHS, MIN_SEGMENT)))
    ramp = int(np.clip(min(length, typical) / 6, 4, _RAMP_SECONDS * sfreq))
    bounds = _tiled_alike(scan, segments[segments[:, 0].argsort()], length, ramp)
    lengths, times = np.diff(bounds), np.arange(np.diff(bounds).max())
    rise = (np.minimum(times + 0.5, lengths - times - 0.5) / ramp).clip(0, 1)
    tapers = np.sin(np.pi / 2 * np.sin(np.pi / 2 * rise) ** 2).astype(np.float32)  # squares of ramps sum to 1

    def centred(index: int) -> np.ndarray:
        epoch = y[slice(*bounds[index])].astype(float)
        epoch -= (taper := tapers[index, : len(epoch)].astype(float)) @ epoch / taper.sum()
        return epoch

    covariance = sum((epoch := centred(index)).T @ epoch for index in range(len(bounds))) / lengths.sum()
    require_full_rank(covariance)
    whitener = np.linalg.inv(np.linalg.cholesky(covariance))

    def whitened(numbers: np.ndarray) -> np.ndarray:
        white = np.zeros((len(numbers), len(times), len(whitener)), np.float32)
        for epoch, number in zip(white, numbers, strict=True):
            epoch[: lengths[number, 0]] = centred(number) @ whitener.T
        return white

    numbers, loudness = np.arange(len(bounds)), np.ones(len(bounds))
    epochs = Epochs(whitened, numbers, len(whitener), tapers, bounds, sfreq, loudness)
    return epochs.changed(lambda some: some.y), whitener


def _tiled_alike(scan: Scan, segments: np.ndarray, longest: int, ramp: int) -> np.ndarray:
    """Give the bounds of epochs that are about equally long in every condition.

    Short epochs blur a peak, so a condition with shorter ones than another would seem more damped.
    """

    def unevenness(bounds: np.ndarray) -> float:
        if not scan.conditions:
            return 1.0
        condition = np.unique(np.array(conditions_at(scan, bounds[:, 0])), return_inverse=True)[1]
        means = np.bincount(condition, np.diff(bounds)[:, 0]) / np.bincount(condition)
        return max(_EVEN_RATIO, means.max() / means.min())

    lengths = np.geomspace(longest, max(longest / 4, MIN_SEGMENT), 15).round().astype(int)
    return min((tile(segments, length, ramp) for length in lengths), key=unevenness)


def typical_length(lengths: np.ndarray) -> int:
    """Give the length of the segment that the median sample lies in, or 0 if there is none."""
    ordered = np.sort(lengths)
    return int(ordered[np.searchsorted(ordered.cumsum(), ordered.sum() / 2)]) if len(ordered) else 0


def _long_enough(segments: np.ndarray, n_components: int) -> tuple[np.ndarray, int]:
    """Drop segments far shorter than most, which would blur the spectrum, and give the length of most."""
    lengths = np.diff(segments).ravel()
    typical = typical_length(lengths[lengths >= MIN_SEGMENT])
    least = max(MIN_SEGMENT, min(typical // 4, MIN_SAMPLES))
    require_samples(int(lengths[lengths >= least].sum()), n_components, least)
    return segments[lengths >= least], typical


def require_samples(n_samples: int, n_components: int, least_segment: int = MIN_SEGMENT) -> None:
    """Refuse a scan with too few samples for any fit."""
    if n_samples < (needed := max(MIN_SAMPLES, 3 * n_components)):
        raise InputError(
            f"it is too short: {n_samples} samples in continuous stretches of {least_segment} or more, where "
            f"{needed} are the least that can be fitted. Use a longer recording; a good fit needs minutes."
        )


def require_full_rank(covariance: np.ndarray) -> None:
    """Refuse data with this covariance if a component is flat, or a mixture of the others."""
    sd = np.sqrt(np.diag(covariance))
    if sd.min() == 0 or np.linalg.eigvalsh(covariance / np.outer(sd, sd))[0] < 1e-11:
        raise InputError(
            "a component of `y` is flat, or is a mixture of the others. "
            "Remove it from `y`, `H` and `R`, or make the scan with `meginv preprocess`."
        )


def without_flat_stretches(scans: Sequence[Scan]) -> tuple[list[Scan], float]:
    """Give the scans without the stretches in which nothing changes, and the seconds that they lost."""
    kept = [_without_flat_stretches(scan) for scan in scans]
    before, after = (sum(np.diff(scan.segments).sum() for scan in some) for some in (scans, kept))
    return kept, float((before - after) / scans[0].sfreq)


def _without_flat_stretches(scan: Scan) -> Scan:
    """Cut them out of one scan's segments, and refuse it if a single component is mostly flat."""
    spans, n_stuck, n_changing = [], np.zeros(scan.y.shape[1]), 0
    for start, stop in scan.segments.tolist():
        still = np.zeros(stop - start - 1, bool)
        for first in range(start, stop - 1, _ROWS_AT_ONCE):
            same = np.diff(scan.y[first : min(first + _ROWS_AT_ONCE + 1, stop)], axis=0) == 0
            still[first - start : first - start + len(same)] = everywhere = same.all(1)
            n_stuck += (same[1:] & same[:-1])[~everywhere[1:]].sum(0)
        n_changing += int(np.count_nonzero(~still))
        spans += [(start + a, start + b + 1) for a, b in runs_of(still).tolist() if b - a >= _FEWEST_FLAT]
    segments = without(scan.segments, spans) if spans else scan.segments
    if not len(segments):
        raise InputError("`y` is constant, so there is nothing to fit. Check how the scan was made.")
    if len(stuck := np.flatnonzero(n_stuck > _MOST_REPEATS * n_changing)):
        raise InputError(
            f"component {stuck[0]} of `y`, counted from 0, is flat for most of the scan. Remove it from "
            "`y`, `H` and `R`, or make the scan with `meginv preprocess`."
        )
    return replace(scan, segments=segments, conditions=conditions_at(scan, segments[:, 0])) if spans else scan
