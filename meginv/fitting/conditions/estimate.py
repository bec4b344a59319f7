"""Each condition's deviation from the shared model, and each block's.

A condition's is fitted by Fisher scoring under a learned prior. A block's is one step of that under a broad
prior, which knows no condition, so that blocks can be tested against each other.
"""

from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np

from meginv.estimation.spectral.changes import ChangeField, Changes
from meginv.estimation.spectral.curvature import Curvature
from meginv.estimation.spectral.lagged import by_distance, unit_profile
from meginv.estimation.spectral.likelihood import TermModel
from meginv.estimation.spectral.scores import (
    CouplingScores,
    RegionalScores,
    regional_information,
    with_change,
)
from meginv.fitting.conditions.heads import with_heads_of_their_own
from meginv.fitting.conditions.stretches import Stretches
from meginv.fitting.full.stages import Stages
from meginv.meshes.networks import regions_by_network
from meginv.model.terms.background import Background
from meginv.model.terms.network import Network
from meginv.model.terms.source import Source

_TIMES_REGIONAL = 1.5  # a change's broad prior, over how much regions differ
# Of its variance: the whole cortex's and a network's. The rest is divided as between regions.
_WHOLE, _NETWORK = 0.3, 0.3
_SIZE_SD, _COUPLING_SD = 0.7, 0.3
_STEPS, _STEP_SIZE, _MOST_STEP, _SETTLED, _LEARN_AT = 12, 0.8, 0.7, 0.01, (0, 3)


@dataclass
class Deviations:
    """A row of parameters for each condition and for each block."""

    of_conditions: np.ndarray
    covariances: list[np.ndarray]  # of each condition's
    of_blocks: np.ndarray


