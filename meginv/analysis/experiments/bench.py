"""The predictions that can be made of one fit with one lesion, and how sure they are.

In a linear network the noise then cancels, which leaves closed forms. One whose tanh saturates must be run.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from meginv.analysis.experiments.results import Prediction
from meginv.analysis.results.draws import drawn_model
from meginv.analysis.results.values import own_rhythm
from meginv.errors import InputError
from meginv.fitting.stored_model import mean_slopes, model_of
from meginv.measures import WEIGHTS
from meginv.model.interface import Arrays
from meginv.model.loops import retuned
from meginv.model.model import SETTLING_SAMPLES, Model, covariance_root
from meginv.storage.fit import SDS_OF_INTERVAL, FitRecord

_N_RUNS, _N_DELAYED_RUNS = 1024, 64  # a network with delays costs ten times as much, and saturates little
_N_SPECTRAL_RUNS, _SPECTRAL_SECONDS = 48, 4
_SATURATES = 0.05  # the share by which tanh's mean slope may lie below its slope at zero

N_DRAWS = 32
# Whole errors, drawn independently, can make an unstable network. So a part is drawn, and scaled up.
_PART, _SHARED_PART = 0.3, 0.2
# Of the mean weight. With it, 88 to 93 % of the true means over networks lie within their 90 % intervals on
# two lifelike simulations; without it, 30 to 70 %.
_SHARED_ERROR = 0.25


@dataclass(frozen=True, eq=False)
class PairedRuns:
    """Gives the `response` and the `power` of a `Model`, from runs with noise and not from closed forms."""

    model: Model
    peak: float  # the factor on a stimulus, which a response is then divided by
    sfreq: float
    seed: int

    def response(self, stimulus: np.ndarray) -> np.ndarray:
        """Give the mean over runs of the activity with the stimulus, less that without."""
        model, (n_times, n), rng = self.model, stimulus.shape, np.random.default_rng(self.seed)
        n_runs, root = _N_RUNS if model.delays is None else _N_DELAYED_RUNS, covariance_root(model.Q).T
        states, response = np.zeros((2 * n_runs, model.n_states), np.float32), np.empty((n_times, n))
        others, sizes = model.other_activity(SETTLING_SAMPLES, n_runs, rng), np.repeat([self.peak, 0], n_runs)
        for t in range(-SETTLING_SAMPLES, n_times):
            if t >= 0:
                states = model.stimulated(states, np.outer(sizes, stimulus[t]))
                response[t] = np.subtract(*np.split(model.activity(states), 2)).mean(0)
            states = model.step(states, other=np.tile(others[t % len(others)], (2, 1)))
            states[:, : 2 * n] += np.tile(rng.standard_normal((n_runs, 2 * n)) @ root, (2, 1))
        return response / self.peak

    def power(self, angles: np.ndarray) -> np.ndarray:
        """Estimate each region's spectrum at these angles per sample."""
        from scipy.signal import welch  # slow to import

        states = self.model.run(_N_SPECTRAL_RUNS, round(_SPECTRAL_SECONDS * self.sfreq), self.seed)
        hertz, power = welch(states[..., : self.model.n], self.sfreq, nperseg=round(self.sfreq), axis=1)
        # Rounded, so that a frequency midway between two always gets the lower one.
        nearest = np.abs(hertz - (angles[:, None] * self.sfreq / (2 * np.pi)).round(9)).argmin(1)
        return power.mean(0, dtype=float)[nearest] * self.sfreq / 2


def shared_error(fit: FitRecord) -> float:
    """Give the standard deviation of an error common to all of Wp, and of another common to all of Wr.

    Independent errors cancel in a mean over regions. That of the mean weight, which a fit learns, does not.
    """
    if not all(name in fit.prior and name in fit.uncertainty for name in WEIGHTS) or len(fit.regions) < 2:
        return 0.0
    between = ~np.eye(len(fit.regions), dtype=bool)
    means = [(fit.params[name] - fit.prior[name])[between].mean() for name in WEIGHTS]
    return _SHARED_ERROR * float(np.hypot(*means))


class Propagated(NamedTuple):
    value: np.ndarray
    errors: np.ndarray  # in each draw
    shared: np.ndarray  # from one standard deviation of the error common to Wp, and of that common to Wr
    prior: np.ndarray

    def through(self, matrix: np.ndarray) -> "Propagated":
        return Propagated(*(part @ matrix.T for part in self))

    def mean(self, rows: np.ndarray) -> "Propagated":
        return Propagated(*(part[..., rows, :].mean(-2, keepdims=True) for part in self))

    def prediction(
        self,
        left_out: np.ndarray | None = None,
        least: float | np.ndarray = -np.inf,
        are_means: bool | np.ndarray = False,
    ) -> Prediction:
        """Add the 90 % interval. Only means get the shared error, since a region's is wide enough without."""
        variance = np.mean(np.square(self.errors, dtype=float), 0) + are_means * np.sum(self.shared**2, 0)
        reach = SDS_OF_INTERVAL * np.sqrt(variance)
        kept = slice(None) if left_out is None or left_out.all() else ~left_out
        missed, whole = (np.sum(part[:, kept] ** 2) for part in (self.value - self.prior, self.value))
        share = float(np.nan_to_num(1 - missed / whole).clip(0)) if whole else float(not missed)
        return Prediction(self.value, (self.value - reach).clip(least), self.value + reach, self.prior, share)


