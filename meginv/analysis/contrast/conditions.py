"""Two conditions within fits, as a study of people or, for one person, of their blocks."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import groupby

import numpy as np
import scipy.linalg

from meginv.analysis.comparison.members import Member
from meginv.analysis.comparison.similarity import summing
from meginv.analysis.contrast.linear_model import Design
from meginv.analysis.contrast.results import Hypothesis
from meginv.analysis.contrast.study import Study, make_study
from meginv.analysis.contrast.variables import Variable
from meginv.analysis.results.values import (
    MINIMUM_NORM,
    as_compared,
    stored_values,
    tested_values,
    weight_values,
    with_relative,
)
from meginv.errors import InputError
from meginv.measures import WEIGHTS, derived, in_own_units
from meginv.model.interface import Arrays
from meginv.storage.conditions import Blocks, Condition, no_such_condition
from meginv.storage.fit import FitRecord, as_fit

_FEWEST_BLOCKS = 4  # of each condition; with fewer, no p can fall below 0.05
_BLOCKS_PER_DRIFT_TERM = 8
_MOST_DRIFT_TERMS = 12  # each costs time; merged blocks alternate, so what drift is left favours neither


class ConditionPair:
    """Each of the two may be several conditions, as in "left,right", which then count by their seconds."""

    def __init__(self, given: Sequence[str], hypothesis: Hypothesis) -> None:
        if isinstance(given, str) or len(given) != 2:
            raise InputError(
                f"`conditions` is {given!r}. Give two names; the effect is the second minus the first."
            )
        self.levels, self._hypothesis = list(map(str, given)), hypothesis
        self._sides = [{level, *(name.strip() for name in level.split(","))} for level in self.levels]
        if both := self._sides[0] & self._sides[1]:
            raise InputError(f"The condition {min(both)} is on both sides. Give two different ones.")

    def values(self, fit: FitRecord) -> Arrays:
        """Give a fit's measures, each with a first axis for the two conditions."""
        sides = []
        for level in self.levels:
            names = [level] if level in fit.conditions else [name.strip() for name in level.split(",")]
            if lacking := [name for name in names if name not in fit.conditions]:
                raise InputError(no_such_condition(lacking[0], fit.conditions))
            own = [tested_values(fit.conditions[name], fit) for name in names]
            weights = [fit.conditions[name].seconds or 1 for name in names]
            sides.append({key: np.average([one[key] for one in own], 0, weights) for key in own[0]})
        first, second = (self._hypothesis.needed(with_relative(side)) for side in sides)
        return {key: np.array([first[key], second[key]]) for key in first if key in second}

    def study_of_changes(
        self, members: list[Member], variables: list[Variable], paired: bool
    ) -> tuple[Study, list[str]]:
        """Test whether the change from the first condition to the second differs with the first variable."""
        for member in members:
            member.features = {key: second - first for key, (first, second) in member.features.items()}
        study, warnings = make_study(members, variables, paired)
        return replace(study, change=" minus ".join(self.levels[::-1])), warnings

    def study(self, members: list[Member], covariates: list[Variable]) -> tuple[Study, list[str]]:
        """Test the change itself."""
        if len({member.subject for member in members}) == 1:
            if covariates:
                raise InputError(
                    "These fits are of one person, so covariates have nothing to adjust. Leave them out."
                )
            return self._of_blocks(members), []
        sides = {
            member.with_features({key: own[k] for key, own in member.features.items()}): (member, level)
            for member in members
            for k, level in enumerate(self.levels)
        }
        tested = Variable("condition", {side: level for side, (_, level) in sides.items()}, order=self.levels)
        others = [
            replace(one, cells={side: one.cells[of] for side, (of, _) in sides.items() if of in one.cells})
            for one in covariates
        ]
        return make_study(list(sides), [tested, *others], paired=True)

    def _of_blocks(self, members: list[Member]) -> Study:
        """Make a study of blocks. Neighbours of one condition are merged, so that drifts favour neither."""
        units, sides, drifts = [], [], []
        for member in members:
            if (blocks := (fit := as_fit(member.source)).blocks) is None:
                raise InputError(
                    f"{member.path} holds no blocks, which a test of one person needs. Fit it again."
                )
            side = {
                k: s for k, name in enumerate(blocks.conditions) for s in (0, 1) if name in self._sides[s]
            }
            whole = as_compared(stored_values(Condition(rhythm=fit.rhythm)))
            for run in np.unique(blocks.runs[list(side)]):
                merged = [
                    list(rows) for _, rows in groupby((k for k in side if blocks.runs[k] == run), side.get)
                ]
                for rows in merged:
                    features = _merged_values(whole, fit.params, blocks, rows)
                    units.append(member.with_features(self._hypothesis.needed(features)))
                    sides.append(side[rows[0]])
                drifts.append(_drift_terms(len(merged)))
        x, nuisance = np.array(sides, float), scipy.linalg.block_diag(*drifts)
        counts = np.bincount(sides, minlength=2)
        if counts.min() < _FEWEST_BLOCKS or len(x) - nuisance.shape[1] < 2 * _FEWEST_BLOCKS - 1:
            raise InputError(
                f"These fits are of one person, who has {counts[0]} blocks of {self.levels[0]} and "
                f"{counts[1]} of {self.levels[1]}. A test of one person needs the two to alternate "
                f"{_FEWEST_BLOCKS} times or more within runs. Give the fits of six or more people; each "
                "fit's page shows its own change."
            )
        design = Design(x, nuisance, False, each := np.arange(len(x)))
        return Study("condition", self.levels, [], units, x, summing(each), design, [], of_blocks=True)


def _drift_terms(n_blocks: int) -> np.ndarray:
    """Give columns for a run's own level and its slowest cosines."""
    orders = range(1 + min(n_blocks // _BLOCKS_PER_DRIFT_TERM, _MOST_DRIFT_TERMS))
    return np.cos(np.pi * np.outer((np.arange(n_blocks) + 0.5) / n_blocks, orders))


def _merged_values(whole: Arrays, params: Arrays, blocks: Blocks, rows: list[int]) -> Arrays:
    """Add the mean change of these blocks to the whole fit's measures and weights."""
    shares = blocks.seconds[rows] / blocks.seconds[rows].sum()
    changes = {key: own[rows].T @ shares for key, own in blocks.changes.items() if own.ndim == 2}
    features = {name: whole[name] + changes[name] for name in whole.keys() & changes.keys()}
    features |= as_compared(derived(in_own_units(features)))
    features |= {name: own for name, own in changes.items() if name.startswith(MINIMUM_NORM)}
    if "weight_factors" in changes:
        factors = 1 + changes["weight_factors"][blocks.factor_of]
        features |= weight_values({name: params[name] * factors for name in WEIGHTS}, params)
    return with_relative(features)
