"""Whittle's likelihood of the data's cross-spectra C, and its gradient.

    loss = sum over bands of  count (trace(S^-1 C) + log det S)

    S = E_f [ U diag(q) U* + sum_i q_i P_i P_i' + sum_b shape_b L_b L_b' ] E_f'        U = H (I - M)^-1

For a linear model this is the Kalman filter's likelihood, split by frequency. q is each region's own
spectrum, H its lead field and P_i the contrasts between its parts, both corrected for the head's movement and
mixed a little. M is the coupling of `model.model`, and L_b are the backgrounds. E_f is a real mixing that
changes with frequency as the rhythms do. It absorbs leakage that the lead field misses, which would otherwise
become weights.

For a complex array x, the adjoint a is such that the loss changes by Re sum(conj(a) dx).
"""

import numpy as np
from scipy.linalg import get_lapack_funcs

from meginv.estimation.riccati import require_finite
from meginv.estimation.spectral.problem import Problem, adjoint_of, beta_input, log_determinants, whiteners
from meginv.estimation.threads import Mapper
from meginv.model.interface import Arrays, accumulate
from meginv.model.loops import coupling
from meginv.model.sources import Row, background_spectra, input_responses, source_spectra

LEAST_NOISE = 1e-4  # keeps S invertible in single precision
_BANDS_AT_ONCE = 7  # for one thread


