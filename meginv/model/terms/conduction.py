"""Each connection is late by its length over one speed. The parameter is the logit of the slowness."""

import numpy as np
from scipy.special import expit, logit

from meginv.model.delays import delay_phases
from meginv.model.terms.term import PullBack, Setting, Spectra, Term

_SLOWEST, _USUAL = 3.0, 8.0  # m/s, along the fibres, or else the straight line between two regions
_STEP = 0.01


class Conduction(Term):
    scope = "person"

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        self.centre, self.sd = np.array([logit(_SLOWEST / _USUAL)]), 1.0

    def speed(self, value: np.ndarray) -> float:
        return float(_SLOWEST / expit(value[0]))

    def delays(self, value: np.ndarray) -> np.ndarray:
        """In samples."""
        return self.setting.anatomy.lengths * self.setting.sfreq / self.speed(value)

    def apply(self, value: np.ndarray, spectra: Spectra) -> PullBack:
        if not spectra.coupled or not self.setting.anatomy.lengths.any():
            return lambda adjoint: np.zeros(1)
        dtype = spectra.power.dtype
        spectra.phases = phases = delay_phases(self.delays(value).astype(dtype), spectra.angles)

        def pull_back(adjoint: Spectra) -> np.ndarray:
            assert adjoint.phases is not None
            later = delay_phases(self.delays(value + _STEP).astype(dtype), spectra.angles)
            return np.array([np.vdot(adjoint.phases, later - phases).real / _STEP])

        return pull_back
