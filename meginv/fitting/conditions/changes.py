"""Each condition's model: a change from the whole fit that no background, noise or movement accounts for.

Runs that are fitted as one scan have the same conditions, and form a *stratum*. Conditions are compared
within strata wherever they can be, so that a difference between runs is not taken for one between conditions.
"""

from collections import defaultdict
from collections.abc import Iterable
from functools import reduce

import numpy as np

from meginv.errors import InputError
from meginv.fitting.activity import who_leads
from meginv.fitting.assembly import halves
from meginv.fitting.conditions.blocks import Block, ChangeEstimator, blocks_of
from meginv.fitting.conditions.coupling import CouplingEstimator, shared_factors
from meginv.fitting.conditions.runs import Runs, has_conditions
from meginv.fitting.full.regional import Level, RegionalSpectra, as_uncertainty, deviations, row_covariances
from meginv.fitting.full.stored import Stored
from meginv.fitting.full.without_a_model import minimum_norm_measures
from meginv.fitting.stored_model import source_fields
from meginv.measures import LEADS, in_own_units
from meginv.meshes.areas import means_by_network, regions_by_network
from meginv.model.ei_network import split_populations
from meginv.model.interface import Arrays
from meginv.model.model import Model
from meginv.storage.conditions import Blocks, Condition

_BETWEEN_STRATA = 1e-6  # the weight that a comparison has where none within a stratum is possible
_FEWEST_BLOCKS = 4  # whose scatter says something


def fit_conditions(
    stored: Stored, spectra: RegionalSpectra, runs: Runs, factor: float
) -> tuple[dict[str, Condition], Blocks | None]:
    """Give the conditions and their blocks, if there are any. `factor` is that on the whole fit's weights."""
    return _ConditionFitter(stored, spectra, runs, factor).fit() if has_conditions(runs.scans) else ({}, None)


