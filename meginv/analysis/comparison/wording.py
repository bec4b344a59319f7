"""A comparison's summary in words, for the page and the terminal."""

from typing import Any

from meginv.analysis.comparison.summary import AUTOREGRESSION, COVARIANCE, DEPARTURES, entries_of
from meginv.fitting.cautions import TEMPLATE
from meginv.measures import LOCAL, MEASURES, WEIGHTS
from meginv.words import counted, span

_BASELINES = {COVARIANCE: "source covariance", AUTOREGRESSION: "source autoregression"}
_LEADING = {
    "frequency": "The frequencies of the regions' rhythms",
    "alpha_power": "The regions' alpha powers",
    "Wp": "Excitatory-to-excitatory weights (Wp)",
    "Wr": "Excitatory-to-inhibitory weights (Wr)",
}
_WITH_NO_MODEL = {
    COVARIANCE: "With no model, the covariances of minimum-norm sources",
    AUTOREGRESSION: "The coefficients of their VAR(2)",
}
NULL_LIMITS = (
    "The controls reproduce only the errors of the lead field that the fits found. They lack anything else "
    "that a person brings to every scan, such as muscle, heart or eye artefacts.",
    "Their networks are built from the fits, so they resemble the brains only as far as the fits do.",
    "A false verdict does not show that the brains are alike: short or noisy scans give it too.",
    "Reliability is not accuracy: a weight can be the same in every scan and still be wrong.",
)


def findings(summary: dict[str, Any]) -> list[str]:
    """Give the few sentences that a reader in a hurry needs."""
    entries, n_fits = entries_of(summary), summary["n_fits"]
    leading = (_finding(text, entries[name], n_fits) for name, text in _LEADING.items() if name in entries)
    sentences = list(filter(None, leading))
    size = f"{counted(n_fits, 'fit')} of {counted(summary['n_subjects'], 'subject')}."
    sentences[:1] = [" ".join([size, *sentences[:1]])]
    sentences += [
        _finding(f"The departures of {name} from its prior", summary["departures"][name])
        for name in WEIGHTS
        if name in summary["departures"] and not same_as_its_departure(summary, name)
    ]
    sentences += [_finding(text, entries[name]) for name, text in _WITH_NO_MODEL.items()]
    return [sentence for sentence in sentences if sentence] + shown_rhythms(summary) + verdicts(summary)


def title_of(name: str) -> str:
    if name in DEPARTURES:
        return f"{title_of(DEPARTURES[name])} less its prior"
    return MEASURES[name].words if name in MEASURES else _BASELINES[name]


def worth_reading(summary: dict[str, Any]) -> dict[str, str]:
    """Give the titles of the rows of a table. Shares and a loop's own parameters only restate the rhythm."""

    def is_new(name: str) -> bool:
        if name in DEPARTURES:
            return not same_as_its_departure(summary, DEPARTURES[name])
        return name not in LOCAL and not name.endswith("_share")

    names = sorted(filter(is_new, entries_of(summary)), key=lambda name: (name in _BASELINES, "W" in name))
    return {name: title_of(name) for name in names}


def same_as_its_departure(summary: dict[str, Any], name: str) -> bool:
    """Say whether a departure adds nothing to its measure, as where the prior's mean is zero."""
    means = [
        [entry[kind]["mean"] for kind in ("within", "between")]
        for entry in (summary["parameters"][name], summary["departures"][name])
    ]
    return all(a == b or (None not in (a, b) and abs(a - b) < 1e-4) for a, b in zip(*means, strict=True))


def shown_rhythms(summary: dict[str, Any]) -> list[str]:
    counts = [fit["regions_showing"] for fit in summary["fits"] if fit["regions_showing"]]
    names = sorted({name for own in counts for name in own})
    spans = [f"{name} in {span([own.get(name, 0) for own in counts])}" for name in names]
    return [
        f"The data show {', '.join(spans)} of a fit's {summary['n_regions']} regions. A rhythm's "
        "frequency and damping are correlated over the regions where both fits show it."
    ] * bool(counts)


def _finding(name: str, entry: dict[str, Any], n_fits: int = 0) -> str:
    means = [
        f"{entry[kind]['mean']:z.2f} {kind} subjects" for kind in ("within", "between") if entry[kind]["n"]
    ]
    if not means:
        return ""
    if entry["relatives"]["n"]:
        means[-1] += f" ({entry['relatives']['mean']:z.2f} between relatives, who are kept apart)"
    if entry["identification"] is None:
        return f"{name} correlate {means[0]}."
    if (used := entry["n_fits"]) < n_fits:
        name = f"In the {used} fits that show enough of them, {name[0].lower()}{name[1:]}"
    share, chance = 100 * entry["identification"], 100 * entry["identification_chance"]
    return (
        f"{name} correlate {' and '.join(means)}, and identify the subject of {share:.3g} % of fits "
        f"(chance {chance:.2g} %, p = {entry['identification_p']:.2g})."
    )


def verdicts(summary: dict[str, Any]) -> list[str]:
    """Say what the lead-field control showed, or that it is needed."""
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
    """Say why some figures are missing, giving each reason once."""
    entries = [entries_of(summary)[name] for name in worth_reading(summary)]
    names: dict[str, list[str]] = {}
    for reason in dict.fromkeys(reason for entry in entries for reason in entry["reasons"]):
        name, same, rest = reason.partition(" is the same in every region")
        names.setdefault(same + rest or reason, []).extend([name] * bool(same))
    return [
        f"{'Each of ' * (len(own) > 1)}{', '.join(own)}{text} That is expected where the data tell regions "
        "too little apart; compare the other measures."
        if own
        else text
        for text, own in names.items()
    ]


def failures(summary: dict[str, Any]) -> list[str]:
    return summary["failures"] + summary.get("null", {}).get("failures", [])


def terminal_table(summary: dict[str, Any]) -> str:
    def spread(entry: dict[str, Any]) -> str:
        mean = "-" if entry["mean"] is None else f"{entry['mean']:z.2f}"
        return mean if entry["sd"] is None else f"{mean} +/- {entry['sd']:.2f}"

    rows = [("parameter", "within", "between", "identified", "ICC", "lead field only")]
    for name in worth_reading(summary):
        entry = entries_of(summary)[name]
        share, icc = entry["identification"], (entry["icc"] or {}).get("mean")
        scores = "-" if share is None else f"{100 * share:.0f} %", "-" if icc is None else f"{icc:z.2f}"
        control = spread(entry["null"]) if "null" in entry else ""
        rows.append((name, spread(entry["within"]), spread(entry["between"]), *scores, control))
    layout = "{:<20}{:>14}{:>15}{:>11}{:>6}" + "{:>16}" * ("null" in summary)
    return "\n".join(layout.format(*row) for row in rows)
