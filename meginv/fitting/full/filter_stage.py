"""The last stage: how far tanh saturates, by backpropagating through the extended Kalman filter.

    z_t = y_t - H f(x_{t-1})        x_t = f(x_{t-1}) + K z_t

K is the steady gain of the linearised network. Spectra say nothing of saturation, so this stage fits the gain
and the leak of each population, keeping the linearisation as it is. The errors z are weighed by the inverse
of the linear filter's own cross-spectra, so that no linear change can lower the loss: only a true
nonlinearity does.

If held-out data confirm a nonlinearity, what it predicts is taken out of the data, and the spectral stages
refine the rest of the model on what is left.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from meginv.estimation.riccati import FilterDiverged, steady_state
from meginv.estimation.time_domain.fixed_gain import FixedGainPass
from meginv.fitting.data.bands import Bands, even_bands
from meginv.fitting.data.epochs import Epochs
from meginv.fitting.data.filling import filled_like_the_data
from meginv.fitting.data.observed import Observed
from meginv.fitting.full.network_form import Linearisation
from meginv.model.ei_network import EINetwork
from meginv.model.interface import Arrays, cast
from meginv.model.rhythm import mean_slope

# The parameters are the logarithms of s times the typical state, and of the leak, for p and for r.
_FAINT, _FIRST, _MOST = np.log([0.03, 0.3, 2.0])
_LEAK_SD = 1.0
_SAMPLES, _MOST_PASSES, _EPOCHS_AT_ONCE = 24_000, 14, 64
_VALUES_PER_COMPONENT = 8  # in each band of the errors' cross-spectra
_BEYOND_CHANCE = 15.0  # a fall of the loss, for four parameters
_N_STATES = 512  # enough for each mean slope to a few per cent
_STEP = 1e-5


@dataclass(frozen=True, eq=False)
class Activations:
    s: np.ndarray
    slope: np.ndarray
    decay: np.ndarray
    states: np.ndarray  # a sample of the filtered ones
    gain: float  # on held-out data, per sample; zero where they show no saturation


class FilterStage:
    """`H` and `R` are for the epochs of `observed`, and `R` stands for all that is not the network."""

    def __init__(
        self, linear: Linearisation, H: np.ndarray, R: np.ndarray, observed: Observed, wide: Observed
    ) -> None:
        self._linear, self._H, self._observed, self._wide = linear, H, observed, wide
        self._F = linear.jacobian()
        self._K, self._errors = _steady_gain(self._F, H, linear.Q, R)
        self._found = np.r_[_FAINT, _FAINT, 0, 0]
        n_epochs = -(-_SAMPLES // observed.training.n_times)
        self._epochs = self._filled(observed.training.sample(n_epochs))
        self._n_values = self._epochs.weights.sum() / 2
        self._bands = even_bands(self._epochs, int(self._n_values / _VALUES_PER_COMPONENT / len(H)))

        done = self._run(self._straight(), self._epochs)
        columns, steps = np.nonzero(self._epochs.tapers > 0.9)
        picks = np.linspace(0, len(steps) - 1, _N_STATES).astype(int)
        self._states = done.states[steps[picks] + 1, :, columns[picks]].astype(float)
        self._sizes = np.sqrt(((self._states**2).mean(0) + self._errors).reshape(2, -1).mean(1))
        products = self._products(done, self._epochs)[0]
        products += 1e-6 * products * np.eye(len(H))
        self._weights = (self._bands.shares * self._epochs.weights.sum())[:, None, None] * np.linalg.inv(
            products
        )

    def _filled(self, epochs: Epochs) -> Epochs:
        """A filter in time cannot skip a band that the recording's filters have emptied."""
        to_wide = self._wide.whitener @ np.linalg.inv(self._observed.whitener)
        return filled_like_the_data(self._wide, epochs.mixed(to_wide)).mixed(np.linalg.inv(to_wide))

    def _straight(self) -> Arrays:
        s = np.full(len(self._F), 1e-4 / np.sqrt(np.diag(self._linear.Q).max()))
        return self._linear.params(s, s, self._linear.decays(np.zeros(2)))

    def _network(self, vector: np.ndarray) -> tuple[Arrays, np.ndarray, np.ndarray]:
        """As the filter uses it, with tanh averaged over the states' error. Also s and the slope."""
        s = np.repeat(np.exp(vector[:2]) / self._sizes, len(self._F) // 2)
        averaged = s / np.sqrt(1 + np.pi / 2 * s * s * self._errors)
        slope = mean_slope({"s": averaged, "c": 0 * s}, self._states)
        return self._linear.params(averaged, slope, self._linear.decays(vector[2:])), s, slope

    def _run(self, params: Arrays, epochs: Epochs) -> FixedGainPass:
        with np.errstate(all="ignore"):
            y = np.ascontiguousarray(epochs.y.transpose(1, 2, 0))
            done = FixedGainPass(EINetwork(cast(params, y.dtype.type)), self._H, self._K, y)
        if not np.isfinite(done.innovations).all():
            raise FilterDiverged("the filtered states overflowed")
        return done

    def _products(self, done: FixedGainPass, epochs: Epochs) -> tuple[np.ndarray, np.ndarray]:
        spectrum = epochs.transform(done.innovations.transpose(2, 0, 1))
        return self._bands.products(spectrum), spectrum

    def _score(self, params: Arrays, epochs: Epochs) -> float:
        return float(np.vdot(self._weights, self._products(self._run(params, epochs), epochs)[0]).real)

    def loss(self, vector: np.ndarray) -> tuple[float, np.ndarray]:
        """Above the linear filter's, with the prior on the leaks; and its gradient."""
        params, epochs, bands = self._network(vector)[0], self._epochs, self._bands
        done = self._run(params, epochs)
        products, spectrum = self._products(done, epochs)
        by_error = done.pull_back(
            np.ascontiguousarray(
                epochs.pull_back(_weighed(spectrum, bands, self._weights)).transpose(1, 2, 0)
            )
        )
        nudged = [self._network(vector + step)[0] for step in _STEP * np.eye(4)]
        gradient = np.array(
            [sum(np.vdot(by_error[name], one[name] - params[name]) for name in params) for one in nudged]
        )
        loss = np.vdot(self._weights, products).real - bands.shares.sum() * epochs.weights.sum() * len(
            self._H
        )
        pull = np.r_[0, 0, vector[2:]] / _LEAK_SD**2
        return float(loss + pull @ vector / 2), gradient / _STEP + pull

    def fit(self) -> float:
        """Returns the gain on held-out data, per sample, or zero if the nonlinearity stays faint."""
        scale = np.sqrt(self._n_values)

        def scaled(vector: np.ndarray) -> tuple[float, np.ndarray]:
            loss, gradient = self.loss(vector)
            return loss / scale, gradient / scale

        limits, options = (
            [(_FAINT, _MOST)] * 2 + [(-3, 3)] * 2,
            {"maxfun": _MOST_PASSES, "gtol": 1 / scale, "ftol": 1e-3},
        )
        found = minimize(
            scaled, np.r_[_FIRST, _FIRST, 0, 0], jac=True, method="L-BFGS-B", bounds=limits, options=options
        )
        if -found.fun * scale < _BEYOND_CHANCE:
            return 0.0
        held_out = self._filled(self._observed.held_out)
        gain = self._score(self._straight(), held_out) - self._score(self._network(found.x)[0], held_out)
        if gain <= 0:
            return 0.0
        self._found = found.x
        return gain / held_out.weights.sum()

    def adopt(self, other: "FilterStage") -> None:
        """The nonlinearity that another scan of the same person showed."""
        self._found = other._found + np.r_[np.log(self._sizes / other._sizes), 0, 0]

    def activations(self, gain: float) -> Activations:
        params, s, slope = self._network(self._found)
        return Activations(s, slope, params["decay"], self._states, gain)

    def straightened(self, epochs: Epochs) -> Epochs:
        """Less what the nonlinearity predicts: the data that would give the linear filter the same errors."""
        y, nonlinear, straight = epochs.y.copy(), self._network(self._found)[0], self._straight()
        F, K, H = (part.astype(y.dtype) for part in (self._F, self._K, self._H))
        for first in range(0, len(epochs), _EPOCHS_AT_ONCE):
            rows = slice(first, first + _EPOCHS_AT_ONCE)
            some = self._filled(epochs[rows])
            changes = self._run(nonlinear, some).innovations.copy()
            changes -= self._run(straight, some).innovations
            x = np.zeros((len(F), len(some)), y.dtype)
            for t, change in enumerate(changes):
                x = F @ x
                y[rows, t] += (H @ x[: H.shape[1]] + change).T
                x += K @ change
        return epochs.holding(y)


def _weighed(spectrum: np.ndarray, bands: Bands, weights: np.ndarray) -> np.ndarray:
    adjoint = np.zeros_like(spectrum)
    for (first, last), weight in zip(bands.bounds, weights, strict=True):
        adjoint[first:last] = spectrum[first:last] @ (weight.T / (last - first)).astype(spectrum.dtype)
    return adjoint


def _steady_gain(F: np.ndarray, H: np.ndarray, Q: np.ndarray, R: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Also the variance of each state's error. An unstable mode that no sensor sees is damped a little."""
    for damping in 1, 0.98, 0.9, 0.5:
        try:
            steady = steady_state(damping * F, H, Q, R)
        except FilterDiverged:
            continue
        return steady.gain, np.diag(steady.filtered).clip(0)
    raise FilterDiverged("no steady filter exists for the network")
