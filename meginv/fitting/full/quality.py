"""How well the full model accounts for held-out data, and what it leaves over."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from meginv.estimation.autoregression import Autoregression
from meginv.estimation.spectral.likelihood import Predicted
from meginv.estimation.spectral.problem import SeenScan, adjoint_of, whiteners
from meginv.estimation.threads import Mapper
from meginv.fitting.activity import to_leadfield_units
from meginv.fitting.cautions import VAR_ORDERS
from meginv.fitting.checks import free_run_errors, one_step_scores
from meginv.fitting.full.stages import Fitting
from meginv.model.interface import Arrays
from meginv.model.measurement import Measurement
from meginv.model.model import Model
from meginv.spectra.autoregressions import BINS_AT_ONCE, DataMoments, lagged_covariances
from meginv.spectra.bands import single_bins
from meginv.spectra.observed import Observed

PREDICTOR_ORDER = max(VAR_ORDERS)

# Of the data's power over the model's: in one spatial pattern, and in the mean over all.
_TIMES_CHANCE, _OVER_NEIGHBOURS, _ALL_OVER_NEIGHBOURS = 1.3, 1.8, 1.3
_NEAREST, _NEIGHBOURS = 1.5, 2  # Hz, and bands from there on, to either side


@dataclass
class Judgement:
    quality: dict[str, float]
    diagnostics: Arrays
    filter_gain: np.ndarray  # in each bin. Outside the usable band, what gives the model the data's power


def judge(
    model: Model, measurement: Measurement, observed: Observed, moments: DataMoments, mapper: Mapper
) -> Judgement:
    """Score the model and the autoregressions on held-out epochs. `measurement` is in the scan's units."""
    epochs, whitener, colouring = observed.held_out, observed.whitener, np.linalg.inv(observed.whitener)
    bins, usable = single_bins(epochs), observed.usable.holds(epochs.frequencies)
    values = epochs.transform() / np.sqrt(epochs.weights.sum())
    rivals = [Autoregression.matching(moments.lagged_if_filled, order) for order in VAR_ORDERS]

    size = np.abs(measurement.H).max()  # tesla squared would be too small for single precision

    def run(rows: slice) -> tuple[np.ndarray, ...]:
        angles, gain = bins.angles[rows], measurement.gain_at(bins.angles[rows])
        of_regions = model.spectrum(angles, measurement.H / size) * size**2
        S = whitener @ measurement.spectrum(angles, of_regions) @ whitener.T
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
        lagged = lagged_covariances(S * excess[:, None, None], bins[rows], PREDICTOR_ORDER)
        return losses / len(colouring), gain * excess, lagged, S[used].real

    groups = [slice(first, first + BINS_AT_ONCE) for first in range(0, len(bins), BINS_AT_ONCE)]
    by_group, gains, lagged, fitted = zip(*mapper(run, groups), strict=True)
    losses = np.hstack(by_group)
    means = np.average(losses[:, usable], axis=1, weights=bins.shares[usable])
    names = ["heldout_loss", *(f"var{order}_loss" for order in VAR_ORDERS)]
    quality, diagnostics = _predict(
        Autoregression.matching(np.sum(lagged, 0), PREDICTOR_ORDER), moments, observed
    )
    errors, spectra = _against_the_data(observed.bands.pooled(bins[usable], np.concatenate(fitted)), observed)
    above = losses[0] - losses[1 + means[1:].argmin()]
    diagnostics |= spectra | {
        "band_frequencies": observed.frequencies,
        "loss_above_var": np.array([above[first:last].mean() for first, last in observed.bands.bounds]),
    }
    quality |= errors | dict(zip(names, means, strict=True))
    return Judgement(quality, diagnostics, np.concatenate(gains))


def _against_the_data(S: np.ndarray, observed: Observed) -> tuple[dict[str, float], Arrays]:
    """Compare the real part of the model's cross-spectra with the training data's, in the usable bands."""
    colouring, shares = np.linalg.inv(observed.whitener), observed.bands.shares
    spectra = colouring @ np.array([observed.spectra.real, S]) @ colouring.T
    power = 2 / observed.sfreq * np.einsum("kfii->kf", spectra)
    return free_run_errors(observed.frequencies, shares, power, np.tensordot(spectra, shares, (1, 0)))


def _whittle(model: Autoregression, angles: np.ndarray, spectra: np.ndarray) -> np.ndarray:
    whitener = np.linalg.inv(np.linalg.cholesky(model.noise)) @ model.response(angles)
    return (
        np.einsum("fij,fij->f", whitener @ spectra, whitener.conj()).real - 2 * np.linalg.slogdet(whitener)[1]
    )


