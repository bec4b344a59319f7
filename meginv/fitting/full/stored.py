"""From the estimator's values to the `Model` and the measurement that a fit stores, in the scans' units."""

from dataclasses import dataclass, replace
from functools import cache
from typing import Self

import numpy as np
import scipy.linalg

from meginv.estimation.riccati import symmetric
from meginv.estimation.spectral.likelihood import Predicted
from meginv.estimation.spectral.problem import beta_input
from meginv.fitting.full.connections import delays_of
from meginv.fitting.full.stages import Fitting
from meginv.fitting.stored_model import measurement_of, model_of
from meginv.model.interface import Arrays
from meginv.model.measurement import Measurement
from meginv.model.model import Model, OtherSources, on_grid
from meginv.model.sources import Row, alpha_noise, background_spectra, rhythm_loop, source_spectra
from meginv.spectra.bands import NARROW_WIDTH, bands_between
from meginv.spectra.observed import Observed

_STEP = 0.5  # Hz; stored spectra are interpolated between such steps
_LINEAR_GAIN = 0.03  # s times a typical state, where the data show no saturation
_LEAST_DECAY = 0.01
_WEIGHT_STEP = 0.05  # by which the factor on the weights falls
_N_NODES = 20  # of a mean over normal states

_WIDEST = 1.5  # ratio of a band's edges
_NARROWEST = 1.05


def stored_frequencies(sfreq: float) -> np.ndarray:
    return np.linspace(0, sfreq / 2, 1 + round(sfreq / 2 / _STEP))


@dataclass(frozen=True, eq=False)
class Stored:
    """Turns values into models, all at the scale and with the activations of `like`."""

    fitting: Fitting
    like: Model
    unit: float  # from the estimator's activity to the model's

    @classmethod
    def of(cls, fitting: Fitting) -> Self:
        """Give the excitatory gains a value of 1, unless held values set the scale."""
        problem, start = fitting.problem, fitting.settings.start
        rows, n = problem.rows(), len(problem.modes)
        if start is not None and fitting.settings.holds_loops:
            like = model_of(start)
            like = replace(like, others=like.others and replace(like.others, harmonic=None))
            return cls(fitting, like, np.sqrt(np.trace(like.Q) / alpha_noise(rows, problem.sfreq).sum()))
        alpha = source_spectra(rows, stored_frequencies(problem.sfreq), problem.sfreq, problem.peak)[0][0]
        # The data fix only each loop's eigenvalue. These leaks leave p some excitation and r some inhibition.
        kept = rhythm_loop(rows, 0, problem.sfreq)[0].clip(_LEAST_DECAY)
        decay = np.r_[kept - (1 - kept).clip(max=kept) / 2, (1 + kept) / 2]
        params = {
            "W": np.zeros((2 * n, n)),
            "J": np.zeros(2 * n),
            "decay": decay,
            "s": np.ones(2 * n),
            "c": np.zeros(2 * n),
        }
        return cls(
            fitting, Model(params, np.ones(2 * n), np.eye(2 * n)), _LINEAR_GAIN / np.sqrt(alpha.mean())
        )

    def with_nonlinear(self, values: Arrays, variance: np.ndarray) -> Self:
        """Take the filter's harmonic and activation. `variance` is that of each region's p, so far."""
        like, factor, n = self.like, 1.0, self.like.n
        rest = like.others.rest if like.others else None
        if "activation" in values:
            factor = abs(values["activation"][0])
            offset = np.sign(values["activation"][0]) * values["activation"][1]
            nodes, weights = np.polynomial.hermite_e.hermegauss(_N_NODES)
            rates = np.tanh(factor * np.outer(np.sqrt(np.tile(variance, 2)), nodes) + offset)
            rest, slope = np.array([rates, 1 - rates**2]) @ weights / weights.sum()
            like = replace(like, params=like.params | {"c": np.full(2 * n, offset)}, slope=slope)
        harmonic = values["harmonic"] if values["harmonic"].any() else None
        others = OtherSources(np.empty(0), np.empty((0, 4, n)), np.empty(0), harmonic, rest)
        return replace(self, like=replace(like, others=others), unit=self.unit * factor)

    def damped(self, *each: tuple[np.ndarray, np.ndarray]) -> tuple[list[Model], float]:
        """Give a model for each set of sources and weights, and the one factor that was put on all weights.

        A network is fitted at the middles of the bands. So the data say nothing of a mode that is narrower
        than a band, and cannot tell an unstable one from its mirror image. Weights shrink until there is
        neither, or until none is twice as sharp as it would be without them.
        """
        problem, factor = self.fitting.problem, 1.0
        as_narrow_as_a_band = np.exp(-np.pi * NARROW_WIDTH * problem.peak / problem.sfreq)
        model = cache(lambda k, factor: self._model(*each[k], factor))
        for k in range(len(each)):
            while (growth := model(k, factor).growth) > as_narrow_as_a_band and factor > 0:
                if growth**2 <= model(k, 0.0).growth:
                    break
                factor = round(factor - _WEIGHT_STEP, 6)
        return [model(k, factor) for k in range(len(each))], factor

    def _model(self, rows: np.ndarray, weights: np.ndarray, factor: float) -> Model:
        """Give the model with these sources, and with `factor` on those weights that are not held."""
        problem, fixed = self.fitting.problem, self.fitting.settings.fixed
        sfreq, delays = problem.sfreq, delays_of(self.fitting.anatomy, problem.sfreq)
        power = source_spectra(rows, stored_frequencies(sfreq), sfreq, problem.peak)[0][1:].sum(0)
        input_share = np.array([beta_input(problem.values)])
        shape = self.like.others or OtherSources(power, np.empty(0), input_share)
        model = replace(
            self.like,
            Q=self.like.Q if "Q" in fixed else self.unit**2 * np.diag(alpha_noise(rows, sfreq).ravel()),
            delays=delays if delays.any() else None,
            others=replace(
                shape,
                power=self.unit**2 * power,
                loops=rhythm_loop(rows, 1, sfreq)[None],
                input_shares=input_share,
            ),
        )
        held = np.array([name in fixed for name in ("Wp", "Wr")])[:, None, None]
        loop = None if self.fitting.settings.holds_loops else rhythm_loop(rows, 0, sfreq)
        model = model.changed(factor * weights, loop)
        W = np.where(held, *(one.params["W"].reshape(weights.shape) for one in (self.like, model)))
        return replace(model, params=model.params | {"W": np.vstack(list(W))})

    def measurement_fields(self, k: int) -> tuple[np.ndarray, np.ndarray, Arrays]:
        """Give H, R, and the rest of what surrounds the regions in scan k."""
        problem, whitened = self.fitting.problem, self.fitting.scans[k]
        predicted = Predicted(replace(problem, wiring=None), k, dtype=float)
        colouring = np.linalg.inv(whitened.observed.whitener)
        R, *covariances = symmetric(colouring @ predicted.covariances[len(problem.modes) :] @ colouring.T)
        patterns = np.moveaxis(predicted.patterns @ colouring.T, 2, 0) / self.unit
        steps = stored_frequencies(problem.sfreq)
        spectra = background_spectra(steps, problem.rows()[Row.EXPONENT].mean(), problem.peak)[0]
        fields = {
            "background_covariances": np.array(covariances),
            "background_spectra": spectra.T[1:],
            "part_patterns": patterns[..., 1:],
        }
        if problem.wiring is not None:
            fields["leakage_mixings"] = (
                colouring @ problem.values[f"leakage {k}"] @ whitened.observed.whitener
            )
            bands = whitened.seen.frequencies
            shapes = [np.interp(steps, bands, own) for own in problem.wiring.leakage_shapes[k]]
            fields["leakage_spectra"] = np.array(shapes) * (steps <= whitened.observed.usable.high + _STEP)
        movement = problem.values[f"head {k}"][:-1]
        R = whitened.scan.R if "R" in self.fitting.settings.fixed else R
        return patterns[..., 0], R, fields | ({"head_motion": movement} if movement.size else {})

    def measurement(self, k: int, model: Model) -> Measurement:
        measurement = measurement_of(*self.measurement_fields(k), model)
        return replace(measurement, filter_gain=self.fitting.scans[k].observed.gain)

    def stated_H(self, k: int) -> np.ndarray:
        """Give scan k's own H, for the model's unit of activity."""
        whitened, log_power = self.fitting.scans[k], self.fitting.problem.values[f"head {k}"][-1]
        return whitened.scan.H * whitened.unit * np.exp(log_power / 2) / self.unit


