"""Checks that serve both models: the free run, prediction one sample ahead, and what the sensors can see."""

from collections.abc import Iterable, Sequence

import numpy as np

from meginv.model.interface import Arrays

_WHITENESS_LAGS = 5
_SHOWN_COMPONENTS = 3


def free_run_errors(
    frequencies: np.ndarray, widths: np.ndarray | float, power: Iterable, covariances: Iterable
) -> tuple[dict[str, float], Arrays]:
    """Score a model under noise alone, from the data's and its own `power` per Hz, and their covariances.

    The spectrum's error is weighted by the data's power, so that bands which a filter emptied do not count.
    """
    (data, model), (of_data, of_model) = power, covariances
    quality = {
        "spectrum_error_db": float(np.average(np.abs(10 * np.log10(model / data)), weights=data * widths)),
        "covariance_error": float(np.linalg.norm(of_model - of_data) / np.linalg.norm(of_data)),
    }
    return quality, {"frequencies": frequencies, "data_spectrum": data, "model_spectrum": model}


def one_step_scores(
    y: np.ndarray, errors: Arrays, scored: np.ndarray, noise: np.ndarray, colouring: np.ndarray
) -> tuple[dict[str, float], Arrays]:
    """Give the R² of each kind of error, the whiteness of the model's own, and a stretch of its prediction.

    `y` and `errors` have shape (n_stretches, n_times, n_components). `noise` is the covariance that the model
    expects of its errors, "heldout_r2", and `colouring` leads to the scan's units.
    """
    total = np.sum(((y[scored] - y[scored].mean(0)) @ colouring.T) ** 2)
    quality = {name: 1 - np.sum((error[scored] @ colouring.T) ** 2) / total for name, error in errors.items()}

    ours = errors["heldout_r2"]
    white = ours @ np.linalg.cholesky(np.linalg.inv(noise)) * scored[..., None]
    lags = range(1, _WHITENESS_LAGS + 1)
    products = [np.einsum("bti,bti->i", white[:, lag:], white[:, :-lag]) for lag in lags]
    quality["innovation_autocorrelation"] = np.sqrt(np.mean((products / (white**2).sum((0, 1))) ** 2))
    quality["innovation_autocorrelation_if_white"] = scored.sum() ** -0.5

    longest, to_user = scored.sum(1).argmax(), colouring[:_SHOWN_COMPONENTS].T
    data, error = (series[longest, scored[longest]] @ to_user for series in (y, ours))
    return quality, {"heldout_data": data, "heldout_prediction": data - error}


def visible_projector(H: Sequence[np.ndarray]) -> np.ndarray:
    """Give the projector on the patterns that the scans see at least as well as one sees its weakest."""
    rows = np.vstack([part / np.linalg.norm(part, 2) for part in H])
    _, values, directions = np.linalg.svd(rows, full_matrices=False)
    weakest = min(1 / np.linalg.cond(part) for part in H)
    seen = directions[values > max(0.999 * weakest, 1e-8)]
    return seen.T @ seen


def visibility(H: Sequence[np.ndarray]) -> np.ndarray:
    """Give the share of each weight that survives in P W P, for that projector P."""
    seen = np.diag(visible_projector(H)).clip(0, 1)
    return np.outer(seen, seen)


def share_from_data(departure: np.ndarray, variances: np.ndarray, projector: np.ndarray) -> float:
    """Give the share of the visible weights' variance that the data explain.

    `departure` is the posterior mean less the prior's, and `variances` are the weights' under the prior and
    the posterior. The whole is the prior's variance, or the departure's and the posterior's if that is less.
    """
    seen, explained = np.diag(projector), np.sum((projector @ departure @ projector) ** 2)
    before, after = seen @ variances @ seen
    return float(explained / (min(max(before, explained), explained + after) + 1e-300))