def _predict(
    model: Autoregression, moments: DataMoments, observed: Observed
) -> tuple[dict[str, float], Arrays]:
    """Score predictions one sample ahead, by the best linear predictor of the model's own output."""
    y, times = observed.held_out.y, np.arange(observed.held_out.n_times)
    scored = (times >= PREDICTOR_ORDER) & (observed.held_out.tapers > 0)
    errors = {"heldout_r2": model.errors(y), "persistence_r2": np.diff(y, axis=1, prepend=0)}
    errors |= {f"var{order}_r2": Autoregression.matching(moments.lagged, order).errors(y) for order in (1, 5)}
    return one_step_scores(y, errors, scored, model.noise, np.linalg.inv(observed.whitener))


def leftovers(fitting: Fitting) -> dict[str, object]:
    """Measure what the model leaves to backgrounds or unexplained, as entries of a fit's `quality`."""
    problem, first, held_out = fitting.problem, fitting.scans[0], fitting.held_out()
    predicted, counts = Predicted(problem, 0), first.seen.counts
    # As shares of the model's cross-spectrum, with every spatial pattern counted alike.
    precision, backgrounds = np.linalg.inv(held_out[0][0]).real, predicted.covariances[len(problem.modes) :]
    shares = predicted.shapes * np.tensordot(precision, backgrounds, ((1, 2), (1, 2))) / len(first.scan.H)
    repeats = 0.0
    for scan, (S, data, _) in zip(problem.scans, held_out, strict=True):
        whitener = whiteners(S)
        training, held = whitener @ np.array([scan.data - S, data - S]) @ adjoint_of(whitener)
        repeats += scan.counts @ (training * held.conj()).real.sum((1, 2)) / 2
    peaks = [_missed_peaks(scan, S.real) for scan, (S, _, _) in zip(problem.scans, held_out, strict=True)]
    return {
        "network_share": float(1 - shares.sum(1).min()),
        "noise_share": float(np.average(shares[:, 0], weights=counts)),
        "muscle_share": float(np.average(shares[:, 3:].sum(1), weights=counts)),
        "leadfield_size": float(np.linalg.norm(first.scan.H) / to_leadfield_units(first.scan)),
        "unexplained": float(repeats / problem.n_values / problem.dispersion),
        "missed_peaks": sorted({round(peak, 1) for own in peaks for peak in own}),
        "dispersion": fitting.unconnected.dispersion,
    } | ({"weight_evidence": _lag_evidence(held_out)} if problem.wiring else {})


def _lag_evidence(held_out: list[tuple[np.ndarray, np.ndarray, np.ndarray]]) -> float:
    """Give how well the model's lags agree with those of held-out data, in standard deviations of chance."""
    agreement = chance = 0.0
    for S, data, counts in held_out:
        whitener = whiteners(np.ascontiguousarray(S.real))
        ours, theirs = whitener @ np.array([S.imag, data.imag]) @ whitener.mT
        agreement = agreement + counts @ (ours * theirs).sum((1, 2))
        chance = chance + counts @ (ours**2).sum((1, 2))
    return float(agreement / np.sqrt(chance + 1e-300))


def _missed_peaks(scan: SeenScan, S: np.ndarray) -> list[float]:
    """Give the frequencies at which the data stand above the model, and do not to either side."""
    frequencies = scan.frequencies
    data = scan.data.real.astype(float)
    m = S.shape[1]
    excesses = np.zeros(len(S))
    in_all = np.einsum("fii->f", np.linalg.solve(S, data)) / m
    for band, count in enumerate(scan.counts):
        apart = (frequencies - frequencies[band]) * (np.abs(np.arange(len(S)) - band) > 1)
        sides = (
            np.flatnonzero(apart < -_NEAREST)[-_NEIGHBOURS:],
            np.flatnonzero(apart > _NEAREST)[:_NEIGHBOURS],
        )
        if not len(sides[0]):  # what rises toward the lowest band is drift
            continue
        pattern = scipy.linalg.eigh(data[band], S[band], subset_by_index=(m - 1, m - 1))[1][:, 0]
        in_one = (data @ pattern @ pattern) / (S @ pattern @ pattern)
        for ratios, chance, least in (
            (in_one, (1 + np.sqrt(m / (2 * count))) ** 2, _OVER_NEIGHBOURS),
            (in_all, 1 + 2 / np.sqrt(m * count), _ALL_OVER_NEIGHBOURS),
        ):
            if ratios[band] > _TIMES_CHANCE * chance:
                around = max(chance, *(ratios[side].mean() for side in sides if len(side)))
                excesses[band] = max(excesses[band], ratios[band] / around / least)
    highest = excesses >= np.maximum(np.r_[0, excesses[:-1]], np.r_[excesses[1:], 0])
    return frequencies[highest & (excesses > 1)].tolist()
