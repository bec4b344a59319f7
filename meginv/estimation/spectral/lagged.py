"""Weights from the imaginary part of the cross-spectra, which no instantaneous mixing of sources can make.

To first order in the weights, with U the whitened lead field and X the regions' own cross-spectrum,

    S changes by  U M X U' + its adjoint        M[i, j] = (g_p[i] Wp[i, j] + g_r[i] Wr[i, j]) phase[i, j]

The weights are a ridge regression of the imaginary part of the data on that of this change. Their prior is
normal, so they may have either sign. It favours short connections, and a little likeness between those of
neighbouring regions and between Wp and Wr, which are carried by the same fibres.

What repeats between a person's scans lies in a few patterns of senders and receivers, and chance in all of
them. So the result is shrunk once more, toward the patterns that dominate it. Held-out data choose two
numbers: the ridge, which sets the weights' pattern, and a factor on their size.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from meginv.estimation.linear_systems import conjugate_gradients
from meginv.estimation.spectral.kronecker import DiagonalisedSystem
from meginv.estimation.spectral.likelihood import TermModel, whiteners
from meginv.model.anatomy import bell
from meginv.model.roots import covariance_root
from meginv.model.terms.term import adjoint_of, mixed

_REACH = 0.04  # metres, over which the prior's standard deviation falls by e
_SMOOTH_SHARE, _SMOOTH_WIDTH = 0.3, 0.04
_SHARED_BY_POPULATIONS = 0.35  # the prior's correlation of Wp with Wr
_CONCENTRATION, _ANY_PATTERN = 0.3, 0.3  # a power of each pattern's strength, and a floor under that
_STRENGTHS = 0.025 * 2.0 ** np.arange(7)  # the root sum square of a region's inputs, over its rate of decay
_SHARE_OF_BEST = 0.25  # of the held-out gain. A weaker ridge adds detail that does not repeat between scans
MOST_LOOP_GAIN = 0.35  # the first order holds, and the network is stable, only well below 1
CONFIRMED = 3.0  # standard deviations of chance, by which held-out data must favour the weights
_LEAST_FACTOR = 0.3
_TRIAL_STEPS, _FINAL_STEPS = 10, 30


def by_distance(distances: np.ndarray) -> np.ndarray:
    """The prior's standard deviations, up to a factor."""
    return np.exp(-distances / _REACH)


def unit_profile(profile: np.ndarray, rate: float) -> np.ndarray:
    """Scaled so that the root sum square of a region's inputs is its rate of decay."""
    return profile * rate / np.sqrt(np.sum(profile**2) / max(profile.any(2).sum(), 1) + 1e-300)


@dataclass
class Trial:
    """The weights that predict the validation data best, among those fitted without them."""

    weights: np.ndarray
    gain: float
    chance: Callable[[np.ndarray], float]  # the standard deviation of the gain of a change in the weights

    def advantage_over(self, other: "Trial") -> float:
        return (self.gain - other.gain) / self.chance(self.weights - other.weights)


@dataclass
class LaggedWeights:
    weights: np.ndarray  # (2, n, n)
    prior_variances: np.ndarray
    variances: np.ndarray
    strength: float
    evidence: float  # the gain on the held-out data, in standard deviations of chance
    limited: bool  # their size, by the loop gain and not by the held-out data
    trial: Trial


class ImaginaryPart:
    """The change of one scan's whitened imaginary part with the weights, scaled to unit noise."""

    def __init__(self, model: TermModel, scan: int, no_weights: dict) -> None:
        spectra = model.spectra(scan, no_weights, coupled=True)
        assert spectra.response is not None
        self.counts, self._own = model.settings[scan].counts, spectra.S
        self._whitener = whiteners(np.ascontiguousarray(spectra.S.real))
        to_white = self._whitener * np.sqrt(spectra.gain)
        self.seen, self.sent = (
            to_white @ mixed(spectra, part) for part in (spectra.patterns[0], spectra.with_activity)
        )
        self.response = spectra.response.astype(np.complex64)
        self._of_weights = self.response[..., None] * (
            np.ones(self.seen.shape[2], np.float32) if spectra.phases is None else spectra.phases
        )

    def residual(self, data: np.ndarray) -> np.ndarray:
        return (self._whitener @ (data - self._own).imag @ self._whitener.mT).astype(np.float32)

    def loops(self, weights: np.ndarray) -> np.ndarray:
        weights = weights.astype(np.float32)
        return self._of_weights[0] * weights[0] + self._of_weights[1] * weights[1]

    def change(self, weights: np.ndarray) -> np.ndarray:
        half = (self.seen @ self.loops(weights) @ adjoint_of(self.sent)).imag
        return half - half.mT

    def pull_back(self, residual: np.ndarray) -> np.ndarray:
        by_loop = (
            self.seen.mT @ (2 * self.counts[:, None, None] * residual).astype(np.complex64) @ self.sent.conj()
        )
        return (self._of_weights * by_loop).imag.sum(1, dtype=float)