class ConditionEstimator:
    def __init__(self, stages: Stages, curvature: Curvature, stretches: Stretches) -> None:
        self.model, self._rows = with_heads_of_their_own(stages), stretches.rows
        self.names = list(dict.fromkeys(row.condition for row in self._rows))
        self._weights = np.array([row.weight for row in self._rows])
        self._condition = np.array([self.names.index(row.condition) for row in self._rows])
        self.weights = np.bincount(self._condition, self._weights)
        self._typical = 1 / np.mean(1 / self.weights)
        self._shares = [seen.bands.shares for seen in stretches.observed]
        self.networks = list(regions_by_network(stages.scans[0].scan.regions).values())
        self.profile = unit_profile(
            by_distance(self.model.settings[0].anatomy.distances) * stages.supplied.free,
            stages.angle_and_rate()[1],
        )
        has_coupling = bool(self.networks) and self.profile.any()

        scans, training = (
            range(len(self._shares)),
            np.array([seen.training.weights.sum() for seen in stretches.observed]),
        )
        self._shared = [RegionalScores(self.model, k, self._shares[k], self.model.values) for k in scans]
        self._coupling = [
            CouplingScores(self.model, k, self._shares[k], self.profile, self.networks)
            for k in scans
            if has_coupling
        ]
        self._regional = Changes(
            self._typical * regional_information(curvature, self._shared, training), self._regional_fields()
        )
        self._spectra: dict[tuple[int, int], np.ndarray] = defaultdict(lambda: np.zeros(()))
        scores, lags, self._cell_weights = [], [], np.zeros((len(scans), len(self.names)))
        for row, condition, data in zip(self._rows, self._condition, stretches.cross_spectra(), strict=True):
            self._spectra[row.scan, condition] = self._spectra[row.scan, condition] + row.weight * data
            self._cell_weights[row.scan, condition] += row.weight
            scores.append(self._shared[row.scan].of_data(data))
            lags += [self._coupling[row.scan].of_data(data)] if has_coupling else []
        self._scores, self._lags = np.array(scores), np.array(lags)
        self._lag_information = (
            np.average([one.information for one in self._coupling], 0, training) if has_coupling else None
        )

    def _regional_fields(self) -> list[ChangeField]:
        anatomy = self.model.settings[0].anatomy
        n = len(anatomy.distances)
        members = np.array([np.isin(np.arange(n), own) for own in self.networks], float).reshape(-1, n)
        kernels = np.array([np.ones((n, n)), members.T @ members, *anatomy.likeness])
        shares = np.r_[_WHOLE, _NETWORK, (1 - _WHOLE - _NETWORK) * anatomy.likeness_shares]
        sds = [
            _TIMES_REGIONAL * row.regional_sd
            for source in self.model.every(Source)
            for row in source.fields()
        ]
        sizes = [ChangeField(np.ones((1, 1, 1)), np.array([_SIZE_SD**2]))] * len(
            self.model.every(Background, 0)
        )
        return [ChangeField(kernels, shares * sd**2) for sd in sds] + sizes

    def _baselines(self, scores: np.ndarray) -> np.ndarray:
        """What the shared model leaves in all of a scan's conditions. Scans of one condition share it."""
        scan = np.array([row.scan for row in self._rows])
        alone = np.count_nonzero(self._cell_weights, axis=1) == 1
        owns = [alone[scan] if alone[k] else scan == k for k in range(len(alone))]
        return np.array([np.average(scores[own], 0, self._weights[own]) for own in owns])

    def _noise_and_blocks(self, changes: Changes, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The noise of a typical condition's z, and each block's deviation."""
        z = changes.z(self._typical * (scores - self._baselines(scores)[[row.scan for row in self._rows]]))

        def means(labels: np.ndarray) -> np.ndarray:
            weights = (np.arange(labels.max() + 1)[:, None] == labels) * self._weights
            return weights @ z / weights.sum(1, keepdims=True)

        scale = np.sqrt(self._weights / self._typical)[:, None]
        noise = changes.learn_noise(
            scale * (z - means(self._condition)[self._condition]), len(z) - len(self.names)
        )
        # The blocks' gain may not know the labels, so its noise is the scatter of all stretches.
        scatter = np.diag(np.mean(np.square(scale * z), 0).clip(1))
        return noise, means(np.array([row.block for row in self._rows])) @ changes.gain(
            changes.broad, scatter
        )

    def regional(self) -> Deviations:
        changes, baselines = self._regional, self._baselines(self._scores)
        noise, of_blocks = self._noise_and_blocks(changes, self._scores)
        found = np.zeros((len(self.names), changes.A.shape[1]))
        for step in range(_STEPS):
            scores = np.zeros_like(found)
            for (k, c), data in self._spectra.items():
                own = (
                    RegionalScores(self.model, k, self._shares[k], with_change(self.model, found[c]))
                    if step
                    else self._shared[k]
                )
                weight = self._cell_weights[k, c]
                scores[c] += weight / self.weights[c] * (own.of_data(data / weight) - baselines[k])
            z = changes.z(self._typical * scores) + found @ changes.A.T
            if step in _LEARN_AT:
                prior = changes.learn_prior(z, noise)
                gain = changes.gain(prior, noise)
            move = z @ gain - found
            found += (
                (_STEP_SIZE if step else 1)
                * move
                / np.maximum(1, np.abs(move).max(1, keepdims=True) / _MOST_STEP)
            )
            if np.abs(move).max() < _SETTLED:
                break
        return Deviations(found, self._covariances(changes, prior, noise), of_blocks)

    def _covariances(self, changes: Changes, prior: list[np.ndarray], noise: np.ndarray) -> list[np.ndarray]:
        return [changes.posterior(prior, noise * self._typical / weight) for weight in self.weights]

    def coupling(self, regional: Deviations) -> Deviations | None:
        """After taking out the lags that each condition's rhythms give through the shared weights."""
        if self._lag_information is None:
            return None
        n_pairs = len(self.networks) ** 2
        changes = Changes(
            self._typical * self._lag_information,
            [ChangeField(np.eye(n_pairs)[None], np.array([_COUPLING_SD**2]))] * 2,
        )
        noise, of_blocks = self._noise_and_blocks(changes, self._lags)
        scores, baselines = np.zeros((len(self.names), 2 * n_pairs)), self._baselines(self._lags)
        for (k, c), data in self._spectra.items():
            weight = self._cell_weights[k, c]
            of_rhythms = (
                self.model.spectra(k, with_change(self.model, regional.of_conditions[c])).S
                - self._shared[k].S
            )
            scores[c] += (
                weight
                / self.weights[c]
                * (self._coupling[k].of_data(data / weight - of_rhythms) - baselines[k])
            )
        z = changes.z(self._typical * scores)
        prior = changes.learn_prior(z, noise)
        return Deviations(z @ changes.gain(prior, noise), self._covariances(changes, prior, noise), of_blocks)

    def as_weights(self, coupling: np.ndarray) -> np.ndarray:
        """From a row of the coupling's parameters to Wp and Wr, times their slopes."""
        number = np.zeros(self.profile.shape[1], int)
        for k, own in enumerate(self.networks):
            number[own] = k
        return coupling.reshape(2, len(self.networks), -1)[:, number[:, None], number] * self.profile

    def model_of(self, regional: np.ndarray, coupling: np.ndarray | None) -> TermModel:
        values = with_change(self.model, regional)
        if coupling is not None:
            network = self.model.first(Network)
            values[network] = values[network] + self.as_weights(coupling)
        return replace(self.model, values=values)
