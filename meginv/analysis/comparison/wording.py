"""A comparison's summary in words, for the page and the terminal."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

from meginv.analysis.comparison.icc import FORM
from meginv.analysis.comparison.members import COVARIANCE, DEPARTURES, Member
from meginv.analysis.comparison.null_verdict import ALLOWANCE, LEAST_DIFFERENCE, RATIO_ALLOWANCE
from meginv.analysis.comparison.similarity import N_PERMUTATIONS, N_RESAMPLES
from meginv.analysis.comparison.summary import entries_of
from meginv.analysis.results.flags import TEMPLATE
from meginv.analysis.results.values import WEIGHTS
from meginv.fitting.cautions import PRIOR_BOUND

NULL_LIMITS = (
    "The controls reproduce only the errors of the lead field that the fits found. They lack anything else "
    "that a person brings to every scan, such as muscle, heart or eye artefacts.",
    "Their networks are built from the fits, so they resemble the brains only as far as the fits do.",
    "A false verdict does not show that the brains are alike: short or noisy scans give it too.",
    "Reliability is not accuracy: a weight can be the same in every scan and still be wrong.",
)
_GIVEN = {"mask": "with a mask", "start": "from an earlier fit", "prior": "against a group's prior"}
_MODELS = {
    "full": "gave each region an alpha, a beta and a theta rhythm above an aperiodic floor, and parts that "
    "were only partly coherent, beside a background without resonances and an error in the lead field. The "
    "rhythms were fitted to the cross-spectra by Whittle's likelihood, under priors that were smooth over "
    "the cortex. The weights (effective connectivity) were fitted to the imaginary part of the cross-spectra "
    "alone, by ridge regression with a strength chosen on held-out data.",
    "one rhythm": "gave each region one rhythm, since that left nothing in held-out data unexplained, beside "
    "a background without resonances and an error in the lead field. It was fitted to the cross-spectra by "
    "Whittle's likelihood. The weights (effective connectivity) had a sparse prior that was learned from "
    "each scan; we report their posterior means.",
    "version 2": "had one rhythm in each region, a background with its own cross-spectrum and an error in "
    "the lead field. It was fitted to the cross-spectra by Whittle's likelihood, and then refined by "
    "backpropagation through an extended Kalman filter. The weights had a sparse, positive prior.",
    "plain": "had white process and sensor noise and no background, since the data showed saturation and "
    "this predicted held-out data best. The weights had a prior that was learned from each scan.",
}


def counted(n: int, noun: str) -> str:
    return f"{n:,} {noun}{'' if n == 1 else 's'}"


def findings(summary: dict[str, Any]) -> list[str]:
    """The few sentences that a reader in a hurry needs."""
    sentences = [f"{counted(summary['n_fits'], 'fit')} of {counted(summary['n_subjects'], 'subject')}."]
    names = {"Wp": "Excitatory-to-excitatory weights (Wp)", "Wr": "Excitatory-to-inhibitory weights (Wr)"}
    names = {
        "frequency": "The frequencies of the regions' rhythms",
        "alpha_power": "Their alpha powers",
    } | names
    entries = summary["parameters"]
    sentences += [_finding(text, entries[name]) for name, text in names.items() if name in entries]
    sentences += [
        _finding(f"The departures of {name} from its prior", summary["departures"][name])
        for name in WEIGHTS
        if name in summary["departures"] and not same_as_its_departure(summary, name)
    ]
    sentences.append(
        _finding("With no model, the covariances of minimum-norm sources", summary["baseline"][COVARIANCE])
    )
    sentences.append(_finding("The coefficients of their VAR(2)", summary["baseline"]["var2"]))
    return [sentence for sentence in sentences if sentence] + shown_rhythms(summary) + verdicts(summary)


def same_as_its_departure(summary: dict[str, Any], name: str) -> bool:
    """As where the prior's mean is zero. Then the departure needs no words or figure of its own."""
    means = [
        [entry[kind]["mean"] for kind in ("within", "between")]
        for entry in (summary["parameters"][name], summary["departures"][name])
    ]
    return all(a == b or (None not in (a, b) and abs(a - b) < 1e-4) for a, b in zip(*means, strict=True))


