"""The quick Kalman filters and smoothers behind a fit's states: one for each of the two models."""

from collections.abc import Iterable
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy.fft

from meginv.estimation.autoregression import innovation_filter
from meginv.estimation.riccati import FilterDiverged, SteadyState, symmetric
from meginv.estimation.spectral.problem import adjoint_of
from meginv.estimation.threads import Mapper
from meginv.estimation.time_domain.kalman import smooth_back
from meginv.model.ei_network import EINetwork
from meginv.model.interface import Arrays, cast
from meginv.model.measurement import Measurement
from meginv.model.model import Model
from meginv.spectra.autoregressions import BINS_AT_ONCE
from meginv.storage.states import KINDS, Store

_SETTLED_CHANGE, _MOST_STEPS = 1e-4, 400  # the first is of the variances in one step
_LEAST_LEAD, _LEADS_PER_PIECE = 60, 8  # samples in which a piece forgets its start; an eighth of the work
_SAMPLES_AT_ONCE = 40_000  # wide enough for fast products, in some 100 MB

_MOST_ORDER, _MOST_UNKNOWNS = 40, 3000  # of the autoregression that gives the innovations
_BLOCKS_AT_ONCE, _STATES_AT_ONCE = 16, 16  # wide enough for fast products, in some 30 MB


class Piece(NamedTuple):
    """The samples from `start` to `stop` of a segment, whose states are estimated together."""

    y: np.ndarray  # the whole segment, since the samples around the piece let its estimate settle
    mean: np.ndarray  # is subtracted from `y`
    row: int  # of the segment's first sample, among the states
    start: int
    stop: int

    def cut(self, starts: Iterable[int]) -> list["Piece"]:
        return [self._replace(start=start, stop=stop) for start, stop in pairwise([*starts, self.stop])]


class SharedGainEstimator:
    """The plain model's filter and smoother, with one covariance for all stretches.

    The Jacobian is F = diag(decay) + B diag(d), for the slopes d of the activations. Over the states,

        E[F P F'] = E[F] P E[F]' + B (Cov[d] * P) B'

    so the covariance follows one course after every start, and settles. Stretches then run side by side.
    """

    def __init__(
        self, params: Arrays, H: np.ndarray, Q: np.ndarray, R: np.ndarray, P: np.ndarray, states: np.ndarray
    ) -> None:
        """`P` is the covariance before the first sample, and `states` are typical ones, as rows."""
        network = EINetwork(params)
        F, B = network.mean_jacobian(states)[0], network.synapses()
        scatter = np.cov((network.s * (1 - network.activation(states) ** 2)).T, bias=True)
        self._F = F.astype(np.float32)
        self._steps: list[list[np.ndarray]] = []  # the gain, S^-1 and P at each sample, until they settle
        for _ in range(_MOST_STEPS):
            step = SteadyState.from_covariance(F, H, R, F @ P @ F.T + B @ (scatter * P) @ B.T + Q)
            before, P = np.diag(P), symmetric(step.filtered)
            self._steps.append([part.astype(np.float32) for part in (step.gain, step.precision, P)])
            if not np.isfinite(self._steps[-1][2]).all():
                raise FilterDiverged("an unstable part of the model is hidden from the measurements")
            if np.all(np.abs(np.diag(P) - before) <= _SETTLED_CHANGE * before):
                break
        self._network, self._H = EINetwork(cast(params, np.float32)), H.astype(np.float32)
        # An error in the state fades half as fast as one in its variance.
        self._lead = max(_LEAST_LEAD, 2 * len(self._steps))

    def batches(self, segments: list[Piece]) -> list[list[Piece]]:
        """Cut the segments into pieces, and group those of like length."""
        pieces = []
        for segment in segments:
            n_pieces = max(1, round(segment.stop / (_LEADS_PER_PIECE * self._lead)))
            pieces += segment.cut(np.linspace(0, segment.stop, n_pieces + 1).astype(int)[:-1])
        batches: list[list[Piece]] = []
        for piece in sorted(pieces, key=lambda piece: -len(self._with_lead(piece))):
            if not batches or len(batches[-1]) * len(self._with_lead(batches[-1][0])) >= _SAMPLES_AT_ONCE:
                batches.append([])
            batches[-1].append(piece)
        return batches

    def _with_lead(self, piece: Piece) -> np.ndarray:
        return piece.y[max(0, piece.start - self._lead) : piece.stop + self._lead]

    @np.errstate(all="ignore")
    def estimate(self, pieces: list[Piece], store: Store, size: np.ndarray) -> None:
        """Store the states of one batch of pieces. H and R are for their samples over `size`."""
        network, H, (m, n) = self._network, self._H, self._H.shape
        lengths, last = np.array([len(self._with_lead(piece)) for piece in pieces]), len(self._steps) - 1
        innovations = np.zeros((lengths.max(), len(pieces), m), np.float32)
        for k, piece in enumerate(pieces):
            innovations[: lengths[k], k] = (self._with_lead(piece) - piece.mean) / size
        states = np.empty((*innovations.shape[:2], 2 * n), np.float32)

        def keep(kind: str) -> None:
            for k, (_, _, row, start, stop) in enumerate(pieces):
                store(kind, row + start, states[min(start, self._lead) :, k][: stop - start])

        x = np.zeros_like(states[0])
        for t, z in enumerate(innovations):
            x = network.step(x)[0]
            z -= x[:, :n] @ H.T
            z[lengths <= t] = 0
            x += z @ self._steps[min(t, last)][0].T
            states[t] = x
        keep("filtered")

        # The smoother takes the mean Jacobian: a sample's own would not suit the gain.
        pull = np.zeros_like(x)
        for t in range(len(states) - 1, -1, -1):
            gain, precision, P = self._steps[min(t, last)]
            smooth_back(states[t], pull, P, gain, H, innovations[t] @ precision)
            pull = pull @ self._F
        keep("smoothed")


