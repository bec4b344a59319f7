"""The fitted terms as a fit stores them, in the scans' units. Nothing here knows one source from another."""

import numpy as np
import scipy.linalg

from meginv.estimation.riccati import symmetric
from meginv.estimation.spectral.likelihood import TermModel
from meginv.fitting.full.whitened_head import WhitenedScan
from meginv.model.interface import Arrays
from meginv.model.other_sources import OtherSources
from meginv.model.terms.background import Background, SensorNoise
from meginv.model.terms.head import HeadMovement, Size, UnevenParts
from meginv.model.terms.parts import IncoherentParts
from meginv.model.terms.rhythms import Rhythm
from meginv.model.terms.source import Source

_STEP = 0.5  # Hz; spectra are interpolated between such steps


def _grid(model: TermModel) -> np.ndarray:
    return np.linspace(0, np.pi, 1 + round(model.settings[0].sfreq / 2 / _STEP))


def sources_beside_the_main(model: TermModel, slope: np.ndarray, unit: float) -> OtherSources | None:
    """For states that are `unit` times the model's."""
    rows = {source: source.bounded(model.values[source]) for source in model.every(Source)[1:]}
    if not rows:
        return None
    power = np.sum([source.power(own, _grid(model)) for source, own in rows.items()], 0)
    loops = [
        source.loop(own) for source, own in rows.items() if isinstance(source, Rhythm) and source.takes_input
    ]
    n = power.shape[1]
    return OtherSources(unit**2 * power, np.reshape(loops, (-1, 4, n)), slope[:n])


def fitted_head(model: TermModel, k: int) -> tuple[np.ndarray, np.ndarray]:
    """The whitened H of scan k, and the matrix that the stated lead fields went through."""
    spectra, size = model.spectra(k, coupled=False), np.exp(model.values[model.first(Size, k)][0] / 2)
    mixing = size * (np.eye(len(spectra.H)) if spectra.mixing is None else spectra.mixing.astype(float))
    return mixing @ spectra.H, mixing


def measurement_fields(
    model: TermModel, k: int, whitened: WhitenedScan, unit: float
) -> tuple[np.ndarray, np.ndarray, Arrays]:
    """H, R, and the rest of what surrounds the regions in scan k."""
    values, colouring, (H, mixing) = (
        model.values,
        np.linalg.inv(whitened.observed.whitener),
        fitted_head(model, k),
    )
    noise, spectra = model.first(SensorNoise, k), model.spectra(k, coupled=False)
    covariances = {
        term: symmetric(colouring @ term.covariance(values[term]) @ colouring.T)
        for term in model.every(Background, k)
    }
    R = covariances.pop(noise)
    parts = [
        np.exp(values[term][0] / 2) * part
        for term in model.every(IncoherentParts)
        for part in model.settings[k].parts
    ]
    fields = {
        "background_covariances": np.array(list(covariances.values())),
        "background_spectra": np.array([term.spectrum(_grid(model), spectra) for term in covariances]),
        "part_patterns": np.moveaxis(colouring @ mixing @ np.reshape(parts, (-1, *H.shape)), 0, 2) / unit,
    }
    if (movement := values[model.first(HeadMovement, k)]).size:
        fields["head_motion"] = movement
    for shares in (values[term] for term in model.every(UnevenParts, k) if term.centre.size):
        fields["part_shares"] = 1 + scipy.linalg.helmert(len(shares) + 1).T @ shares
    return colouring @ H / unit, R, fields