def shown_rhythms(summary: dict[str, Any]) -> list[str]:
    counts = [fit["regions_showing"] for fit in summary["fits"] if fit["regions_showing"]]
    names = sorted({name for own in counts for name in own})
    spans = [f"{name} in {_span([own.get(name, 0) for own in counts])}" for name in names]
    return [
        f"The data show {', '.join(spans)} of a fit's {summary['n_regions']} regions. Elsewhere a rhythm's "
        "frequency and damping follow its neighbours and the prior; they are in these correlations too."
    ] * bool(counts)


def _finding(name: str, entry: dict[str, Any]) -> str:
    means = [
        f"{entry[kind]['mean']:z.2f} {kind} subjects" for kind in ("within", "between") if entry[kind]["n"]
    ]
    if not means:
        return ""
    if entry["relatives"]["n"]:
        means[-1] += f" ({entry['relatives']['mean']:z.2f} between relatives, who are kept apart)"
    if entry["identification"] is None:
        return f"{name} correlate {means[0]}."
    share, chance = 100 * entry["identification"], 100 * entry["identification_chance"]
    return (
        f"{name} correlate {' and '.join(means)}, and identify the subject of {share:.3g} % of fits "
        f"(chance {chance:.2g} %, p = {entry['identification_p']:.2g})."
    )


def verdicts(summary: dict[str, Any]) -> list[str]:
    """What the lead-field control showed, or that it is needed."""
    if "null" not in summary["parameters"]["Wp"]:
        advice = (
            "A person's scans share a head as well as a brain, and that alone makes fits alike. "
            "Run with --null to measure by how much."
        )
        return [advice] if summary["parameters"]["Wp"]["within"]["n"] else []
    if not summary["null"]["n_scans"]:
        return [
            "The lead-field control gives no verdict: it needs a subject with two fits that it can repeat."
        ]
    sentences = [_verdict(name, summary) for name in WEIGHTS]
    above = any(summary["parameters"][name]["above_null"] for name in WEIGHTS)
    if above and any(TEMPLATE in notice for notice in summary["notices"]):
        sentences.append("The excess may still be due to how each head differs from the template.")
    return sentences


def _verdict(name: str, summary: dict[str, Any]) -> str:
    entries = entries_of(summary)
    apart = entries[name]["judged_on"] != name and not same_as_its_departure(summary, name)
    above, judged = entries[name]["above_null"], entries[entries[name]["judged_on"]]
    null, common = judged["null"], judged["common"]
    if above is None:
        cause = (
            "the second needs two subjects with retests"
            if null["passed"]
            else "too few pairs have a correlation"
        )
        return f"The lead-field controls give no verdict on {name}: {cause}."
    conclusion = (
        "is more alike within subjects than the lead field alone explains"
        if above
        else "is not clearly more alike within subjects than the lead field alone would make it"
    )
    facts = []
    if null["passed"] is not None:
        facts.append(
            f"{'They' if apart else 'Retests'} correlate {null['observed']:z.2f}, "
            f"against {null['mean']:z.2f} for unrelated networks in the same heads (needed: over "
            f"{null['threshold']:z.2f})."
        )
    if common["ratio"] is not None:
        facts.append(
            f"Between subjects the correlation is {common['observed']:z.2f} of that, against "
            f"{common['ratio']:z.2f} for one common network (needed: under {common['threshold']:z.2f})."
        )
    if judged["above_null"] and not above:
        facts.append(f"But they are a trifle of {name} itself.")
    basis = ", judged by its departures from the prior" * apart
    return " ".join([f"{name} {conclusion}{basis}.", *facts])


def reasons(summary: dict[str, Any]) -> list[str]:
    """Why some figures are missing, each reason once."""
    entries = entries_of(summary).values()
    return list(dict.fromkeys(reason for entry in entries for reason in entry["reasons"]))


def failures(summary: dict[str, Any]) -> list[str]:
    return summary["failures"] + summary.get("null", {}).get("failures", [])


def terminal_table(summary: dict[str, Any]) -> str:
    def spread(entry: dict[str, Any]) -> str:
        mean = "-" if entry["mean"] is None else f"{entry['mean']:z.2f}"
        return mean if entry["sd"] is None else f"{mean} +/- {entry['sd']:.2f}"

    rows = [("parameter", "within", "between", "identified", "ICC", "lead field only")]
    for name, entry in entries_of(summary).items():
        if name in DEPARTURES and same_as_its_departure(summary, DEPARTURES[name]):
            continue
        share, icc = entry["identification"], (entry["icc"] or {}).get("mean")
        scores = "-" if share is None else f"{100 * share:.0f} %", "-" if icc is None else f"{icc:z.2f}"
        control = spread(entry["null"]) if "null" in entry else ""
        rows.append((name, spread(entry["within"]), spread(entry["between"]), *scores, control))
    layout = "{:<20}{:>14}{:>15}{:>11}{:>6}" + "{:>16}" * ("null" in summary)
    return "\n".join(layout.format(*row) for row in rows)


