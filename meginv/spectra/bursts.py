"""How loud each epoch of a scan is, and which epochs are too loud or quiet to be the same process."""

from collections.abc import Sequence

import numpy as np

from meginv.spectra.bands import Bands
from meginv.spectra.epochs import Epochs

_TRIMMED = 0.25  # share of the epochs, the loudest, that the yardstick leaves out
_DEVIATIONS, _LEAST_RATIO = 6.0, 1.25  # from the median loudness, beyond both of which an epoch is dropped
_QUIETEST = 0.2  # of the median loudness; below it lie padding and dropouts


def variances(epochs: Epochs, sample: Epochs, spectrum: np.ndarray, bands: Bands) -> np.ndarray:
    """Each epoch's power, with every band and pattern counted alike. The median epoch has 1.

    `spectrum` is that of `sample`, which sets the yardstick. A spike in one pattern would hide behind a
    covariance that it had itself inflated; hence the trimming.
    """
    parts, trusted = _by_band(spectrum, bands), np.ones(len(sample), bool)
    for _ in range(3):
        precisions = [_precision(part[:, trusted].reshape(-1, epochs.n_components)) for part in parts]
        power = _power(parts, precisions) / sample.weights
        trusted = power <= np.quantile(power, 1 - _TRIMMED)
    if sample is not epochs:
        del parts
        groups = (_by_band(some.transform(), bands) for some in epochs.groups())
        power = np.concatenate([_power(parts, precisions) for parts in groups]) / epochs.weights
    return power / np.median(power)


def _by_band(spectrum: np.ndarray, bands: Bands) -> list[np.ndarray]:
    return [np.concatenate([spectrum[a:b].real, spectrum[a:b].imag], dtype=float) for a, b in bands.bounds]


def _precision(rows: np.ndarray) -> np.ndarray:
    covariance, m = rows.T @ rows / len(rows), rows.shape[1]
    # With few values the covariance fits the trusted epochs too well, and others would seem loud.
    doubt = min(1, (3 * m / len(rows)) ** 2)
    return np.linalg.inv((1 - doubt) * covariance + (doubt + 1e-12) * np.trace(covariance) / m * np.eye(m))


def _power(parts: list[np.ndarray], precisions: list[np.ndarray]) -> np.ndarray:
    return np.sum([np.vecdot(a @ b, a).sum(0) for a, b in zip(parts, precisions, strict=True)], 0)


def ordinary(loud: np.ndarray, conditions: Sequence[str] | None) -> np.ndarray:
    """Mark the epochs that are about as loud as the others of their condition."""
    marks, names = np.zeros(len(loud), bool), np.array(conditions or [""] * len(loud))
    for own in names == np.unique(names)[:, None]:
        logs = np.log(loud[own] / np.median(loud[own]) + 1e-300)
        most = max(_DEVIATIONS * 1.4826 * np.median(np.abs(logs)), np.log(_LEAST_RATIO))
        marks[own] = (logs <= most) & (logs > np.log(_QUIETEST))
    return marks
