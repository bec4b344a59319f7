"""The spectral stages of the default fit.

First the regions' rhythms are fitted without connections. Then the weights are taken from the imaginary part
of the cross-spectra, and all but the rhythms is fitted again around them.

The real part, too, is evidence on the weights where the paper's assumptions hold: each region coherent, with
one rhythm, behind a lead field that is right. That model is flexible enough to predict recordings well for
the wrong reasons, so it is not enough that it fits better. It must leave nothing in held-out data
unexplained.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from meginv.estimation.spectral.descent import Search
from meginv.estimation.spectral.lagged import LaggedRegression, LaggedWeights, by_distance
from meginv.estimation.spectral.likelihood import TermModel, whiteners
from meginv.fitting.full.connection_prior import ConnectionPrior
from meginv.fitting.full.connectome import ConnectomeVerdict, weigh, with_feature
from meginv.fitting.full.learned_priors import LearnedPriors
from meginv.fitting.full.supplied import Supplied
from meginv.fitting.full.whitened_head import WhitenedScan
from meginv.model.terms import models
from meginv.model.terms.background import Background
from meginv.model.terms.conduction import Conduction
from meginv.model.terms.head import Mixing
from meginv.model.terms.network import Network
from meginv.model.terms.parts import IncoherentParts
from meginv.model.terms.rhythms import Rhythm
from meginv.model.terms.term import adjoint_of

# Rounds, steps in each, and short rounds at the start.
_SEVERAL, _AROUND, _AGAIN = (9, 35, 2), (2, 15, 0), (2, 25, 0)
_ONE, _WHOLE = (5, 25, 2), (9, 16, 1)
_FREE_BACKGROUND = 0.15  # its prior's width; regions with one rhythm have no floor to keep from it
_TRUSTED_HEAD = 0.2  # times the mixing's, where the whole likelihood begins
# Of the parts' incoherence, before and after the weights have taken their share of it.
_MAY_BE_COHERENT, _COHERENT = 0.7, 0.35
_CLEARLY_BETTER = 0.0015  # per component and frequency, like the next
_NOTHING_LEFT = 0.006  # recordings leave 0.01 or more
_OVERFIT = 0.2  # per pair of components: what a background gains by chance, which sways both in a short scan
_VALIDATION_RUN, _VALIDATION_EVERY = 2, 4  # neighbouring epochs are alike, so they are set aside in pairs

Report = Callable[[float], None]


@dataclass(eq=False)
class Stages:
    """A model on its way through the stages."""

    search: Search
    scans: Sequence[WhitenedScan]
    supplied: Supplied
    one_rhythm: bool
    lagged: LaggedWeights | None = None
    connections: ConnectionPrior | None = None  # if the weights are from the whole likelihood
    connectome: ConnectomeVerdict | None = None

    @classmethod
    def fitted(
        cls, scans: Sequence[WhitenedScan], supplied: Supplied, one_rhythm: bool, report: Report
    ) -> Self:
        """With its rhythms, and no weights but those that are held."""
        model = supplied.model(models.ONE_RHYTHM if one_rhythm else models.SEVERAL_RHYTHMS, scans)
        search = Search(model, supplied.settings.iterations, report)
        if one_rhythm:
            for term in model.every(Background):
                term.sd = _FREE_BACKGROUND
            search.run(*_ONE, learn=LearnedPriors(model))
        else:
            search.run(*_SEVERAL)
        return cls(search, scans, supplied, one_rhythm)

    @property
    def model(self) -> TermModel:
        return self.search.model

    def criterion(self) -> float:
        """Akaike's, counting the regions' numbers alone; per component and frequency."""
        return self.search.losses[-1] + self.search.curvature.n_regional / self.model.n_values

    def angle_and_rate(self) -> np.ndarray:
        """Of the median region's main loop."""
        main = self.model.first(Rhythm)
        return (
            np.median(np.exp(main.bounded(self.model.values[main])[:2]), axis=1)
            * 2
            * np.pi
            / main.setting.sfreq
        )

    def fit_lagged_weights(self) -> None:
        model, free, prior = self.model, self.supplied.free, self.supplied.settings.prior
        network, profile = model.first(Network), by_distance(model.settings[0].anatomy.distances)
        if prior is not None and prior.of_one_rhythm:  # its sizes are another model's, but say where to look
            profile = np.sqrt(prior.distribution["chance"]) * prior.distribution["size"]
        elif prior is not None:
            network.centre = np.where(free, prior.distribution["weights"], network.centre)
        if not free.any():
            return
        no_weights = model.values | {network: 0 * network.centre}
        validation, shares = [], []
        for seen in (one.observed for one in self.scans):
            chosen = seen.training[np.arange(len(seen.training)) // _VALIDATION_RUN % _VALIDATION_EVERY == 0]
            validation.append(seen.bands.cross_spectra(chosen))
            shares.append(min(chosen.weights.sum() / seen.training.weights.sum(), 0.9))

        def fit_with(sds: np.ndarray) -> LaggedWeights:
            regression = LaggedRegression(
                model, no_weights, network.centre, sds * free, self.angle_and_rate()[1]
            )
            return regression.fit(validation, float(np.mean(shares)), [one.data for one in model.settings])

        if (connectome := self.supplied.settings.connectome) is None:
            self.lagged = fit_with(profile)
        else:
            self.lagged, self.connectome = weigh(
                connectome, profile, model.settings[0].anatomy.distances, fit_with
            )
        model.values[network] = self.lagged.weights

    def fit_around_the_weights(self) -> None:
        """Lags give half of the network, and rhythms fitted again would make up for the other half."""
        rhythms = set(self.model.every(Rhythm))
        self.model.held |= rhythms
        self.search.run(*_AROUND)
        self.model.held -= rhythms

    def fit_whole(self) -> None:
        """Everything together, by the whole likelihood."""
        model, network, priors = self.model, self.model.first(Network), LearnedPriors(self.model)
        if not self.supplied.free.any():
            return self.search.run(*_AGAIN)
        anatomy = model.settings[0].anatomy
        if (connectome := self.supplied.settings.connectome) is not None:
            self.fit_lagged_weights()  # only for its verdict
            self.lagged, model.values[network] = None, network.centre
            anatomy = (
                with_feature(anatomy, connectome) if self.connectome and self.connectome.weight else anatomy
            )
        for term in model.every(Mixing):
            term.sd, model.values[term] = _TRUSTED_HEAD * term.sd, term.centre
        model.held -= {network, model.first(Conduction)}
        self.connections = priors.begin_connections(self.supplied, anatomy, *self.angle_and_rate())
        model.values[network] = (
            network.centre if self.supplied.settings.start is None else self.supplied.weights
        )
        self.search.run(*_WHOLE, learn=priors)

    def refine(self) -> None:
        """After the data have changed a little."""
        if self.one_rhythm:
            return self.search.run(*_AGAIN)
        network = self.model.first(Network)
        self.model.values[network] = network.centre * ~self.supplied.free
        self.search.run(*_AGAIN)
        self.fit_lagged_weights()
        self.fit_around_the_weights()

    def unexplained(self) -> float:
        """The part of the errors that repeats in held-out data, as a loss per component and frequency."""
        total = 0.0
        for k, one in enumerate(self.scans):
            S, seen = self.model.spectra(k).S, one.observed
            whitener, pair = whiteners(S), np.array([seen.spectra, seen.bands.cross_spectra(seen.held_out)])
            training, held_out = whitener @ (pair - S) @ adjoint_of(whitener)
            total += one.setting.counts @ (training * held_out.conj()).real.sum((1, 2)) / 2
        return float(total / self.model.n_values)

    def incoherence(self) -> float:
        """Of a region's parts. A scan that does not have them shows none."""
        has_parts = any(len(setting.parts) for setting in self.model.settings)
        return has_parts * float(np.exp(self.model.values[self.model.first(IncoherentParts)][0]))


def fit_spectra(
    scans: Sequence[WhitenedScan], supplied: Supplied, report: Report
) -> tuple[Stages, Stages | None]:
    """The finished model. If it has one rhythm, also the model with several, which has no weights yet."""
    settings, holds = supplied.settings, supplied.holds_params or supplied.holds_Q
    # Values that are held mean what they meant in the model that they are from.
    if holds and (settings.start is None or not settings.start.sources):
        one = Stages.fitted(scans, supplied, True, report)
        one.fit_whole()
        return one, None
    several = Stages.fitted(scans, supplied, False, report)
    if (
        not holds
        and several.incoherence() < _MAY_BE_COHERENT
        and (settings.prior is None or settings.prior.of_one_rhythm)
    ):
        one = Stages.fitted(scans, supplied, True, report)
        slack = _OVERFIT * sum(len(scan.setting.H) ** 2 for scan in scans) / one.model.n_values
        if (
            one.incoherence() < _MAY_BE_COHERENT
            and several.criterion() - one.criterion() + slack > _CLEARLY_BETTER
        ):
            one.fit_whole()
            if one.incoherence() < _COHERENT and one.unexplained() < _NOTHING_LEFT + slack:
                return one, several
    several.fit_lagged_weights()
    several.fit_around_the_weights()
    return several, None
