"""The model of a brain. It gives its spectrum, and it steps in time.

Each region has the paper's loop of an excitatory state p and an inhibitory one r. With psi = tanh(s x + c),

    p' = decay_p p + Wp[i, i] psi_p - Jp psi_r + input_p + noise
    r' = decay_r r + Wr[i, i] psi_p - Jr psi_r + input_r + noise

A region may have `OtherSources` too, among them the harmonic that gives its alpha waves their shape. Its
activity x is p plus those, and all of it reaches other regions as their input, through Wp and Wr and after a
delay. With each tanh replaced by a line of its mean slope,

    x = (I - M)^-1 own activity        M[i, j] = (g_p[i] Wp[i, j] + g_r[i] Wr[i, j]) slope[j] delay[i, j]

where g_p and g_r are the responses of a region's loops to an input to p and to r.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Self

import numpy as np
import scipy  # its parts load when first used, and a page often needs none

from meginv.errors import InputError
from meginv.model.interface import Arrays
from meginv.model.loops import (
    angle_and_rate,
    coupling,
    delay_phases,
    doubled,
    lag_shares,
    loop_responses,
    own_loops,
)

_EIGENVALUE_ROUNDING = 1e-5  # of a correlation matrix's eigenvalues, after storage in single precision

SETTLING_SAMPLES = 500
_N_ANGLES = 64  # over which a loop's inputs are integrated
_FEW_RUNS = 6  # are multiplied one by one, since BLAS would first copy the whole matrix
_MOST_DENSE_STATES = 400  # entries of a state; beyond this only the leading modes are computed
_PERIOD_SAMPLES = 19  # over which modes of like frequency drift apart, so that the slowest are found sooner


def symmetric_root(matrix: np.ndarray) -> np.ndarray:
    """Give a matrix's symmetric square root, with negative eigenvalues counted as zero.

    It is unique, so a seed gives the same noise with any LAPACK.
    """
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.sqrt(values.clip(0)) @ vectors.T


def covariance_root(covariance: np.ndarray) -> np.ndarray:
    """Give a matrix L with L L' = `covariance`, which may be singular and in any units."""
    sd = np.sqrt(np.abs(np.diag(covariance)))
    sd[sd == 0] = 1
    correlation = covariance / np.outer(sd, sd)
    if np.linalg.eigvalsh(correlation)[0] < -_EIGENVALUE_ROUNDING:
        raise InputError("A noise covariance has a negative variance. Check how `Q` and `R` were made.")
    return sd[:, None] * symmetric_root(correlation)