class Coupling:
    """What the sensors see of regions that act on each other. Arrays begin with an axis of bands."""

    def __init__(
        self,
        H: np.ndarray,
        power: np.ndarray,
        responses: np.ndarray,
        weights: np.ndarray,
        phases: np.ndarray,
        mapper: Mapper,
    ) -> None:
        self.responses, self.phases, self._mapper = responses.astype(phases.dtype), phases, mapper
        self._weights, (m, n) = weights.astype(H.dtype), H.shape
        self._groups = [
            slice(first, first + _BANDS_AT_ONCE) for first in range(0, len(power), _BANDS_AT_ONCE)
        ]
        # U, and the cross-spectrum of the sensors with the regions' whole activity.
        self.seen, self.sent = np.empty((2, len(power), m, n), phases.dtype)
        factorise, solve = get_lapack_funcs(("getrf", "getrs"), (phases,))  # NumPy would use double precision
        columns = H.T.astype(phases.dtype)

        def of_bands(bands: slice) -> np.ndarray:
            systems = coupling(-self.responses[:, bands], self._weights, phases[bands])  # become I - M
            systems.reshape(len(systems), -1)[:, :: n + 1] += 1
            for system, own, seen, sent in zip(
                systems, power[bands], self.seen[bands], self.sent[bands], strict=True
            ):
                factors = factorise(system.T, overwrite_a=True)[:2]
                seen[:] = solve(*factors, columns)[0].T
                sent[:] = solve(*factors, (seen * own).T, trans=2, overwrite_b=True)[0].T
            return self.seen[bands] * power[bands, None] @ adjoint_of(self.seen[bands])

        self.S = np.concatenate(list(mapper(of_bands, self._groups)))

    def pull_back(self, by_S: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Give the adjoints of H, the power, the responses and the weights."""

        def of_bands(bands: slice) -> tuple[np.ndarray, ...]:
            seen, by_sent = self.seen[bands], 2 * by_S[bands] @ self.sent[bands]
            by_target = (adjoint_of(seen) @ by_sent * self.phases[bands].conj()).swapaxes(0, 1)
            by_responses = by_target @ self._weights.transpose(1, 2, 0).astype(by_target.dtype)
            by_weights = (self.responses[:, bands].conj().transpose(2, 0, 1) @ by_target).real.swapaxes(0, 1)
            by_power = np.einsum("fmn,fmn->fn", seen.conj(), by_S[bands] @ seen).real
            return by_sent.real.sum(0), by_power, by_responses.transpose(2, 1, 0), by_weights

        by_H, by_power, by_responses, by_weights = zip(*self._mapper(of_bands, self._groups), strict=True)
        return np.sum(by_H, 0), np.vstack(by_power), np.hstack(by_responses), np.sum(by_weights, 0)


class Predicted:
    """The cross-spectra `S` that these values predict for scan k, with what they were made of."""

    def __init__(
        self, problem: Problem, k: int, values: Arrays | None = None, dtype: type = np.float32
    ) -> None:
        values = values or problem.values
        self._problem, self._k, self.scan = problem, k, (scan := problem.scans[k])
        rows, (n, _, m), head = problem.rows(values), scan.patterns.shape, values[f"head {k}"]
        self._smoothing = (scan.smoothing * scan.gain[:, None]).astype(dtype)
        sfreq, peak = problem.sfreq, problem.peak
        self.by_source, self._slopes = source_spectra(rows.astype(dtype), scan.grid, sfreq, peak)
        self.power = self._smoothing @ self.by_source.sum(0)
        shapes = background_spectra(scan.frequencies, rows[Row.EXPONENT].mean(), peak)
        self.shapes, self._shape_slopes = np.multiply(shapes, scan.gain[:, None], dtype=dtype)

        self._moved: np.ndarray = scan.patterns.astype(dtype)
        self._moved[:, 0] += np.tensordot(head[:-1], scan.motion, 1)
        self._size = np.exp(head[-1] / 2)
        self.mixing = (self._size * (np.eye(m) + values[f"mixing {k}"])).astype(dtype)
        self.patterns = (self._moved.reshape(-1, m) @ self.mixing.T).reshape(self._moved.shape)
        self.roots: np.ndarray = values[f"background {k}"].astype(dtype)
        # Each pattern adds a real covariance, except for those that the network carries.
        self._apart = self.patterns[:, problem.wiring is not None :]
        self.covariances = np.empty((n + len(self.roots), m, m), dtype)
        np.matmul(self._apart.mT, self._apart, out=self.covariances[:n])
        np.matmul(self.roots, self.roots.mT, out=self.covariances[n:])
        self.covariances[n] += LEAST_NOISE * np.eye(m)
        self._amounts = np.hstack([self.power, self.shapes])
        self.S = self.unmixed = np.tensordot(self._amounts, self.covariances, 1)
        if (wiring := problem.wiring) is not None:
            shares = np.array([1, beta_input(values)])
            self._unshared = 1 - shares[1]
            responses, slopes = input_responses(rows, scan.frequencies, sfreq)
            self._responses, self._response_slopes = (responses.T * shares).T, (slopes.T * shares).T
            self.coupling = Coupling(
                self.patterns[:, 0].T,
                self.power,
                self._responses.sum(0),
                wiring.weights(values),
                wiring.phases[k].astype(np.result_type(dtype, 1j), copy=False),
                problem.mapper,
            )
            self.unmixed = self.coupling.S + self.S
            leakage = np.eye(m) + np.tensordot(wiring.leakage_shapes[k].T, values[f"leakage {k}"], 1)
            self._leakage = leakage.astype(self.unmixed.dtype)
            self._half_mixed = self._leakage @ self.unmixed
            self.S = self._half_mixed @ self._leakage.mT

    def power_slopes(self) -> np.ndarray:
        """Give the slope of `power` by each row, shape (n_rows, n_bands, n)."""
        return self._smoothing @ self._slopes

    def head_slopes(self) -> np.ndarray:
        """Give the slope of S by each number of the head, without the network: shape (..., n_bands, m, m)."""
        half = (self.scan.motion @ self.mixing.T).mT[:, None] @ (self.power[..., None] * self.patterns[:, 0])
        return np.concatenate(
            [half + half.mT, [np.tensordot(self.power, self.patterns.mT @ self.patterns, 1)]]
        )

    def pull_back(self, by_S: np.ndarray) -> Arrays:
        """Give the gradient of every value, from the adjoint of S."""
        problem, k, (n, _, m) = self._problem, self._k, self.patterns.shape
        gradient, by_patterns, by_rows = Arrays(), np.zeros_like(self.patterns), np.zeros((len(Row), n))
        by_power: np.ndarray | float = 0.0
        if (wiring := problem.wiring) is not None:
            by_leakage = (by_S @ self._half_mixed).real
            gradient[f"leakage {k}"] = 2 * np.tensordot(wiring.leakage_shapes[k], by_leakage, 1)
            by_S = self._leakage.mT @ by_S @ self._leakage
            by_H, by_power, by_responses, by_weights = self.coupling.pull_back(by_S)
            by_patterns[:, 0] = by_H.T
            by_poles = (self._response_slopes * by_responses.conj()).real.sum((2, 3))
            by_rows[:6].reshape(2, 3, n)[:, :2] = by_poles  # the frequency and damping of alpha and beta
            by_beta_input = np.vdot(by_responses, self._responses[1]).real * self._unshared
            gradient |= wiring.pull_back(by_weights, by_beta_input)
        by_S = np.ascontiguousarray(by_S.real).reshape(len(by_S), -1)
        by_amounts = by_S @ self.covariances.reshape(-1, m * m).T
        by_covariances = (2 * self._amounts.T @ by_S).reshape(-1, m, m)
        by_patterns[:, wiring is not None :] = self._apart @ by_covariances[:n]
        by_rows += np.einsum("rgn,gn->rn", self._slopes, self._smoothing.T @ (by_amounts[:, :n] + by_power))
        by_rows[Row.EXPONENT] += np.vdot(by_amounts[:, n:], self._shape_slopes) / n
        by_movement = np.tensordot(self.scan.motion, by_patterns[:, 0] @ self.mixing, 2)
        return gradient | {
            "sources": by_rows @ problem.modes,
            f"head {k}": np.r_[by_movement, np.vdot(by_patterns, self.patterns) / 2],
            f"mixing {k}": self._size * by_patterns.reshape(-1, m).T @ self._moved.reshape(-1, m),
            f"background {k}": by_covariances[n:] @ self.roots,
        }


def whittle(S: np.ndarray, data: np.ndarray, counts: np.ndarray) -> tuple[float, np.ndarray]:
    """Give the loss, and the adjoint of S. A real S is blind to the imaginary part of the data."""
    whitener = whiteners(S)
    precision = adjoint_of(whitener) @ whitener
    ratio = precision @ (data if np.iscomplexobj(S) else data.real).astype(S.dtype)
    loss = counts @ (np.einsum("fii->fi", ratio).real.sum(1, dtype=float) + log_determinants(whitener))
    return float(loss), (precision - ratio @ precision) * counts[:, None, None].astype(S.real.dtype)


def loss_and_gradient(problem: Problem, values: Arrays, dtype: type = np.float32) -> tuple[float, Arrays]:
    """Give the loss and its gradient, summed over the scans and without priors. Raises `FilterDiverged`."""
    total, gradient = 0.0, Arrays()
    with np.errstate(all="ignore"):
        for k, scan in enumerate(problem.scans):
            predicted = Predicted(problem, k, values, dtype)
            loss, by_S = whittle(predicted.S, scan.data, problem.counts(k))
            accumulate(gradient, predicted.pull_back(by_S))
            total += loss
    require_finite("the model's spectrum", total + sum(part.sum() for part in gradient.values()))
    return total, gradient


def dispersion(residuals: np.ndarray, S: np.ndarray, counts: np.ndarray) -> float:
    """Measure how far the lagged part of the residuals exceeds chance, as a ratio of variances.

    The real part shows no such thing, since the fit absorbs its errors. But they are as large, so the data
    should count that many times less. The ratio is taken along the spectral shape in which it is largest.
    """
    values, vectors = np.linalg.eigh(S.real.astype(float))
    roots = vectors / np.sqrt(values)[:, None] @ vectors.mT
    entries = (roots @ residuals.imag @ roots)[:, *np.triu_indices(S.shape[1], 1)]
    entries *= np.sqrt(2 * counts)[:, None]
    by_chance = np.sqrt(entries.shape).sum()  # the largest singular value of pure noise
    return max(1.0, np.linalg.norm(entries, 2) ** 2 / by_chance**2) if entries.size else 1.0
