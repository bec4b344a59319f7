"""Whether a subject's fits are more alike than their head alone makes them."""

from collections.abc import Collection
from itertools import combinations, groupby
from math import comb
from typing import Any

import numpy as np
from scipy.special import stdtrit

from meginv.analysis.comparison import similarity as stats
from meginv.analysis.comparison.members import Member, family_numbers, subject_numbers
from meginv.measures import WEIGHTS, scales_with_power
from meginv.model.interface import Arrays

# The controls' networks come from fits and not from brains, so they err however many fits they have.
ALLOWANCE, RATIO_ALLOWANCE = 0.1, 0.05
LEAST_DIFFERENCE = 0.02  # of within over between, for the weights themselves; less is a trifle
_MIN_INDEPENDENT_PAIRS = 4  # with fewer, Student's t makes the threshold unreachable


def draws_needed(n_scans: Collection[int]) -> int:
    """Count the unrelated networks that each scan needs: one, unless the cohort is tiny."""
    draws = 1
    while 0 < sum(_independent(comb(n, 2) * draws**2) for n in n_scans) < _MIN_INDEPENDENT_PAIRS:
        draws += 1
    return draws


def add_verdicts(
    entries: dict[str, dict], unrelated: dict[Member, list[Arrays]], common: dict[Member, Arrays]
) -> None:
    """Give each entry `null`, `common` and `above_null`, from the features of each member's controls.

    Members are in order of subject.
    """
    members = list(common)
    for name, entry in entries.items():
        entry["null"] = against_unrelated(*_unrelated_pairs(name, unrelated), entry["between"]["mean"])
        real = stats.correlations([member.features.get(name) for member in members])
        simulated = stats.correlations([features.get(name) for features in common.values()])
        entry["common"] = against_common(real, simulated, subject_numbers(members), family_numbers(members))
        passed = [entry[key]["passed"] for key in ("null", "common")]
        # A lead field's errors scale each region's power, and the controls have only those that a fit found.
        is_power = scales_with_power(name)
        entry["above_null"] = False if False in passed else None if None in passed or is_power else True
        entry["judged_on"] = name
    # The prior that fits share would swamp what the data add to the weights.
    for name in WEIGHTS:
        entry, departure = entries[name], f"{name}_departure"
        if departure in entries and entries[departure]["null"]["n"] == entry["null"]["n"] > 0:
            difference = entry["difference"]["mean"]
            trifling = difference is not None and difference < LEAST_DIFFERENCE
            entry |= {"above_null": not trifling and entries[departure]["above_null"], "judged_on": departure}


def _unrelated_pairs(
    name: str, controls: dict[Member, list[Arrays]]
) -> tuple[list[list[float]], list[list[float]]]:
    """Give each subject's real correlations, and their controls'. A pair counts only with its controls."""
    observed, control = [], []
    for _, group in groupby(controls, lambda member: member.subject):
        own, simulated = [], []
        for a, b in combinations(group, 2):
            fits, middle = [a.features, b.features, *controls[a], *controls[b]], 2 + len(controls[a])
            similarity = stats.correlations([features.get(name) for features in fits])
            pairs = [float(similarity[0, 1]), *similarity[2:middle, middle:].ravel().tolist()]
            if not np.isnan(pairs).any():
                own.append(pairs[0])
                simulated += pairs[1:]
        if own:
            observed.append(own)
            control.append(simulated)
    return observed, control


def against_unrelated(
    observed: list[list[float]], control: list[list[float]], between: float | None
) -> dict[str, Any]:
    """Compare the correlations of each subject's real pairs with those of their control pairs.

    If scans shared only the lead field, real pairs would scatter as the control's do. The threshold is the
    one-sided 95 % prediction limit for their mean, plus ALLOWANCE. It starts from the mean between subjects
    where that is higher, because the control's networks lack whatever all brains have in common.
    """
    own, values = (np.array([r for subject in pairs for r in subject]) for pairs in (observed, control))
    entry: dict[str, Any] = stats.describe(values)
    entry |= {"values": values.tolist(), "observed": None, "threshold": None, "passed": None}
    n_own, n_control = (sum(_independent(len(subject)) for subject in pairs) for pairs in (observed, control))
    if n_control < 2:
        return entry
    scatter = stdtrit(n_control - 1, 0.95) * entry["sd"] * np.sqrt(1 / n_own + 1 / n_control)
    level = entry["mean"] if between is None else max(entry["mean"], between)
    mean, threshold = float(own.mean()), float(level + scatter + ALLOWANCE)
    return entry | {"observed": mean, "threshold": threshold, "passed": mean > threshold}


def against_common(
    observed: np.ndarray, control: np.ndarray, subjects: np.ndarray, families: np.ndarray
) -> dict[str, Any]:
    """Compare two similarity matrices by the ratio of between subjects to within.

    With one brain for all, that ratio is the overlap of what the heads show, however strong the brain's
    pattern and however noisy the fits. Personal brains lower it. The threshold is the control's ratio, less
    the one-sided 95 % limit of the difference and RATIO_ALLOWANCE.
    """
    entry = dict.fromkeys(("within", "between", "ratio", "observed", "threshold", "passed"))
    if np.isnan([observed, control]).any() or (n := len(set(families))) < 2:
        return entry
    kinds = stats.pairs_by_kind(subjects, families)
    (own, own_variance, _), (ratio, variance, means) = (
        _ratio(m[kinds["within"]], m[kinds["between"]], n) for m in (observed, control)
    )
    entry |= dict(zip(("within", "between"), means, strict=True))
    if own is None or ratio is None:  # retests with nothing in common show nothing personal
        return entry | {"passed": False if own is None else None}
    scatter = stdtrit(2 * n - 2, 0.95) * np.sqrt(own_variance + variance)
    threshold = float(min(ratio, 1) - scatter - RATIO_ALLOWANCE)
    return entry | {"ratio": ratio, "observed": own, "threshold": threshold, "passed": own < threshold}


def _ratio(within: np.ndarray, between: np.ndarray, n: int) -> tuple[float | None, float, list[float]]:
    """Give between over within, its variance with each family counted once, and the two means."""
    means = [float(within.mean()), float(between.mean())]
    if means[0] <= 0:
        return None, 0, means
    ratio = means[1] / means[0]
    return ratio, float(between.var(ddof=1) + ratio**2 * within.var(ddof=1)) / (n * means[0] ** 2), means


def _independent(n_pairs: int) -> int:
    """Count the independent pairs. If it takes k fits to make this many pairs, they are k - 1."""
    return int(np.ceil((np.sqrt(1 + 8 * n_pairs) - 1) / 2))
