"""Whittle's likelihood of the data's cross-spectra C under a list of terms.

    loss = sum over bands of  count (trace(S^-1 C) + log det S)

For a linear model this is the Kalman filter's prediction error, split by frequency.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self, TypeVar

import numpy as np
from scipy.linalg import get_lapack_funcs

from meginv.estimation.riccati import FilterDiverged
from meginv.model.terms.network import Network
from meginv.model.terms.term import PullBack, Setting, Spectra, Term, adjoint_of

Values = dict[Term, np.ndarray]
T = TypeVar("T", bound=Term)


@dataclass(eq=False)
class TermModel:
    """The terms of each scan, with their values. A person's terms are the same objects in every scan."""

    settings: list[Setting]
    terms: list[list[Term]]
    values: Values
    held: set[Term]
    dtype: type = np.float32

    @classmethod
    def of(cls, kinds: Sequence[type[Term]], settings: Sequence[Setting]) -> Self:
        shared = {kind: kind(settings[0]) for kind in kinds if kind.scope == "person"}
        terms = [[shared.get(kind) or kind(setting) for kind in kinds] for setting in settings]
        return cls(list(settings), terms, {term: term.start() for own in terms for term in own}, set())

    def every(self, kind: type[T], scan: int | None = None) -> list[T]:
        return [
            term for term in (self.values if scan is None else self.terms[scan]) if isinstance(term, kind)
        ]

    def first(self, kind: type[T], scan: int = 0) -> T:
        return self.every(kind, scan)[0]

    @property
    def free(self) -> list[Term]:
        return [term for term, value in self.values.items() if term not in self.held and value.size]

    @property
    def n_values(self) -> float:
        return float(sum(setting.counts.sum() * len(setting.H) for setting in self.settings))

    def spectra(self, scan: int, values: Values | None = None, coupled: bool | None = None) -> Spectra:
        return self._forward(scan, values or self.values, coupled)[0]

    def _forward(
        self, scan: int, values: Values, coupled: bool | None = None
    ) -> tuple[Spectra, list[PullBack]]:
        setting, network = self.settings[scan], self.first(Network)
        (m, n), n_bands = setting.H.shape, len(setting.frequencies)
        spectra = Spectra(
            setting.angles,
            setting.H.astype(self.dtype),
            setting.parts.astype(self.dtype),
            np.zeros((n_bands, n), self.dtype),
            np.zeros((n_bands, m, m), self.dtype),
            bool(network not in self.held or values[network].any()) if coupled is None else coupled,
        )
        return spectra, [term.apply(values[term], spectra) for term in self.terms[scan]]

    def loss(self, values: Values) -> tuple[float, Values]:
        """Without the priors, and its gradient for the free terms. Raises `FilterDiverged`."""
        total, gradient = 0.0, {term: np.zeros(values[term].shape) for term in self.free}
        for scan, setting in enumerate(self.settings):
            with np.errstate(all="ignore"):
                spectra, steps = self._forward(scan, values)
                loss, by_S = whittle(spectra.S, setting.data, setting.counts)
                adjoint = Spectra(spectra.angles, 0 * spectra.H, spectra.parts, 0 * spectra.power, by_S)
                for term, pull_back in zip(self.terms[scan][::-1], steps[::-1], strict=True):
                    part = pull_back(adjoint)
                    if term in gradient:
                        gradient[term] += part
            total += loss
        if not all(np.isfinite(part).all() for part in gradient.values()):
            raise FilterDiverged("the model's spectrum overflowed")
        return total, gradient


def whiteners(S: np.ndarray) -> np.ndarray:
    """The inverse of each matrix's Cholesky factor. Raises `FilterDiverged`."""
    factorise, invert = get_lapack_funcs(("potrf", "trtri"), (S,))  # NumPy would use double precision
    roots = [factorise(matrix, lower=1) for matrix in S]
    if any(failed for _, failed in roots) or not np.isfinite(S).all():
        raise FilterDiverged("the model's cross-spectrum is singular")
    return np.array([invert(root, lower=1)[0] for root, _ in roots])


def whittle(S: np.ndarray, data: np.ndarray, counts: np.ndarray) -> tuple[float, np.ndarray]:
    """The loss, and the adjoint of S."""
    whitener = whiteners(S)
    precision = adjoint_of(whitener) @ whitener
    ratio = precision @ (data if np.iscomplexobj(S) else data.real).astype(S.dtype)
    diagonals = [np.einsum("fii->fi", part).real.astype(float) for part in (ratio, whitener)]
    loss = counts @ (diagonals[0] - 2 * np.log(diagonals[1])).sum(1)
    return float(loss), (precision - ratio @ precision) * counts[:, None, None].astype(S.real.dtype)
