"""Cleaning, and the band that it leaves. All that mixes channels is gathered in one matrix.

That matrix is later applied to the data and to the lead field alike, so the two cannot drift apart.
"""

from dataclasses import dataclass

import numpy as np

from meginv.errors import InputError
from meginv.preprocessing import artefacts, filters
from meginv.preprocessing.outliers import enough_channels
from meginv.preprocessing.reduction import projector_without, type_weights
from meginv.preprocessing.signals import Signals
from meginv.reading.recording import Recording
from meginv.storage.spans import joined

_TONE_PROMINENCE = 3.0
_ALPHA = 5.0, 15.0  # Hz, with the width of what is removed around a tone
_MAX_BRAIN_LOSS = 0.5  # of the lead field; against room noise, a regression changes it by a few percent

_TOO_HIGH = 4.0  # Hz; a high-pass from here on cuts into the rhythms
_UNFILTERED = 3.0  # times the power above a stated high-pass, which none leaves far below its edge


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """The steps for one recording. Frequencies are in Hz."""

    band: tuple[float, float]
    line: float  # of the mains, or 0 to leave it
    regress_references: bool = False
    detect_bursts: bool = False
    detect_components: bool = False


def remove_coil_tones(recording: Recording, signals: Signals) -> np.ndarray:
    """Subtract the tones of head-position coils, if they were on. Returns their frequencies in the scan."""
    tones = np.array(recording.tones)
    for rate in recording.sfreq, signals.sfreq:  # what a low-pass leaves of a tone is folded down
        tones = np.abs(tones - rate * np.rint(tones / rate))
    if len(tones):
        spectrum = signals.spectrum(signals.picker(enough_channels(recording)))
        tones = np.array([tone for tone in tones if filters.peak_height(*spectrum, tone) > _TONE_PROMINENCE])
    if not len(tones):
        return tones
    if len(low := tones[(tones > _ALPHA[0]) & (tones < _ALPHA[1])]):
        raise InputError(
            f"a tone of its head-position coils lies at {low[0]:.3g} Hz, where removing it would take the "
            "alpha rhythm too. It was folded there when the data were downsampled. Give the recording from "
            "before that."
        )
    recording.notes.remove(f"tones at {', '.join(f'{tone:g}' for tone in tones)} Hz", "head-position coils")
    if signals.sfreq < 0.999 * recording.sfreq:  # near the ends, resampling has bent the tones out of shape
        edges = np.unique(signals.segments).tolist()
        signals.cut([(edge - filters.REACH, edge + filters.REACH) for edge in edges])
    for stretch in signals.stretches():
        filters.remove_tones(stretch, signals.sfreq, tones, filters.TONE_WINDOW)
    return tones


def check_high_pass(recording: Recording, frequencies: np.ndarray, power: np.ndarray) -> None:
    """Hold the stated high-pass, which may be another signal's, against the unfiltered `power`."""
    edge, typical = recording.highpass, np.median(power, axis=0)
    below = typical[(frequencies >= 0.1 * edge) & (frequencies <= 0.25 * edge)]
    above = typical[(frequencies >= edge) & (frequencies <= 2 * edge)]
    if edge < _TOO_HIGH or not (len(below) and len(above)):
        return
    if np.median(below) > _UNFILTERED * np.median(above):
        recording.highpass = 0.0
        recording.notes.advise(
            f"The header states a high-pass at {edge:g} Hz, which the spectrum does not show, so it was "
            "ignored."
        )
    else:
        recording.notes.advise(
            f"The header states a high-pass at {edge:g} Hz, so no slower rhythm is fitted. If that was "
            "another signal's filter, give `meginv fit` the right --band."
        )


def filter_in_time(signals: Signals, recipe: Recipe) -> None:
    low, high = recipe.band
    if low >= signals.sfreq / 2:
        raise InputError(
            f"--band starts at {low:g} Hz, but the data end at {signals.sfreq / 2:g} Hz. Choose a lower band."
        )
    for stretch in signals.stretches():
        if recipe.line:
            filters.remove_tones(stretch, signals.sfreq, filters.harmonics(recipe.line, signals.sfreq))
        filters.band_pass(stretch, signals.sfreq, low, high if high < signals.sfreq / 2 else np.inf)


