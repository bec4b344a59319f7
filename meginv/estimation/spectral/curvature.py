"""The Fisher information of a `TermModel` with its priors, in blocks.

| Block                       | Information                                  |
|-----------------------------|----------------------------------------------|
| All the regions' own numbers | exact, but for their effect on the coupling |
| The shares of regions' parts | exact, but for a term that is about as large |
| Each matrix                 | a Kronecker product in each band             |
| The few numbers that remain | exact, by finite differences                 |

It preconditions the descent, and its first block gives the rhythms' uncertainty.
"""

from collections.abc import Callable
from functools import reduce

import numpy as np
import scipy.linalg

from meginv.estimation.spectral.kronecker import DiagonalisedSystem, KroneckerSystem, common_factors
from meginv.estimation.spectral.likelihood import TermModel, Values, whiteners
from meginv.model.terms.head import UnevenParts
from meginv.model.terms.network import Network
from meginv.model.terms.source import Source
from meginv.model.terms.term import Term, adjoint_of, mixed

_STEP = 0.01  # of a finite difference in single precision
_RIDGE = (
    0.03  # on a matrix's columns; a pattern of the background that has shrunk to nothing has no information
)

_MARGINS = 1e-5, 1e-3, 0.1  # added to the diagonal, in turn, as shares of it


