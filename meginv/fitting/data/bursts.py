"""How loud each epoch of a scan is, and which epochs are too loud or quiet to be the same process."""

import numpy as np

from meginv.fitting.data.bands import Bands

_TRIMMED = 0.25  # share of the epochs, the loudest, that the yardstick leaves out
_DEVIATIONS, _LEAST_RATIO = 6.0, 1.25  # from the median loudness, beyond both of which an epoch is dropped
_QUIETEST = 0.2  # of the median loudness; below it lie padding and dropouts


def loudness(spectrum: np.ndarray, weights: np.ndarray, bands: Bands) -> np.ndarray:
    """Each epoch's power, with every band and pattern counted alike. The median epoch has 1.

    A spike in one pattern would hide behind a covariance that it had itself inflated; hence the trimming.
    """
    _, n_epochs, m = spectrum.shape
    trusted = np.ones(n_epochs, bool)
    for _ in range(3):
        power = np.zeros(n_epochs)
        for first, last in bands.bounds:
            parts = np.concatenate([spectrum[first:last].real, spectrum[first:last].imag], dtype=float)
            rows = parts[:, trusted].reshape(-1, m)
            covariance = rows.T @ rows / len(rows)
            # With few values the covariance fits the trusted epochs too well, and others would seem loud.
            doubt = min(1, (3 * m / len(rows)) ** 2)
            covariance = (1 - doubt) * covariance + (doubt + 1e-12) * np.trace(covariance) / m * np.eye(m)
            power += np.vecdot(parts @ np.linalg.inv(covariance), parts).sum(0) / weights
        trusted = power <= np.quantile(power, 1 - _TRIMMED)
    return power / np.median(power)


def ordinary(loud: np.ndarray) -> np.ndarray:
    logs = np.log(loud + 1e-300)
    deviation = 1.4826 * np.median(np.abs(logs))
    return (logs <= max(_DEVIATIONS * deviation, np.log(_LEAST_RATIO))) & (loud > _QUIETEST)
