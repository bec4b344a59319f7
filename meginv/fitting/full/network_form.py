"""The fitted terms as the paper's network, in the fit's own units."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from meginv.estimation.spectral.likelihood import TermModel
from meginv.model.interface import Arrays
from meginv.model.terms.common_drive import CommonDrive
from meginv.model.terms.conduction import Conduction
from meginv.model.terms.network import Network
from meginv.model.terms.rhythms import Rhythm


@dataclass(frozen=True, eq=False)
class Linearisation:
    """What the spectra determine: every weight times the slope of its activation."""

    loops: np.ndarray
    weights: np.ndarray
    Q: np.ndarray
    delays: np.ndarray | None

    @classmethod
    def of(cls, model: TermModel) -> Self:
        main, conduction, values = model.first(Rhythm), model.first(Conduction), model.values
        rows, delays = main.bounded(values[main]), conduction.delays(values[conduction])
        correlation = np.eye(rows.shape[1]) + sum(
            term.correlation(values[term]) for term in model.every(CommonDrive)
        )
        sd = np.sqrt(main.noise(rows)).ravel()
        Q = np.kron(np.eye(2), correlation) * np.outer(sd, sd)
        return cls(main.loop(rows), values[model.first(Network)], Q, delays if delays.any() else None)

    def angles(self) -> np.ndarray:
        """Of each loop, as if p and r kept the same."""
        kept_p, inhibition, excitation, kept_r = self.loops
        return np.arctan2(2 * np.sqrt(np.abs(inhibition * excitation)) + 1e-12, kept_p + kept_r)

    def decays(self, log_leaks: np.ndarray) -> np.ndarray:
        """With leaks of zero, each population would keep by itself what its loop keeps."""
        kept_p, inhibition, excitation, kept_r = self.loops
        size = np.sqrt(np.abs(kept_p * kept_r + inhibition * excitation)).clip(1e-3, 1 - 1e-4)
        leak = -np.log(size) + np.abs(inhibition * excitation) / 2
        return np.exp(-np.outer(np.exp(log_leaks), leak)).ravel()

    def params(self, s: np.ndarray, slope: np.ndarray, decay: np.ndarray) -> Arrays:
        """Of the `EINetwork` that has this linearisation at these slopes."""
        (kept_p, inhibition, excitation, kept_r), n = self.loops, self.loops.shape[1]
        W = np.vstack([self.weights[0] + np.diag(kept_p - decay[:n]), self.weights[1] + np.diag(excitation)])
        J = np.r_[inhibition, decay[n:] - kept_r] / np.tile(slope[n:], 2)
        return {"W": W / slope[:n], "J": J, "decay": decay, "s": s, "c": np.zeros(2 * n)}

    def jacobian(self) -> np.ndarray:
        """As if there were no delays."""
        kept_p, inhibition, excitation, kept_r = map(np.diag, self.loops)
        return np.block([[kept_p + self.weights[0], -inhibition], [excitation + self.weights[1], kept_r]])
