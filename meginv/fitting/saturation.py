"""Whether the data show that tanh saturates, before any network is fitted."""

import numpy as np
import scipy.linalg

from meginv.spectra.filling import filled_like_the_data
from meginv.spectra.observed import Observed

_SAMPLES, _LAGS = 24_000, 3  # enough to choose a model, and cheap beside fitting one
_PATTERNS = 12  # of the errors, the most predictable, that are tested
_GAIN = 2.0  # on signals of unit size


def nonlinear_gain(observed: Observed, H: np.ndarray) -> float:
    """How far tanh of the minimum-norm sources lowers an autoregression's held-out loss, per sample.

    Linear data give zero or less, since the extra terms only fit noise.
    """
    n_epochs = -(-_SAMPLES // observed.training.n_times)
    to_sources = np.linalg.pinv(H, 1e-3) @ np.linalg.inv(observed.whitener)
    lagged = []
    for epochs in observed.training.sample(n_epochs), observed.held_out[:n_epochs]:
        y = filled_like_the_data(observed, epochs).y
        rows, times = np.nonzero(epochs.tapers[:, _LAGS:] > 0)
        lagged.append([y[rows, times + _LAGS - lag].astype(float) for lag in range(_LAGS + 1)])

    def signals(past: list[np.ndarray]) -> np.ndarray:
        # The hidden population lags its region by about a quarter of a cycle, as the region's slope leads it.
        return np.hstack([past[1] @ to_sources.T, (past[1] - past[3]) @ to_sources.T])

    sizes = signals(lagged[0]).std(0)
    sizes = np.maximum(sizes, 1e-9 * sizes.max() + 1e-300)
    training, held_out = (np.hstack([*past[1:], np.tanh(_GAIN * signals(past) / sizes)]) for past in lagged)
    gram, cross = training.T @ training, training.T @ lagged[0][0]
    gram[np.diag_indices_from(gram)] += 1e-6 * np.diag(gram) + 1e-6
    covariances = []
    for used in slice(_LAGS * len(H)), slice(None):
        coefficients = np.linalg.solve(gram[used, used], cross[used])
        errors = (
            past[0] - rows[:, used] @ coefficients
            for past, rows in zip(lagged, (training, held_out), strict=True)
        )
        covariances.append([part.T @ part / len(part) + 1e-9 * np.eye(len(H)) for part in errors])
    patterns = scipy.linalg.eigh(covariances[1][0], covariances[0][0])[1][:, :_PATTERNS]
    linear, nonlinear = (np.einsum("ik,ij,jk->k", patterns, pair[1], patterns) for pair in covariances)
    return float(np.log(linear / nonlinear).cumsum().max())
