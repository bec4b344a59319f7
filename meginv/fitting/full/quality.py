"""How well the full model accounts for one scan's held-out epochs. Matrices are in whitened units."""

from dataclasses import dataclass

import numpy as np

from meginv.estimation.threads import Mapper
from meginv.fitting.cautions import VAR_ORDERS
from meginv.fitting.one_step import one_step_scores
from meginv.model.interface import Arrays
from meginv.model.measurement import Measurement
from meginv.model.model import Model
from meginv.spectra.autoregressions import (
    BINS_AT_ONCE,
    Autoregression,
    DataMoments,
    data_moments,
    lagged_covariances,
)
from meginv.spectra.bands import single_bins
from meginv.spectra.observed import Observed

_PREDICTOR_ORDER = max(VAR_ORDERS)


@dataclass
class Judgement:
    quality: dict[str, float]
    diagnostics: Arrays
    filter_gain: np.ndarray  # in each bin. Outside the usable band, what gives the model the data's power


def judge(
    model: Model,
    measurement: Measurement,
    observed: Observed,
    mapper: Mapper,
) -> Judgement:
    """`measurement` is in the scan's units."""
    epochs, whitener, colouring = observed.held_out, observed.whitener, np.linalg.inv(observed.whitener)
    bins, usable = single_bins(epochs), observed.usable.holds(epochs.frequencies)
    moments = data_moments(observed, _PREDICTOR_ORDER)
    values = epochs.transform() / np.sqrt(epochs.weights.sum())
    rivals = [Autoregression.matching(moments.lagged_if_filled, order) for order in VAR_ORDERS]

    size = np.abs(measurement.H).max()  # tesla squared would be too small for single precision

    def run(rows: slice) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        angles, gain = bins.angles[rows], measurement.gain_at(bins.angles[rows])
        S = (
            whitener
            @ measurement.spectrum(angles, model.spectrum(angles, measurement.H / size) * size**2)
            @ whitener.T
        )
        S = (S + S.conj().mT) / 2 * gain[:, None, None]
        excess = np.where(
            usable[rows], 1, moments.power[rows] / np.tensordot(S.real, colouring.T @ colouring, 2)
        )
        losses = np.zeros((1 + len(rivals), len(angles)))
        if (used := usable[rows]).any():
            data = values[rows][used].mT @ values[rows][used].conj()
            losses[0, used] = (
                np.einsum("fii->f", np.linalg.solve(S[used], data)).real + np.linalg.slogdet(S[used])[1]
            )
            losses[1:, used] = [_whittle(rival, angles[used], data) for rival in rivals]
        lagged = lagged_covariances(S * excess[:, None, None], bins[rows], _PREDICTOR_ORDER)
        return losses / len(colouring), gain * excess, lagged

    groups = [slice(first, first + BINS_AT_ONCE) for first in range(0, len(bins), BINS_AT_ONCE)]
    by_group, gains, lagged = zip(*mapper(run, groups), strict=True)
    losses = np.hstack(by_group)
    means = np.average(losses[:, usable], axis=1, weights=bins.shares[usable])
    names = ["heldout_loss", *(f"var{order}_loss" for order in VAR_ORDERS)]
    quality, diagnostics = _predict(
        Autoregression.matching(np.sum(lagged, 0), _PREDICTOR_ORDER), moments, observed
    )
    above = losses[0] - losses[1 + means[1:].argmin()]
    diagnostics |= {
        "band_frequencies": observed.frequencies,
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
    y, times = observed.held_out.y, np.arange(observed.held_out.n_times)
    scored = (times >= _PREDICTOR_ORDER) & (observed.held_out.tapers > 0)
    errors = {"heldout_r2": model.errors(y), "persistence_r2": np.diff(y, axis=1, prepend=0)}
    errors |= {f"var{order}_r2": Autoregression.matching(moments.lagged, order).errors(y) for order in (1, 5)}
    return one_step_scores(y, errors, scored, model.noise, np.linalg.inv(observed.whitener))
