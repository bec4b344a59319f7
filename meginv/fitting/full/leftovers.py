"""What of a scan is not the regions': the size of each nuisance, and any peak that the model has missed."""

import numpy as np
import scipy.linalg

from meginv.estimation.spectral.likelihood import TermModel
from meginv.fitting.full.whitened_head import WhitenedScan
from meginv.model.terms.background import Background, Muscle, SensorNoise

# Of the data's power over the model's: in one spatial pattern, and in the mean over all.
_TIMES_CHANCE, _OVER_NEIGHBOURS, _ALL_OVER_NEIGHBOURS = 1.3, 1.8, 1.3
_NEAREST, _NEIGHBOURS = 1.5, 2  # Hz, and bands from there on, to either side


def nuisance_sizes(model: TermModel, whitened: WhitenedScan) -> dict[str, float]:
    """As shares of the model's cross-spectrum, with every spatial pattern counted alike."""
    spectra, counts = model.spectra(0), model.settings[0].counts
    precision = np.linalg.inv(spectra.S / spectra.gain).real

    def share(kind: type[Background]) -> np.ndarray:
        total = np.zeros(len(counts))
        for term in model.every(kind, 0):
            total += term.spectrum(spectra.angles, spectra) * np.tensordot(
                precision, term.covariance(model.values[term]), 2
            )
        return total / len(precision[0])

    return {
        "network_share": float(1 - share(Background).min()),
        "noise_share": float(np.average(share(SensorNoise), weights=counts)),
        "muscle_share": float(np.average(share(Muscle), weights=counts)),
        "leadfield_size": float(np.linalg.norm(whitened.scan.H) / whitened.to_physical),
    }


def missed_peaks(model: TermModel, scan: int) -> list[float]:
    """The frequencies at which the data stand above the model, and do not to either side."""
    setting, S = model.settings[scan], model.spectra(scan).S.real.astype(float)
    frequencies, data, m, excesses = setting.frequencies, setting.data.real, len(setting.H), np.zeros(len(S))
    in_all = np.einsum("fii->f", np.linalg.solve(S, data)) / m
    for band, count in enumerate(setting.counts):
        apart = (frequencies - frequencies[band]) * (np.abs(np.arange(len(S)) - band) > 1)
        sides = (
            np.flatnonzero(apart < -_NEAREST)[-_NEIGHBOURS:],
            np.flatnonzero(apart > _NEAREST)[:_NEIGHBOURS],
        )
        if not len(sides[0]):  # what rises toward the lowest band is drift
            continue
        pattern = scipy.linalg.eigh(data[band], S[band], subset_by_index=(m - 1, m - 1))[1][:, 0]
        in_one = (data @ pattern @ pattern) / (S @ pattern @ pattern)
        for ratios, chance, least in (
            (in_one, (1 + np.sqrt(m / (2 * count))) ** 2, _OVER_NEIGHBOURS),
            (in_all, 1 + 2 / np.sqrt(m * count), _ALL_OVER_NEIGHBOURS),
        ):
            if ratios[band] > _TIMES_CHANCE * chance:
                around = max(chance, *(ratios[side].mean() for side in sides if len(side)))
                excesses[band] = max(excesses[band], ratios[band] / around / least)
    highest = excesses >= np.maximum(np.r_[0, excesses[:-1]], np.r_[excesses[1:], 0])
    return frequencies[highest & (excesses > 1)].tolist()
