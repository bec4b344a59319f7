"""The priors of the model with one rhythm, whose widths are learned from the scan.

That model is used only where it accounts for the data, so its likelihood can be believed. With several
rhythms the widths stay fixed: on real recordings, learning them widens them until regions fit the model's
faults.
"""

import numpy as np

from meginv.estimation.spectral.curvature import Curvature
from meginv.estimation.spectral.kronecker import KroneckerSystem, common_factors
from meginv.estimation.spectral.likelihood import TermModel, Values
from meginv.fitting.full.connection_prior import ConnectionPrior
from meginv.fitting.full.group_connections import GroupConnections
from meginv.fitting.full.supplied import Supplied
from meginv.model.anatomy import Anatomy
from meginv.model.terms.head import Mixing, UnevenParts
from meginv.model.terms.network import Network
from meginv.model.terms.rhythms import Rhythm

_FIRST_COUNTS = 0.3  # a first variance weighs as much as this many well-determined values
_MOST_CHANGE = 3.0  # of a variance in one round
_MOST_WIDENING = 3.0  # of a standard deviation, over the first


class LearnedPriors:
    """MacKay's update: the squares of the values, over how many of them the data determine."""

    def __init__(self, model: TermModel) -> None:
        self._model, self._main = model, model.first(Rhythm)
        totals = np.array([field.regional_sd**2 for field in self._main.fields()])
        self._first, self._most = (
            np.outer(totals, np.full(self._main.variances.shape[1], 1 / self._main.variances.shape[1])),
            totals * _MOST_WIDENING**2,
        )
        self._widest = {
            term: _MOST_WIDENING * term.sd for kind in (UnevenParts, Mixing) for term in model.every(kind)
        }
        self._connections: ConnectionPrior | None = None

    def begin_connections(
        self, supplied: Supplied, anatomy: Anatomy, angle: float, rate: float
    ) -> ConnectionPrior:
        network, group = self._model.first(Network), supplied.settings.prior
        kind = ConnectionPrior if group is None else GroupConnections
        self._connections = prior = kind.holding(network.centre, supplied.free, anatomy)
        if isinstance(prior, GroupConnections) and group is not None:
            prior.adopt(group.distribution)
        self._angle = angle
        prior.learn_scale(supplied.weights, angle, rate)
        self._use(prior)
        return prior

    def _use(self, prior: ConnectionPrior) -> None:
        network = self._model.first(Network)
        network.centre, network.variances = (
            np.where(prior.free, prior.centre, network.centre),
            prior.variances * prior.free,
        )

    def __call__(self, curvature: Curvature, gradient: Values) -> None:
        self._learn_regions(curvature)
        for term in (term for term in self._widest if term in curvature.determined):
            wanted = (np.sum(self._model.values[term] ** 2) + term.sd**2) / (curvature.determined[term] + 1)
            term.sd = min(
                float(np.sqrt(np.clip(wanted, term.sd**2 / _MOST_CHANGE, term.sd**2 * _MOST_CHANGE))),
                self._widest[term],
            )
        if self._connections is not None:
            network = self._model.first(Network)
            system = KroneckerSystem(*common_factors(*curvature.stacks[network]))
            self._connections.learn(self._model.values[network], gradient[network], system, self._angle)
            self._use(self._connections)

    def _learn_regions(self, curvature: Curvature) -> None:
        main, likeness = self._main, self._main.setting.anatomy.likeness
        pulls, variances, n = (
            main.penalty(self._model.values[main])[1],
            main.variances.copy(),
            likeness.shape[1],
        )
        for row in np.flatnonzero(self._most):
            precision, own = main.precision[row], slice(row * n, (row + 1) * n)
            told = precision - precision @ curvature.covariance[own, own] @ precision
            squares = (
                variances[row] ** 2 * (likeness @ pulls[row] @ pulls[row]) + _FIRST_COUNTS * self._first[row]
            )
            wanted = squares / (variances[row] * np.tensordot(likeness, told, 2) + _FIRST_COUNTS)
            variances[row] = wanted.clip(variances[row] / _MOST_CHANGE, variances[row] * _MOST_CHANGE)
            variances[row] *= min(1, self._most[row] / variances[row].sum())
        main.use_variances(variances)
