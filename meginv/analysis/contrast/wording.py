"""A contrast in words, for the page and the terminal."""

from collections import Counter

import numpy as np

from meginv import __version__
from meginv.analysis.comparison.fitting_methods import fitting_methods
from meginv.analysis.comparison.wording import counted
from meginv.analysis.contrast.measures import LEVELS, MEASURES
from meginv.analysis.contrast.results import ALPHA, Results, Row, strongest
from meginv.analysis.contrast.study import Study
from meginv.analysis.results.values import WEIGHTS
from meginv.fitting.cautions import PRIOR_BOUND
from meginv.meshes.networks import short_name

_MOST_SENTENCES = 6


def subject_of(row: Row) -> str:
    name, source, target = (
        MEASURES[row["measure"]][0],
        *(short_name(row[key]) for key in ("source", "target")),
    )
    if row["measure"] not in WEIGHTS:
        return f"{name} in {target}"
    return f"{name} within {target}" if source == target else f"{name} from {source} to {target}"


def p_text(p: float) -> str:
    return f"{p:.3f}" if p >= 0.01 else f"{p:.2g}"


def _sentence(row: Row, study: Study) -> str:
    unit, up = MEASURES[row["measure"]][1], row["effect"] > 0
    low, high = sorted(np.array([row["low"], row["high"]]) * (1 if up else -1))
    size = f"{abs(row['effect']):.3g} {unit}".strip()
    if study.levels:
        claim = f"is {size} {'higher' if up else 'lower'} for {study.levels[1]} than for {study.levels[0]}"
    else:
        claim = f"{'rises' if up else 'falls'} by {size} {study.direction}"
    subject = f"the change ({study.change}) in " * bool(study.change) + subject_of(row)
    return (
        f"{subject[0].upper()}{subject[1:]} {claim} (95 % interval {low:.2g} to {high:.2g}; "
        f"corrected p = {p_text(row['p_study'])})."
    )


def who(study: Study) -> str:
    n, fits = len(study.people), counted(len(study.fits), "fit")
    if study.of_blocks:
        counts = " against ".join(f"{study.levels[k]} ({np.sum(study.x == k)} blocks)" for k in (1, 0))
        subject = study.members[0].subject
        return f"{counts} within subject {subject}, from {fits}. It says nothing of other people"
    if study.levels and not study.paired:
        sizes = np.bincount(study.design.tested.astype(int))
        text = " against ".join(f"{study.levels[k]} ({sizes[k]} people)" for k in (1, 0)) + f", from {fits}"
    else:
        what = (
            " against ".join(study.levels[::-1])
            or f"{study.column}, from {study.x.min():g} to {study.x.max():g},"
        )
        text = f"{what} {'within' if study.paired else 'across'} {n} people, from {fits}"
    n_families = len(study.design.membership)
    text += f" and {n_families} families" * (n_families < n)
    return text + f", adjusted for {' and '.join(study.covariates)}" * bool(study.covariates)


def findings(results: Results) -> list[str]:
    study, sentences = results.study, []
    if not results.rows:
        return ["No measure varies between these people, so nothing could be tested."]
    general = general_changes(results)
    by_network, by_region = (
        [row for row in results.found(level) if row["measure"] not in general] for level in LEVELS
    )
    leading = by_network or by_region
    sentences += [_sentence(row, study) for row in leading[:_MOST_SENTENCES]]
    if more := leading[_MOST_SENTENCES:]:
        sentences.append(f"Further findings by {leading[0]['level']}: {_tally(more)}.")
    if by_network and by_region:
        sentences.append(f"Findings in single regions and connections: {_tally(by_region)}.")
    elif by_network and not general:
        sentences.append("No single region or connection survives correction.")
    elif by_region and results.of("network") and not general:
        sentences.append("No mean over a network survives correction.")
    sentences += general.values()
    if not leading and not general:
        first = strongest(results.of("network") or results.rows)[0]
        sentences.append(
            f"Nothing survives correction for the number of tests. The nearest is {subject_of(first)} "
            f"(corrected p = {p_text(first['p_study'])}). That does not show that there is no effect: see "
            "the intervals."
        )
    return [*sentences, f"Tested: {who(study)}. {columns_taken(study)}"]


def columns_taken(study: Study) -> str:
    return f"We took {'; '.join(study.taken)}. " * bool(study.taken) + f"Every effect is {study.direction}."


def general_changes(results: Results) -> dict[str, str]:
    """One sentence for a weight that changes alike between most networks, in place of one for each pair."""
    study, sentences = results.study, {}
    for name in WEIGHTS:
        ups, n = (
            [row["effect"] > 0 for row in results.found("network") if row["measure"] == name],
            len(results.of("network", name)),
        )
        if n > 2 and len(ups) > n / 2 and len(set(ups)) == 1:
            claim = (
                f"is {'higher' if ups[0] else 'lower'} for {study.levels[1]} than for {study.levels[0]}"
                if study.levels
                else f"{'rises' if ups[0] else 'falls'} with {study.column}"
            )
            sentences[name] = (
                f"{name} {claim} in {len(ups)} of {n} pairs of networks: a change in its overall size, "
                "not in any one pathway."
            )
    return sentences