def on_grid(values: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """Interpolate spectra, whose rows lie at even steps from 0 to pi, to other angles."""
    places = angles * (len(values) - 1) / np.pi
    lower = places.astype(int).clip(0, len(values) - 2)
    first, second, share = values[lower], values[lower + 1], (places - lower).clip(0, 1)[:, None]
    # Spectra are nearer to straight on a log scale, but one may end in zeros.
    positive = np.minimum(first, second) > 0
    return np.where(positive, first ** (1 - share) * second**share, first + share * (second - first))


@dataclass(frozen=True, eq=False)
class OtherSources:
    """A region's sources beside the paper's loop: its further rhythms, its aperiodic floor and its harmonic.

    With z = p + i r, which turns once in each alpha wave, the harmonic is a Re(z^2 / |z|) + b Im(z^2 / |z|).
    A wave thus has the same shape at any amplitude, and sharp troughs if a is negative.
    """

    power: np.ndarray  # (n_steps, n): their spectrum without inputs, at even steps up to half the rate
    loops: np.ndarray  # (n_loops, 4, n): those among them that take input
    input_shares: np.ndarray  # (n_loops,): how much of it, as a multiple of what the paper's loop takes
    harmonic: np.ndarray | None = None  # (2, n): a and b. Its spectrum is a part of `power`
    rest: np.ndarray | None = None  # (2n,): what a constant input takes from each psi


@dataclass(frozen=True, eq=False)
class Model:
    """A network of regions. Rates and delays are per sample, and angles are 2 pi frequency / sfreq.

    A *state* is a row that holds p, r, the p and then the r of the further loops, and what the regions sent
    in the samples that delays still carry.
    """

    params: Arrays  # those of an `EINetwork`
    slope: np.ndarray  # (2n,): the mean slope of each activation
    Q: np.ndarray  # (2n, 2n)
    delays: np.ndarray | None = None  # (n, n), in samples
    others: OtherSources | None = None

    @property
    def n(self) -> int:
        """Count the regions."""
        return len(self.Q) // 2

    @cached_property
    def loops(self) -> np.ndarray:
        """Give every loop that takes input, linearised, with the paper's first: shape (n_loops, 4, n)."""
        return np.array([own_loops(self.params, self.slope), *(self.others.loops if self.others else ())])

    @cached_property
    def input_shares(self) -> np.ndarray:
        """Give the input that each of those loops takes, as a multiple of the paper's loop's."""
        return np.r_[1, self.others.input_shares if self.others else ()]

    @cached_property
    def weights(self) -> np.ndarray:
        """Give Wp and Wr between regions, times the senders' slopes: shape (2, n, n)."""
        return (self.params["W"] * self.slope[: self.n]).reshape(2, self.n, -1) * (1 - np.eye(self.n))

    def changed(self, weights: np.ndarray, loop: np.ndarray | None = None) -> Self:
        """Give the model whose linearisation has these weights, and this main loop."""
        slope_p, slope_r = self.slope.reshape(2, -1)
        if loop is None:
            own = self.params["W"].reshape(2, self.n, -1) * np.eye(self.n)
            return replace(self, params=self.params | {"W": np.vstack(own + weights / (slope_p + 1e-300))})
        kept_p, inhibition, excitation, kept_r = loop
        decay_p, decay_r = self.params["decay"].reshape(2, -1)
        W = np.vstack([weights[0] + np.diag(kept_p - decay_p), weights[1] + np.diag(excitation)])
        J = np.array([inhibition, decay_r - kept_r]) / (slope_r + 1e-300)
        return replace(self, params=self.params | {"W": W / (slope_p + 1e-300), "J": J.ravel()})

    # The spectrum

    def responses(self, angles: np.ndarray) -> np.ndarray:
        """Give g_p and g_r, shape (2, n_angles, n)."""
        return np.tensordot(self.input_shares, [loop_responses(loop, angles) for loop in self.loops], 1)

    def coupling(self, responses: np.ndarray, angles: np.ndarray) -> np.ndarray:
        """Give M for these responses of the targets, shape (n_angles, n, n)."""
        phases = None if self.delays is None else delay_phases(self.delays, angles)
        return coupling(responses.astype(np.complex64), self.weights.astype(np.float32), phases)

    def transfer(self, angles: np.ndarray) -> np.ndarray:
        """Give (I - M)^-1, from the regions' own activity to their whole activity."""
        system = np.eye(self.n, dtype=np.float32) - self.coupling(self.responses(angles), angles)
        # NumPy's own inverse would use double precision.
        factorise, invert = scipy.linalg.get_lapack_funcs(("getrf", "getri"), (system,))
        return np.array([invert(*factorise(matrix)[:2], lwork=64 * self.n)[0] for matrix in system])

    def own_power(self, angles: np.ndarray) -> np.ndarray:
        """Give each region's spectrum without its inputs, shape (n_angles, n)."""
        return self._own_variances(angles, "x").real

    def _own_variances(self, angles: np.ndarray, of: str) -> np.ndarray:
        """Give each region's cross-spectrum, without inputs, of its x, p or r with its own x."""
        left, right = (loop_responses(self.loops[0], angles, state) for state in (of, "p"))
        noise = np.einsum("aibi->abi", self.Q.reshape(2, self.n, 2, self.n))
        power = np.einsum("afi,abi,bfi->fi", left, noise, right.conj())
        return power + on_grid(self.others.power, angles) if self.others and of == "x" else power

    def _own_times(self, angles: np.ndarray, matrices: np.ndarray, of: str = "x") -> np.ndarray:
        """Multiply by the cross-spectrum, without inputs, of the activity x, or of p or r, with x."""
        product = self._own_variances(angles, of).astype(matrices.dtype)[..., None] * matrices
        if (shared := self.Q * np.tile(1 - np.eye(self.n), (2, 2))).any():
            left, right = (loop_responses(self.loops[0], angles, state)[..., None] for state in (of, "p"))
            mixed = shared @ np.concatenate(right.conj() * matrices, axis=1)
            product += left[0] * mixed[:, : self.n] + left[1] * mixed[:, self.n :]
        return product

    def spectrum(self, angles: np.ndarray, H: np.ndarray | None = None) -> np.ndarray:
        """Give the cross-spectra of the activity, or of H times it. Unit white noise would have 1."""
        seen = self.transfer(angles) if H is None else H.astype(np.complex64) @ self.transfer(angles)
        return (seen @ self._own_times(angles, seen.conj().mT)).astype(complex)

    def power(self, angles: np.ndarray) -> np.ndarray:
        """Give each region's spectrum with its inputs, shape (n_angles, n)."""
        return np.einsum("fii->fi", self.spectrum(angles)).real

    def with_states(self, angles: np.ndarray, H: np.ndarray, states: str) -> np.ndarray:
        """Give the cross-spectra with H x of some of x, p and r: shape (len(states), n_angles, n, len(H))."""
        transfer = self.transfer(angles)
        back = (H.astype(np.complex64) @ transfer).conj().mT
        of_x = transfer @ self._own_times(angles, back)

        def of_loop(state: str) -> np.ndarray:
            return self._into_loop(angles, state) @ of_x + self._own_times(angles, back, state)

        return np.array([of_x if state == "x" else of_loop(state) for state in states])

    def _into_loop(self, angles: np.ndarray, state: str) -> np.ndarray:
        """Give the response of each main loop's p, or r, to each region's activity, shaped as M."""
        return self.coupling(loop_responses(self.loops[0], angles, state), angles)

    @cached_property
    def loop_variance(self) -> np.ndarray:
        """Give the variance of p in each region's main loop, with its inputs."""
        angles = np.abs(np.angle(self._poles)).mean() * np.geomspace(0.1, 4, _N_ANGLES)
        angles = angles[angles < np.pi]
        received = np.abs(self._into_loop(angles, "p") @ self.transfer(angles)) ** 2
        fine = np.linspace(0, np.pi, 40 * _N_ANGLES)
        of_inputs = np.trapezoid(np.einsum("fij,fj->fi", received, self.own_power(angles)), angles, axis=0)
        return self._own_variances(fine, "p").real.mean(0) + of_inputs / np.pi

    @property
    def _poles(self) -> np.ndarray:
        """Give the larger eigenvalue of each region's main loop."""
        angle, rate = angle_and_rate(self.params, self.slope)
        return np.exp(1j * angle - rate)

    def unit_harmonic(self, angles: np.ndarray) -> np.ndarray:
        """Give the spectrum of a harmonic with a^2 + b^2 = 1: alpha's, twice as fast and twice as wide."""
        poles, turns = self._poles**2, np.exp(1j * np.multiply.outer([1, -1], angles))[..., None]
        return self.loop_variance * (1 - np.abs(poles) ** 2) * np.mean(np.abs(turns - poles) ** -2, axis=0)

    def gain(self, angles: np.ndarray) -> np.ndarray:
        """Give, at [f, i, j], the amplitude of region i when a sine of amplitude 1 is added to region j."""
        return np.abs(self.transfer(angles) * self.responses(angles)[0][:, None]) / self.input_shares.sum()

    # The step

    @cached_property
    def _taps(self) -> np.ndarray:
        """Give the matrix from what the regions sent, newest first, to their inputs: (n_lags * n, 2n)."""
        between = self.params["W"].reshape(2, 1, self.n, -1) * (1 - np.eye(self.n))
        taps = between if self.delays is None else between * lag_shares(self.delays)
        return np.ascontiguousarray(taps.transpose(1, 3, 0, 2).reshape(-1, 2 * self.n))

    @cached_property
    def _single_taps(self) -> np.ndarray:
        """Give `_taps` in single precision."""
        return self._taps.astype(np.float32)

    @property
    def n_states(self) -> int:
        """Count the entries of a state."""
        return 2 * self.n * len(self.loops) + len(self._taps) - self.n

    def activation(self, states: np.ndarray) -> np.ndarray:
        """Give psi of p and of r."""
        rest = 0 if self.others is None or self.others.rest is None else self.others.rest.astype(states.dtype)
        return self.tanh(states) - rest

    def tanh(self, states: np.ndarray) -> np.ndarray:
        """Give tanh(s x + c) of p and of r, shape (..., 2n)."""
        return np.tanh(self.params["s"] * states[..., : 2 * self.n] + self.params["c"], dtype=states.dtype)

    def harmonic(self, states: np.ndarray) -> np.ndarray | float:
        """Give what the shape of its alpha waves adds to each region's activity."""
        if self.others is None or self.others.harmonic is None:
            return 0.0
        cosine, sine, _ = doubled(states[..., : 2 * self.n])
        return (self.others.harmonic[0] * cosine + self.others.harmonic[1] * sine).astype(states.dtype)

    def activity(self, states: np.ndarray) -> np.ndarray:
        """Give what the loops add to each region's activity."""
        return states[:, : self.n] + self._further(states)[:, 0].sum(1)

    def _further(self, states: np.ndarray) -> np.ndarray:
        """Give a view of the further loops' p and r, shape (n_runs, 2, n_loops, n)."""
        return states[:, 2 * self.n : 2 * self.n * len(self.loops)].reshape(len(states), 2, -1, self.n)

    def step(
        self, states: np.ndarray, psi: np.ndarray | None = None, other: np.ndarray | float = 0.0
    ) -> np.ndarray:
        """Advance the states by one sample, without noise.

        `other` is what the other sources do by themselves. The step is linear in the states and `psi`
        together, so with a slope times the states as `psi`, it is the step of a small change.
        """
        n, psi = self.n, self.activation(states) if psi is None else psi
        further, result, n_own = self._further(states), np.empty_like(states), 2 * self.n * len(self.loops)
        sent = psi[:, :n] + self.slope[:n] * (further[:, 0].sum(1) + other) if self.others else psi[:, :n]
        heard = np.concatenate([sent, states[:, n_own:]], axis=1, dtype=states.dtype)
        taps = self._single_taps if states.dtype == np.float32 else self._taps
        inputs = ((heard[:, None] if len(heard) < _FEW_RUNS else heard) @ taps).reshape(-1, 2, n)
        own = np.einsum("kii->ki", self.params["W"].reshape(2, n, n)) * psi[:, None, :n]
        own += inputs - self.params["J"].reshape(2, n) * psi[:, None, n:]
        result[:, : 2 * n] = self.params["decay"] * states[:, : 2 * n] + own.reshape(-1, 2 * n)
        if self.others:
            kept_p, inhibition, excitation, kept_r = self.loops[1:].swapaxes(0, 1)
            p, r = further.swapaxes(0, 1)
            new = self._further(result)
            new[:, 0], new[:, 1] = kept_p * p - inhibition * r, excitation * p + kept_r * r
            new += inputs[:, :, None] * self.input_shares[1:, None]
        result[:, n_own:] = heard[:, :-n]
        return result

    def linear_step(self, states: np.ndarray, slope: np.ndarray | None = None) -> np.ndarray:
        """Advance the states by one sample, with each tanh replaced by a line of this or its mean slope."""
        return self.step(states, (self.slope if slope is None else slope) * states[:, : 2 * self.n])

    def stimulated(self, states: np.ndarray, change: np.ndarray) -> np.ndarray:
        """Add to each region's activity. Its loops share that as they share input from other regions."""
        states, shares = states.copy(), self.input_shares / self.input_shares.sum()
        states[:, : self.n] += shares[0] * change
        self._further(states)[:, 0] += shares[1:, None] * change[..., None, :]
        return states

    def response(self, stimulus: np.ndarray) -> np.ndarray:
        """Give the linearised change of the activity, where a row of `stimulus` is added at each sample."""
        states, activity = np.zeros((1, self.n_states), np.float32), np.empty(stimulus.shape)
        for now, added in zip(activity, stimulus, strict=True):
            states = self.stimulated(states, added)
            now[:], states = self.activity(states), self.linear_step(states)
        return activity

    def modes(self, slope: np.ndarray, count: int = 2, error: float = 1e-2) -> tuple[np.ndarray, np.ndarray]:
        """Give the step's leading eigenvalues where tanh has this slope, and their states as rows.

        Of a conjugate pair it gives one. A matrix with a row for every region and lag is too large to
        decompose, so Arnoldi's method finds `count` of them, to this relative error over a period.
        """

        def step(states: np.ndarray, _: int = 0) -> np.ndarray:
            return self.linear_step(states, slope)

        size, found = self.n_states, None
        if size > _MOST_DENSE_STATES:
            period = scipy.sparse.linalg.LinearOperator(
                (size, size), lambda v: reduce(step, range(_PERIOD_SAMPLES), v.reshape(1, -1)), dtype=float
            )
            start = np.random.default_rng(0).standard_normal(size)
            with suppress(scipy.sparse.linalg.ArpackNoConvergence):
                powers, vectors = scipy.sparse.linalg.eigs(
                    period, count, ncv=16 + 3 * count, v0=start, tol=error, maxiter=100
                )
                turns = np.vecdot(vectors.T, step(vectors.T.real) + 1j * step(vectors.T.imag))
                found = np.abs(powers) ** (1 / _PERIOD_SAMPLES) * np.exp(1j * np.angle(turns)), vectors
        values, vectors = found or np.linalg.eig(step(np.eye(size)).T)
        order = [k for k in np.argsort(-np.abs(values)) if values[k].imag >= 0]
        return values[order].astype(complex), vectors.T[order]

    @cached_property
    def growth(self) -> float:
        """Give the spectral radius of the linearised step."""
        return float(abs(self.modes(self.slope)[0][0]))

    def other_activity(self, n_times: int, n_runs: int, rng: np.random.Generator) -> np.ndarray:
        """Draw what the other sources do by themselves, but for the harmonic, shape (n_times, n_runs, n)."""
        if self.others is None:
            return np.zeros((n_times, n_runs, 1), np.float32)
        size = scipy.fft.next_fast_len(n_times, real=True)
        power = on_grid(self.others.power, angles := 2 * np.pi * np.fft.rfftfreq(size))
        if self.others.harmonic is not None:
            power -= np.sum(self.others.harmonic**2, 0) * self.unit_harmonic(angles)
        amplitude = np.sqrt(power.clip(0), dtype=np.float32)
        white = scipy.fft.rfft(rng.standard_normal((size, n_runs, self.n), np.float32), axis=0)
        return scipy.fft.irfft(white * amplitude[:, None], size, axis=0)[:n_times]

    def require_bounded(self) -> None:
        """Refuse a model whose leak makes its states grow without limit, which tanh cannot stop."""
        if np.abs(self.params["decay"]).max() > 1:
            raise InputError(
                "The model's states grow without limit when it runs free, because a `tau` is below 1. "
                "Fit the scan again with the default recipe."
            )

    def run(self, n_runs: int, n_times: int, seed: int) -> np.ndarray:
        """Drive the model by noise, and give the settled activity and then r, shape (n_runs, n_times, 2n)."""
        self.require_bounded()
        n, rng, root = self.n, np.random.default_rng(seed), covariance_root(self.Q).T.astype(np.float32)
        states = np.zeros((n_runs, self.n_states), np.float32)
        result = np.empty((n_runs, n_times, 2 * n), np.float32)
        others = self.other_activity(SETTLING_SAMPLES + n_times, n_runs, rng)
        for t, unlocked in enumerate(others, -SETTLING_SAMPLES):
            other = unlocked + self.harmonic(states)
            if t >= 0:
                result[:, t, :n], result[:, t, n:] = self.activity(states) + other, states[:, n : 2 * n]
            states = self.step(states, other=other)
            states[:, : 2 * n] += rng.standard_normal((n_runs, 2 * n), np.float32) @ root
        return result