class Curvature:
    """At the model's values. `use_priors` must be called before `solve`, and again if they change."""

    def __init__(self, model: TermModel) -> None:
        self.model, self.sources = model, [term for term in model.free if isinstance(term, Source)]
        scans = range(len(model.settings))
        self._spectra = [model.spectra(scan) for scan in scans]
        # With each band's count in it, so that no sum needs it again.
        self._whiteners = [
            whiteners(spectra.S / spectra.gain) * (setting.counts**0.25).astype(model.dtype)[:, None, None]
            for spectra, setting in zip(self._spectra, model.settings, strict=True)
        ]
        self.overlaps = [self._overlaps(scan) for scan in scans]
        self.regional = reduce(np.add, map(self._regional, scans))
        self.exact: dict[Term, np.ndarray] = {
            term: self._of_parts(term) for term in model.free if isinstance(term, UnevenParts)
        }
        others = [term for term in model.free if term not in self.sources and term not in self.exact]
        self.stacks = {term: found for term in others if (found := self._stacks(term))}
        self._few = [term for term in others if term not in self.stacks]
        self._of_few = sum(self._by_differences(scan) for scan in scans)

    def _overlaps(self, scan: int) -> np.ndarray:
        """Each band's information on the regions' power, shape (n_bands, n, n)."""
        spectra, n = self._spectra[scan], self.model.settings[scan].H.shape[1]
        seen = np.concatenate([self._whiteners[scan] @ mixed(spectra, part) for part in spectra.patterns], 2)
        return np.array(
            [
                _squared(adjoint_of(band) @ band).reshape(-1, n, seen.shape[2] // n, n).sum((0, 2))
                for band in seen
            ],
            float,
        )

    def _regional(self, scan: int) -> np.ndarray:
        angles, overlaps = self._spectra[scan].angles, self.overlaps[scan]
        slopes = np.concatenate(
            [term.power_derivatives(self.model.values[term], angles) for term in self.sources]
        )
        by_band = np.ascontiguousarray(slopes.swapaxes(0, 1))
        rows = [
            slopes[:, :, i] @ (overlaps[:, None, i] * by_band).reshape(len(angles), -1)
            for i in range(slopes.shape[2])
        ]
        return np.stack(rows, 1).reshape(by_band[0].size, -1)

    def _of_parts(self, term: UnevenParts) -> np.ndarray:
        scan = self.model.settings.index(term.setting)
        spectra, whitener, n_contrasts = self._spectra[scan], self._whiteners[scan], len(term.centre)
        parts, activity = (
            whitener @ mixed(spectra, part)
            for part in (np.hstack(list(spectra.parts)), spectra.with_activity)
        )
        return 2 * sum(  # type: ignore[return-value]
            ((adjoint_of(a) @ a) * np.tile(b.T @ b.conj(), (n_contrasts,) * 2)).real.astype(float)
            for a, b in zip(parts, activity, strict=True)
        )

    def _stacks(self, term: Term) -> tuple[np.ndarray, np.ndarray] | None:
        """In each band of each scan, the information is the Kronecker product of these two."""
        stacks: list[list[np.ndarray]] = []
        for terms, spectra, whitener in zip(self.model.terms, self._spectra, self._whiteners, strict=True):
            if term in terms and (factors := term.factors(self.model.values[term], spectra)):
                stacks.append(
                    [(adjoint_of(seen := whitener @ part) @ seen).real.astype(float) for part in factors]
                )
        if not stacks:
            return None
        rows, columns = map(np.concatenate, zip(*stacks, strict=True))
        if not isinstance(term, Network):
            columns += (
                _RIDGE
                * np.einsum("fii->f", columns)[:, None, None]
                * np.eye(len(columns[0]))
                / len(columns[0])
            )
        return 2 * rows, columns

    def _by_differences(self, scan: int) -> np.ndarray:
        model, spectra, whitener = self.model, self._spectra[scan], self._whiteners[scan]
        changes = np.zeros((sum(term.centre.size for term in self._few), spectra.S.size), spectra.S.dtype)
        steps = ((term, step) for term in self._few for step in _STEP * np.eye(term.centre.size))
        for change, (term, step) in zip(changes, steps, strict=True):
            if term in model.terms[scan]:
                moved = model.spectra(scan, model.values | {term: model.values[term] + step}).S
                change[:] = (whitener @ ((moved - spectra.S) / spectra.gain) @ adjoint_of(whitener)).ravel()
        return (changes.conj() @ changes.T).real.astype(float) / _STEP**2

    def use_priors(self) -> None:
        """Sets the posterior's `covariance` of the regions' numbers, and how many are `determined`."""
        precision = scipy.linalg.block_diag(*(row for term in self.sources for row in term.precision))
        self.covariance = _inverse(self.regional + precision)
        self.n_regional = float(np.vdot(self.covariance, self.regional))
        self.determined: dict[Term, float] = {}
        self._solvers: dict[Term, Callable[[np.ndarray], np.ndarray]] = {}
        for term, information in self.exact.items():
            covariance = _inverse(information + np.eye(len(information)) / term.sd**2)
            self.determined[term] = float(np.vdot(covariance, information))
            self._solvers[term] = lambda gradient, by=covariance: by @ gradient.ravel()  # type: ignore[misc]
        for term, stacks in self.stacks.items():
            if isinstance(term, Network):
                system = KroneckerSystem(*common_factors(*stacks))
                system.use(term.variances)
                self._solvers[term] = system.solve
            else:
                diagonalised = DiagonalisedSystem.of(*stacks)
                self._solvers[term] = diagonalised.solver(float(np.mean(term.sd)) ** 2)
                self.determined[term] = diagonalised.n_determined()
        widths = [np.broadcast_to(term.sd, term.centre.shape) for term in self._few]
        self._few_covariance = np.linalg.inv(self._of_few + np.diag(np.concatenate([[], *widths]) ** -2))

    def solve(self, gradient: Values) -> Values:
        """The posterior's covariance times a gradient."""
        steps = {
            term: solve(gradient[term]).reshape(term.centre.shape) for term, solve in self._solvers.items()
        }
        for terms, covariance in (self.sources, self.covariance), (self._few, self._few_covariance):
            steps |= split(covariance @ join(gradient, terms), terms)
        return steps


def join(values: Values, terms: list) -> np.ndarray:
    return np.concatenate([[], *(values[term].ravel() for term in terms)])


def split(vector: np.ndarray, terms: list) -> Values:
    parts = np.split(vector, np.cumsum([term.centre.size for term in terms], dtype=int))
    return {term: part.reshape(term.centre.shape) for term, part in zip(terms, parts, strict=False)}


def _squared(values: np.ndarray) -> np.ndarray:
    return values.real**2 + values.imag**2 if np.iscomplexobj(values) else values**2


def _inverse(matrix: np.ndarray) -> np.ndarray:
    """The information was summed in single precision, and may have slightly negative eigenvalues."""
    for margin in _MARGINS:
        factor, failed = scipy.linalg.lapack.dpotrf(matrix + margin * np.diag(np.diag(matrix)))
        if not failed:
            break
    else:
        raise np.linalg.LinAlgError("The curvature of the loss is not positive.")
    upper = np.triu(scipy.linalg.lapack.dpotri(factor)[0])
    return upper + np.triu(upper, 1).T
