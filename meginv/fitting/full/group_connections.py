"""The prior on one person's connections, given their group."""

import numpy as np
from scipy.special import logit

from meginv.fitting.full.connection_prior import NODES, ConnectionPrior
from meginv.model.interface import Arrays

_LEAST_CHANCE = 1e-4  # so that strong evidence can still overrule the group


class GroupConnections(ConnectionPrior):
    """Each pair has the group's odds, and each weight its own log-normal. Only the two scales are learned."""

    def adopt(self, distribution: Arrays) -> None:
        logs = np.log(distribution["size"])
        self._group_scale = self._typical(logs).ravel()
        self._log_odds = logit(distribution["chance"].clip(_LEAST_CHANCE, 1 - _LEAST_CHANCE))
        logs = (logs - self._group_scale[:, None, None])[:, None]
        self._sizes = np.exp(logs + distribution["log_spread"][:, None] * NODES[:, None, None], dtype="f4")

    def log_odds(self) -> np.ndarray:
        return self._log_odds

    def sizes(self) -> np.ndarray:
        return self._sizes

    def _first_inputs(self, fitted: np.ndarray) -> np.ndarray:
        return np.exp(self._group_scale) * self._inputs()

    def _scale_tied_to(self, logs: np.ndarray) -> np.ndarray:
        return self._group_scale

    def _learn_odds(self, connected: np.ndarray) -> None:
        pass
