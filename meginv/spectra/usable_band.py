"""The frequencies that no filter has emptied, and the gain of a gentle filter within them."""

from dataclasses import dataclass, replace

import numpy as np
import scipy  # its parts load when first used, and a page often needs none

from meginv.spectra.epochs import Epochs
from meginv.storage.spans import joined

LOWEST = 2.0  # below this an epoch holds too few cycles, and drifts and blinks dominate
_HIGHEST_SHARE = 0.98  # of half the sampling rate
ABOVE_HIGH_PASS = 1.3  # times its stated edge, where it still takes power
# A filter's edge: falls in dB over a first and a second fifth of the frequency, and over an octave. Neither
# the network nor a power law keeps falling so fast.
_FIFTH, _FALLS_DB = 1.2, (4.0, 6.0, 20.0)
_STEPS_PER_OCTAVE, _TALLEST_PEAK = 48, 40.0  # the latter in dB
_SAME_EDGE_RATIO = 1.3  # an edge found this near to a stated one is that edge
_MAINS = 50.0, 60.0
_AROUND_HZ, MARGIN = 6.0, 1.0  # to either side: that a peak or dip is compared with, and that go with it
# A dip needs less evidence at the mains frequencies, where a notch is expected.
_PEAK_DB, _DIP_DB, _MAINS_DIP_DB, _BACK_TO_LEVEL_DB = 4.0, 6.0, 2.0, 0.3

_WEAKEST_SHARE = 0.1  # of the patterns
_CHOOSING_BAND = 3.0, 30.0  # Hz, in which those patterns are chosen
_MOST_DEPTH = 7.0  # in log power; further down lies the noise of rounding
_MOST_ERROR, _LEAST_LOSS = 0.07, 0.3  # in log power: of the fit above that depth, and at 45 Hz
_LEAST_NOISE = 0.3  # its share of the weakest patterns' power, in a typical band
_N_BANDS = 24


@dataclass(frozen=True, eq=False)
class UsableBand:
    """The frequencies from `low` to `high` Hz, less the `gaps` that notches and lines leave."""

    low: float
    high: float
    gaps: np.ndarray  # (k, 2)
    low_pass: float = np.inf  # the edge of such a filter, whatever band the user chose

    def holds(self, frequencies: np.ndarray) -> np.ndarray:
        """Mark the usable frequencies."""
        in_gap = (frequencies >= self.gaps[:, :1]) & (frequencies <= self.gaps[:, 1:])
        return (frequencies >= self.low) & (frequencies <= self.high) & ~in_gap.any(0)

    def without(self, gaps: np.ndarray, above: float = np.inf) -> "UsableBand":
        """Give the band with further gaps, and nothing above this frequency."""
        high, spans = min(self.high, above), np.vstack([self.gaps, gaps]).tolist()
        inside = joined((first, last) for first, last in spans if last > self.low and first < high)
        return UsableBand(self.low, high, np.reshape(inside, (-1, 2)), self.low_pass)

    def emptied(self, frequencies: np.ndarray) -> np.ndarray:
        """Mark the unusable frequencies, but for those at either end that are left out of every scan."""
        ends = (frequencies < self.low) & (self.low <= max(LOWEST, 1.5 * frequencies[1]))
        ends |= (frequencies > self.high) & (self.high >= _HIGHEST_SHARE * frequencies[-1])
        return ~self.holds(frequencies) & ~ends


def find_usable_band(
    frequencies: np.ndarray,
    power: np.ndarray,
    n_epochs: int,
    stated: np.ndarray | None,
    notches: np.ndarray | None,
    chosen: tuple[float, float] | None,
) -> UsableBand:
    """Find the band from `power`, shape (n_bins, m), what the scan has `stated` and the user has `chosen`.

    The spectrum is consulted even where the scan states a band, since headers often leave filters out.
    """
    decibels, step, top = 10 * np.log10(power + 1e-30), frequencies[1], _HIGHEST_SHARE * frequencies[-1]
    level = scipy.ndimage.median_filter(decibels.mean(1), 5, mode="nearest")
    low, high = (_edge(frequencies[1:], _without_peaks(frequencies[1:], level[1:]), way) for way in (-1, 1))
    if stated is not None:
        high = stated[1] if high * _SAME_EDGE_RATIO > stated[1] and stated[1] < top else high
        low = max(low, ABOVE_HIGH_PASS * stated[0])
    low_pass = float(high)
    low, high = (max(low, LOWEST), high) if chosen is None else chosen
    low, high = max(low, 1.5 * step), min(high, top)

    gaps = _peaks_and_dips(frequencies, decibels, n_epochs) + ([] if notches is None else notches.tolist())
    widened = np.reshape(gaps, (-1, 2)) + max(MARGIN, step) * np.array([-1, 1])
    return UsableBand(float(low), float(high), widened, low_pass).without(np.empty((0, 2)))


def _without_peaks(frequencies: np.ndarray, level: np.ndarray) -> np.ndarray:
    """Cut off what rises and falls within an octave. A sharp rhythm's flank is as steep as a filter's."""
    octaves = np.log2(frequencies)
    even = np.arange(octaves[0], octaves[-1], 1 / _STEPS_PER_OCTAVE)
    opened = scipy.ndimage.grey_opening(np.interp(even, octaves, level), _STEPS_PER_OCTAVE, mode="nearest")
    # What lies between two filters is a peak too, but far more so than any rhythm.
    floor = np.interp(octaves, even, opened)
    return np.where(level - floor < _TALLEST_PEAK, np.minimum(level, floor), level)