class LaggedRegression:
    """`profile`, shape (2, n, n), is the prior's standard deviation up to a factor. Zero holds a weight."""

    def __init__(
        self, model: TermModel, no_weights: dict, centre: np.ndarray, profile: np.ndarray, rate: float
    ) -> None:
        self._scans = [ImaginaryPart(model, scan, no_weights) for scan in range(len(model.settings))]
        self._centre, n = centre, centre.shape[1]
        self._profile = unit_profile(profile, rate)
        distances = model.settings[0].anatomy.distances
        likeness = bell(distances / _SMOOTH_WIDTH) if distances.any() else np.eye(n)
        self._smooth = covariance_root((1 - _SMOOTH_SHARE) * np.eye(n) + _SMOOTH_SHARE * likeness)
        self._shared = covariance_root(np.array([[1, _SHARED_BY_POPULATIONS], [_SHARED_BY_POPULATIONS, 1]]))
        rows, columns, to_targets = [], [], np.kron(self._shared, self._smooth).astype(np.float32)
        for scan in self._scans:
            seen = np.concatenate(scan.seen * scan.response[:, :, None], axis=2) @ to_targets
            sent = scan.sent @ self._smooth.astype(np.float32)
            rows.append(
                (adjoint_of(seen) @ seen).real * scan.counts[:, None, None] * np.mean(self._profile**2)
            )
            columns.append((adjoint_of(sent) @ sent).real.astype(float))
        self._system = DiagonalisedSystem.of(np.concatenate(rows), np.concatenate(columns))

    def _weights(self, unit: np.ndarray) -> np.ndarray:
        """From independent values of unit variance."""
        return self._profile * (
            self._smooth @ np.tensordot(self._shared, unit.reshape(self._centre.shape), 1) @ self._smooth.T
        )

    def _concentrated(self, weights: np.ndarray) -> np.ndarray:
        values, patterns = np.linalg.eigh((weights @ weights.mT + weights.mT @ weights).sum(0))
        favour = (
            patterns
            * (values.clip(0) / (values.mean() + 1e-300) + _ANY_PATTERN) ** _CONCENTRATION
            @ patterns.T
        )
        result = self._profile * (favour @ weights @ favour)
        return result * np.linalg.norm(weights) / (np.linalg.norm(result) + 1e-300)

    def _by_weight(self, residuals: Sequence[np.ndarray]) -> np.ndarray:
        return np.sum([scan.pull_back(part) for scan, part in zip(self._scans, residuals, strict=True)], 0)

    def _by_unit(self, by_weight: np.ndarray) -> np.ndarray:
        return np.tensordot(
            self._shared.T, self._smooth.T @ (self._profile * by_weight) @ self._smooth, 1
        ).ravel()

    def _square(self, weights: np.ndarray) -> float:
        return (
            float(sum(scan.counts @ (scan.change(weights) ** 2).sum((1, 2)) for scan in self._scans)) + 1e-300
        )

    def _residuals(self, data: Sequence[np.ndarray]) -> list[np.ndarray]:
        return [
            scan.residual(part) - scan.change(self._centre)
            for scan, part in zip(self._scans, data, strict=True)
        ]

    def _solve(self, pull: np.ndarray, variance: float, start: np.ndarray, n_steps: int) -> np.ndarray:
        def times(unit: np.ndarray) -> np.ndarray:
            weights = self._weights(unit)
            return (
                self._by_unit(self._by_weight([scan.change(weights) for scan in self._scans]))
                + unit / variance
            )

        return conjugate_gradients(times, self._system.solver(variance), pull, n_steps, 0.01, start)

    def loop_gain(self, weights: np.ndarray) -> float:
        """The largest eigenvalue of M in any band, from the growth of its powers."""
        loops, growth = self._scans[0].loops(weights), np.zeros(len(self._scans[0].counts))
        for squaring in range(6):
            size = np.linalg.norm(loops, axis=(1, 2)) + 1e-30
            growth += np.log(size) / 2**squaring
            loops = (loops := loops / size[:, None, None]) @ loops
        return float(np.exp(growth.max()))

    def fit(
        self, validation: Sequence[np.ndarray], share: float, data: Sequence[np.ndarray]
    ) -> LaggedWeights:
        """`validation` holds the cross-spectra of this `share` of the `data`, which choose the strength."""
        on_all, on_held = (self._by_weight(self._residuals(part)) for part in (data, validation))
        on_rest = self._by_unit(on_all - share * on_held) / (1 - share)
        gains, scores, factors, unit = [], [], [], np.zeros(len(on_rest))
        for strength in _STRENGTHS:
            unit = self._solve(on_rest, strength**2 * (1 - share), unit, _TRIAL_STEPS)
            weights = self._weights(unit)
            gains.append(np.vdot(weights, on_held) - self._square(weights) / 2)
            if gains[-1] == max(gains):
                trial = Trial(weights, gains[-1], lambda change: float(np.sqrt(self._square(change) / share)))
            weights = self._concentrated(weights)
            agreement, square = np.vdot(weights, on_held), self._square(weights)
            scores.append(agreement * np.sqrt(share / square))
            factors.append(max(agreement / square, _LEAST_FACTOR))
            if gains[-1] < max(gains):
                break
        logs, rising = np.log(_STRENGTHS[: len(gains)]), np.argmax(gains) + 1
        wanted = np.interp(_SHARE_OF_BEST * max(gains), np.maximum.accumulate(gains[:rising]), logs[:rising])
        strength, factor = float(np.exp(wanted)), np.exp(np.interp(wanted, logs, np.log(factors)))
        factor = factor if scores[rising - 1] > CONFIRMED else 1

        unit = self._solve(self._by_unit(on_all), strength**2, 0 * unit, _FINAL_STEPS)
        weights = self._centre + factor * self._concentrated(self._weights(unit))
        excess = max(1, self.loop_gain(weights * (free := self._profile > 0)) / MOST_LOOP_GAIN)
        weights = np.where(free, weights / excess, weights)
        # The intervals are those of the strength that predicts best, which is the likelier one.
        best = _STRENGTHS[rising - 1]
        prior_variances = (max(best, strength) * self._profile) ** 2
        kept = self._system.kept_of_each(best**2).mean()
        return LaggedWeights(
            weights,
            prior_variances,
            prior_variances * kept,
            strength,
            float(scores[rising - 1]),
            bool(excess > 1),
            trial,
        )
