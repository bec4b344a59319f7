"""The ways in which a scan's lead field may be wrong.

    H = stated + motion . movement + parts . shares        S = (I + E) S (I + E)' exp(size)

The movement is in mm and degrees. E takes what no physical form describes, such as a template's wrong folds.
Being real and the same at all frequencies, none of these can make one region seem to lead another.
"""

import numpy as np

from meginv.model.terms.term import PullBack, Setting, Spectra, Term


class HeadMovement(Term):
    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        self.centre, self.sd = np.zeros(len(setting.motion)), 3.0

    def apply(self, value: np.ndarray, spectra: Spectra) -> PullBack:
        spectra.H = spectra.H + np.tensordot(value, self.setting.motion, 1).astype(spectra.H.dtype)
        return lambda adjoint: np.tensordot(self.setting.motion, adjoint.H, 2)


class UnevenParts(Term):
    """The parts of a region are coherent, but not equally active."""

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        self.centre, self.sd = np.zeros(setting.parts.shape[::2]), 0.15

    def apply(self, value: np.ndarray, spectra: Spectra) -> PullBack:
        spectra.H = spectra.H + np.einsum("kmn,kn->mn", self.setting.parts, value).astype(spectra.H.dtype)
        return lambda adjoint: np.einsum("kmn,mn->kn", self.setting.parts, adjoint.H)


class Mixing(Term):
    """Its prior is narrow, or it would take over the map of each rhythm's power."""

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        self.centre, self.sd = np.zeros((len(setting.H),) * 2), 0.02 * setting.prior_scale

    def apply(self, value: np.ndarray, spectra: Spectra) -> PullBack:
        mixing = (np.eye(len(value)) + value).astype(spectra.H.dtype)
        spectra.mixing, spectra.brain, half = mixing, spectra.S, mixing @ spectra.S
        spectra.S = half @ mixing.T

        def pull_back(adjoint: Spectra) -> np.ndarray:
            gradient = 2 * (adjoint.S @ half).real.sum(0)
            adjoint.S = mixing.T @ adjoint.S @ mixing
            return gradient

        return pull_back

    def factors(self, value: np.ndarray, spectra: Spectra) -> tuple[np.ndarray, np.ndarray]:
        assert spectra.mixing is not None and spectra.brain is not None
        return np.eye(len(value), dtype=spectra.H.dtype), spectra.mixing @ spectra.brain


class Size(Term):
    """Free only where the regions' own power cannot adapt, as in the further scans of a joint fit."""

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        self.centre, self.sd = np.zeros(1), 3.0

    def apply(self, value: np.ndarray, spectra: Spectra) -> PullBack:
        factor = float(np.exp(value[0] / 2))
        spectra.S = brain = spectra.S * factor**2
        spectra.patterns = [factor * pattern for pattern in spectra.patterns]
        if spectra.with_activity is not None:
            spectra.with_activity = factor * spectra.with_activity

        def pull_back(adjoint: Spectra) -> np.ndarray:
            gradient = np.array([np.vdot(adjoint.S, brain).real], float)
            adjoint.S = adjoint.S * factor**2
            return gradient

        return pull_back
