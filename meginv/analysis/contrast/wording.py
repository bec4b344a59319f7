"""A contrast in words, for the page and the terminal."""

import re

import numpy as np

from meginv.analysis.contrast.results import ALPHA, LEVELS, Results, Row, strongest, survives
from meginv.analysis.contrast.study import Study
from meginv.fitting.cautions import PRIOR_BOUND
from meginv.measures import LOG_RATIO, MEASURES, WEIGHTS
from meginv.meshes.areas import short_name
from meginv.words import capitalised, counted, figures

_MOST_SENTENCES = 4


def place_of(row: Row) -> str:
    source, target = short_name(row["source"]), short_name(row["target"])
    return f"{source} → {target}" if source else target


def subject_of(row: Row) -> str:
    name = MEASURES[row["measure"]].words
    source = short_name(row["source"])
    target = short_name(row["target"])
    if not source and row["level"] == "network" and len(sides := re.split("-(?=[LR]H)", target)) == 2:
        how = "ratio of {}, {} over {}," if row["unit"] == LOG_RATIO else "difference in {}, {} minus {},"
        return "the " + how.format(name, *sides)
    if not source:
        return f"{name} in {target}"
    return f"{name} within {target}" if source == target else f"{name} from {source} to {target}"


def p_text(p: float) -> str:
    return f"{p:.3f}" if p >= 0.01 else f"{p:.2g}"


def _size(value: float, unit: str, with_unit: bool = True) -> str:
    """Give an effect with its sign. That on a logarithm is a percentage."""
    if unit == LOG_RATIO:
        percent = 100 * np.expm1(min(value, 50))
        return f"{percent:+.{0 if abs(percent) > 9.5 else 1}f} %".replace("-", "−")
    return f"{'+' * (value > 0)}{figures(value)} {unit * with_unit}".strip()


def _claim(study: Study, is_up: bool) -> str:
    if study.levels:
        return f"is {'higher' if is_up else 'lower'} for {study.levels[1]} than for {study.levels[0]}"
    return f"{'rises' if is_up else 'falls'} with {study.column}"


def sentence(row: Row, results: Results) -> str:
    study, size = results.study, _size(row["effect"], row["unit"])
    subject = f"the change ({study.change}) in " * bool(study.change) + subject_of(row)
    if survives(row):
        claim = _claim(study, row["effect"] > 0)
    elif study.levels:
        claim = "does not clearly differ between {} and {}".format(*study.levels[::-1])
    else:
        claim = f"does not clearly change with {study.column}"
    claim += f": {size}" if study.levels else f": {size} per {study.step}"
    simple = ""
    if (effect := row["effect_minimum_norm"]) is not None:
        simple = f" A minimum-norm analysis of the same data gives {_size(effect, row['unit'])}"
        simple += f" (t = {figures(row['t_minimum_norm'])}, against the model's {figures(row['t'])})."
    return (
        f"{capitalised(subject)} {claim} (95 % interval {_size(row['low'], row['unit'], False)} to "
        f"{_size(row['high'], row['unit'], False)}; {'corrected ' * (len(results.rows) > 1)}p = "
        f"{p_text(row['p_study'])}).{simple}"
    )


def in_order(results: Results) -> list[Row]:
    """List the findings by network first, and last those that only repeat a general change."""
    general = general_changes(results)
    found = results.found("network") + results.found("region")
    return sorted(found, key=lambda row: row["measure"] in general)


def who(study: Study) -> str:
    n, fits = study.n_people, counted(len(study.fits), "fit")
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
    n_families = study.design.n_families
    text += f" and {n_families} families" * (n_families < n)
    return text + f", adjusted for {' and '.join(study.covariates)}" * bool(study.covariates)


def findings(results: Results) -> list[str]:
    study, sentences = results.study, []
    tested = f"Tested: {who(study)}. {columns_taken(study)}"
    if not results.rows:
        return [
            "Nothing could be tested: no measure varies between these people, or too few show its rhythm."
        ]
    if results.hypothesis and len(results.rows) <= _MOST_SENTENCES:
        return [*(sentence(row, results) for row in strongest(results.rows)), tested]
    general = general_changes(results)
    by_network, by_region = (
        [row for row in results.found(level) if row["measure"] not in general] for level in LEVELS
    )
    leading = by_network or by_region
    sentences += [sentence(row, results) for row in leading[:_MOST_SENTENCES]]
    if leading:
        counts = [len(results.found(level)) for level in LEVELS]
        sentences.append(
            f"Of {len(results.rows):,} tests, {sum(counts)} survive correction: {counts[0]} of means over "
            f"areas, and {counts[1]} of single regions or connections."
        )
    sentences += general.values()
    if not leading and not general:
        first = strongest(results.rows)[0]
        sentences.append(
            f"Nothing survives correction for the number of tests. The nearest is {subject_of(first)} "
            f"(corrected p = {p_text(first['p_study'])}). That does not show that there is no effect: see "
            "the intervals."
        )
    return [*sentences, tested]


def columns_taken(study: Study) -> str:
    return f"We took {'; '.join(study.taken)}. " * bool(study.taken) + f"Every effect is {study.direction}."


def general_changes(results: Results) -> dict[str, str]:
    """Give one sentence for a weight that changes alike between most networks, not one for each pair."""
    study, sentences = results.study, {}
    for name in WEIGHTS:
        ups = [row["effect"] > 0 for row in results.found("network") if row["measure"] == name]
        n = len(results.of("network", name))
        if n > 2 and len(ups) > n / 2 and len(set(ups)) == 1:
            sentences[name] = (
                f"{name} {_claim(study, ups[0])} in {len(ups)} of {n} pairs of networks: a change in its "
                "overall size, not in any one pathway."
            )
    return sentences


def weaknesses(results: Results) -> list[str]:
    members, texts = results.study.fits, []
    if results.smallest_p >= ALPHA:
        cause = (
            f"Too few {'blocks' if results.study.of_blocks else 'people'}"
            if any(moves.exact for moves in results.moves)
            else "Too few permutations"
        )
        texts.append(f"{cause}: no effect, however large, could get a p below {results.smallest_p:.2g}.")
    on_weights = any(row["measure"] in WEIGHTS and survives(row) for row in results.rows)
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
    alone = [row for row in results.rows if row["p_fwe"] < ALPHA]
    if alone and not any(map(survives, results.rows)):
        texts.append(
            f"In tests.csv, {subject_of(strongest(alone)[0])} has a p_fwe below {ALPHA}, which is corrected "
            "over its own level alone. That counts as a finding only if the level was chosen beforehand."
        )
    lacking = [one.measure for one in results.tests if np.isnan(one.values).any()]
    if names := ", ".join(
        MEASURES[name].words for name in dict.fromkeys(lacking) if not MEASURES[name].relative_to
    ):
        texts.append(
            f"Where a person's data do not show a rhythm, they are left out of the tests of its {names}. "
            "Column `n` of tests.csv gives the number who were tested; with too few, there is no test."
        )
    tested = {one.measure for one in results.tests}
    stored = {name for one in members for name in one.features}
    absent = [one.words for name, one in MEASURES.items() if name in stored - tested and one.by_default]
    if absent and not results.hypothesis:
        texts.append(f"Not tested, since some fits do not store what it needs: {', '.join(absent)}.")
    return texts
