"""Every statistic of each measure across a cohort, as summary.json and pairs.csv."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial.distance import squareform

from meginv.analysis.comparison import similarity as stats
from meginv.analysis.comparison.members import Member, family_numbers, subject_numbers
from meginv.analysis.comparison.selection import Selection, shared_notices
from meginv.analysis.results import values as of_fit
from meginv.measures import MEASURES, RHYTHM, WEIGHTS
from meginv.meshes.areas import regions_by_network
from meginv.model.interface import Arrays
from meginv.storage.fit import FitRecord
from meginv.storage.origins import software_versions
from meginv.storage.tables import csv_text

COVARIANCE, AUTOREGRESSION = BASELINES = "source_covariance", "var2"
DEPARTURES = {f"{name}_departure": name for name in (*WEIGHTS, *RHYTHM)}  # from the prior
PAPER = {
    "source": "Singh, Wang, Cole and Ching: five HCP subjects with three MEG scans each",
    "Wp": {"within": {"mean": 0.71, "sd": 0.06}, "between": {"mean": 0.35, "sd": 0.04}},
    "Wr": {"within": {"mean": 0.60, "sd": 0.11}, "between": {"mean": 0.24, "sd": 0.04}},
}
# Each measure's name in a flag, and the least spread that counts: a constant, and a share of the median.
_OUTLYING = {
    "rank": ("rank", 1, 0.05),
    "seconds": ("length", 0, 0.05),
    "heldout_r2": ("held-out R²", 0.02, 0),
    "similarity_to_others": ("similarity to other subjects", 0.03, 0),
}
_LABELS = ("subject", "scan", "group", "file")
_VALUES_AT_ONCE = 2**20  # the ICC makes several copies of what it is given


@dataclass
class Reliability:
    """`summary` is the parameter's entry in summary.json. NaN marks what the arrays lack.

    `pairs` holds the correlation of each pair of fits, in the order of `np.triu_indices`.
    `icc` and `group_mean` are matrices for connections and vectors for local parameters.
    """

    summary: dict[str, Any]
    pairs: np.ndarray
    icc: np.ndarray | None
    group_mean: np.ndarray | None


def correlated_values(fit: FitRecord) -> Arrays:
    """Give each vector by which `meginv compare-scans` correlates this fit with others."""
    n = len(fit.regions)
    between = ~np.eye(n, dtype=bool)
    stored = {name: own for name, own in of_fit.stored_values(fit).items() if MEASURES[name].by_default}
    features = {name: fit.params[name][between] for name in WEIGHTS} | of_fit.as_compared(stored)
    features |= of_fit.local_parameters(fit.params) if of_fit.has_local_parameters(fit) else {}
    features = of_fit.withheld(features, fit.shown)
    if _is_usable(covariance := np.asarray(fit.source_covariance), (n, n)):
        features[COVARIANCE] = covariance[np.triu_indices(n, 1)].astype(float)
    if _is_usable(lags := np.asarray(fit.source_autoregression), (2, n, n)):
        features[AUTOREGRESSION] = lags[:, between].ravel().astype(np.float32)
    for departure, name in DEPARTURES.items():
        usual = np.asarray(fit.prior.get(name))
        if name in WEIGHTS and _is_usable(usual, (n, n)):
            features[departure] = (features[name] - usual[between]).astype(np.float32)
        elif fit.group and name in features and _is_usable(usual, (n,)):  # else it is one value everywhere
            features[departure] = features[name] - usual
    return features


def _is_usable(values: np.ndarray, shape: tuple[int, ...]) -> bool:
    return values.shape == shape and values.dtype.kind == "f" and bool(np.isfinite(values).all())


def measure_reliability(name: str, members: list[Member]) -> Reliability:
    present = np.array([name in member.features for member in members])
    subjects, families = subject_numbers(members), family_numbers(members)
    similarity = stats.correlations([member.features.get(name) for member in members])
    usable = stats.complete(similarity)
    similarity[~usable] = similarity[:, ~usable] = np.nan

    def among(fits: np.ndarray) -> dict[str, Any]:
        return similarity_summary(similarity[np.ix_(fits, fits)], subjects[fits], families[fits])

    summary = among(usable)
    features = np.array([member.features[name] for member in members if name in member.features])
    if not usable.all():
        cause = "is the same in every region" if present.all() else "is not stored"
        cause = "was detected in too few regions" if np.isnan(features).any() else cause
        lack = f"{name} {cause} in {(~usable).sum()} of {len(members)} fits, which give no correlation."
        left = [f"Among the fits that are left for {name}: {reason}" for reason in summary["reasons"]]
        summary["reasons"] = [lack, *(left if usable.any() else [])]
    groups = np.array([member.group for member in members])
    if name in WEIGHTS and (groups != "").any():
        names = sorted(set(groups.tolist()) - {""})
        summary["groups"] = {group: among(usable & (groups == group)) for group in names}

    regions = members[0].regions
    icc, summary["icc"] = None, None
    if 1 < len(set(subjects[present])) < present.sum():
        parts = np.array_split(features, 1 + features.size // _VALUES_AT_ONCE, axis=1)
        by_part = [stats.intraclass_correlation(part.astype(float), subjects[present]) for part in parts]
        icc = _shaped(name, np.concatenate(by_part), len(regions))
        by_network = of_fit.network_means(icc, regions_by_network(regions)) or None
        summary["icc"] = {"form": stats.FORM, "mean": of_fit.finite_mean(icc), "by_network": by_network}
    group_mean = None
    if name in WEIGHTS:  # each subject weighs the same, however many scans they have
        n_scans = np.bincount(subjects)
        group_mean = _shaped(name, (1 / n_scans[subjects]) @ features / len(n_scans), len(regions))
    return Reliability(summary, squareform(similarity, checks=False), icc, group_mean)


def _shaped(name: str, values: np.ndarray, n_regions: int) -> np.ndarray:
    """Put values of pairs of regions back in their matrix, with NaN on the diagonal. Lags are averaged."""
    matrix = np.full((n_regions, n_regions), np.nan)
    if name == COVARIANCE:
        upper = np.triu_indices(n_regions, 1)
        matrix[upper] = matrix[upper[::-1]] = values
    elif name == AUTOREGRESSION or DEPARTURES.get(name, name) in WEIGHTS:
        between = values.reshape(2, -1).mean(0) if name == AUTOREGRESSION else values
        matrix[~np.eye(n_regions, dtype=bool)] = between
    else:
        return values
    return matrix


def similarity_summary(similarity: np.ndarray, subjects: np.ndarray, families: np.ndarray) -> dict[str, Any]:
    """Summarise similarity within and between subjects, with the reason for whatever cannot be computed."""
    # Numbered anew, so that nobody else is drawn.
    subjects, families = (np.unique(numbers, return_inverse=True)[1] for numbers in (subjects, families))
    within, between, relatives = (
        similarity[mask] for mask in stats.pairs_by_kind(subjects, families).values()
    )
    both = len(within) > 0 and len(between) > 0
    intervals = stats.resampled_intervals(similarity, subjects, families) if len(between) else {}
    difference = float(within.mean() - between.mean()) if both else None
    reasons = _reasons(np.bincount(subjects))
    if len(relatives) and not len(between):
        reasons.insert(0, "All subjects are of one family, so there is no unrelated pair.")
    return {
        "n_fits": len(subjects),
        "within": stats.describe(within) | {"interval": intervals.get("within")},
        "between": stats.describe(between) | {"interval": intervals.get("between")},
        "relatives": stats.describe(relatives),
        "difference": {"mean": difference, "interval": intervals.get("difference")},
        **(stats.identification(similarity, subjects) if both else dict.fromkeys(stats.IDENTIFICATION)),
        "reasons": reasons,
    }


def _reasons(n_scans: np.ndarray) -> list[str]:
    n_single = int((n_scans == 1).sum())
    if n_scans.sum() < 2:
        return ["There is only one fit, so there is no pair to compare."]
    if len(n_scans) == 1:
        return ["There is only one subject: between-subject correlation, identification and ICC need two."]
    if n_single == len(n_scans):
        return ["No subject has two scans, which within-subject correlation, identification and ICC need."]
    reasons = []
    if len(n_scans) - n_single < stats.MIN_SUBJECTS_FOR_INTERVAL:
        reasons.append("Intervals need three subjects, and within subjects each of them needs two scans.")
    if n_single:
        reasons.append(
            f"{n_single} of {len(n_scans)} subjects have only one scan. "
            "Their fits cannot be identified, and count as misses."
        )
    return reasons


def summarise(selection: Selection, results: dict[str, Reliability]) -> dict[str, Any]:
    members, entries = selection.members, {name: result.summary for name, result in results.items()}
    return {
        "n_fits": len(members),
        "n_subjects": len({member.subject for member in members}),
        "n_regions": len(members[0].regions),
        "sfreq": members[0].sfreq,
        "parameters": {
            name: entry for name, entry in entries.items() if name not in (*BASELINES, *DEPARTURES)
        },
        "departures": {DEPARTURES[name]: entry for name, entry in entries.items() if name in DEPARTURES},
        "baseline": {name: entries[name] for name in BASELINES},
        "paper": PAPER | {"same_model": members[0].method in ("plain", "paper")},
        "notices": shared_notices(members),
        "warnings": selection.warnings,
        "failures": selection.failures,
        "fits": _fit_rows(members, results["Wp"].pairs),
        "versions": software_versions(),
    }


def entries_of(summary: dict[str, Any]) -> dict[str, dict[str, Any]]:
    """Give every entry, under the name of its feature."""
    departures = {
        name: summary["departures"][of] for name, of in DEPARTURES.items() if of in summary["departures"]
    }
    return summary["parameters"] | departures | summary["baseline"]


def _fit_rows(members: list[Member], pairs: np.ndarray) -> list[dict[str, Any]]:
    similarity, families = squareform(pairs), family_numbers(members)
    rows: list[dict[str, Any]] = []
    for index, member in enumerate(members):
        known = np.isfinite(similarity[index]) & (np.arange(len(members)) != index)
        others = similarity[index, known & (families != families[index])]
        nearest = members[np.where(known, similarity[index], -np.inf).argmax()]
        rows.append(
            {"file": str(member.path), "subject": member.subject, "scan": member.scan, "group": member.group}
            | member.measures
            | {
                "nearest_subject": nearest.subject if known.any() else None,
                "similarity_to_others": float(others.mean()) if len(others) else None,
                "flags": list(member.flags),
            }
        )
    for key, (label, least, share) in _OUTLYING.items():
        values = np.array([row[key] for row in rows], float)
        median = np.nanmedian(values) if np.isfinite(values).any() else 0
        for outlier in np.flatnonzero(outliers(values, max(least, share * median))):
            rows[outlier]["flags"].append(f"outlier: {'low' if values[outlier] < median else 'high'} {label}")
    return rows


def outliers(values: np.ndarray, least_spread: float) -> np.ndarray:
    """Mark values that lie over 3.5 robust standard deviations from the median of five or more.

    The spread counts as at least `least_spread`, or a cohort of near-equal values would flag trifles.
    NaN is never an outlier.
    """
    if np.isfinite(values).sum() < 5:
        return np.zeros(len(values), bool)
    distance = np.abs(values - np.nanmedian(values))
    return distance > 3.5 * max(1.4826 * np.nanmedian(distance), least_spread)


def pairs_table(members: list[Member], pairs: Arrays) -> Iterator[str]:
    """Give pairs.csv in blocks. Each measure's correlations are in the order of `np.triu_indices`."""
    yield csv_text([[*(f"{label}_{side}" for side in "ab" for label in _LABELS), "kind", *pairs]])
    # Names are quoted once and numbers formatted a row at a time: there may be millions of rows.
    labels = [csv_text([[m.subject, m.scan, m.group, m.path.name]]).removesuffix("\r\n") for m in members]
    numbers, start = ",%.8f" * len(pairs), 0
    subjects, families = subject_numbers(members), family_numbers(members)
    for a in range(len(members)):
        alike = [subjects == subjects[a], families == families[a]]
        kinds = np.select(alike, ["within", "relatives"], "between").tolist()
        stop = start + len(members) - a - 1
        rows = np.column_stack([values[start:stop] for values in pairs.values()]).tolist()
        yield "".join(
            f"{labels[a]},{labels[b]},{kinds[b]}{(numbers % tuple(row)).replace('nan', '')}\r\n"
            for b, row in enumerate(rows, a + 1)
        )
        start = stop
