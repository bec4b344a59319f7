"""A network that runs forward in time, with its delays and its regions' further loops. Runs are rows."""

import numpy as np
import scipy.fft

from meginv.errors import InputError
from meginv.model.delays import lag_shares
from meginv.model.interface import Arrays
from meginv.model.other_sources import OtherSources, on_grid

SETTLING_SAMPLES = 500


class Conducting:
    """The inputs that regions get from each other. `weights` has shape (2, n, n): to p, and to r."""

    def __init__(self, weights: np.ndarray, delays: np.ndarray | None, n_runs: int, dtype: type) -> None:
        n = weights.shape[1]
        shares = lag_shares(np.zeros((n, n)) if delays is None else delays) * (1 - np.eye(n))
        self._taps = (weights[:, None] * shares).transpose(1, 3, 0, 2).reshape(-1, 2 * n).astype(dtype)
        self.past: np.ndarray = np.zeros((n_runs, len(self._taps)), dtype)

    def __call__(self, sent: np.ndarray) -> np.ndarray:
        self.past = np.hstack([sent, self.past[:, : -sent.shape[1]]], dtype=self.past.dtype)
        return by_population(self.past @ self._taps)


def by_population(states: np.ndarray) -> np.ndarray:
    """From rows of p and r to shape (2, n_runs, n)."""
    return states.reshape(len(states), 2, -1).swapaxes(0, 1)


class Loops:
    """Linear loops of p and r. `loops` has shape (n_loops, 4, n), and each takes the same input."""

    def __init__(self, loops: np.ndarray, n_runs: int) -> None:
        self._entries = loops.swapaxes(0, 1)[:, :, None]
        self.p, self.r = np.zeros((2, len(loops), n_runs, loops.shape[2]))

    def advance(self, inputs: np.ndarray) -> None:
        (kept_p, inhibition, excitation, kept_r), p, r = self._entries, self.p, self.r
        self.p, self.r = kept_p * p - inhibition * r + inputs[0], excitation * p + kept_r * r + inputs[1]


class Running:
    """`params` are an `EINetwork`'s. `main` holds the p and the r of the paper's loops."""

    def __init__(
        self, params: Arrays, delays: np.ndarray | None, others: OtherSources | None, n_runs: int
    ) -> None:
        require_bounded(params)
        n = params["W"].shape[1]
        W = params["W"].reshape(2, n, n)
        self._own, self._slope = np.einsum("kii->ki", W)[:, None], 0 if others is None else others.slope
        self._J, self._decay, self._s, self._c = (
            params[k].reshape(2, 1, n) for k in ("J", "decay", "s", "c")
        )
        # With delays this is most of a step's work, and a small part of its result.
        self._conducting = Conducting(W, delays, n_runs, float if delays is None else np.float32)
        self._further = Loops(np.empty((0, 4, n)) if others is None else others.loops, n_runs)
        self.main = np.zeros((2, n_runs, n))

    def stimulate(self, change: np.ndarray) -> None:
        """Add to each region's p. Its loops take equal shares, as they do of input from other regions."""
        share = change / (1 + len(self._further.p))
        self.main[0] += share
        self._further.p += share

    def step(self, noise: np.ndarray, other_activity: np.ndarray | float = 0.0) -> np.ndarray:
        """Returns the regions' whole activity before the step. `noise` has rows of p and r."""
        linear, psi = other_activity + self._further.p.sum(0), np.tanh(self._s * self.main + self._c)
        inputs, activity = self._conducting(psi[0] + self._slope * linear), linear + self.main[0]
        self.main = self._decay * self.main + self._own * psi[0] - self._J * psi[1]
        self.main += inputs + by_population(noise)
        self._further.advance(inputs)
        return activity


def other_activity(
    others: OtherSources | None, n_times: int, n_runs: int, rng: np.random.Generator
) -> np.ndarray:
    """What the further sources do by themselves, for `n_times` or a few more. Time comes first."""
    if others is None:
        return np.zeros((n_times, n_runs, 1))
    size = scipy.fft.next_fast_len(n_times, real=True)
    amplitude = np.sqrt(on_grid(others.power, 2 * np.pi * np.fft.rfftfreq(size))).astype(np.float32)
    white = scipy.fft.rfft(rng.standard_normal((size, n_runs, len(others.slope)), np.float32), axis=0)
    return scipy.fft.irfft(white * amplitude[:, None], size, axis=0)


def require_bounded(params: Arrays) -> None:
    """tanh is bounded, so only the leak can make the states grow without limit."""
    if np.abs(params["decay"]).max() > 1:
        raise InputError(
            "The model's states grow without limit when it runs free, because a `tau` is below 1. "
            "Fit the scan again with the default recipe."
        )