class SteadyEstimator:
    """The full model's filter and smoother, which are built from its cross-spectra, as Wiener's are.

    Its delays and backgrounds fit no state of modest size, so both are applied as convolutions. They look
    half of the measurement's period back, and the smoother as far ahead.
    """

    def __init__(self, network: Model, measurement: Measurement, mapper: Mapper) -> None:
        assert measurement.background is not None
        self._reach, self._block = measurement.period // 2, 2 * measurement.period
        angles = 2 * np.pi * np.fft.rfftfreq(self._block)
        colouring = measurement.background.roots(np.array([np.pi / 10]))[0]
        self._whitener = whitener = np.linalg.inv(colouring)
        H = whitener @ measurement.H
        # At first these hold the states' cross-spectra with the data, and Wiener's smoother.
        self._responses = np.empty((len(KINDS), len(angles), 2 * network.n, len(H)), np.complex64)
        causal, smoother = self._responses

        def spectra(first: int) -> np.ndarray:
            some = angles[bins := slice(first, first + BINS_AT_ONCE)]
            states = np.hstack(list(network.with_states(some, H, "xr")))
            of_regions = measurement.H @ states[:, : network.n] @ colouring.T
            S = whitener @ measurement.spectrum(some, of_regions) @ whitener.T
            leakage = measurement.leaked(some, colouring.T) @ whitener.T
            causal[bins], smoother[bins] = states @ leakage, states @ (leakage @ np.linalg.inv(S))
            return S

        S = np.concatenate(list(mapper(spectra, range(0, len(angles), BINS_AT_ONCE))))
        # Power beyond the model's, such as drift and mains noise, counts as noise.
        root = _minimum_phase(measurement.gain_at(angles).clip(1))[:, None, None]
        order = int(np.clip(_MOST_UNKNOWNS // len(whitener), 1, min(_MOST_ORDER, self._reach)))
        to_innovations = (innovation_filter(S, order) / root).astype(np.complex64)
        from_innovations = adjoint_of(to_innovations)
        smoother /= np.abs(root) ** 2

        def limit(first: int) -> None:
            some = np.s_[:, first : first + _STATES_AT_ONCE]
            causal[some] = self._within(self._within(causal[some] @ from_innovations, 0) @ to_innovations, 0)
            smoother[some] = self._within(smoother[some], self._reach)

        list(mapper(limit, range(0, 2 * network.n, _STATES_AT_ONCE)))

    def _within(self, response: np.ndarray, ahead: int) -> np.ndarray:
        """Cut a frequency response down to the lags within reach, and to so many samples ahead."""
        kernel = scipy.fft.irfft(response, axis=0)
        kernel[self._reach + 1 : self._block - ahead] = 0
        return scipy.fft.rfft(kernel, axis=0)

    def batches(self, segments: list[Piece]) -> list[list[Piece]]:
        """Cut the segments into pieces that one block gives, and group enough of them for fast products."""
        pieces = [
            piece for one in segments for piece in one.cut(range(0, one.stop, self._block - 2 * self._reach))
        ]
        return [pieces[first : first + _BLOCKS_AT_ONCE] for first in range(0, len(pieces), _BLOCKS_AT_ONCE)]

    def estimate(self, pieces: list[Piece], store: Store) -> None:
        """Store the states of one batch. Beyond a segment's ends, its first and last samples are repeated."""
        blocks = np.empty((self._block, len(pieces), len(self._whitener)), np.float32)
        for k, piece in enumerate(pieces):
            samples = piece.y.take(piece.start - self._reach + np.arange(self._block), axis=0, mode="clip")
            blocks[:, k] = (samples - piece.mean) @ self._whitener.T
        spectrum = scipy.fft.rfft(blocks, axis=0)
        of_states = np.empty((len(pieces), *self._responses.shape[1:3]), np.complex64)
        for kind, response in zip(KINDS, self._responses, strict=True):
            np.matmul(spectrum, response.mT, out=of_states.swapaxes(0, 1))
            for piece, own in zip(pieces, of_states, strict=True):
                states = scipy.fft.irfft(own, axis=0)[self._reach :]
                store(kind, piece.row + piece.start, states[: piece.stop - piece.start])


def _minimum_phase(power: np.ndarray) -> np.ndarray:
    """Give the causal filter with this power, whose inverse is causal too."""
    cepstrum = scipy.fft.irfft(np.log(power) / 2)
    half = len(cepstrum) // 2
    cepstrum[1:half] *= 2
    cepstrum[half + 1 :] = 0
    return np.exp(scipy.fft.rfft(cepstrum))
