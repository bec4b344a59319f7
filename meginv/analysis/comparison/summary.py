"""summary.json, from which the page and the terminal's table are also made."""

from typing import Any

import numpy as np
from scipy.spatial.distance import squareform

from meginv.analysis.comparison.families import family_numbers
from meginv.analysis.comparison.members import BASELINES, DEPARTURES, Member, shared_notices
from meginv.analysis.comparison.reliability import Reliability
from meginv.analysis.comparison.selection import Selection
from meginv.provenance import software_versions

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
        "paper": PAPER | {"same_model": all(member.method in ("plain", "paper") for member in members)},
        "notices": shared_notices(members),
        "warnings": selection.warnings,
        "failures": selection.failures,
        "fits": _fit_rows(members, results["Wp"].pairs),
        "versions": software_versions(),
    }


def entries_of(summary: dict[str, Any]) -> dict[str, dict[str, Any]]:
    """Every entry, under the name of its feature."""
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
    """True where a value lies over 3.5 robust standard deviations from the median of five or more.

    The spread counts as at least `least_spread`, or a cohort of near-equal values would flag trifles.
    NaN is never an outlier.
    """
    if np.isfinite(values).sum() < 5:
        return np.zeros(len(values), bool)
    distance = np.abs(values - np.nanmedian(values))
    return distance > 3.5 * max(1.4826 * np.nanmedian(distance), least_spread)
