"""Scores of prediction one sample ahead. They show a failed fit, but never that the parameters are right."""

import numpy as np

from meginv.model.interface import Arrays

_WHITENESS_LAGS = 5
_SHOWN_COMPONENTS = 3


def one_step_scores(
    y: np.ndarray, errors: Arrays, scored: np.ndarray, noise: np.ndarray, colouring: np.ndarray
) -> tuple[dict[str, float], Arrays]:
    """R² of each kind of error, with the whiteness of the model's own, and a stretch of its prediction.

    `y` and `errors` have shape (n_stretches, n_times, n_components). `noise` is the covariance that the model
    expects of its errors, "heldout_r2", and `colouring` leads to the scan's units.
    """
    total = np.sum(((y[scored] - y[scored].mean(0)) @ colouring.T) ** 2)
    quality = {name: 1 - np.sum((error[scored] @ colouring.T) ** 2) / total for name, error in errors.items()}

    ours = errors["heldout_r2"]
    white = ours @ np.linalg.cholesky(np.linalg.inv(noise)) * scored[..., None]
    products = [
        np.einsum("bti,bti->i", white[:, lag:], white[:, :-lag]) for lag in range(1, _WHITENESS_LAGS + 1)
    ]
    quality["innovation_autocorrelation"] = np.sqrt(np.mean((products / (white**2).sum((0, 1))) ** 2))
    quality["innovation_autocorrelation_if_white"] = scored.sum() ** -0.5

    longest, to_user = scored.sum(1).argmax(), colouring[:_SHOWN_COMPONENTS].T
    data, error = (series[longest, scored[longest]] @ to_user for series in (y, ours))
    return quality, {"heldout_data": data, "heldout_prediction": data - error}