def usable_band(recording: Recording, recipe: Recipe, sfreq: float) -> np.ndarray:
    """Give the tightest edges in Hz. Resampling cuts off at half the new rate, so it adds none."""
    low, high = recipe.band[0], min(recipe.band[1], sfreq / 2)
    if recording.highpass >= high or recording.lowpass <= low:
        recording.notes.warn(
            f"The header says that the recording's filters left nothing from {low:g} to {high:g} Hz, "
            "which is the band that was kept. Check --band and --sfreq."
        )
        return np.array([low, high], float)
    return np.array([max(low, recording.highpass), min(high, recording.lowpass)], float)


def notches(recording: Recording, recipe: Recipe, signals: Signals, tones: np.ndarray) -> np.ndarray:
    """Give the [low, high] Hz of each emptied band, in rising order. Those that overlap are joined."""
    lengths = np.sort(np.diff(signals.segments).ravel())
    typical = int(lengths[np.searchsorted(lengths.cumsum(), lengths.sum() / 2)])  # that of the median sample
    bands = recording.notches + filters.tone_bands(typical, signals.sfreq, tones, filters.TONE_WINDOW)
    if recipe.line:
        bands += filters.tone_bands(typical, signals.sfreq, filters.harmonics(recipe.line, signals.sfreq))
    inside = np.clip(bands, 0, signals.sfreq / 2).tolist()
    return np.array(joined((low, high) for low, high in inside if low < high), float).reshape(-1, 2)


def without_references(covariance: np.ndarray, rows: np.ndarray, references: np.ndarray) -> np.ndarray:
    """Give the matrix that picks `rows` and subtracts their least-squares fit by the references."""
    operator = np.eye(len(covariance))[rows]
    if len(references):
        spread = np.sqrt(np.diag(covariance)[references])
        correlation = covariance[np.ix_(references, references)] / np.outer(spread, spread)
        inverse = np.linalg.pinv(correlation, rcond=1e-10, hermitian=True) / np.outer(spread, spread)
        operator[:, references] = -covariance[np.ix_(rows, references)] @ inverse
    return operator


def spatial_operator(
    recording: Recording, signals: Signals, covariance: np.ndarray, recipe: Recipe, gain: np.ndarray
) -> np.ndarray:
    """Give the matrix from all channels to the cleaned, good brain channels. `gain` is the lead field."""
    rows, notes = recording.good_rows(), recording.notes
    operator = np.eye(len(covariance))[rows]
    if recipe.regress_references and len(references := recording.good_rows("ref")):
        regression = without_references(covariance, rows, references)
        if signals.n_times < 50 * len(references):
            notes.warn(
                "The recording is too short to regress out the reference channels. Look for room noise on "
                "the check page."
            )
        elif np.linalg.norm((regression - operator) @ gain) > _MAX_BRAIN_LOSS * np.linalg.norm(gain[rows]):
            notes.warn(
                "The reference channels follow the brain, not the room, so they were not regressed out. "
                "Look for room noise on the check page."
            )
        else:
            operator = regression
            notes.remove(f"the fit by {len(references)} reference channels", "room noise")
    operator = projector_without(recording.nuisance[rows]) @ operator
    if recording.artefacts is not None:
        topographies, unmixing, names = recording.artefacts
        order = [names.index(name) for name in recording.names(rows)]
        for _ in unmixing:
            notes.remove("an independent component", "marked as heart or eye by HCP")
        if len(order) < len(names):  # the unmixing needs channels that have since been dropped
            return projector_without(topographies[order]) @ operator
        return (np.eye(len(rows)) - topographies[order] @ unmixing[:, order]) @ operator
    if not recipe.detect_components:
        return operator

    weights = type_weights(operator @ covariance @ operator.T, recording.kinds[rows], recording.rank)
    monitors = {row: str(recording.kinds[row]) for row in recording.good_rows("ecg", "eog")}
    forward = recording.channel_positions()[rows, 1]
    frontal = forward > np.quantile(forward, 0.7)
    found = artefacts.physiological_components(signals, weights[:, None] * operator, monitors, frontal)
    if found is None:
        notes.warn("There are too few samples to look for heart and eye components. Use a longer recording.")
        return operator
    topographies, reasons = found
    for reason in reasons:
        notes.remove("an independent component", reason)
    # Projected out, not subtracted: ICA finds a strong artefact's pattern far better than its time course.
    return (projector_without(topographies) * np.outer(1 / weights, weights)) @ operator
