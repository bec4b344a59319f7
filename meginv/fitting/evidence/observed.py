"""One scan as the default fit sees it."""

from dataclasses import dataclass, replace

import numpy as np

from meginv.errors import InputError
from meginv.fitting.evidence import bursts
from meginv.fitting.evidence.bands import Bands, make_bands
from meginv.fitting.evidence.lines import find_lines, without_lines
from meginv.fitting.evidence.pieces import Pieces, cut_pieces
from meginv.fitting.evidence.usable_band import MARGIN, UsableBand, find_usable_band
from meginv.storage.scan import Scan

SLOWEST_RATE = 80.0  # slower data count as if at this rate, so that the constants in Hz still suit them
_FEWEST_BANDS = 4  # with fewer, a peak cannot be told from a slope
_TOP_OF_RHYTHMS = 45.0  # Hz; above it muscle and noise would outvote the few bands that hold a rhythm
_HELD_OUT_SAMPLES = 8000  # wanted, between a twentieth and a tenth of the data


@dataclass(eq=False)
class Observed:
    """The pieces are `whitener` times the scan's samples, each brought to the mean `loudness`."""

    training: Pieces
    held_out: Pieces
    whitener: np.ndarray
    usable: UsableBand
    bands: Bands
    spectra: np.ndarray  # of the training pieces, in those bands
    loudness: np.ndarray
    n_dropped: float  # samples in pieces that were left out as bursts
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
    pieces, whitener = cut_pieces(scan, rate)
    spectrum, weights = pieces.transform(), pieces.weights
    power = np.abs(spectrum) ** 2 / weights[:, None].astype(np.float32)
    known = [
        None if v is None else np.multiply(v, rate / scan.sfreq) for v in (scan.band, scan.notches, band)
    ]
    # The median is not moved by a spike, which would fill every empty band.
    usable = find_usable_band(pieces.frequencies, np.median(power, axis=1), len(pieces) // 2 + 1, *known)
    bands = _enough_bands(pieces, usable, scan.sfreq)

    loud = bursts.loudness(spectrum, weights, bands)
    del spectrum, power
    kept = np.flatnonzero(bursts.ordinary(loud))
    loud = loud[kept] / np.average(loud[kept], weights=weights[kept])
    pieces.y[kept] /= np.sqrt(loud)[:, None, None].astype(np.float32)

    pieces.loudness[kept] = loud

    n_held = max(1, round(len(kept) * np.clip(_HELD_OUT_SAMPLES / weights[kept].sum(), 0.05, 0.1)))
    held = kept[((np.arange(n_held) + 0.5) * len(kept) / n_held).astype(int)]
    training = pieces[np.setdiff1d(kept, held)]
    spectra = bands.cross_spectra(training)
    second = _whitener(spectra)
    return Observed(
        training.mixed(second),
        pieces[held].mixed(second),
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


def _enough_bands(pieces: Pieces, usable: UsableBand, sfreq: float) -> Bands:
    bands = make_bands(pieces, usable.holds(pieces.frequencies))
    if len(bands) < _FEWEST_BANDS:
        low, high = (edge * sfreq / pieces.rate for edge in (usable.low, usable.high))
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
