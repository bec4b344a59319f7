"""How the weights from one network to another change, as a factor on those of the whole fit.

The whole fit has their direction. A change is read from lags alone, which no leakage can make, by a
regression on what those weights add to the imaginary part of the cross-spectra.
"""

import numpy as np

from meginv.estimation.spectral.likelihood import Predicted
from meginv.estimation.spectral.problem import adjoint_of, whiteners
from meginv.fitting.full.stages import Fitting
from meginv.model import priors


class CouplingEstimator:
    """`groups` are the networks' regions. A factor is shrunk as for a condition of `n_samples`."""

    def __init__(self, fitting: Fitting, k: int, groups: list[np.ndarray], n_samples: float) -> None:
        self._fitting, self._k = fitting, k
        self._predicted = predicted = Predicted(fitting.problem, k)
        coupling, weights = predicted.coupling, fitting.weights().astype(np.float32)
        counts = fitting.scans[k].observed.bands.shares * n_samples / fitting.problem.dispersion
        self._whitener = (
            whiteners(np.ascontiguousarray(predicted.S.real))
            * (2 * counts[:, None, None].astype("f4")) ** 0.25
        )
        self._upper = np.triu_indices(predicted.S.shape[1], 1)
        self._seen, sent = self._whitener @ coupling.seen, self._whitener @ coupling.sent
        loops = np.einsum("kfi,kij->fij", coupling.responses, weights) * coupling.phases
        received = [self._seen[..., targets] @ loops[:, targets] for targets in groups]
        halves = (
            (own[..., senders] @ adjoint_of(sent[..., senders])).imag
            for own in received
            for senders in groups
        )
        self._design = np.array([(half - half.mT)[:, *self._upper].ravel() for half in halves])
        information = (self._design @ self._design.T).astype(float)
        self.covariance = np.linalg.inv(information + np.eye(len(information)) / priors.COUPLING_CHANGE_SD**2)
        self._slopes, self._n_groups = predicted.power_slopes(), len(groups)

    def factors(self, spectra: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Give the change [target, source] that these spectra show, beyond that which `rows` give."""
        change = np.einsum("rfn,rn->fn", self._slopes, rows) / self._predicted.power
        power = (self._predicted.power * np.expm1(change.clip(-3, 3))).astype(np.float32)
        lags = self._whitener @ (spectra - self._predicted.S).imag.astype(np.float32) @ self._whitener.mT
        lags -= (self._seen * power[:, None] @ adjoint_of(self._seen)).imag
        return (self.covariance @ (self._design @ lags[:, *self._upper].ravel())).reshape(self._n_groups, -1)
