"""One scan as the default fit sees it."""

from dataclasses import dataclass, replace

import numpy as np

from meginv.errors import InputError
from meginv.fitting.data import bursts
from meginv.fitting.data.bands import Bands, make_bands
from meginv.fitting.data.epochs import Epochs, cut_epochs
from meginv.fitting.data.lines import find_lines, without_lines
from meginv.fitting.data.usable_band import MARGIN, UsableBand, find_usable_band
from meginv.storage.scan import Scan

SLOWEST_RATE = 80.0  # slower data count as if at this rate, so that the constants in Hz still suit them
_FEWEST_BANDS = 4  # with fewer, a peak cannot be told from a slope
_TOP_OF_RHYTHMS = 45.0  # Hz; above it muscle and noise would outvote the few bands that hold a rhythm
_HELD_OUT_SAMPLES = 8000  # wanted, between a twentieth and a tenth of the data


@dataclass(eq=False)
class Observed:
    """The epochs are `whitener` times the scan's samples, each brought to the mean `loudness`."""

    training: Epochs
    held_out: Epochs
    whitener: np.ndarray
    usable: UsableBand
    bands: Bands
    spectra: np.ndarray  # of the training epochs, in those bands
    loudness: np.ndarray
    n_dropped: float  # samples in epochs that were left out as bursts
    lines: tuple[float, ...] = ()  # Hz, of the narrow ones that were taken out

    @property
    def rate(self) -> float:
        return self.training.rate

    @property
    def n_samples(self) -> float:
        return float(self.training.weights.sum() + self.held_out.weights.sum())

    def nearest_spectra(self, angles: np.ndarray) -> np.ndarray:
        """The real part of the cross-spectrum in the usable band nearest to each angle."""
        return self.spectra[np.abs(angles[:, None] - self.bands.angles).argmin(1)].real


def observe(scan: Scan, band: tuple[float, float] | None) -> Observed:
    rate = max(scan.sfreq, SLOWEST_RATE)
    epochs, whitener = cut_epochs(scan, rate)
    sample, weights = epochs.sample(epochs.n_at_once), epochs.weights
    spectrum = sample.transform()
    power = np.abs(spectrum) ** 2 / sample.weights[:, None].astype(np.float32)
    known = [
        None if v is None else np.multiply(v, rate / scan.sfreq) for v in (scan.band, scan.notches, band)
    ]
    # The median is not moved by a spike, which would fill every empty band.
    usable = find_usable_band(epochs.frequencies, np.median(power, axis=1), len(sample) // 2 + 1, *known)
    bands = _enough_bands(epochs, usable, scan.sfreq)

    loud = bursts.variances(epochs, sample, spectrum, bands)
    del sample, spectrum, power
    kept = np.flatnonzero(bursts.ordinary(loud))
    loud = loud[kept] / np.average(loud[kept], weights=weights[kept])
    epochs.loudness[kept] = loud
    epochs = epochs.changed(lambda some: some.y / np.sqrt(some.loudness)[:, None, None].astype(np.float32))

    n_held = max(1, round(len(kept) * np.clip(_HELD_OUT_SAMPLES / weights[kept].sum(), 0.05, 0.1)))
    held = kept[((np.arange(n_held) + 0.5) * len(kept) / n_held).astype(int)]
    training = epochs[np.setdiff1d(kept, held)]
    spectra = bands.cross_spectra(training)
    second = _whitener(spectra)
    return Observed(
        training.mixed(second),
        epochs[held].mixed(second),
        second @ whitener,
        usable,
        bands,
        second @ spectra @ second.T,
        loud,
        float(weights.sum() - weights[kept].sum()),
    )


def of_rhythms(observed: Observed, scan: Scan, band_chosen: bool) -> Observed:
    """Without narrow lines, nor what lies above the brain's rhythms unless the user chose the band."""
    usable, training, held_out = observed.usable, observed.training, observed.held_out
    top = (
        usable.high if band_chosen or usable.low > _TOP_OF_RHYTHMS / 3 else min(usable.high, _TOP_OF_RHYTHMS)
    )
    lines = find_lines(scan.y, scan.segments, observed.whitener, observed.rate, usable.low, top)
    half_width = max(MARGIN, training.frequencies[1])
    usable = usable.without(lines[:, None] + [-half_width, half_width], top)
    training, held_out = without_lines(training, lines), without_lines(held_out, lines)
    bands = _enough_bands(training, usable, scan.sfreq)
    spectra = bands.cross_spectra(training)
    second = _whitener(spectra)
    return replace(
        observed,
        training=training.mixed(second),
        held_out=held_out.mixed(second),
        whitener=second @ observed.whitener,
        usable=usable,
        bands=bands,
        spectra=second @ spectra @ second.T,
        lines=tuple(lines.tolist()),
    )


def _enough_bands(epochs: Epochs, usable: UsableBand, sfreq: float) -> Bands:
    bands = make_bands(epochs, usable.holds(epochs.frequencies))
    if len(bands) < _FEWEST_BANDS:
        low, high = (edge * sfreq / epochs.rate for edge in (usable.low, usable.high))
        raise InputError(
            f"the usable band, {low:.3g} to {high:.3g} Hz, is too narrow to fit. Give a wider one as --band, "
            "or preprocess the recording with a wider filter."
        )
    return bands


def _whitener(spectra: np.ndarray) -> np.ndarray:
    """Makes the typical band's cross-spectrum about the identity."""
    sizes = np.einsum("fii->f", spectra.real)
    typical = np.tensordot(1 / sizes, spectra.real, 1) * np.exp(np.log(sizes).mean()) / len(sizes)
    return np.linalg.inv(np.linalg.cholesky(typical + 1e-9 * np.diag(np.diag(typical))))
