"""The parts of a region are only partly coherent, so a region has more than one spatial pattern.

    S += k sum_i power_i P_i P_i'

P_i holds the lead fields of contrasts between region i's parts. The parameter is log k, which is log n_parts
where the parts are independent.
"""

import numpy as np

from meginv.model.terms.term import PullBack, Setting, Spectra, Term


class IncoherentParts(Term):
    scope = "person"

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        self.centre, self.sd = np.zeros(1), 2.0

    def apply(self, value: np.ndarray, spectra: Spectra) -> PullBack:
        if not len(spectra.parts):
            return lambda adjoint: np.zeros(1)
        parts = spectra.parts * float(np.exp(value[0] / 2))
        by_region = np.ascontiguousarray(parts.transpose(2, 1, 0))
        products, power = (by_region @ by_region.mT).reshape(len(by_region), -1), spectra.power
        spectra.S = spectra.S + (power @ products).reshape(spectra.S.shape)
        spectra.patterns += list(parts)

        def pull_back(adjoint: Spectra) -> np.ndarray:
            by_power = adjoint.S.real.reshape(len(power), -1) @ products.T
            adjoint.power = adjoint.power + by_power
            return np.array([np.vdot(by_power, power)], float)

        return pull_back
