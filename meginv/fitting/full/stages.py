"""The stages of the default fit that work on cross-spectra. `STAGES` lists them."""

from collections.abc import Callable, Sequence
from copy import copy, deepcopy
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np

from meginv.estimation.spectral.curvature import Curvature
from meginv.estimation.spectral.descent import Descent
from meginv.estimation.spectral.likelihood import Predicted, dispersion
from meginv.estimation.spectral.pathways import Pathway
from meginv.estimation.spectral.problem import Normal, Problem
from meginv.estimation.threads import Mapper
from meginv.fitting.full.connections import Connections, by_distance, search_pathways, widen_sources
from meginv.fitting.full.connectome import ConnectomeVerdict, fibre_lengths, sizes_from, weigh
from meginv.fitting.full.scans import WhitenedScan, whitened_scans
from meginv.fitting.full.start import first_problem, temper
from meginv.fitting.settings import FitSettings, supplied_weights
from meginv.model.priors import Anatomy, Landmarks
from meginv.model.sources import Row
from meginv.spectra.observed import Observed
from meginv.storage.scan import Scan

Report = Callable[[float], None]


class Stage(NamedTuple):
    """A series of rounds. Each renews the curvature, lets the priors learn, and takes steps of L-BFGS."""

    n_rounds: int  # at most
    n_steps: int
    # It ends once a round gains less than this many times what chance would move the loss.
    enough: float = 0.0
    learns_weights: bool = False
    learns_sources: bool = False


STAGES = {
    # Without connections. The first rounds cross ground of quite another curvature, so they are short.
    "approach": Stage(n_rounds=2, n_steps=10),
    "rhythms": Stage(n_rounds=6, n_steps=30, enough=0.15),
    # With the rhythms' shapes held, or they would absorb whatever of the network the model cannot describe.
    "connections": Stage(n_rounds=3, n_steps=12, learns_weights=True),
    # Everything together, but only if the network accounts for most of the lags.
    "refinement": Stage(n_rounds=10, n_steps=20, enough=0.1, learns_weights=True),
    # In its place, if the network is so strong that the spectrum says little of the regions' own rhythms.
    "strong network": Stage(n_rounds=10, n_steps=20, enough=0.02, learns_weights=True, learns_sources=True),
}
_SHAPES = [Row.ALPHA_FREQUENCY, Row.ALPHA_DAMPING, Row.BETA_FREQUENCY, Row.EXPONENT]
_CONVERGED = 1.0  # the gain of the rhythms' last round, like `enough`
_STRONG_LAGS, _LAGS_LEFT = 8.0, 0.5  # the dispersion without a network, and the share of it with one