def with_the_rest(fields: Arrays, model: Model, measurement: Measurement, observed: Observed) -> Arrays:
    """Add to the background what the scan holds above the fitted band.

    The background ends with the band. In a few wide bands above, it takes the data's patterns.
    Their size is left to the filter's gain. `measurement` is that of `fields`.
    """
    top, whitener = observed.usable.high / (observed.sfreq / 2), observed.whitener
    if _NARROWEST * top > 1:
        return fields
    edges = np.geomspace(top, 1, 1 + int(np.ceil(np.log(top) / -np.log(_WIDEST))))
    bands, colouring, m = bands_between(observed.training, edges), np.linalg.inv(whitener), len(whitener)
    steps = np.linspace(0, 1, fields["background_spectra"].shape[1])
    number = np.searchsorted(edges[1:-1], steps) * (steps > top) - (steps <= top)
    within = fields | {"background_spectra": fields["background_spectra"] * (number < 0)}
    of_background = np.tensordot(
        on_grid(fields["background_spectra"].T, bands.angles), fields["background_covariances"], 1
    )
    kept = (
        model.spectrum(bands.angles, measurement.H).real + measurement.noise_at(bands.angles) - of_background
    )
    counts, covariances = bands.shares * observed.training.weights.sum(), []
    for data, own, count in zip(
        bands.cross_spectra(observed.training).real, whitener @ kept @ whitener.T, counts, strict=True
    ):
        data = data + (1e-6 + min(m / count, 1) ** 2) * np.diag(np.diag(data))
        factor = max(1, _NARROWEST * scipy.linalg.eigh(own, data, eigvals_only=True)[-1])
        covariances.append(colouring @ (factor * data - own) @ colouring.T)
    return within | {
        "background_covariances": np.concatenate([fields["background_covariances"], covariances]),
        "background_spectra": np.vstack(
            [within["background_spectra"], number == np.arange(len(bands))[:, None]]
        ),
    }