def _tally(rows: list[Row]) -> str:
    return ", ".join(
        f"{n:,} in {MEASURES[name][0]}" for name, n in Counter(row["measure"] for row in rows).items()
    )


def weaknesses(results: Results) -> list[str]:
    members, texts = results.study.fits, []
    if results.smallest_p >= ALPHA:
        cause = (
            f"Too few {'blocks' if results.study.of_blocks else 'people'}"
            if any(moves.exact for moves in results.moves)
            else "Too few permutations"
        )
        texts.append(f"{cause}: no effect, however large, could get a p below {results.smallest_p:.2g}.")
    on_weights = any(row["measure"] in WEIGHTS for level in LEVELS for row in results.found(level))
    if on_weights and 2 * sum(PRIOR_BOUND in member.flags for member in members) >= len(members):
        texts.append(
            "Most of these fits' weights rest on their prior, whose size follows the rhythms. So a "
            "finding in Wp or Wr may only repeat one in the rhythms; do not read it as a change in one "
            "pathway."
        )
    elif on_weights and any(row["measure"] not in WEIGHTS for row in results.found("network")):
        texts.append(
            "The rhythms differ too. A change in a region's rhythm changes its lags to other regions, so a "
            "finding in Wp or Wr may only repeat it."
        )
    if not (results.found("network") or results.found("region")) and (
        alone := [row for row in results.rows if row["p_fwe"] < ALPHA]
    ):
        texts.append(
            f"In tests.csv, {subject_of(strongest(alone)[0])} has a p_fwe below {ALPHA}, which is corrected "
            "over its own level alone. That counts as a finding only if the level was chosen beforehand."
        )
    if len({row["effect"] > 0 for row in results.found("network") if row["measure"] == "power"}) > 1:
        texts.append(
            "Relative power has the same mean in every fit, so a fall in one network shows as a rise in the "
            "others. Findings of both signs may be one effect."
        )
    lacking = [block.measure for block in results.blocks if np.isnan(block.values).any()]
    if names := ", ".join(MEASURES[name].name for name in dict.fromkeys(lacking) if "relative" not in name):
        texts.append(
            f"Where a person's data do not show a rhythm, they are left out of the tests of its {names}. "
            "Column `n` of tests.csv gives the number who were tested; with too few, there is no test."
        )
    tested, stored = (
        {block.measure for block in results.blocks},
        {name for one in members for name in one.features},
    )
    if absent := [MEASURES[name].name for name in MEASURES if name in stored - tested]:
        texts.append(f"Not tested, since some fits do not store what it needs: {', '.join(absent)}.")
    return texts


def methods(results: Results) -> str:
    study, members = results.study, results.study.fits
    names = [MEASURES[name][0] for name in dict.fromkeys(row["measure"] for row in results.rows)]
    counts = " and ".join(
        f"the {len(rows):,} tests by {level}" for level in LEVELS if (rows := results.of(level))
    )
    if study.of_blocks:
        unit = (
            "Each block gave one value, estimated without its label. Neighbouring blocks of one condition "
            "were merged, and each run's level and slow drift were covariates."
        )
    elif not study.paired:
        unit = "A person's fits were averaged, so that each person counted once."
    else:
        change = "difference between the conditions" if study.levels else f"slope against {study.column}"
        unit = f"Each person contributed one value: their {change}."
    related = len(study.design.membership) < len(study.people)
    moved = " and ".join(
        (f"all {len(moves.rows):,}" if moves.exact else f"{len(moves.rows) - 1:,} random")
        + (" sign flips" if moves.flips else " permutations")
        for moves in results.moves
    )
    sentences = [
        *fitting_methods(members),
        f"We tested {who(study)}.",
        columns_taken(study),
        f"The measures were {', '.join(names)}, in each region or connection"
        f"{', and as means over networks' * bool(results.of('network'))}.",
        unit,
        "Each was tested by the two-sided t statistic of a linear model, with standard errors that allow "
        f"for unequal variances{' and for relatives' * related} (Bell and McCaffrey, 2002), against {moved} "
        f"of the residuals (Freedman and Lane, 1983){'; the larger p was kept' * (len(results.moves) > 1)}.",
        *["Families were rearranged as wholes (after Winkler et al., 2015)."] * related,
        f"The family-wise error was held at {ALPHA} by the maximum statistic (Nichols and Holmes, 2002) "
        f"over {counts or 'none'}"
        f"{', and then over both levels by their smallest p' * bool(results.of('network'))}.",
        "Intervals are 95 % intervals with Satterthwaite's degrees of freedom, not corrected for the "
        "number of tests.",
        f"The analysis was made with meginv {__version__}.",
    ]
    return " ".join(sentences)
