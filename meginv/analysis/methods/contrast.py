"""The methods paragraph of a contrast. It describes only the tests that were run."""

from meginv import __version__
from meginv.analysis.contrast.results import ALPHA, Results
from meginv.analysis.contrast.study import Study
from meginv.analysis.methods.fitting import fitting_methods
from meginv.measures import MEASURES
from meginv.meshes.areas import places_named
from meginv.words import counted, in_a_list

_PLACES = {  # by the kind of measure and the level of the test
    ("region", "network"): "as means within each network",
    ("region", "region"): "in each region",
    ("connection", "network"): "as means between networks",
    ("connection", "region"): "in each connection that some fit confirmed",
}


def methods(results: Results) -> str:
    names = list(dict.fromkeys(row["measure"] for row in results.rows))
    of_connections = any(MEASURES[name].of == "connection" or "outflow" in name for name in names)
    confirms = any(row["source"] and row["level"] == "region" for row in results.rows)
    sentences = [
        *fitting_methods(results.study.fits, of_connections, confirms),
        *_design(results.study),
        *(_what_was_tested(results, names) + _statistics(results) if names else ["No test was possible."]),
        f"The statistics were computed with meginv {__version__}.",
    ]
    return " ".join(sentences)


def _design(study: Study) -> list[str]:
    n, adjusted = study.n_people, f", adjusting for {in_a_list(study.covariates)}" * bool(study.covariates)
    levels = [f"“{level}”" for level in study.levels]
    if study.of_blocks:
        sizes = [f"{counted(int((study.x == k).sum()), 'block')} of {levels[k]}" for k in (1, 0)]
        return [
            f"We compared {sizes[0]} with {sizes[1]} within one participant.",
            "Each block gave one value, which was estimated without its label. Neighbouring blocks of one "
            "condition were merged, and each run's mean and slow drift were covariates.",
        ]
    if study.paired:
        what = (
            f"compared {levels[1]} with {levels[0]}"
            if levels
            else f"estimated the slope against {study.column}"
        )
        design = f"We {what} within each of {n} participants{adjusted}."
    elif levels:
        sizes = [f"{levels[k]} (n = {(study.design.tested == k).sum()})" for k in (1, 0)]
        design = f"We compared the group {sizes[0]} with the group {sizes[1]}{adjusted}."
    else:
        design = f"We regressed each measure on {study.column} across {n} participants{adjusted}."
    n_distinct = len({(one.subject, x) for one, x in zip(study.members, study.x, strict=True)})
    return [
        design,
        *[f"Each participant's value was their change between conditions ({study.change})."]
        * bool(study.change),
        *["Repeated scans were averaged, so that each participant counted once."]
        * (n_distinct < len(study.members)),
    ]


def _what_was_tested(results: Results, names: list[str]) -> list[str]:
    regions, sentences = results.study.members[0].regions, []
    for kind in "region", "connection":
        if not (own := [name for name in names if MEASURES[name].of == kind]):
            continue
        rows = [row for row in results.rows if row["measure"] in own]
        where = in_a_list([_PLACES[kind, level] for level in dict.fromkeys(row["level"] for row in rows)])
        if results.hypothesis.regions:
            ends = dict.fromkeys((row["source"], row["target"]) for row in rows)
            where = in_a_list([_place(source, target, regions) for source, target in ends])
        sentences.append(f"We tested {in_a_list([MEASURES[name].words for name in own])}, {where}.")
    sentences += dict.fromkeys(sentence for name in names for sentence in MEASURES[name].methods)
    if any(row["n"] < results.study.n_people or MEASURES[row["measure"]].needs for row in results.rows):
        sentences.append("Frequency and damping were taken only from regions whose data showed that rhythm.")
    if any(row["effect_minimum_norm"] is not None for row in results.rows):
        sentences.append(
            "For comparison, effects on power and frequency were also estimated from minimum-norm sources "
            "(Hämäläinen and Ilmoniemi, 1994; λ² = 1/9, no depth weighting), with the same spectra and "
            "lead field."
        )
    return sentences


def _place(source: str, target: str, regions: tuple[str, ...]) -> str:
    def described(name: str) -> str:
        (area,), _ = places_named([name], regions)
        sizes = [counted(int(own.sum()), "region") for own in (area.members, area.less) if own is not None]
        return f"{name} ({' minus '.join(sizes)})"

    if source:
        return f"averaged over the connections from {described(source)} to {described(target)}"
    (area,), _ = places_named([target], regions)
    return f"{'averaged over' if area.less is None else 'as the difference'} {described(target)}"


def _statistics(results: Results) -> list[str]:
    study, n_tests = results.study, len(results.rows)
    related = study.design.n_families < study.n_people
    moves = in_a_list(
        [
            (f"all {len(own.rows):,}" if own.exact else f"{len(own.rows) - 1:,} random")
            + (" sign flips" if own.flips else " permutations")
            for own in results.moves
        ]
    )
    if study.paired and not study.covariates and not related:
        test = f"We used a two-sided one-sample t statistic, with p values from {moves}."
    else:
        test = (
            "We used the two-sided t statistic of a linear model, with standard errors robust to unequal "
            f"variances{' and to relatedness' * related} (Bell and McCaffrey, 2002). P values came from "
            f"{moves} of the residuals (Freedman and Lane, "
            f"1983){'; the larger was kept' * (len(results.moves) > 1)}."
        )
    by_level = [len(results.of(level)) for level in ("network", "region")]
    correction = (
        f"The family-wise error over the {n_tests:,} tests was held at {ALPHA} by the maximum statistic "
        "(Nichols and Holmes, 2002)"
        + ", within two families (means over networks; single regions or connections), and across them by "
        "the smaller corrected p" * all(by_level)
    )
    return [
        test,
        *["Families were permuted as wholes (after Winkler et al., 2015)."] * related,
        f"{correction}." if n_tests > 1 else "This was the only test, so no correction was needed.",
        f"We report 95 % confidence intervals{', which are not corrected' * (n_tests > 1)}.",
    ]
