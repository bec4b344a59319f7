"""What the user supplies, in the terms of the full model: a start, values to hold, a mask and a group."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from meginv.errors import InputError
from meginv.estimation.spectral.likelihood import TermModel
from meginv.estimation.time_domain.parametrisation import System
from meginv.fitting.convention import settle_signs
from meginv.fitting.full.whitened_head import WhitenedScan
from meginv.fitting.settings import FitSettings
from meginv.fitting.stored_model import mean_slopes
from meginv.fitting.supplied import held_entries, require_usable
from meginv.model.ei_network import stack_populations
from meginv.model.interface import Arrays
from meginv.model.rhythm import angle_and_rate, own_loops
from meginv.model.terms.background import SensorNoise
from meginv.model.terms.common_drive import CommonDrive
from meginv.model.terms.conduction import Conduction
from meginv.model.terms.head import Size
from meginv.model.terms.network import Network
from meginv.model.terms.rhythms import OnlyRhythm, Rhythm
from meginv.model.terms.source import Source
from meginv.model.terms.term import Setting, Term
from meginv.storage.scan import Scan

_MOST_DECAY = 0.999


@dataclass(frozen=True, eq=False)
class Supplied:
    """`params` and `slope` are the start's, and `held` is True for the entries of `params` that stay."""

    settings: FitSettings
    params: Arrays
    slope: np.ndarray
    held: Arrays
    Q: np.ndarray | None

    @classmethod
    def of(cls, scan: Scan, settings: FitSettings) -> Self:
        n, fixed = len(scan.regions), set(settings.fixed)
        params = {"W": np.zeros((2 * n, n)), "s": np.ones(2 * n)}
        params |= {name: np.zeros(2 * n) for name in ("J", "decay", "c")}
        slope, Q = np.ones(2 * n), None
        if (start := settings.start) is not None:
            system = settle_signs(System(stack_populations(start.params), start.Q, [], []))
            params, slope, Q = system.params, np.abs(mean_slopes(start)) + 1e-12, system.Q
        Q = scan.Q if "Q" in fixed and scan.Q is not None else Q
        if Q is not None:
            require_usable(params, Q, fixed)
        return cls(settings, params, slope, held_entries(params, settings), Q)

    @property
    def holds_params(self) -> bool:
        """Then the activations, too, stay those of the start."""
        return bool(set(self.settings.fixed) - {"Q", "R"})

    @property
    def holds_Q(self) -> bool:
        return "Q" in self.settings.fixed

    @property
    def free(self) -> np.ndarray:
        """The weights between regions that are fitted, shape (2, n, n)."""
        n = self.params["W"].shape[1]
        return ~self.held["W"].reshape(2, n, n) & ~np.eye(n, dtype=bool)

    @property
    def weights(self) -> np.ndarray:
        """The start's between regions, times their slopes."""
        n = self.params["W"].shape[1]
        return (self.params["W"] * self.slope[:n]).reshape(2, n, n) * (1 - np.eye(n))

    def model(self, kinds: Sequence[type[Term]], scans: Sequence[WhitenedScan]) -> TermModel:
        """With no weights yet but those that are held."""
        model = TermModel.of(
            [self._holding(kind, kind is kinds[0]) for kind in kinds], [one.setting for one in scans]
        )
        network, main = model.first(Network), model.first(Rhythm)
        model.values[network] = network.centre = self.weights * ~self.free
        model.held |= {network, model.first(Conduction)}
        model.held |= set(model.every(CommonDrive) if self.holds_Q else [model.first(Size)])
        if "R" in self.settings.fixed:
            for k, one in enumerate(scans):
                model.held.add(noise := model.first(SensorNoise, k))
                model.values[noise] = _root_of_held(
                    one.observed.whitener @ one.scan.R @ one.observed.whitener.T
                )
        if self.settings.start is not None:
            rows = main.bounded(model.values[main])
            rows[:2] = np.log(
                np.clip(angle_and_rate(self.params, self.slope), 1e-3, 3) * main.setting.sfreq / (2 * np.pi)
            )
            model.values[main] = main.unbounded(rows)
        if (prior := self.settings.prior) is not None and prior.of_one_rhythm == isinstance(main, OnlyRhythm):
            for source in model.every(Source):
                if (pattern := prior.pattern(source.name)) is not None:
                    change, pattern = np.zeros_like(source.centre), pattern[: len(source.centre)]
                    change[: len(pattern)] = pattern - pattern.mean(
                        1, keepdims=True
                    )  # the data show the level
                    source.centre, model.values[source] = (
                        source.centre + change,
                        model.values[source] + change,
                    )
        return model

    def _holding(self, kind: type[Term], is_main: bool) -> type[Term]:
        if is_main and (self.holds_params or self.holds_Q):
            return type(kind.__name__, (_HeldRhythm, kind), {"supplied": self})
        if kind is CommonDrive and self.holds_Q:
            return type(kind.__name__, (_HeldDrive,), {"supplied": self})
        return kind


