"""How well the full model accounts for one scan's held-out pieces. Matrices are in whitened units."""

from dataclasses import dataclass

import numpy as np

from meginv.estimation.threads import Mapper
from meginv.fitting.cautions import VAR_ORDERS
from meginv.fitting.evidence.autoregressions import (
    BINS_AT_ONCE,
    Autoregression,
    DataMoments,
    data_moments,
    lagged_covariances,
)
from meginv.fitting.evidence.bands import single_bins
from meginv.fitting.evidence.observed import Observed
from meginv.fitting.full.likelihood.response import LinearNetwork
from meginv.fitting.full.likelihood.spectral import Prediction, Sensors
from meginv.fitting.one_step import one_step_scores
from meginv.model.interface import Arrays

_PREDICTOR_ORDER = max(VAR_ORDERS)


@dataclass
class Judgement:
    quality: dict[str, float]
    diagnostics: Arrays
    filter_gain: np.ndarray  # in each bin. Outside the usable band, what gives the model the data's power


def judge(
    network: LinearNetwork, Q: np.ndarray, sensors: Sensors, observed: Observed, sfreq: float, mapper: Mapper
) -> Judgement:
    pieces, colouring = observed.held_out, np.linalg.inv(observed.whitener)
    bins, usable = single_bins(pieces), observed.usable.holds(pieces.frequencies)
    moments, spectrum = (
        data_moments(observed, _PREDICTOR_ORDER),
        pieces.transform() / np.sqrt(pieces.weights.sum()),
    )
    rivals = [Autoregression.matching(moments.lagged_if_filled, order) for order in VAR_ORDERS]

    def run(rows: slice) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        angles, held_out = bins.angles[rows], spectrum[rows].mT @ spectrum[rows].conj()
        prediction = Prediction(network, Q, sensors, angles)
        power = np.tensordot(prediction.S.real, colouring.T @ colouring, 2)
        excess = np.where(usable[rows], 1, moments.power[rows] / power)
        losses = [prediction.losses(held_out), *(_whittle(rival, angles, held_out) for rival in rivals)]
        lagged = lagged_covariances(prediction.S * excess[:, None, None], bins[rows], _PREDICTOR_ORDER)
        network_share = np.einsum(
            "fij,fji->f", prediction.precision * prediction.gain, prediction.from_network
        ).real
        return np.array([*losses, network_share]) / len(colouring), prediction.gain.ravel() * excess, lagged

    groups = [slice(first, first + BINS_AT_ONCE) for first in range(0, len(bins), BINS_AT_ONCE)]
    by_group, gains, lagged = zip(*mapper(run, groups), strict=True)
    *rows, network_share = np.hstack(by_group)
    losses = np.array(rows)
    means = np.average(losses[:, usable], axis=1, weights=bins.shares[usable])
    names = ["heldout_loss", *(f"var{order}_loss" for order in VAR_ORDERS)]
    quality, diagnostics = _predict(
        Autoregression.matching(np.sum(lagged, 0), _PREDICTOR_ORDER), moments, observed
    )
    quality["network_share"] = network_share[usable].max()
    above = losses[0] - losses[1 + means[1:].argmin()]
    diagnostics |= {
        "band_frequencies": observed.bands.angles * sfreq / (2 * np.pi),
        "loss_above_var": np.array([above[first:last].mean() for first, last in observed.bands.bounds]),
    }
    return Judgement(dict(zip(names, means, strict=True)) | quality, diagnostics, np.concatenate(gains))


def _whittle(model: Autoregression, angles: np.ndarray, spectra: np.ndarray) -> np.ndarray:
    whitener = np.linalg.inv(np.linalg.cholesky(model.noise)) @ model.response(angles)
    return (
        np.einsum("fij,fij->f", whitener @ spectra, whitener.conj()).real - 2 * np.linalg.slogdet(whitener)[1]
    )


def _predict(
    model: Autoregression, moments: DataMoments, observed: Observed
) -> tuple[dict[str, float], Arrays]:
    """One sample ahead, by the best linear predictor of the model's own output."""
    y, times = observed.held_out.y, np.arange(observed.held_out.y.shape[1])
    scored = (times >= _PREDICTOR_ORDER) & (observed.held_out.tapers > 0)
    errors = {"heldout_r2": model.errors(y), "persistence_r2": np.diff(y, axis=1, prepend=0)}
    errors |= {f"var{order}_r2": Autoregression.matching(moments.lagged, order).errors(y) for order in (1, 5)}
    return one_step_scores(y, errors, scored, model.noise, np.linalg.inv(observed.whitener))