class _ConditionFitter:
    """Estimates how each condition, and each block, differs from the whole fit."""

    def __init__(self, stored: Stored, spectra: RegionalSpectra, runs: Runs, factor: float) -> None:
        self._stored, self._spectra, self._runs, self._fitting = stored, spectra, runs, stored.fitting
        fitting, regions = stored.fitting, runs.scans[0].regions
        self._names = {name for one in runs.scans for name in one.conditions or ()}
        self._typical = sum(one.bins.n_samples for one in fitting.scans) / len(self._names)
        self._whole, self._weights = fitting.problem.rows(), factor * fitting.weights()
        self._networks, self._slopes = regions_by_network(regions), spectra.slopes(self._whole)
        self._factor_of, scans = shared_factors(self._weights, regions), range(len(fitting.scans))
        self._mapper = fitting.problem.mapper
        self._of_rhythms = list(self._mapper(lambda k: ChangeEstimator(fitting, k, self._typical), scans))
        self._of_coupling = [
            CouplingEstimator(fitting, k, self._factor_of, self._typical)
            for k in scans
            if fitting.problem.wiring
        ]

    def fit(self) -> tuple[dict[str, Condition], Blocks]:
        """Give each condition's model, and each block's changes."""
        by_run: dict[tuple[int, int, str], Block] = {}
        labels, changes = [], []
        for block in blocks_of(self._fitting.scans, self._runs):
            key = block.scan, block.run, block.condition
            by_run[key] = _joined(by_run.get(key), block)
            labels.append((block.condition, block.run, block.n_samples / self._fitting.problem.sfreq))
            changes.append(self._block_changes(block))
        names, runs, seconds = zip(*labels, strict=True)
        if lost := self._names - set(names):
            raise InputError(
                f"nothing is left of condition {min(lost)} once bursts and very short segments are left out. "
                "Clean the recording, choose a longer --window, or leave out that condition."
            )
        stacked = {name: values.astype(np.float32) for name, values in _stacked(changes).items()}
        blocks = Blocks(
            conditions=names,
            runs=np.array(runs),
            seconds=np.array(seconds),
            changes=stacked,
            factor_of=self._factor_of,
        )

        cells, ordered = _cells(by_run.values()), list(dict.fromkeys(names))
        rows = list(self._mapper(lambda cell: self._of_rhythms[cell.scan].iterated(cell.spectra), cells))
        factors = [self._factors(cell.scan, cell.spectra, own) for cell, own in zip(cells, rows, strict=True)]
        levels = [self._level(k, cells, rows) for k in range(len(self._fitting.scans))]
        parts, mixing = (rows, factors, [levels[cell.scan] for cell in cells]), _within_strata(cells, ordered)
        conditions = self._conditions(ordered, blocks, *(np.tensordot(mixing, part, 1) for part in parts))
        shown = _stacked([self._in_the_data(cell) for cell in cells])
        for condition, weights in zip(conditions.values(), mixing, strict=True):
            own = {name: weights @ values for name, values in shown.items()}
            condition.data_spectrum, condition.minimum_norm = np.exp(own.pop("spectrum")), in_own_units(own)
        for name in (name for name in stacked if name.endswith("_share")):  # from logarithms
            stacked[name] *= conditions[ordered[0]].rhythm[name]
        return conditions, blocks

    def _in_the_data(self, cell: Block) -> Arrays:
        """Give its minimum-norm measures, and the log of its summed spectrum in the first scan's bands."""
        one = self._fitting.scans[cell.scan]
        colouring = np.linalg.inv(one.observed.whitener)
        power = np.tensordot(one.pooled(cell.spectra).real, colouring.T @ colouring, 2) * 2 / one.scan.sfreq
        spectrum = np.interp(self._fitting.scans[0].seen.frequencies, one.seen.frequencies, np.log(power))
        return minimum_norm_measures(one, cell.spectra) | {"spectrum": spectrum}

    def _factors(self, k: int, spectra: np.ndarray, rows: np.ndarray) -> np.ndarray:
        if not self._of_coupling:
            return np.zeros((3, self._factor_of.max() + 1))
        return self._of_coupling[k].factors(self._fitting.scans[k].pooled(spectra), rows)

    def _block_changes(self, block: Block) -> Arrays:
        """Give a block's deviation in each measure, from one linear step."""
        rows = self._of_rhythms[block.scan].linear(block.spectra)
        changes = {name: np.vecdot(rows.T, slope.T) for name, slope in self._slopes.items()}
        if self._of_coupling:
            changes["weight_factors"] = factors = self._factors(block.scan, block.spectra, rows)[0]
            weights = self._weights * factors[self._factor_of] / self._stored.like.slope[: len(rows.T)]
            if self._networks:
                changes |= {k: means_by_network(own, self._networks) for k, own in halves(weights).items()}
        found = minimum_norm_measures(self._fitting.scans[block.scan], block.spectra)
        return changes | {f"minimum_norm_{name}": values for name, values in found.items()}

    def _level(self, k: int, cells: list[Block], rows: list[np.ndarray]) -> np.ndarray:
        """Give the level of stratum k's spectra. It is set as a whole fit's is, alike for its conditions."""
        weights = [cell.n_samples * (cell.scan == k) for cell in cells]
        own = [cell for cell in cells if cell.scan == k]
        spectra = np.average([cell.spectra for cell in own], 0, [cell.n_samples for cell in own])
        level = Level.of(self._fitting.scans[k], spectra, 1.0)
        return self._spectra.level(self._whole + np.average(rows, 0, weights), [level])

    def _conditions(self, names: list[str], blocks: Blocks, *estimates: np.ndarray) -> dict[str, Condition]:
        """Build the conditions from their rows, their weights' factors and their levels."""
        changes, factors, levels = estimates
        rows, weights = self._whole + changes, self._weights * (1 + factors[:, :, None, self._factor_of])
        # All alike, or the weights would seem to fall in whichever condition has the sharper rhythm.
        models, factor = self._stored.damped(*zip(rows, weights[:, 0], strict=True))
        each = zip(names, models, rows, factor * weights[:, 1:], levels, strict=True)
        return {name: self._condition(name, blocks, model, *own) for name, model, *own in each}

    def _condition(self, name: str, blocks: Blocks, model: Model, *estimates: np.ndarray) -> Condition:
        """Build one from its rows, its weights in each band and its level, and add their uncertainty."""
        (rows, by_band, level), own = estimates, np.equal(blocks.conditions, name)
        sfreq, activity = self._fitting.problem.sfreq, self._spectra.activity(rows, model, level)
        for (band, (key, _)), of_band in zip(LEADS.items(), by_band, strict=True):
            if key in activity.leads:  # a pathway may change in one band alone
                setattr(activity, key, who_leads(model.changed(of_band), sfreq, [band])[key])
        share = blocks.seconds[own].sum() * sfreq / self._typical
        information = share * np.mean([one.projection.information for one in self._of_rhythms], 0)
        sds = deviations(self._slopes, row_covariances(self._of_rhythms[0].problem, information))
        if own.sum() >= _FEWEST_BLOCKS:  # real rhythms wax and wane more than the model's
            scatter = {key: blocks.changes[key][own].std(0, ddof=1) / np.sqrt(own.sum()) for key in sds}
            sds = {key: np.maximum(sd, scatter[key]) for key, sd in sds.items()}
        activity.uncertainty = as_uncertainty(sds, activity.rhythm)
        if self._of_coupling:
            sd = np.sqrt(np.diag(self._of_coupling[0].covariances[0]) / share)[self._factor_of]
            activity.uncertainty |= halves(sd * np.abs(self._weights) / model.slope[: model.n])
        activity.rhythm["slope"] = model.slope
        return Condition(
            **vars(activity),
            seconds=float(blocks.seconds[own].sum()),
            params=split_populations(model.params),
            sources=source_fields(model),
            Q=model.Q,
        )


def _stacked(each: list[Arrays]) -> Arrays:
    """Give a row for each, of what they all have."""
    return {key: np.array([one[key] for one in each]) for key in each[0] if all(key in one for one in each)}


def _joined(first: Block | None, second: Block) -> Block:
    """Give the two blocks as one, with the mean of their cross-spectra."""
    if first is None:
        return second
    n_samples = first.n_samples + second.n_samples
    spectra = first.spectra + (second.spectra - first.spectra) * second.n_samples / n_samples
    return first._replace(n_samples=n_samples, spectra=spectra)


def _cells(by_run: Iterable[Block]) -> list[Block]:
    """Pool the runs into *cells*: one block for each condition in each stratum.

    A run weighs the same in each of its conditions, however long they last in it.
    """
    runs, parts = defaultdict(list), defaultdict(list)
    for one in by_run:
        runs[one.scan, one.run].append(one)
    for own in runs.values():
        weight = len(own) / sum(1 / one.n_samples for one in own)
        for one in own:
            parts[one.scan, one.condition].append(one._replace(n_samples=weight))
    return [reduce(_joined, own) for own in parts.values()]


def _within_strata(cells: list[Block], names: list[str]) -> np.ndarray:
    """Give the matrix from the cells' values to the conditions', where each stratum has its own level."""
    strata = sorted({cell.scan for cell in cells})
    design = np.array(
        [[*np.equal(names, cell.condition), *np.equal(strata, cell.scan)] for cell in cells], float
    )
    weighted = design.T * [cell.n_samples for cell in cells]
    gram = weighted @ design
    ridge = _BETWEEN_STRATA * np.diag(gram) * (np.arange(len(gram)) >= len(names))
    return np.linalg.solve(gram + np.diag(ridge), weighted)[: len(names)]
