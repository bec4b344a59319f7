"""The Fisher information of a problem's values. It preconditions the descent, and gives the uncertainty.

| Values                                   | Information                                          |
|------------------------------------------|------------------------------------------------------|
| `sources`                                | exact, but for their effect on the coupling          |
| `head`, `flow`, `common`                 | exact, each block by itself                          |
| `mixing`, `background`, `leakage`, `weights` | a Kronecker product in each band                 |
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.linalg

from meginv.estimation.solvers import conjugate_gradients
from meginv.estimation.spectral.likelihood import Predicted
from meginv.estimation.spectral.problem import FewPatterns, Normal, Problem, adjoint_of, whiteners
from meginv.estimation.threads import meanwhile
from meginv.model.interface import Arrays

_SOLVE_STEPS = 6  # it only preconditions, so it need not be exact
_RIDGE = 0.03  # on a matrix's columns; a background's pattern that has shrunk to nothing has no information
_MARGINS = 1e-4, 1e-2, 1.0  # added to the diagonal, in turn, as shares of it
_SHARED_WITH_OTHERS = 0.2  # other values can do most of what the `common` ones do, so their steps are longer


Solver = Callable[[np.ndarray], np.ndarray]


def diagonals_in(basis: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    """Give the diagonal of basis' matrix basis, for each of a stack of matrices."""
    return np.vecdot((matrices @ basis).mT, basis.T)


class KroneckerSystem:
    """A matrix's information: the sum over bands of the Kronecker product of `rows` and `columns`.

    It keeps the exact diagonal, in the bases that suit all bands together. A step D then changes the gradient
    by left @ (left' D right * values) @ right'.
    """

    def __init__(self, rows: np.ndarray, columns: np.ndarray) -> None:
        row_sizes, column_sizes = (np.einsum("fii->f", stack, dtype=float) for stack in (rows, columns))
        self._left = np.linalg.eigh(np.tensordot(column_sizes, rows, 1))[1].astype(np.float32)
        self._right = np.linalg.eigh(np.tensordot(row_sizes, columns, 1))[1].astype(np.float32)
        by_row, by_column = diagonals_in(self._left, rows), diagonals_in(self._right, columns)
        self._values = (by_row.T @ by_column).clip(0).astype(np.float32)

    def _scaled(self, matrix: np.ndarray, factors: np.ndarray) -> np.ndarray:
        """Multiply a matrix by a factor in each direction of the bases."""
        inner = self._left.T @ matrix.reshape(factors.shape).astype(np.float32) @ self._right * factors
        return (self._left @ inner @ self._right.T).reshape(matrix.shape)

    def _kept(self, variance: float) -> np.ndarray:
        """Give the share of a prior's variance that the data leave, in each direction."""
        return 1 / (1 + np.float32(variance) * self._values)

    def times(self, step: np.ndarray) -> np.ndarray:
        """Multiply a step by the information."""
        return self._scaled(step, self._values)

    def n_determined(self, variance: float) -> float:
        """Count how many entries' worth the data determine, under a prior with this variance for each."""
        return float(np.sum(1 - self._kept(variance), dtype=float))

    def solver(self, variances: np.ndarray | float) -> Solver:
        """Give what multiplies by the posterior's covariance. A variance of zero holds an entry."""
        kept, sd = self._kept(float(np.mean(variances))), np.sqrt(variances).astype(np.float32)
        if not np.ptp(sd):
            return lambda gradient: self._scaled(gradient, kept) * sd**2

        def solve(gradient: np.ndarray) -> np.ndarray:
            right = gradient * sd
            norm = np.abs(right).max() + 1e-300
            step = conjugate_gradients(
                lambda part: part + sd * self.times(sd * part),
                lambda part: self._scaled(part, kept) * (sd > 0),
                (right / norm).astype(np.float32),
                _SOLVE_STEPS,
                1e-4,
            )
            return step * sd * norm

        return solve

    def information_of_each(self, posterior_variance: float) -> np.ndarray:
        """Give what the data say of each entry while all others are as uncertain as this."""
        variance = posterior_variance
        for _ in range(4):  # toward the uniform prior that leaves as much uncertainty
            used, variance = variance, posterior_variance / float(self._kept(variance).mean())
        kept = (self._left**2 @ self._kept(used) @ self._right.T**2).astype(float)
        return (1 / kept - 1).clip(1e-6) / used


