"""The extended Kalman filter of the stored model, its loss, and backpropagation through it.

The filter has a steady gain, that of the model at its mean slopes. Its nonlinear terms u are the bend of each
tanh about that slope, and the harmonic of each alpha loop. With x the predicted states of those loops,

    x = F (y - d) + G u(x)          d = D u(x)          loss = sum over frequency of (y - d)* S^-1 (y - d)

F is the linear model's Kalman filter, and G and D are the network's responses at the states and the sensors.
All three are causal, so the rest y - d is the linear model's output, and the loss is the filter's likelihood.
With u = 0 it is Whittle's. Written so, delays, floors and backgrounds need no states: each product is one
matrix for each frequency. The recursion is solved by passes over all samples at once, and at the lowest rate
that holds the fitted band.

| Value        | Shape     | Meaning                                                                  |
|--------------|-----------|--------------------------------------------------------------------------|
| `harmonic`   | (2, n)    | As in `OtherSources`                                                     |
| `activation` | (2,)      | s and c, of all populations. Without this value, no tanh bends           |
| `weights`    | (2, n, n) | Wp and Wr between regions, times the mean slope of tanh                  |

Spectra have the axes (bin, epoch, column), and series (time, epoch, column). Columns of states are p, then r.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import scipy.fft

from meginv.model.interface import Arrays
from meginv.model.loops import doubled, loop_responses
from meginv.model.model import Model

_N_PASSES = 2  # each leaves an error that is smaller by the nonlinear terms' share of the states
_STATES_PER_EPOCH = 16


class Pass(NamedTuple):
    """What one pass leaves for the backpropagation."""

    states: np.ndarray
    sent: np.ndarray  # the spectra of what the nonlinear terms add to the regions' output


@dataclass(frozen=True, eq=False)
class Filter:
    """The linear model's filter, for some epochs of one scan. It is zero in the bins that were not fitted."""

    model: Model
    angles: np.ndarray
    n_fft: int  # of the epochs, at the scan's rate
    transfer: np.ndarray  # (n_bins, n, n): the model's (I - M)^-1
    phases: np.ndarray  # (n_bins, n, n): the factor that its delay puts on each connection
    seen: np.ndarray  # (n_bins, m, n): from the regions' activity to the data, whitened by S
    gain: np.ndarray  # (n_bins, 2n, m): F, from those whitened data
    trust: np.ndarray  # (n,): the mean of a loop's true harmonic, over that of its predicted states
    data: np.ndarray  # whitened by S
    inside: np.ndarray  # (n_times, n_epochs, 1): 1 where an epoch is not tapered
    n_values: float  # independent ones, of all components

    def to_series(self, spectra: np.ndarray) -> np.ndarray:
        """Turn spectra into series, at the filter's own low rate."""
        return scipy.fft.irfft(spectra, axis=0) * np.float32(len(self.inside) / self.n_fft)

    def to_spectra(self, series: np.ndarray) -> np.ndarray:
        """Turn series into spectra, without their first and last bins."""
        spectra = scipy.fft.rfft(series, axis=0) * np.float32(self.n_fft / len(series))
        spectra[[0, -1]] = 0  # a constant input balances the mean
        return spectra

    @cached_property
    def linear_states(self) -> np.ndarray:
        """Give F y, the states that the linear model predicts, shape (n_times, n_epochs, 2n)."""
        return self.to_series(self.data @ self.gain.mT)

    def some_states(self) -> np.ndarray:
        """Give rows of `linear_states`, from a few moments of each epoch at which it is not tapered."""
        step = -(-len(self.inside) // _STATES_PER_EPOCH)
        return self.linear_states[::step].swapaxes(0, 1)[self.inside[::step, :, 0].T > 0.5]

    def line_through(self, series: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give the mean and slope of a function of `linear_states`: the linear model's part of it."""
        x = self.linear_states * self.inside
        mean = np.einsum("tei,te->i", series, self.inside[..., 0]) / self.inside.sum()
        return mean, np.einsum("tei,tei->i", series - mean, x) / (np.einsum("tei,tei->i", x, x) + 1e-30)

    # What the nonlinear terms do

    @cached_property
    def _loop(self) -> np.ndarray:
        """Give the alpha loop's response, with the axes (state, input, bin, 1, region)."""
        responses = [loop_responses(self.model.loops[0], self.angles, state) for state in "pr"]
        return np.array(responses, self.data.dtype)[..., None, :]

    @cached_property
    def _bent_loop(self) -> np.ndarray:
        """Give the alpha loop's response to the bend of its own p and r, shaped likewise."""
        kept_p, inhibition, excitation, kept_r = self.model.loops[0]
        decay_p, decay_r = self.model.params["decay"].reshape(2, -1)
        synapses = np.array([[kept_p - decay_p, -inhibition], [excitation, kept_r - decay_r]])
        return np.einsum("skfen,kjn->sjfen", self._loop, synapses).astype(self.data.dtype)

    def links(self) -> np.ndarray:
        """Give the delayed weights, shape (2, n_bins, n, n)."""
        return self.model.weights.astype(self.phases.real.dtype)[:, None] * self.phases

    def with_weights(self, weights: np.ndarray) -> Self:
        """Give the filter of a network with other weights, and the same gain."""
        if np.array_equal(weights, self.model.weights):
            return self
        model = self.model.changed(weights)
        other = replace(self, model=model, transfer=model.transfer(self.angles))
        vars(other)["linear_states"] = self.linear_states
        return other

    def effect(self, harmonic: np.ndarray | float, bend: np.ndarray | None) -> tuple[np.ndarray, ...]:
        """From the spectra of u, give d, what the regions send, and what the bend adds to their own loops."""
        if bend is None:
            sent = harmonic @ self.transfer.mT
            return sent @ self.seen.mT, sent, np.zeros((2, 1, 1, 1), sent.dtype)
        of_p, of_r = np.split(bend, 2, -1)
        own = self._bent_loop[:, 0] * of_p + self._bent_loop[:, 1] * of_r
        sent = (own[0] + harmonic + of_p) @ self.transfer.mT
        return (sent - of_p) @ self.seen.mT, sent, own

    def run(self, values: Arrays, n_passes: int = _N_PASSES) -> "Run":
        """Filter the epochs with these values."""
        return Run(self.with_weights(values["weights"]), values, n_passes)


class Run:
    """The filter's passes with these values. `losses` are each epoch's, less those of the linear model."""

    def __init__(self, filter: Filter, values: Arrays, n_passes: int) -> None:
        real = filter.linear_states.dtype
        self._filter, self._harmonic = filter, (values["harmonic"] * filter.trust).astype(real)
        if (activation := values.get("activation")) is not None:
            self._s, self._c = activation.astype(real)
            self._mean, self._slope = filter.line_through(self._tanh(filter.linear_states))
        self._bends, self._passes, states = activation is not None, list[Pass](), filter.linear_states
        while True:
            cosine, sine, _ = doubled(states)
            harmonic = filter.to_spectra(self._harmonic[0] * cosine + self._harmonic[1] * sine)
            bend = filter.to_spectra((self._line(states) - states) * filter.inside) if self._bends else None
            self.predicted, sent, own = filter.effect(harmonic, bend)
            self._passes.append(Pass(states, sent))
            if len(self._passes) == n_passes:
                break
            inputs = sent @ filter.links().mT
            added = np.concatenate(own + filter._loop[:, 0] * inputs[0] + filter._loop[:, 1] * inputs[1], -1)
            states = filter.linear_states + filter.to_series(added - self.predicted @ filter.gain.mT)
        self.states = states
        change = np.vecdot(self.predicted - 2 * filter.data, self.predicted).real
        self.losses = change.sum(0, dtype=float) / filter.n_fft

    def _tanh(self, states: np.ndarray) -> np.ndarray:
        """Give tanh(s x + c)."""
        return np.tanh(self._s * states + self._c)

    def _line(self, states: np.ndarray) -> np.ndarray:
        """Give the activation, brought to a mean of 0 and a slope of 1."""
        return (self._tanh(states) - self._mean) / (self._slope + 1e-30)

    def gradient(self) -> Arrays:
        """Backpropagate the summed loss. Adjoints are as in `likelihood`."""
        filter, n = self._filter, self._filter.model.n
        gradient = {"harmonic": np.zeros((2, n)), "weights": np.zeros((2, n, n))}
        gradient |= {"activation": np.zeros(2)} if self._bends else {}
        by_predicted = 2 * (self.predicted - filter.data) / np.float32(filter.n_fft)
        by_own = by_inputs = np.zeros((2, 1, 1, n), by_predicted.dtype)
        responses = filter.model.responses(filter.angles).astype(by_predicted.dtype)[:, :, None].conj()
        for number, (states, sent) in reversed(list(enumerate(self._passes))):
            by_activity = by_predicted @ filter.seen.conj()
            by_sent = (
                (by_inputs.conj() @ filter.links()).sum(0).conj() if number + 1 < len(self._passes) else 0
            )
            by_source = (by_activity + by_sent) @ filter.transfer.conj()
            by_links = (responses * by_source + by_inputs).mT @ sent.conj()
            gradient["weights"] += (by_links * filter.phases.conj()).real.sum(1) * (1 - np.eye(n))
            by_states = self._through_harmonic(states, filter.to_series(by_source), gradient)
            if self._bends:
                by_bend = filter._bent_loop[0].conj() * (by_own[0] + by_source)
                by_bend += filter._bent_loop[1].conj() * by_own[1]
                by_bend[0] += by_source - by_activity
                by_bend = filter.to_series(np.concatenate(by_bend, -1)) * filter.inside
                by_states += self._through_bend(states, by_bend, gradient)
            if number:
                by_added = filter.to_spectra(by_states)
                by_predicted, by_own = -by_added @ filter.gain.conj(), np.array(np.split(by_added, 2, -1))
                by_inputs = filter._loop[0].conj() * by_own[0] + filter._loop[1].conj() * by_own[1]
        # `to_series` and `to_spectra` are each other's adjoints but for this factor, and for its inverse.
        of_series = filter.n_fft**2 / len(filter.inside) / 2
        return {name: part * (1 if name == "weights" else of_series) for name, part in gradient.items()}

    def _through_harmonic(self, states: np.ndarray, adjoint: np.ndarray, gradient: Arrays) -> np.ndarray:
        """Add to the gradient of `harmonic`, and give the states' adjoint, from that of the harmonic."""
        (cosine, sine, size), (p, r), (a, b) = doubled(states), np.split(states, 2, -1), self._harmonic
        by_parts = [np.einsum("tei,tei->i", adjoint, part) for part in (cosine, sine)]
        gradient["harmonic"] += self._filter.trust * by_parts
        shrunk, adjoint = (a * cosine + b * sine) / size, adjoint / size
        by_p, by_r = (2 * a - shrunk) * p + 2 * b * r, 2 * b * p - (2 * a + shrunk) * r
        return np.concatenate([adjoint * by_p, adjoint * by_r], -1)

    def _through_bend(self, states: np.ndarray, adjoint: np.ndarray, gradient: Arrays) -> np.ndarray:
        """Add to the gradient of `activation`, and give the states' adjoint, from that of the bend."""
        linear, scaled = self._filter.linear_states, adjoint / (self._slope + 1e-30)
        steep, steep_at_first = (1 - self._tanh(x) ** 2 for x in (states, linear))
        by_mean, by_slope = -scaled.sum((0, 1)), -np.einsum("tei,tei->i", scaled, self._line(states))
        by_s_and_c = (states * steep, linear * steep_at_first), (steep, steep_at_first)
        for k, (now, at_first) in enumerate(by_s_and_c):
            mean, slope = self._filter.line_through(at_first)
            gradient["activation"][k] += np.vdot(scaled, now) + by_mean @ mean + by_slope @ slope
        return scaled * steep * self._s - adjoint
