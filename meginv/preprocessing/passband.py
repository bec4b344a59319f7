"""Which frequencies the recording's filters and ours have left in a scan."""

import numpy as np

from meginv.preprocessing.cleaning import Recipe
from meginv.preprocessing.filters import TONE_WINDOW, harmonics, tone_bands
from meginv.preprocessing.signals import Signals
from meginv.preprocessing.spans import joined
from meginv.reading.recording import Recording


def usable_band(recording: Recording, recipe: Recipe, sfreq: float) -> np.ndarray:
    """The tightest edges in Hz. Resampling cuts off at half the new rate, so it adds no edge of its own."""
    low, high = recipe.band[0], min(recipe.band[1], sfreq / 2)
    if recording.highpass >= high or recording.lowpass <= low:
        recording.notes.warn(
            f"The header says that the recording's filters left nothing from {low:g} to {high:g} Hz, "
            "which is the band that was kept. Check --band and --sfreq."
        )
        return np.array([low, high], float)
    return np.array([max(low, recording.highpass), min(high, recording.lowpass)], float)


def notches(recording: Recording, recipe: Recipe, signals: Signals, tones: np.ndarray) -> np.ndarray:
    """[low, high] Hz of each emptied band, in rising order. Those that overlap are joined."""
    lengths = np.sort(np.diff(signals.segments).ravel())
    typical = int(lengths[np.searchsorted(lengths.cumsum(), lengths.sum() / 2)])  # that of the median sample
    bands = recording.notches + tone_bands(typical, signals.sfreq, tones, TONE_WINDOW)
    if recipe.line:
        bands += tone_bands(typical, signals.sfreq, harmonics(recipe.line, signals.sfreq))
    inside = np.clip(bands, 0, signals.sfreq / 2).tolist()
    return np.array(joined((low, high) for low, high in inside if low < high), float).reshape(-1, 2)