def posterior_covariance(information: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Invert an information that was summed in single precision, with independent normal priors."""
    for margin in _MARGINS:
        precision = information + np.diag(1 / variances + margin * np.abs(np.diag(information)))
        factor, failed = scipy.linalg.lapack.dpotrf(precision, overwrite_a=True)
        if not failed:
            upper = np.triu(scipy.linalg.lapack.dpotri(factor, overwrite_c=True)[0])
            return upper + np.triu(upper, 1).T
    raise np.linalg.LinAlgError("The curvature of the loss is not positive.")


def source_design(problem: Problem, slopes: np.ndarray) -> np.ndarray:
    """Turn slopes by each row, with regions on the last axis, into slopes by the free `sources`."""
    rows, modes = np.nonzero(problem.priors["sources"].free)
    return np.moveaxis(slopes, 0, -1)[..., rows] * problem.modes[:, modes].astype(slopes.dtype)


def summed_over_bands(design: np.ndarray, overlaps: np.ndarray) -> np.ndarray:
    """Give the information of a design, from each band's information on the regions' power."""
    flat = design.reshape(-1, design.shape[2])
    return (flat.T @ (overlaps @ design).reshape(flat.shape)).astype(float)


class Curvature:
    """The information at a problem's values. `dense` holds matrices, and `systems` Kronecker products."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self.dense, self.systems = Arrays(), dict[str, list[KroneckerSystem]]()
        self.overlaps: list[np.ndarray] = []  # for each scan, each band's information on the regions' power
        stacks = []
        for k in range(len(problem.scans)):
            predicted = Predicted(problem, k)
            # With each band's count in it, so that no sum needs it again.
            counts = (problem.counts(k) ** 0.25).astype(np.float32)[:, None, None]
            real = np.ascontiguousarray(predicted.unmixed.real)
            whitener = whiteners(real) * counts
            of_sources = meanwhile(problem.mapper, partial(self._of_sources, predicted, whitener))
            self._of_sensors(predicted, k, real, whitener)
            if problem.wiring is not None:
                stacks.append(self._of_network(predicted, whiteners(predicted.unmixed) * counts))
            self._add("sources", of_sources())
        if stacks:
            self.systems["weights"] = [KroneckerSystem(*map(np.concatenate, zip(*stacks, strict=True)))]

    def _add(self, name: str, information: np.ndarray) -> None:
        """Add one scan's information on a dense block."""
        self.dense[name] = self.dense.get(name, 0) + information

    def _of_sources(self, predicted: Predicted, whitener: np.ndarray) -> np.ndarray:
        """Keep a scan's `overlaps`, and give its information on the free `sources`."""
        n, n_parts, m = predicted.patterns.shape
        patterns, overlaps = (
            predicted.patterns.swapaxes(0, 1).reshape(-1, m),
            np.empty((len(whitener), n, n), "f4"),
        )
        for overlap, own in zip(overlaps, whitener, strict=True):
            products = (seen := patterns @ own.T) @ seen.T
            squares = np.square(products, out=products)
            overlap[:] = squares.reshape(n_parts, -1).sum(0).reshape(n, -1, n).sum(1)
        self.overlaps.append(overlaps)
        return summed_over_bands(source_design(self._problem, predicted.power_slopes()), overlaps)

    def _of_sensors(self, predicted: Predicted, k: int, S: np.ndarray, whitener: np.ndarray) -> None:
        """Add the information that scan k's real cross-spectra S hold on its head and its backgrounds."""
        problem, (n, _, m) = self._problem, predicted.patterns.shape
        changes = (whitener @ predicted.head_slopes() @ whitener.mT).reshape(-1, S.size)
        self._add(f"head {k}", (changes @ changes.T).astype(float))

        precision = whitener.mT @ whitener

        def system(right: np.ndarray) -> KroneckerSystem:
            """Give the information on a matrix D that changes S by D right' and its transpose."""
            columns = right.mT @ precision @ right
            columns += _RIDGE / m * np.einsum("fii->f", columns)[:, None, None] * np.eye(m, dtype=np.float32)
            return KroneckerSystem(2 * precision, columns)

        brain = S - np.tensordot(predicted.shapes, predicted.covariances[n:], 1)
        self.systems[f"mixing {k}"] = [system(brain)]
        pairs = zip(predicted.shapes.T, predicted.roots, strict=True)
        self.systems[f"background {k}"] = [system(shape[:, None, None] * root) for shape, root in pairs]
        if problem.wiring is not None:
            shapes = problem.wiring.leakage_shapes[k].astype(np.float32)
            self.systems[f"leakage {k}"] = [system(shape[:, None, None] * S) for shape in shapes]

    def _of_network(self, predicted: Predicted, whitener: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Add the information on `flow` and `common`, and give the Kronecker factors of the weights."""
        wiring, coupling = self._problem.wiring, predicted.coupling
        assert wiring is not None
        seen, sent = whitener @ coupling.seen, whitener @ coupling.sent
        of_targets, of_senders = adjoint_of(seen) @ seen, adjoint_of(sent) @ sent
        flows, common = [], []
        for response, spread in zip(coupling.responses, wiring.spread.astype(np.float32), strict=True):
            loops = response[..., None] * coupling.phases * spread
            received, given = seen @ loops, loops @ adjoint_of(sent)
            half = received @ adjoint_of(sent)
            common.append(np.sum(np.abs(half + adjoint_of(half)) ** 2))
            # A rise of one region's flow adds to its column of weights, and takes from its row.
            own = adjoint_of(received) @ received * of_senders.conj()
            own += of_targets * (given @ adjoint_of(given)).conj()
            own -= 2 * (adjoint_of(received) @ seen) * (given @ sent).mT
            information = wiring.flow_root @ own.real.sum(0, dtype=float) @ wiring.flow_root.T
            flows.append((information + information.T) / 2)
        self._add("flow", scipy.linalg.block_diag(*flows))
        self._add("common", _SHARED_WITH_OTHERS * np.diag([*common, np.mean(common) / 16]))
        # As if there were no delays.
        responses = np.concatenate(coupling.responses, axis=1)
        rows = np.tile(of_targets, (2, 2)) * responses.conj()[..., None] * responses[:, None]
        return 2 * rows.real, np.ascontiguousarray(of_senders.real)

    def covariance(self, name: str) -> np.ndarray:
        """Give the posterior covariance of the free entries of a dense block."""
        prior = self._problem.priors[name]
        assert isinstance(prior, Normal)
        free, information = prior.free.ravel(), self.dense[name]
        information = information if name == "sources" else information[np.ix_(free, free)]
        return posterior_covariance(information, prior.variance.ravel()[free]) if free.any() else information

    def solvers(self) -> dict[str, Solver]:
        """Give, for each value that is not held, what multiplies its gradient by its posterior covariance."""
        return {name: self._solver(name) for name, prior in self._problem.priors.items() if prior.free.any()}

    def _solver(self, name: str) -> Solver:
        """Give what multiplies one value's gradient by its posterior covariance."""
        prior, shape = self._problem.priors[name], self._problem.values[name].shape
        if name in self.dense:
            covariance, free = self.covariance(name).astype(np.float32), prior.free

            def solve(gradient: np.ndarray) -> np.ndarray:
                step = np.zeros(shape)
                step[free] = covariance @ gradient[free].astype(np.float32)
                return step

            return solve
        systems = self.systems[name]
        variances = prior.sd**2 * prior.free if isinstance(prior, FewPatterns) else prior.variance
        if len(systems) == 1:
            return systems[0].solver(variances)
        solvers = [one.solver(own) for one, own in zip(systems, variances, strict=True)]
        return lambda gradient: np.array([solve(part) for solve, part in zip(solvers, gradient, strict=True)])
