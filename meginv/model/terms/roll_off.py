"""The power that filters take inside the fitted band: S *= exp(-sum_k parameter_k (f / edge)^power_k).

There are a gentle and a steep power for each edge. Far from a filter, the term vanishes.
"""

import numpy as np

from meginv.model.terms.term import PullBack, Setting, Spectra, Term

_LOW_POWERS, _HIGH_POWERS = np.array([4, 10]), np.array([6, 16])


class RollOff(Term):
    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        self.centre, self.sd = np.zeros(len(_LOW_POWERS) + len(_HIGH_POWERS)), 0.5

    def _basis(self, angles: np.ndarray) -> np.ndarray:
        setting, (low, high) = self.setting, self.setting.filter_edges
        inside = (angles * setting.sfreq / (2 * np.pi)).clip(*setting.frequencies[[0, -1]])[:, None]
        return -np.c_[(low / inside).clip(max=1) ** _LOW_POWERS, (inside / high).clip(max=1) ** _HIGH_POWERS]

    def gain(self, value: np.ndarray, angles: np.ndarray) -> np.ndarray:
        return np.exp(self._basis(angles) @ value)

    def apply(self, value: np.ndarray, spectra: Spectra) -> PullBack:
        spectra.gain = gain = self.gain(value, spectra.angles).astype(spectra.H.dtype)[:, None, None]
        spectra.S = filtered = gain * spectra.S

        def pull_back(adjoint: Spectra) -> np.ndarray:
            by_band = np.einsum("fij,fji->f", adjoint.S, filtered).real
            adjoint.S = gain * adjoint.S
            return by_band @ self._basis(spectra.angles)

        return pull_back
