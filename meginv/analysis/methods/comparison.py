"""The methods paragraph of a comparison."""

from typing import Any

from meginv.analysis.comparison.members import Member
from meginv.analysis.comparison.null_verdict import ALLOWANCE, LEAST_DIFFERENCE, RATIO_ALLOWANCE
from meginv.analysis.comparison.similarity import FEWEST_SHARED, FORM, N_PERMUTATIONS, N_RESAMPLES
from meginv.analysis.comparison.summary import COVARIANCE, DEPARTURES
from meginv.analysis.comparison.wording import worth_reading
from meginv.analysis.methods.fitting import fitting_methods
from meginv.words import counted


def methods(summary: dict[str, Any], members: list[Member]) -> str:
    """Write a paragraph for a paper, which describes only what was done."""
    weights = summary["parameters"]["Wp"]
    sentences = [
        *fitting_methods(members),
        f"We compared {counted(summary['n_fits'], 'fit')} from "
        f"{counted(summary['n_subjects'], 'participant')}.",
    ]
    if weights["within"]["n"] or weights["between"]["n"]:
        sentences.append(
            "The similarity of two fits was the Pearson correlation over the off-diagonal entries of Wp or "
            "Wr, or over regions for a regional measure, with powers as logarithms; we give its mean and "
            "standard deviation over pairs."
        )
    if any(fit["regions_showing"] for fit in summary["fits"]):
        sentences.append(
            "Frequency and damping were correlated over the regions in which both fits detected that rhythm, "
            f"and fits that shared under {FEWEST_SHARED} such regions with others were excluded from them."
        )
    if "null" not in summary:
        sentences.append(
            "Similarity that is due to a shared head and sensor placement was not controlled for."
        )
    if related := weights["relatives"]["n"]:
        sentences.append(
            f"The {related:,} pairs of relatives' fits were left out of the between-subject figures."
        )
    if weights["between"]["interval"]:
        sentences.append(
            f"Intervals are 95 % percentile intervals from {N_RESAMPLES:,} resamplings of "
            f"{'families' if related else 'subjects'}, widened by Student's t for their number."
        )
    if weights["identification"] is not None:
        sentences.append(
            "A fit was identified when its most similar other fit had the same subject (after Finn et al., "
            f"2015); this was tested against {N_PERMUTATIONS:,} permutations of the subject labels. The "
            f"reliability of each connection was measured by {FORM} (Shrout and Fleiss, 1979)."
        )
    if summary["baseline"][COVARIANCE]["icc"]:
        also = " and second-order autoregression" * bool(summary["baseline"]["var2"]["icc"])
        sentences.append(
            f"We analysed the covariance{also} of minimum-norm source estimates in the same way."
        )
    if any(name in DEPARTURES for name in worth_reading(summary)):
        sentences.append(
            "Since a shared prior makes fits alike, we also analysed their departures from its mean."
        )
    if weights.get("above_null") is not None:
        sentences.append(_null_method(summary["null"], weights["judged_on"] != "Wp"))
    return " ".join([*sentences, f"The comparison was made with meginv {summary['versions']['meginv']}."])


def _null_method(null: dict[str, Any], on_departures: bool) -> str:
    return (
        f"To control for the lead field, we simulated each of {null['n_scans']} scans again with its fitted "
        "lead field, background, noise and length, and fitted the result as we had the scan. In one "
        f"control, each scan had {counted(null['draws_per_scan'], 'unrelated network')}: its own fit, with "
        "weights drawn from their uncertainty and regions shuffled. Within-subject similarity had to exceed "
        "both that control's mean and the between-subject mean by the control's one-sided 95 % prediction "
        f"limit, plus {ALLOWANCE} for error in the control itself. In the other, all scans had one network, "
        "drawn from the most typical fit's uncertainty. The ratio of between-subject to within-subject "
        "similarity had to be below that control's by the one-sided 95 % limit of the difference, plus "
        f"{RATIO_ALLOWANCE}."
    ) + on_departures * (
        " Both were applied to the weights' departures from their prior, and the weights themselves had to "
        f"be at least {LEAST_DIFFERENCE} more alike within subjects than between."
    )