class Design(NamedTuple):
    """What is done to a network."""

    stimulus: np.ndarray  # (n_times, n): what is added to each region, with a peak of 1; or zeros
    size: float  # its largest effect on those regions, in standard deviations of their activity
    cut: np.ndarray  # (n, n): the connections that are removed
    target: np.ndarray  # (n,)
    frequencies: np.ndarray  # Hz


def is_linear(fit: FitRecord) -> bool:
    """Say whether its tanh saturates so little that the closed forms hold."""
    return not np.mean(1 - mean_slopes(fit) / fit.params["s"]) > _SATURATES


def predict(fit: FitRecord, design: Design, seed: int) -> dict[str, Propagated]:
    """Try the design on a fit's network, on its prior, and on networks that are as likely as its own.

    Of "response", "intact", "lesion_effect", "spectra" and "gain", the result has those that apply.
    """
    (stimulus, size, cut, target, frequencies), network = design, model_of(fit)
    if network.changed(network.weights * ~cut).growth >= 1:
        raise InputError(
            f"{'with this lesion ' * bool(cut.any())}its network is unstable at its mean slopes, so a "
            "response has no interval. Use `meginv dynamics` or `meginv simulate` on an edited fit."
        )
    angles = 2 * np.pi * frequencies / fit.sfreq
    peak = size * _one_deviation(network, stimulus) if stimulus.any() else 0
    phases = peak * np.exp(-1j * np.outer(angles, np.arange(len(stimulus)))) / np.sqrt(len(stimulus))
    # Without a lesion, every draw's response is set against the fit's own ongoing power.
    ongoing = cache(lambda one: one.power(angles))

    def effects(intact: Model | PairedRuns, changed: Model | PairedRuns, usual: Model | PairedRuns) -> Arrays:
        found = {"response": changed.response(stimulus)} if peak else {}
        if peak and cut.any():
            found["intact"] = intact.response(stimulus)
            found["lesion_effect"] = found["response"] - found["intact"]
        if peak or cut.any():
            before, after = (
                (intact.power(angles), changed.power(angles)) if cut.any() else [ongoing(usual)] * 2
            )
            evoked = np.abs(phases @ found["response"]) ** 2 if peak else 0
            found["spectra"] = 10 * np.log10((after + evoked) / before)
        return found

    def linear(intact: Model) -> Arrays:
        found = effects(intact, changed := intact.changed(intact.weights * ~cut), network)
        if target.any():
            found["gain"] = np.sqrt(np.mean(changed.gain(angles)[:, target] ** 2, 1))
        return found

    def departures(others: Iterable[Model], part: float) -> Arrays:
        """Give each network's predictions less the fit's, scaled to a whole error; or a row of zeros."""
        found = [
            {k: ((v - own[k]) / part).astype(np.float32) for k, v in linear(one).items()} for one in others
        ]
        return {kind: np.array([one[kind] for one in found] or [0 * own[kind]]) for kind in own}

    own, rng, between = (
        linear(network),
        np.random.default_rng(seed),
        network.slope[: network.n] * (1 - np.eye(network.n)),
    )
    errors = departures((drawn_model(fit, rng, _PART) for _ in range(N_DRAWS * bool(fit.uncertainty))), _PART)
    shifts = _SHARED_PART * shared_error(fit) * np.eye(2)[..., None, None] * between
    shared = departures((network.changed(network.weights + one) for one in shifts if one.any()), _SHARED_PART)
    prior = linear(_prior_network(fit, network, between))
    if not is_linear(fit):  # the errors are still those of the linear network
        runs = [
            PairedRuns(network.changed(network.weights * kept), peak, fit.sfreq, seed) for kept in (1, ~cut)
        ]
        own |= effects(runs[0], runs[1], runs[0])
    return {kind: Propagated(own[kind], errors[kind], shared[kind], prior[kind]) for kind in own}


def _one_deviation(network: Model, stimulus: np.ndarray) -> float:
    """Give the factor on the stimulus that moves its regions by one standard deviation of activity."""
    variances, stimulated = network.own_power(np.linspace(0, np.pi, 1000)).mean(0), stimulus.any(0)
    return float(
        np.sqrt(variances[stimulated].mean()) / np.abs(network.response(stimulus)[:, stimulated]).max()
    )


def _prior_network(fit: FitRecord, network: Model, between: np.ndarray) -> Model:
    """Give the fit's prior; or, if it stores none, a network whose weights and rhythms are all alike."""
    n = network.n
    alike = {name: np.sum(fit.params[name] * (1 - np.eye(n))) / max(n * n - n, 1) for name in WEIGHTS}
    changes = [fit.prior.get(name, np.median(own)) - own for name, own in own_rhythm(fit).items()]
    return network.changed(
        np.array([fit.prior.get(name, alike[name]) * between for name in WEIGHTS]),
        retuned(network.loops[0], *np.multiply(changes, 2 * np.pi / fit.sfreq)),
    )
