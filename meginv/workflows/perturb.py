"""The files of `meginv perturb`: those of each fit, and those of the cohort."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from math import isnan
from pathlib import Path
from typing import NamedTuple

from meginv.analysis.comparison.members import Member
from meginv.analysis.comparison.selection import Selection, keep_comparable
from meginv.analysis.experiments.results import HEADER, Predictions, write_experiment
from meginv.analysis.experiments.table import over_people
from meginv.analysis.experiments.wording import cohort_finding
from meginv.analysis.methods.experiment import experiment_methods
from meginv.analysis.methods.fitting import fitting_methods
from meginv.errors import InputError
from meginv.measures import MEASURES
from meginv.pages.experiment import write_cohort_page, write_experiment_page
from meginv.storage.fit import FitRecord
from meginv.storage.origins import setting_aside
from meginv.storage.tables import csv_text, write_csv

ENDINGS = "_response.h5", "_response.csv", "_response.html"
_MEANS = "measure area n_regions direct mean low high prior unit n_people n_clear"


class Done(NamedTuple):
    """What the cohort needs of one fit. The member's path is the name of the fit's results."""

    member: Member
    experiment: Predictions
    is_pooled: bool


def write_results(
    experiment: Predictions, fit: FitRecord, output: Path, name: str, condition: str | None
) -> Done:
    if condition is not None:
        used = f"The predictions are those of the model of the condition “{condition}”."
        experiment = replace(
            experiment,
            methods=(used, *experiment.methods),
            description=f"{experiment.description} in the condition {condition}",
        )
    member, (arrays, table, page) = Member(fit, Path(name), {}), (output / (name + end) for end in ENDINGS)
    write_experiment(experiment, arrays)
    light = replace(experiment, response=None, intact=None, sensors=None, spectra=None, gain=None)
    _write_rows([done := Done(member, light, bool(fit.group))], table)
    methods = " ".join([*fitting_methods([member]), *experiment_methods([experiment])])
    write_experiment_page(experiment, fit, methods, page)
    return done


def write_cohort(
    done: Sequence[Done], output: Path, name: str, origin: object, warnings: list[str]
) -> list[str]:
    """Stack all the tables, and average the fits that are alike. Return the answer and the files' names."""
    paths = [output / f"{name}_{end}" for end in ("responses.csv", "means.csv", "responses.html")]
    selection = Selection([one.member for one in done])
    try:
        keep_comparable(selection, "it would count twice")
    except InputError as error:
        selection = Selection(warnings=[f"The fits are not averaged. {error}"])
    kept = [one for one in done if one.member in selection.members]
    messages = [f"Left out of the means: {failure}" for failure in selection.failures] + selection.warnings
    n_people = len({one.member.subject for one in kept})
    if n_people > 1 and any(one.is_pooled for one in kept):
        messages.append(
            "Pooled fits share their group's prior, so people differ less than they would alone, and the "
            "confidence intervals are too narrow. For those, use fits made without --pool or --prior."
        )
    warnings += messages
    with setting_aside(paths, origin, warnings):
        _write_rows(done, paths[0])
        if n_people < 2:
            return [str(paths[0])]
        cohort = over_people([(one.member.subject, one.experiment) for one in kept])
        rows = (
            [*row[:-1], MEASURES[row.measure].unit, len(people), n_clear]
            for row, people, n_clear in zip(cohort.mean.table, cohort.people, cohort.n_clear, strict=True)
        )
        _write_table(paths[1], _MEANS.split(), rows)
        flags = Counter(flag for member in selection.members for flag in member.flags)
        messages += [f"In {n} of {len(kept)} cases, the fit {flag}." for flag, n in flags.items()]
        messages += dict.fromkeys(notice for member in selection.members for notice in member.notices)
        methods = fitting_methods(selection.members) + experiment_methods(
            [one.experiment for one in kept], n_people
        )
        write_cohort_page(cohort, messages, " ".join(methods), paths[2])
    return [cohort_finding(cohort), *map(str, paths)]


def _write_rows(done: Iterable[Done], path: Path) -> None:
    rows = (
        [str(member.path), member.subject, member.scan, *row.with_units()]
        for member, experiment, _ in done
        for row in experiment.table
    )
    _write_table(path, ["file", "subject", "scan", *HEADER], rows)


def _write_table(path: Path, header: list[str], rows: Iterable[Sequence[object]]) -> None:
    cells = ([None if isinstance(cell, float) and isnan(cell) else cell for cell in row] for row in rows)
    write_csv(path, [csv_text([header, *cells])])
