"""The last stage: backpropagation through the extended Kalman filter, for what no spectrum shows.

It fits the harmonic of each region's alpha, s and c, and then moves the weights as far as the earlier stages
left them in doubt. A term is freed only if some epochs predict it in others.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import scipy.fft
import scipy.linalg

from meginv.estimation.autoregression import innovation_filter
from meginv.estimation.spectral.filter import Filter, Run
from meginv.estimation.spectral.filter_scores import HarmonicPosterior, Scores, scores_of
from meginv.estimation.spectral.problem import Normal, adjoint_of, whiteners
from meginv.estimation.threads import Mapper
from meginv.fitting.full.stages import Fitting
from meginv.model import priors
from meginv.model.interface import Arrays
from meginv.model.loops import delay_phases
from meginv.model.measurement import Measurement
from meginv.model.model import Model
from meginv.spectra.epochs import Epochs
from meginv.spectra.observed import Observed

_MOST_ORDER, _MOST_UNKNOWNS = 24, 800  # of the autoregression that gives the innovations
# If two circular normal z share a small part of their variance, their z^2 / |z| correlate by this times it.
_WEAK_HARMONIC_CORRELATION = 9 * np.pi / 32

_LEAST_EVIDENCE = 4.0  # standard deviations; fewer than one linear recording in a thousand has so many
_MOST_EPOCHS = 300  # of all scans together, which is ten minutes
_EPOCHS_AT_ONCE = 40  # for one thread
_N_STEPS = 3
_HARMONIC, _SERIES, _CUBE = slice(-2), slice(-2, None), slice(-1, None)


def filters_of(
    model: Model, measurement: Measurement, observed: Observed, sets: list[Epochs]
) -> list[Filter]:
    """Give the same filter for each set of epochs. `measurement` is in the scan's units."""
    usable, n_fft = observed.usable.holds(sets[0].frequencies), sets[0].n_fft
    half = min(scipy.fft.next_fast_len(int(np.flatnonzero(usable)[-1]) + 1, real=True), n_fft // 2)
    angles = 2 * np.pi * np.arange(half + 1) / n_fft
    fitted = usable[: half + 1] & (np.arange(half + 1) % half > 0)

    # From what the sensors would see without leakage or a filter, to the whitened data.
    colouring, H = np.linalg.inv(observed.whitener), observed.whitener @ measurement.H
    mixing = measurement.leaked(angles, np.broadcast_to(colouring.T, (len(angles), *colouring.shape))).mT
    mixing = observed.whitener @ mixing * np.sqrt(measurement.gain_at(angles))[:, None, None]
    of_x, *of_loop = model.with_states(angles, H, "xpr")
    noise = observed.whitener @ measurement.noise_at(angles) @ observed.whitener.T
    S = mixing @ (H @ of_x + noise) @ mixing.mT
    S[[0, -1]] = S[[0, -1]].real

    order = int(np.clip(_MOST_UNKNOWNS // len(H), 1, min(_MOST_ORDER, half // 2)))
    to_innovations, whitener = innovation_filter(S, order), whiteners(S)
    with_data = np.hstack(of_loop) @ mixing.mT
    kernel = scipy.fft.irfft(with_data @ adjoint_of(to_innovations), axis=0)
    kernel[0] = kernel[half + 1 :] = 0  # a prediction uses the past alone
    gain = scipy.fft.rfft(kernel, axis=0) @ to_innovations * fitted[:, None, None]
    to_z, with_z = (part[:, : model.n] + 1j * part[:, model.n :] for part in (gain, with_data))
    gain, whitener = gain @ np.linalg.inv(whitener), whitener * fitted[:, None, None]
    spectra = np.array([np.vecdot(to_z, with_z), np.vecdot(to_z, to_z @ S)]) / n_fft
    seen = whitener @ mixing @ H
    trust = _trust(spectra, 2 * model.loop_variance, np.sum(np.abs(seen) ** 2, 1))
    seen, gain, whitener = (part.astype(np.complex64) for part in (seen, gain, whitener))
    times, transfer = (np.arange(2 * half) * n_fft / (2 * half)).astype(int), model.transfer(angles)
    phases = delay_phases(np.zeros((1, 1)) if model.delays is None else model.delays, angles)
    return [
        Filter(
            model,
            angles,
            n_fft,
            transfer,
            phases,
            seen,
            gain,
            trust,
            epochs.transform(half + 1) @ whitener.mT,
            np.pad(epochs.tapers, [(0, 0), (0, n_fft)]).T[times, :, None] ** 8,
            epochs.weights.sum() / n_fft * fitted.sum() * len(H),
        )
        for epochs in sets
    ]


def _trust(spectra: np.ndarray, variance: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Give the slope of each loop's true harmonic on that of its predicted z = p + i r.

    `spectra` are each bin's parts of the covariance of z with its prediction, and of the latter's variance.
    `variance` is that of z, and `counts` are the loss's weights on each region in each bin.
    """
    by_lag = scipy.fft.ifft(spectra, 2 * len(counts) - 2, axis=1, norm="forward")
    predicted = by_lag[1, 0].real + 1e-300
    sizes = np.array([np.sqrt(variance * predicted), predicted])[:, None]
    weak = _WEAK_HARMONIC_CORRELATION
    of_harmonics = by_lag**2 / sizes * (weak + (1 - weak) * np.abs(by_lag / sizes) ** 2)
    shared, own = np.sum(counts * scipy.fft.fft(of_harmonics, axis=1)[:, : len(counts)].real, 1)
    return (shared / (own + 1e-300)).clip(0).astype(np.float32)


@dataclass
class Nonlinear:
    """What the stage found. `values` are as the filter takes them."""

    values: Arrays
    harmonic: HarmonicPosterior
    states: np.ndarray  # some that the linear model predicts, as rows
    quality: dict[str, float] = field(default_factory=dict)


def fit_through_filter(fitting: Fitting, model: Model, measurements: Sequence[Measurement]) -> Nonlinear:
    """Fit the harmonic and the saturation, if the data show them, and then refine the weights.

    `model` is linear, and `measurements` are how the scans see it.
    """
    share, size = max(1, _MOST_EPOCHS // len(measurements)), float(np.sqrt(model.loop_variance.mean()))
    training, held_out, mapper = list[Filter](), list[Filter](), fitting.problem.mapper
    for measurement, one in zip(measurements, fitting.scans, strict=True):
        sets = [
            one.observed.held_out.sample(share),
            *one.observed.training.sample(share).groups(_EPOCHS_AT_ONCE),
        ]
        first, *others = filters_of(model, measurement, one.observed, sets)
        training, held_out = training + others, [*held_out, first]
    scores = scores_of(training, size, mapper)
    shape = priors.harmonic_shape(fitting.anatomy.nearness(priors.MAP_WIDTHS[0]))
    typical = _posterior(scores.information[_HARMONIC, _HARMONIC], priors.HARMONIC_SD**2 * shape)
    evidence, dispersion = scores.of(_HARMONIC).evidence(typical), scores.of(_HARMONIC).dispersion(typical)
    scores = Scores(scores.by_epoch / dispersion, scores.information / dispersion)
    values = {"harmonic": np.zeros((2, model.n)), "weights": model.weights}
    states = np.vstack([one.some_states() for one in training])
    found = Nonlinear(values, HarmonicPosterior(scores.of(_HARMONIC), shape), states)
    found.quality = {"harmonic_evidence": evidence, "saturation_evidence": _saturation_evidence(scores)}
    found.quality |= {"filter_stage_gain": 0.0, "filter_stage_moved_weights": 0.0}
    bends = found.quality["saturation_evidence"] > _LEAST_EVIDENCE and not fitting.settings.holds_loops
    if evidence <= _LEAST_EVIDENCE and not bends:
        return found

    descent = _Descent(
        training, scores, dispersion, found.harmonic.prior * (evidence > _LEAST_EVIDENCE), size, mapper
    )
    values = descent.run(descent.start(values, bends))
    candidates = [values]
    if isinstance(prior := fitting.problem.priors.get("weights"), Normal) and prior.free.any():
        solve = fitting.curvature.systems["weights"][0].solver(prior.variance)
        candidates.append(values | {"weights": model.weights - solve(descent.gradient["weights"])})
    losses = list(mapper(partial(_loss, held_out), candidates))
    values, loss = candidates[np.argmin(losses)], min(losses)
    n_values = sum(one.n_values for one in held_out)
    move = np.linalg.norm(values["weights"] - model.weights) / (np.linalg.norm(model.weights) + 1e-300)
    found.quality |= {"filter_stage_gain": -loss / n_values, "filter_stage_moved_weights": float(move)}
    return replace(found, values=values)


def _loss(filters: Sequence[Filter], values: Arrays) -> float:
    return float(sum(one.run(values).losses.sum() for one in filters))


def _posterior(information: np.ndarray, prior: np.ndarray) -> np.ndarray:
    """Give the posterior's covariance. That of the prior may be singular."""
    return np.linalg.solve(np.eye(len(prior)) + prior @ information, prior)


def _saturation_evidence(scores: Scores) -> float:
    """Give the z-score of a negative cube, as a saturating tanh has. Bursts give a positive one, if any."""
    cubes = scores.of(_CUBE)
    return float(
        -cubes.by_epoch.sum() / np.sqrt(max(np.sum(cubes.by_epoch**2), cubes.information.item(), 1e-300))
    )


@dataclass(eq=False)
class _Descent:
    """Gauss-Newton steps of the harmonic, s and c. Their gradient is backpropagated through the filter."""

    filters: Sequence[Filter]
    scores: Scores
    dispersion: float
    prior: np.ndarray  # the harmonic's covariance
    size: float  # of a typical state
    mapper: Mapper
    gradient: Arrays = field(default_factory=dict)

    def start(self, values: Arrays, bends: bool) -> Arrays:
        """Solve for terms that are small.

        With t = tanh c, the series of tanh(s x + c) goes on from x as -s t x^2 + s^2 (t^2 - 1/3) x^3.
        """
        prior = scipy.linalg.block_diag(self.prior, bends * np.eye(2))
        terms = _posterior(self.scores.information, prior) @ self.scores.by_epoch.sum(0)
        square, cube = terms[_SERIES]
        s = np.sqrt(3 * square**2 + 3 * abs(cube) + 1e-12)
        activation = {"activation": np.array([s / self.size, np.arctanh(-square / s)])} if bends else {}
        return values | {"harmonic": terms[_HARMONIC].reshape(2, -1)} | activation

    def run(self, values: Arrays) -> Arrays:
        """Take steps while they lower the loss, and give the best values."""
        best, least = values, np.inf
        widths = np.array([priors.GAIN_SD / self.size, priors.OFFSET_SD]) * ("activation" in values)
        prior = scipy.linalg.block_diag(self.prior, np.diag(widths**2))
        precision = scipy.linalg.block_diag(
            np.linalg.pinv(self.prior, hermitian=True), np.linalg.pinv(prior[_SERIES, _SERIES], 1e-30)
        )
        for _ in range(_N_STEPS):
            runs = list(self.mapper(partial(Filter.run, values=values), self.filters))
            loss = sum(run.losses.sum() for run in runs)
            vector = np.r_[values["harmonic"].ravel(), values.get("activation", [0, 0])]
            if (total := loss / self.dispersion + vector @ precision @ vector / 2) > least - 1:
                break
            best, least, gradients = values, total, list(self.mapper(Run.gradient, runs))
            del runs
            self.gradient = {
                name: np.sum([one[name] for one in gradients], 0) / self.dispersion for name in values
            }
            slope = np.r_[self.gradient["harmonic"].ravel(), self.gradient.get("activation", [0, 0])]
            vector -= _posterior(self._information(*vector[_SERIES]), prior) @ (slope + precision @ vector)
            stepped: Arrays = {"harmonic": vector[_HARMONIC].reshape(2, -1), "activation": vector[_SERIES]}
            values = values | {name: stepped[name] for name in stepped.keys() & values}
        return best

    def _information(self, s: float, c: float) -> np.ndarray:
        """Give the information on the harmonic, s and c, from that on the series."""
        s, t, steep = s * self.size, np.tanh(c), np.cosh(c) ** -2
        by_s_and_c = [
            [-t * self.size, -s * steep],
            [2 * s * (t * t - 1 / 3) * self.size, 2 * s * s * t * steep],
        ]
        change = scipy.linalg.block_diag(np.eye(len(self.prior)), by_s_and_c)
        return change.T @ self.scores.information @ change
