"""Whether a subject's fits are more alike than the lead-field control makes them."""

from collections.abc import Collection, Iterable
from itertools import combinations, groupby, product
from math import comb
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import stdtrit

from meginv.analysis.comparison import similarity as stats
from meginv.analysis.comparison.members import Member, read_member

# The control's networks come from fits and not from brains, so its mean errs however many fits it has.
ALLOWANCE = 0.1
_MIN_INDEPENDENT_PAIRS = 4


def draws_needed(n_scans: Collection[int]) -> int:
    """Control fits per scan, given each subject's number of scans: one, unless the cohort is tiny."""
    draws = 1
    while 0 < sum(_independent(comb(n, 2) * draws**2) for n in n_scans) < _MIN_INDEPENDENT_PAIRS:
        draws += 1
    return draws


def null_entries(paths: dict[Member, list[Path]], between: dict[str, float | None]) -> dict[str, dict]:
    """`null` and `above_null` for each parameter in `between`, which gives its mean between subjects.

    `paths` holds each member's control fits, in order of subject.
    """
    observed: dict[str, list[list[float]]] = {name: [] for name in between}
    control: dict[str, list[list[float]]] = {name: [] for name in between}
    for _, group in groupby(paths, lambda member: member.subject):
        draws = {member: [read_member(path) for path in paths[member]] for member in group}
        for name in between:
            own, simulated = [], []
            for a, b in combinations(draws, 2):
                values = _correlations(name, [(a, b), *product(draws[a], draws[b])])
                own += values[:1]
                simulated += values[1:]
            if own:
                observed[name].append(own)
                control[name].append(simulated)
    return {name: verdict(observed[name], control[name], between[name]) for name in between}


def _correlations(name: str, pairs: Iterable[tuple[Member, Member]]) -> list[float]:
    """That of every pair, or of none if one has no correlation: a pair counts only with its controls."""
    values = []
    for pair in pairs:
        if any(name not in member.features for member in pair):
            return []
        features = np.array([member.features[name] for member in pair])
        if not stats.varies(features).all():
            return []
        values.append(float(stats.correlations(features)[0, 1]))
    return values


def verdict(observed: list[list[float]], control: list[list[float]], between: float | None) -> dict[str, Any]:
    """Compare the correlations of each subject's real pairs with those of their control pairs.

    If scans shared only the lead field, real pairs would scatter as the control's do. The threshold is the
    one-sided 95 % prediction limit for their mean, plus ALLOWANCE. It starts from the mean between subjects
    where that is higher, because the control's networks lack whatever all brains have in common.
    """
    own, values = (np.array([r for subject in pairs for r in subject]) for pairs in (observed, control))
    entry: dict[str, Any] = stats.describe(values)
    entry |= {"values": values.tolist(), "observed": None, "threshold": None}
    n_own, n_control = (sum(_independent(len(subject)) for subject in pairs) for pairs in (observed, control))
    if n_control < 2:
        return {"null": entry, "above_null": None}
    scatter = stdtrit(n_control - 1, 0.95) * entry["sd"] * np.sqrt(1 / n_own + 1 / n_control)
    level = entry["mean"] if between is None else max(entry["mean"], between)
    entry |= {"observed": float(own.mean()), "threshold": float(level + scatter + ALLOWANCE)}
    return {"null": entry, "above_null": entry["observed"] > entry["threshold"]}


def _independent(n_pairs: int) -> int:
    """Pairs share fits. If it takes k fits to make this many, k - 1 count as independent."""
    return int(np.ceil((np.sqrt(1 + 8 * n_pairs) - 1) / 2))