def methods(summary: dict[str, Any], members: list[Member]) -> str:
    """A paragraph for a paper, which describes only what was done."""
    weights = summary["parameters"]["Wp"]
    fits = summary["fits"]
    ranks = _span([fit["rank"] for fit in fits])
    sentences = [
        f"We analysed {counted(summary['n_fits'], 'fit')} of an excitatory/inhibitory network model with "
        f"{summary['n_regions']} regions, from {counted(summary['n_subjects'], 'subject')}.",
        f"The data were sampled at {summary['sfreq']:g} Hz and reduced to {ranks} components.",
        *summary["notices"],
    ]
    if all(fit["seconds"] for fit in fits):
        sentences.append(f"Each fit used {_span([fit['seconds'] for fit in fits])} s of data.")
    sentences += fitting_methods(members)
    if weights["within"]["n"] or weights["between"]["n"]:
        sentences.append(
            "The similarity of two fits was the Pearson correlation over the off-diagonal entries of Wp or "
            "Wr, or over regions for a regional measure, with powers as logarithms; we give its mean and "
            "standard deviation over pairs."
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
            "A fit was identified when its most similar other fit had the same subject; this was tested "
            f"against {N_PERMUTATIONS:,} permutations of the subject labels. "
            f"The reliability of each connection was measured by {FORM}."
        )
    if summary["baseline"][COVARIANCE]["icc"]:
        also = " and second-order autoregression" * bool(summary["baseline"]["var2"]["icc"])
        sentences.append(
            f"We analysed the covariance{also} of minimum-norm source estimates in the same way."
        )
    if summary["departures"]:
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


def _span(values: Sequence[float], digits: int = 4) -> str:
    low, high = f"{min(values):.{digits}g}", f"{max(values):.{digits}g}"
    return low if low == high else f"{low} to {high}"


def fitting_methods(members: list[Member]) -> list[str]:
    def described(member: Member) -> str:
        if not member.settings:
            return "with settings that were not recorded"
        used = {key: value for key, value in member.settings.items() if value and key != "seed"}
        settings = "; ".join(_GIVEN.get(key, f"{key}: {value}") for key, value in used.items())
        program = f" in meginv {member.version}" if member.version else ""
        if member.method in ("full", "one rhythm", "version 2"):  # their stages are described below
            return f"{program} ({settings})".strip()
        return f"by backpropagation through an extended Kalman filter{program} ({settings})"

    kinds = Counter(map(described, members))
    sentences = [
        f"{counted(n, 'model')} {'was' if n == 1 else 'were'} fitted {how}." for how, n in kinds.items()
    ]
    if len(kinds) > 3:
        sentences = ["The settings varied between fits, and are recorded in each fit file."]
    if bands := [member.band for member in members if member.band]:
        low, high = (_span(edges, 3) for edges in zip(*bands, strict=True))
        sentences.append(
            f"Frequencies from {low} Hz up to {high} Hz were used, less any that held a notch, mains noise "
            "or another narrow line. Stretches with bursts were left out."
        )
    counts = Counter(member.method for member in members)
    for method in (method for method in _MODELS if method in counts):
        which = "The model" if len(counts) == 1 else f"In {counted(counts[method], 'fit')}, the model"
        sentences.append(f"{which} {_MODELS[method]}")
    if moves := [move for one in members if (move := one.measures["filter_stage_moved_weights"]) is not None]:
        sentences.append(
            "A last stage fitted the saturation of the activation by backpropagation through an extended "
            "Kalman "
            + (
                f"filter. It found saturation in {counted(sum(move > 0 for move in moves), 'fit')}, and "
                f"changed the weights by at most {100 * max(moves):.0f} %."
                if any(moves)
                else "filter. It found none, and left the rhythms and weights as they were."
            )
        )
    if any(member.settings.get("prior") for member in members):
        sentences.append(
            "The group's prior on the weights and rhythms was learned from a cohort's scans, without any "
            "group labels."
        )
    if n_bound := sum(PRIOR_BOUND in member.flags for member in members):
        sentences.append(
            f"In {counted(n_bound, 'fit')}, the weights between regions rested mostly on their prior."
        )
    return sentences
