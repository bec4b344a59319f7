"""The priors on all coordinates together, and the Gaussian posterior that they make with the curvature."""

from dataclasses import dataclass

import numpy as np

from meginv.estimation.parametrisation import Layout
from meginv.fitting.full.coordinates import Coordinates, rhythms
from meginv.fitting.full.likelihood.information import kronecker_factors
from meginv.fitting.full.priors.connections import ConnectionPrior
from meginv.fitting.full.priors.group import GroupConnections
from meginv.fitting.full.priors.kronecker import KroneckerSystem, MatrixPrior
from meginv.fitting.full.priors.regions import RegionPrior
from meginv.model.interface import Arrays

# Standard deviations around the start that are not learned. NaN stands for one that is.
_SD: dict[str, float | tuple[float, ...]] = {
    "parts": np.nan,
    "asymmetry": 0.03,  # a spectrum hardly tells it from the drive of r, so it would drift
    "r_drive": 0.3,
    "kernel": 2.0,
    "slowness": 1.5,
    "coupling": 0.5,  # times the rhythm's angle; only until the weights have a prior of their own
    "bend": 1.0,
    "motion": 3.0,  # mm and degrees
    "sizes": (3.0, 3.0, 1.0, 0.7),
    "roll_off": 1.0,
}
_HELD_SD = 1e-7  # as good as fixed, and still invertible
# The first and the most that are learned. An unexplained error of the lead field, as a share of each column,
# beside its parts or without them. With more freedom, regions would serve as spare terms of the background.
_ERROR_SD, _ERROR_SD_WITHOUT_PARTS = (0.005, 0.1), (0.005, 0.15)
# An error that the parts cannot express passes one region's activity off as another's, which mimics weights
# and rhythms. Beyond this size the evidence on both counts less, by the square of the ratio.
_HARMLESS_ERROR = 0.01
_MISFIT_AT_LIMIT = 10.0  # the least, where even the parts' shares want to be wider than is plausible
# The background's covariance, and how its patterns differ in spectrum and phase.
_COVARIANCE_SD, _DYNAMICS_SD = (0.1, 1.0), (0.01, 1.0)
_MOST_WIDENING = 3.0  # under misfit, so that the background, not the network, takes up what the model lacks


@dataclass
class Priors:
    centre: np.ndarray
    regions: RegionPrior
    connections: ConnectionPrior
    matrices: dict[str, MatrixPrior]
    # With positions but no parts, the free error does the parts' work, harmlessly. With neither, it grows
    # where drive that neighbours share is mistaken for connections.
    error_shows_misfit: bool

    @property
    def n_exact(self) -> int:
        return 3 * self.regions.likeness.shape[1] + len(self.regions.sd)

    def free_coupling(self, layout: Layout, free: bool) -> None:
        first = layout.slices["coupling"].start - layout.slices["regions"].stop
        self.regions.sd[first : first + 2] = _SD["coupling"] if free else _HELD_SD

    @classmethod
    def first(cls, coordinates: Coordinates, units_known: bool, group: Arrays) -> "Priors":
        """With `units_known`, the first scan's H defines the scale of the states. `group` may be empty."""
        start, n, sd, matrices = coordinates.start, coordinates.n, Arrays(), {}
        for name, value in start.items():
            kind = name.rstrip("0123456789")
            if kind in _SD:
                sd[name] = np.broadcast_to(_SD[kind], value.shape).flatten()
            elif kind == "error":
                has_parts = start[name.replace("error", "parts")].size
                first, most = np.square(_ERROR_SD if has_parts else _ERROR_SD_WITHOUT_PARTS)[:, None]
                matrices[name] = MatrixPrior(first, most, np.zeros(n, int), np.ones(1))
            elif kind == "terms":
                groups = 1 * (np.arange(value.shape[1]) >= len(value))
                first, most = np.square([_COVARIANCE_SD, _DYNAMICS_SD]).T
                # Only the symmetric half of the constant term changes a covariance.
                matrices[name] = MatrixPrior(first, most, groups, np.array([0.5, 1]))
        if units_known:
            sd["sizes0"][2] = _HELD_SD
        free = ~coordinates.held["W"] & ~np.tile(np.eye(n, dtype=bool), (2, 1))
        connections = (GroupConnections if group else ConnectionPrior).holding(
            start["weights"], free, coordinates.anatomy
        )
        if isinstance(connections, GroupConnections):
            connections.adopt(group)
        return cls(
            coordinates.layout.join(start),
            RegionPrior.vague(coordinates.anatomy.likeness, np.concatenate(list(sd.values()))),
            connections,
            matrices,
            bool(start["parts0"].size or not coordinates.anatomy.distances.any()),
        )

    def learn(
        self, layout: Layout, vector: np.ndarray, gradient: np.ndarray, information: Arrays, near: bool
    ) -> None:
        """`near` says that the optimum is near enough for a quadratic model of the loss to hold."""
        values, exact = layout.split(vector), slice(self.n_exact)
        for _ in range(2):
            self.regions.learn((vector - self.centre)[exact], gradient[exact], information["exact"])
        for name, prior in self.matrices.items():
            widening = min(self.connections.misfit, _MOST_WIDENING) if "terms" in name else 1.0
            prior.learn(
                values[name] - layout.split(self.centre)[name],
                *kronecker_factors(information, name),
                widening,
            )
        if self.error_shows_misfit:
            least = _MISFIT_AT_LIMIT if self.regions.parts_at_limit else 1.0
            errors = [prior.variances[0] for name, prior in self.matrices.items() if "error" in name]
            self.connections.least_misfit = max(least, min(errors) / _HARMLESS_ERROR**2)
        angle, rate = np.median(rhythms(values["regions"]), axis=1)
        if near:
            system = KroneckerSystem(*kronecker_factors(information, "weights"))
            self.connections.learn(values["weights"], layout.split(gradient)["weights"], system, angle)
        else:
            self.connections.learn_scale(values["weights"], angle, rate)
        self.regions.restrain(self.connections.misfit)
        layout.split(self.centre)["weights"][:] = np.vstack(list(self.connections.centre))


class Posterior:
    """Holds for one round. Between the blocks of coordinates it is taken to be independent."""

    def __init__(self, priors: Priors, layout: Layout, information: Arrays) -> None:
        self._priors, self._layout, self.exact = priors, layout, slice(priors.n_exact)
        self.centre, self._precision = priors.centre, priors.regions.precision()
        self.covariance = priors.regions.covariance(information["exact"])
        self._matrices = {
            name: prior.diagonalised(*kronecker_factors(information, name))
            for name, prior in priors.matrices.items()
        }
        connections = priors.connections
        self._weights = KroneckerSystem(*kronecker_factors(information, "weights"))
        self._weights.use(connections.variances * connections.free)
        precisions = {name: 1 / prior.by_column() for name, prior in priors.matrices.items()}
        self._diagonal = layout.join(
            precisions | {"weights": np.vstack(list(connections.free / connections.variances))}
        )

    def prior_times(self, vector: np.ndarray) -> np.ndarray:
        result = self._diagonal * vector
        result[self.exact] = self._precision @ vector[self.exact]
        return result

    def solve(self, gradient: np.ndarray) -> np.ndarray:
        parts, shape = self._layout.split(gradient), self._priors.connections.free.shape
        steps = {
            name: left @ (left.T @ parts[name] @ right * kept) @ right.T
            for name, (left, right, kept) in self._matrices.items()
        }
        steps["weights"] = np.vstack(list(self._weights.solve(parts["weights"].reshape(shape))))
        result = self._layout.join(steps)
        result[self.exact] = self.covariance @ gradient[self.exact]
        return result