def _edge(frequencies: np.ndarray, level: np.ndarray, outward: int) -> float:
    """Find where the level begins to fall for good, upward (1) or downward (-1); else infinity or 0."""
    position = (outward * np.log(frequencies))[::outward]
    ceiling = np.maximum.accumulate(level[::outward][::-1])[::-1]  # so that a notch is no edge
    falls = [ceiling - np.interp(position + np.log(by), position, ceiling) for by in (_FIFTH, _FIFTH**2, 2)]
    steep = (falls[0] > _FALLS_DB[0]) & (falls[1] > sum(_FALLS_DB[:2])) & (falls[2] > _FALLS_DB[2])
    edge = position[steep][0] + np.log(_FIFTH) / 2 if steep.any() else np.inf
    return float(np.exp(outward * edge))


def _peaks_and_dips(frequencies: np.ndarray, decibels: np.ndarray, n_epochs: int) -> list[list[float]]:
    """Give the spans, in Hz, of dips in all components and of peaks in any at a multiple of the mains."""
    step = frequencies[1]
    if step > _AROUND_HZ / 4:
        return []
    excess = decibels - scipy.ndimage.median_filter(
        decibels, (2 * round(_AROUND_HZ / step) + 1, 1), mode="nearest"
    )
    common, chance = excess.mean(1), 10 / np.log(10) / np.sqrt(n_epochs)
    lines = np.concatenate([np.arange(mains, frequencies[-1] + 1, mains) for mains in _MAINS])
    at_mains = (np.abs(frequencies - lines[:, None]) <= max(step, 0.5)).any(0)
    # Mains noise is narrower than any rhythm, so it stands above both of its near neighbours.
    near = max(2, round(1.5 / step))
    sides = np.maximum(np.roll(decibels, near, 0), np.roll(decibels, -near, 0))
    found = at_mains & (np.minimum(excess, decibels - sides).max(1) > max(_PEAK_DB, 4 * chance))
    found |= common < -np.maximum(np.where(at_mains, _MAINS_DIP_DB, _DIP_DB), 3 * chance)
    level = np.flatnonzero(np.abs(common) < _BACK_TO_LEVEL_DB)
    edges = np.r_[0, frequencies[level], frequencies[-1]]
    after = np.searchsorted(level, np.flatnonzero(found)) + 1
    return [
        [max(edges[index - 1] + step, centre - _AROUND_HZ), min(edges[index] - step, centre + _AROUND_HZ)]
        if abs(depth) >= _BACK_TO_LEVEL_DB
        else [centre, centre]
        for index, centre, depth in zip(after, frequencies[found], common[found], strict=True)
        if centre > _AROUND_HZ
    ]


def low_pass_gain(
    spectrum: np.ndarray, colouring: np.ndarray, epochs: Epochs, band: UsableBand
) -> np.ndarray:
    """Give the filter's gain on the power in each bin, which is 1 if the data show no filter.

    It can be told only where the weakest patterns of the data hold white sensor noise, as they do in MEG.
    Their spectrum is then a multiple of the strong patterns', plus a multiple of the filter's gain, which is
    taken for a Butterworth's.

    `spectrum` has the axes (bin, epoch, component), and `colouring` leads to the scan's own components.
    """
    frequencies, sfreq, m = epochs.frequencies, epochs.sfreq, len(colouring)
    low, high = _CHOOSING_BAND
    bins = np.flatnonzero(replace(band, high=0.49 * sfreq).holds(frequencies) & (frequencies >= low))
    # The patterns are chosen on other epochs than they are measured on, or chance would make them too weak.
    chosen = spectrum[bins[frequencies[bins] <= high], ::2].reshape(-1, m) @ colouring.T.astype("f4")
    if len(chosen) < 4 * m or len(bins) < 2 * _N_BANDS or m < 2:
        return np.ones(len(frequencies))
    patterns = colouring.T @ np.linalg.eigh((chosen.T @ chosen.conj()).real)[1] / np.linalg.norm(colouring)
    power = np.mean(np.abs(spectrum[:, 1::2] @ patterns.astype(spectrum.dtype)) ** 2, axis=1)
    bands = np.split(bins, np.unique(np.geomspace(6, len(bins), _N_BANDS)[:-1].astype(int)))
    means = np.array([np.isin(np.arange(len(frequencies)), own) / len(own) for own in bands])
    weak = means @ power[:, : 1 + int(_WEAKEST_SHARE * m)].mean(1)
    strong = means @ (power / power[bins].mean(0))[:, m // 2 :].mean(1)
    kept = weak > weak[0] * np.exp(-_MOST_DEPTH)

    gains = _butterworth_gains(frequencies, sfreq)
    terms = (np.stack(np.broadcast_arrays(gains @ means.T, strong), 2) / weak[:, None])[:, kept]
    parts = terms * np.linalg.pinv(terms).sum(2).clip(0)[:, None]
    errors = (parts.sum(2) - 1).std(1)
    best = errors.argmin()
    is_clear = errors[best] < _MOST_ERROR and np.median(parts[best, :, 0]) > _LEAST_NOISE
    matters = np.interp(45, frequencies, gains[best]) < np.exp(-_LEAST_LOSS)
    return gains[best] if is_clear and matters else np.ones(len(frequencies))


def _butterworth_gains(frequencies: np.ndarray, sfreq: float) -> np.ndarray:
    """Give the gains of Butterworth filters of many corners and orders, run once or both ways, as rows."""
    warped = np.tan(np.pi * frequencies.clip(0, 0.499 * sfreq) / sfreq)
    ratios = warped / np.tan(np.pi * np.geomspace(15, 0.49 * sfreq, 60) / sfreq)[:, None]
    once = [1 + ratios ** (2 * order) for order in (1, 2, 3, 4)]
    return np.vstack([loss**-passes for loss in once for passes in (1.0, 2.0)])
