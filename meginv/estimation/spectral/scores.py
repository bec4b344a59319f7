"""What the cross-spectra of a part of the data say about a change from a fitted model.

A score is the slope of Whittle's log likelihood, per sample of that part. To first order its mean is the
information, per sample too, times the change.
"""

from collections.abc import Sequence

import numpy as np

from meginv.estimation.spectral.curvature import Curvature
from meginv.estimation.spectral.lagged import ImaginaryPart
from meginv.estimation.spectral.likelihood import TermModel, Values, whiteners
from meginv.model.terms.background import Background
from meginv.model.terms.network import Network
from meginv.model.terms.source import Source
from meginv.model.terms.term import adjoint_of, mixed


class RegionalScores:
    """For the rows of every source in turn, and then the log size of each part of the background.

    `shares` are each band's independent values per sample.
    """

    def __init__(self, model: TermModel, scan: int, shares: np.ndarray, values: Values) -> None:
        spectra, self._shares = model.spectra(scan, values), shares.astype(np.float32)
        self.S, self._gain = spectra.S, spectra.gain
        whitener = whiteners(spectra.S / spectra.gain)
        self._precision, self._main = adjoint_of(whitener) @ whitener, mixed(spectra, spectra.patterns[0])
        parts = np.reshape([mixed(spectra, part) for part in spectra.patterns[1:]], (-1, *spectra.H.shape)).T
        self._of_parts = (parts @ parts.mT).reshape(len(parts), -1).astype(np.float32)
        self._slopes = np.concatenate(
            [s.power_derivatives(values[s], spectra.angles) for s in model.every(Source)]
        )
        backgrounds = model.every(Background, scan)
        self._shapes = np.array([term.spectrum(spectra.angles, spectra) for term in backgrounds], np.float32)
        self._covariances = np.array([term.covariance(values[term]) for term in backgrounds], np.float32)

    def of_data(self, data: np.ndarray) -> np.ndarray:
        data = data if np.iscomplexobj(self.S) else data.real
        return self._of_change((data.astype(self.S.dtype) - self.S) / self._gain)

    def _of_change(self, change: np.ndarray) -> np.ndarray:
        weighed = self._precision @ change @ self._precision * self._shares[:, None, None]
        flat = weighed.real.reshape(len(weighed), -1)
        by_power = (
            np.einsum("fmn,fmn->fn", self._main.conj(), weighed @ self._main).real + flat @ self._of_parts.T
        )
        by_size = np.vecdot(self._covariances.reshape(len(self._shapes), -1) @ flat.T, self._shapes)
        return np.r_[np.einsum("rfn,fn->rn", self._slopes, by_power).ravel(), by_size]

    def information_of_sizes(self) -> np.ndarray:
        """The last rows of the information."""
        pairs = zip(self._shapes, self._covariances, strict=True)
        return np.array([self._of_change(shape[:, None, None] * covariance) for shape, covariance in pairs])


def regional_information(
    curvature: Curvature, scores: Sequence[RegionalScores], weights: np.ndarray
) -> np.ndarray:
    """`weights` are the samples of each scan that the curvature is of."""
    last = np.average([one.information_of_sizes() for one in scores], 0, weights)
    n = len(curvature.regional)
    return np.block([[curvature.regional / weights.sum(), last[:, :n].T], [last]])


def with_change(model: TermModel, change: np.ndarray) -> Values:
    """The model's values, after a change that is ordered as `RegionalScores` are."""
    values, sources = dict(model.values), model.every(Source)
    *rows, log_sizes = np.split(change, np.cumsum([source.centre.size for source in sources]))
    values |= {
        source: values[source] + own.reshape(source.centre.shape)
        for source, own in zip(sources, rows, strict=True)
    }
    for scan in range(len(model.settings)):
        for term, log_size in zip(model.every(Background, scan), log_sizes, strict=True):
            values[term] = values[term] * np.exp(log_size / 2)
    return values


class CouplingScores:
    """For a multiple of `profile` added to Wp or Wr between two groups of regions; from lags alone."""

    def __init__(
        self,
        model: TermModel,
        scan: int,
        shares: np.ndarray,
        profile: np.ndarray,
        groups: Sequence[np.ndarray],
    ) -> None:
        network = model.first(Network)
        self._part = ImaginaryPart(model, scan, model.values | {network: 0 * network.centre})
        self._profile, self._roots = profile, np.sqrt(shares).astype(np.float32)[:, None, None]
        self._upper = np.triu_indices(self._part.seen.shape[1], 1)
        rows = []
        for population in np.eye(2)[:, :, None, None]:
            loops = self._part.loops(profile * population)
            for targets in groups:
                received = self._part.seen[..., targets] @ loops[:, targets]
                for senders in groups:
                    half = (received[..., senders] @ adjoint_of(self._part.sent[..., senders])).imag
                    rows.append(self._flat(half - half.mT))
        self._design = np.array(rows)
        self.information = (self._design @ self._design.T).astype(float)

    def _flat(self, antisymmetric: np.ndarray) -> np.ndarray:
        return (2**0.5 * self._roots * antisymmetric)[:, *self._upper].ravel()

    def of_data(self, data: np.ndarray) -> np.ndarray:
        return self._design @ self._flat(self._part.residual(data))
