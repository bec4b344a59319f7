"""What the cross-spectra say of a fit: the size of each nuisance, missed peaks, and its lags' support."""

import numpy as np
import scipy.linalg

from meginv.estimation.spectral.likelihood import Predicted
from meginv.estimation.spectral.problem import SeenScan, adjoint_of, whiteners
from meginv.fitting.activity import to_leadfield_units
from meginv.fitting.full.stages import Fitting

# Of the data's power over the model's: in one spatial pattern, and in the mean over all.
_TIMES_CHANCE, _OVER_NEIGHBOURS, _ALL_OVER_NEIGHBOURS = 1.3, 1.8, 1.3
_NEAREST, _NEIGHBOURS = 1.5, 2  # Hz, and bands from there on, to either side


def leftovers(fitting: Fitting) -> dict[str, object]:
    """Give these as entries of a fit's `quality`."""
    problem, first, held_out = fitting.problem, fitting.scans[0], fitting.held_out()
    predicted, counts = Predicted(problem, 0), first.seen.counts
    # As shares of the model's cross-spectrum, with every spatial pattern counted alike.
    precision, backgrounds = np.linalg.inv(held_out[0][0]).real, predicted.covariances[len(problem.modes) :]
    shares = predicted.shapes * np.tensordot(precision, backgrounds, ((1, 2), (1, 2))) / len(first.scan.H)
    repeats = 0.0
    for scan, (S, data, _) in zip(problem.scans, held_out, strict=True):
        whitener = whiteners(S)
        training, held = whitener @ np.array([scan.data - S, data - S]) @ adjoint_of(whitener)
        repeats += scan.counts @ (training * held.conj()).real.sum((1, 2)) / 2
    peaks = [_missed_peaks(scan, S.real) for scan, (S, _, _) in zip(problem.scans, held_out, strict=True)]
    return {
        "network_share": float(1 - shares.sum(1).min()),
        "noise_share": float(np.average(shares[:, 0], weights=counts)),
        "muscle_share": float(np.average(shares[:, 3:].sum(1), weights=counts)),
        "leadfield_size": float(np.linalg.norm(first.scan.H) / to_leadfield_units(first.scan)),
        "unexplained": float(repeats / problem.n_values / problem.dispersion),
        "missed_peaks": sorted({round(peak, 1) for own in peaks for peak in own}),
        "dispersion": fitting.unconnected.dispersion,
    } | ({"weight_evidence": _lag_evidence(held_out)} if problem.wiring else {})


def _lag_evidence(held_out: list[tuple[np.ndarray, np.ndarray, np.ndarray]]) -> float:
    """Give how well the model's lags agree with those of held-out data, in standard deviations of chance."""
    agreement = chance = 0.0
    for S, data, counts in held_out:
        whitener = whiteners(np.ascontiguousarray(S.real))
        ours, theirs = whitener @ np.array([S.imag, data.imag]) @ whitener.mT
        agreement, chance = (
            agreement + counts @ (ours * theirs).sum((1, 2)),
            chance + counts @ (ours**2).sum((1, 2)),
        )
    return float(agreement / np.sqrt(chance + 1e-300))


def _missed_peaks(scan: SeenScan, S: np.ndarray) -> list[float]:
    """Give the frequencies at which the data stand above the model, and do not to either side."""
    frequencies, data, m, excesses = (
        scan.frequencies,
        scan.data.real.astype(float),
        S.shape[1],
        np.zeros(len(S)),
    )
    in_all = np.einsum("fii->f", np.linalg.solve(S, data)) / m
    for band, count in enumerate(scan.counts):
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