@dataclass(eq=False)
class Fitting:
    """A person's model on its way through the stages."""

    scans: list[WhitenedScan]
    settings: FitSettings
    anatomy: Anatomy
    landmarks: Landmarks
    problem: Problem
    report: Report
    losses: list[float] = field(default_factory=list)  # per component and frequency, without the priors
    converged: bool = False
    curvature: Curvature = field(init=False)
    unconnected: Problem = field(init=False)  # as it was before it had a network
    overlaps: np.ndarray = field(init=False)  # of that, in the first scan: see `Curvature`
    pathways: list[tuple[Pathway, bool]] = field(default_factory=list)  # and whether each is confirmed
    connections: Connections | None = None
    connectome: ConnectomeVerdict | None = None

    @classmethod
    def of(
        cls,
        scans: Sequence[Scan],
        observed: Sequence[Observed],
        settings: FitSettings,
        report: Report,
        mapper: Mapper,
    ) -> "Fitting":
        """Fit the rhythms without connections, and then the network."""
        anatomy = Anatomy.of(scans[0].regions, scans[0].positions)
        if settings.lengths is not None:
            anatomy = replace(anatomy, lengths=fibre_lengths(settings.lengths, anatomy.distances))
        whitened, landmarks = whitened_scans(scans, observed, settings.band is not None)
        problem = replace(first_problem(whitened, landmarks, anatomy, settings), mapper=mapper)
        fitting = cls(whitened, settings, anatomy, landmarks, problem, report)
        fitting._run(STAGES["approach"])
        fitting._run(STAGES["rhythms"])
        fitting.unconnected, fitting.overlaps = fitting._copy().problem, fitting.curvature.overlaps[0]
        (centre, free), variances = supplied_weights(scans, settings), fitting.problem.variances("sources")
        if not free.any() and not centre.any():
            return fitting
        if free.any():
            fitting.pathways = search_pathways(fitting.problem, whitened, anatomy)

        def connected(sizes: np.ndarray) -> "Fitting":
            """Fit a copy with a network whose prior has these sizes, shape (n, n)."""
            one, pathways = fitting._copy(), [pathway for pathway, _ in fitting.pathways]
            one.connections = Connections.added_to(one.problem, anatomy, centre, sizes * free, pathways)
            held = np.isin(np.arange(len(Row)), _SHAPES)[:, None]
            one.problem.priors["sources"] = Normal(variances * ~held)
            one._run(STAGES["connections"])
            if one.problem.dispersion < _LAGS_LEFT * (before := one.unconnected.dispersion):
                one.problem.priors["sources"] = Normal(variances)
                one._run(STAGES["strong network" if before > _STRONG_LAGS else "refinement"])
            return one

        usual = connected(by_distance(anatomy))
        if settings.connectome is None or usual.connections is None:
            return usual
        verdict = weigh(settings.connectome, usual.connections.prior.scores, anatomy.distances)
        chosen = connected(sizes_from(settings.connectome)) if verdict.weight else usual
        chosen.connectome = verdict
        return chosen

    def _copy(self) -> Self:
        """Give a copy that can go through further stages without changing this one."""
        one = copy(self)
        one.losses = list(self.losses)
        one.problem = replace(
            self.problem, values=deepcopy(self.problem.values), priors=dict(self.problem.priors)
        )
        return one

    def _run(self, stage: Stage) -> None:
        """Take a stage's rounds, until they gain too little or reach the user's limit."""
        problem, descent = self.problem, Descent(self.problem)
        for done in range(stage.n_rounds):
            learns = stage.learns_weights and done > 0
            if learns:  # the data count for more as the network accounts for their lags
                before = problem.dispersion
                pairs = [(scan, Predicted(problem, k).S) for k, scan in enumerate(problem.scans)]
                temper(problem, [dispersion(one.data - S, S, one.counts) for one, S in pairs], self.settings)
            self.curvature = Curvature(problem)
            if len(self.losses) == self.settings.iterations:
                self.converged = False
                return
            if learns and self.connections is not None:
                self.connections.learn(
                    problem, self.curvature, descent.gradient["weights"] * before / problem.dispersion
                )
            if learns and stage.learns_sources:
                widen_sources(problem, self.curvature.dense["sources"], self.unconnected.variances("sources"))
            descent = descent if stage.enough and not learns else Descent(problem)
            fall = descent.run(self.curvature.solvers(), stage.n_steps) / np.sqrt(problem.n_values)
            self.losses.append(descent.loss / problem.n_values)
            self.report(self.losses[-1])
            if stage.enough and not stage.learns_weights:
                self.converged = bool(fall < _CONVERGED)
            if fall < stage.enough and done:
                return

    def weights(self) -> np.ndarray:
        """Give Wp and Wr between regions, times the slope of tanh."""
        wiring, n = self.problem.wiring, len(self.anatomy.modes)
        return np.zeros((2, n, n)) if wiring is None else wiring.weights(self.problem.values)

    def held_out(self) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Give each scan's predicted cross-spectra, those of its held-out epochs, and their counts."""
        return [
            (
                Predicted(self.problem, k).S.astype(complex),
                one.observed.bands.cross_spectra(one.observed.held_out),
                one.observed.bands.shares * one.observed.held_out.weights.sum(),
            )
            for k, one in enumerate(self.scans)
        ]