def _root_of_held(R: np.ndarray) -> np.ndarray:
    if np.linalg.eigvalsh(R)[0] <= 0:
        raise InputError("`R` is singular, so it cannot be held fixed. Let the fit learn it.")
    return np.linalg.cholesky(R)


class _HeldRhythm(Rhythm):
    """The entries of the loop that are free make up for those that are held, as far as they can."""

    supplied: ClassVar[Supplied]

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        self._usual_noise = super().noise(self.bounded(self.centre)).mean()
        self._given = own_loops(self.supplied.params, self.supplied.slope)

    def loop(self, rows: np.ndarray) -> np.ndarray:
        fixed, given, (kept, strength, _, _) = (
            set(self.supplied.settings.fixed),
            self._given,
            super().loop(rows),
        )
        holds_p, holds_r, size = {"Wp", "tau_p"} <= fixed, {"Jr", "tau_r"} <= fixed, kept**2 + strength**2
        if {"Jp", "Wr"} <= fixed:
            kept = np.sqrt((size - given[1] * given[2]).clip(1e-6))
        kept_p = given[0] if holds_p else 2 * kept - given[3] if holds_r else kept
        kept_r = given[3] if holds_r else 2 * kept - kept_p
        # A leak that makes up for a held weight must still leak.
        decay_p, decay_r = self.supplied.params["decay"].reshape(2, -1)
        if "Wp" in fixed and not holds_p:
            kept_p = np.minimum(kept_p, _MOST_DECAY + given[0] - decay_p)
        if "Jr" in fixed and not holds_r:
            kept_r = np.minimum(kept_r, _MOST_DECAY + given[3] - decay_r)
        product = (size - kept_p * kept_r).clip(1e-9)
        balance = np.sqrt((np.abs(given[1]) + 1e-6) / (np.abs(given[2]) + 1e-6))  # keeps the scale of r
        inhibition, excitation = np.sqrt(product) * balance, np.sqrt(product) / balance
        if "Jp" in fixed:
            inhibition, excitation = given[1], product / (given[1] + 1e-12)
        if "Wr" in fixed:
            inhibition, excitation = given[1] if "Jp" in fixed else product / (given[2] + 1e-12), given[2]
        return np.array([kept_p, inhibition, excitation, kept_r])

    def noise(self, rows: np.ndarray) -> np.ndarray:
        if not self.supplied.holds_Q:
            return super().noise(rows)
        assert self.supplied.Q is not None
        variances = np.diag(self.supplied.Q).reshape(2, -1)
        return variances * self._usual_noise / variances.mean()


class _HeldDrive(CommonDrive):
    supplied: ClassVar[Supplied]

    def correlation(self, value: np.ndarray) -> np.ndarray:
        assert self.supplied.Q is not None
        n = len(self.supplied.Q) // 2
        sd = np.sqrt(np.diag(self.supplied.Q)[:n])
        return self.supplied.Q[:n, :n] / np.outer(sd, sd) - np.eye(n)
