"""From fits and their variables to a design with one row for each person, and what could confound it."""

from collections import Counter
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from meginv.analysis.comparison.members import Member, family_numbers, subject_numbers
from meginv.analysis.comparison.similarity import summing
from meginv.analysis.contrast.linear_model import FEWEST_DOF, FEWEST_PER_GROUP, Design, estimate
from meginv.analysis.contrast.variables import OF_THE_FIT, Variable, doubts, how_taken
from meginv.errors import InputError
from meginv.fitting.cautions import TEMPLATE
from meginv.words import some

_LEAST_CONFOUND = 0.02  # of a property's mean, or of one if it is a share or a loss
_WITH_UNITS = "rank", "seconds", "low", "high", "leadfield_size", "noise_over_drive", "sensor_distance"
_NAMES = {
    "rank": "rank",
    "seconds": "length in seconds",
    "low": "usable band's low edge in Hz",
    "high": "usable band's high edge in Hz",
    "noise_share": "sensor noise, as its share of the spectrum",
    "noise_over_drive": "ratio of sensor noise to signal",
    "muscle_share": "muscle activity, as its share of the spectrum",
    "leadfield_size": "size of the lead field, which falls as the head lies further from the sensors",
    "sensor_distance": "head position, as the sensors' median distance from the scalp in mm",
    "template": "share of fits with template anatomy",
    "loss_above_var": "fit quality, as held-out loss above a VAR",
    "heldout_r2": "fit quality, as held-out R²",
    "converged": "share of fits that converged",
    "in_prior": "share of fits that helped to make the group's prior",
    "mask": "share of fits with a mask",
    "start": "share of fits that were started from another",
    "simulated": "share of simulated scans",
}


@dataclass(eq=False)
class Study:
    """`to_people` takes values by fit to values by person: their mean, or if paired their change.

    It is sparse, so a person lacks a value, which is NaN, only if one of their own fits does.
    """

    column: str
    levels: list[str]  # the two values, in order; empty for a number
    covariates: list[str]
    members: list[Member]
    x: np.ndarray  # the tested column, for each fit
    to_people: csr_array
    design: Design
    taken: list[str]  # how each column was read
    step: str = "unit"  # of the tested column, if it is a quantity
    of_blocks: bool = False  # then the design's people are one person's blocks
    change: str = ""  # between conditions, if that is what the measures are

    @property
    def fits(self) -> list[Member]:
        return list({member.path: member for member in self.members}.values())

    @property
    def n_people(self) -> int:
        return len(self.design.tested)

    @property
    def paired(self) -> bool:
        return self.design.paired

    @property
    def direction(self) -> str:
        """Say which way every effect is taken."""
        way = " minus ".join(self.levels[::-1]) or f"per {self.step} of {self.column}"
        return way + f", of {self.change}" * bool(self.change)


def make_study(members: list[Member], variables: list[Variable], paired: bool) -> tuple[Study, list[str]]:
    """Make a study that tests the first variable, and say what was left out or is doubtful."""
    tested, warnings = variables[0], []
    for variable in variables:
        if lacking := [member.path.name for member in members if member not in variable.cells]:
            warnings.append(
                f"These fits are left out, since they have no `{variable.name}`: {some(lacking)}."
            )
        members = [member for member in members if member in variable.cells]
        if not members:
            raise InputError(f"No fit has a value for `{variable.name}`. Fill in that column.")
    cells = dict.fromkeys((member.subject, tested.cells[member]) for member in members)
    both = [person for person, n in Counter(person for person, _ in cells).items() if n > 1]
    if paired:
        if not both:
            raise InputError(
                "--paired compares each person with themselves, but nobody's fits differ in "
                f"`{tested.name}`. Leave out --paired, or give a person's fits the same `subject`."
            )
        if single := sorted({member.subject for member in members} - set(both)):
            warnings.append(
                f"These people are left out, since they have only one `{tested.name}`: {some(single)}."
            )
        members = [member for member in members if member.subject in both]

    levels, x = _tested_values(tested, members)
    if levels and not paired and both:
        raise InputError(
            f"{some(both)} {'has' if len(both) == 1 else 'have'} fits of both {levels[0]} and {levels[1]}, "
            "and one person cannot be in two groups. Add --paired to compare conditions within people."
        )
    people = subject_numbers(members)
    n_fits = np.bincount(people)
    means = to_people = summing(people, 1 / n_fits[people])
    if paired:  # each person's slope against x, which for two conditions is the difference of means
        centred = x - (means @ x)[people]
        to_people = summing(people, centred / np.bincount(people, centred**2)[people])
    terms = [_terms(variable, members, means, to_people) for variable in variables[1:]]
    nuisance = np.hstack([np.ones((len(n_fits), int(not paired))), *terms])
    families = family_numbers(members)[np.unique(people, return_index=True)[1]]
    by_person = np.ones(len(n_fits)) if paired else (means @ x).round(12) if levels else means @ x
    design = Design(by_person, nuisance, paired, families)
    names = [variable.name for variable in variables[1:]]
    taken, step = [how_taken(variable, members) for variable in variables], "day" if tested.days() else "unit"
    study = Study(tested.name, levels, names, members, x, to_people, design, taken, step)
    warnings += [text for variable in variables for text in doubts(variable, members, variable is tested)]
    _require_testable(study)
    return study, warnings


def _tested_values(variable: Variable, members: list[Member]) -> tuple[list[str], np.ndarray]:
    levels = variable.levels(members)
    if len(levels) == 2:
        return levels, np.array([float(variable.cells[member] == levels[1]) for member in members])
    if len(levels) == 1:
        raise InputError(
            f"Every fit has `{variable.name}` {levels[0]}, so there is nothing to contrast. Check the table."
        )
    if (numbers := variable.numbers(members)) is None:
        raise InputError(
            f"Column `{variable.name}` holds {len(levels)} values: {some(levels)}. A contrast takes two, or "
            "a number. Empty the cells of the others, or correct their spelling."
        )
    return [], numbers


def _terms(variable: Variable, members: list[Member], means: csr_array, to_people: csr_array) -> np.ndarray:
    """Give a covariate by person: its change if that is paired and it has one, or else about its mean.

    A column of names gets an indicator for each but the first.
    """
    if len(levels := variable.levels(members)) > 2 and (numbers := variable.numbers(members)) is not None:
        values = (numbers - numbers.mean())[:, None]
    else:
        values = np.array([[variable.cells[one] == level for level in levels[1:]] for one in members], float)
    if not values.size or not np.ptp(values):
        raise InputError(f"The covariate `{variable.name}` is the same for every fit. Leave it out.")
    within = to_people is not means and np.abs(to_people @ values).max() > 1e-9 * np.abs(values).max()
    terms = to_people @ values if within else means @ values - (means @ values).mean(0)
    return terms / (np.linalg.norm(terms, axis=0) + 1e-9 * np.abs(values).max())


def _require_testable(study: Study) -> None:
    design, n = study.design, study.n_people
    if study.levels and not study.paired:
        for number, level in enumerate(study.levels):
            if (size := len(set(design.families[design.tested == number]))) < FEWEST_PER_GROUP:
                raise InputError(
                    f"Too few people: {level} has {size}, and a group needs at least {FEWEST_PER_GROUP}. "
                    "A person counts once, however many scans they have, and so does a family."
                )
    if design.dof < FEWEST_DOF:
        raise InputError(
            f"Too few people: {n}, where this design needs at least {n + FEWEST_DOF - design.dof}. A person "
            "counts once, however many scans they have. Add "
            f"people{', or drop a covariate' * bool(study.covariates)}."
        )
    if design.n_families < FEWEST_PER_GROUP:
        raise InputError(
            f"These people are of {design.n_families} families, and a test needs {FEWEST_PER_GROUP} or "
            "more. Check that the column of families gives each family a name of its own."
        )
    tested = design.tested - design.tested.mean() * (not study.paired)
    if not study.paired and np.ptp(design.tested) <= 1e-9 * np.ptp(study.x):
        raise InputError(f"`{study.column}` differs only within people. Add --paired.")
    whole = np.c_[tested / np.linalg.norm(tested), design.nuisance]
    if np.linalg.matrix_rank(whole, 1e-6) < whole.shape[1]:
        raise InputError(
            f"`{study.column}` and the covariates ({', '.join(study.covariates) or 'none'}) do not vary "
            "independently between these people, so their effects cannot be told apart. Leave out a "
            "covariate."
        )


def require_one_prior(members: list[Member]) -> None:
    kinds = {str(one.settings.get("prior")): one for one in members if one.settings}
    if len(kinds) > 1:
        first, second, *_ = kinds.values()
        raise InputError(
            f"{first.path} and {second.path} cannot be compared: they were made against different priors, "
            "or only some against one, which alone makes fits differ. Fit all scans in one way; with "
            "--pool, pool all groups together."
        )


def _properties(member: Member) -> dict[str, float | None]:
    low, high = member.band or (None, None)
    return member.measures | {
        "low": low,
        "high": high,
        "template": TEMPLATE in member.notices,
        "simulated": any("simulated" in notice for notice in member.notices),
        "in_prior": bool(member.data & member.helped_by),
        "mask": bool(member.settings.get("mask")),
        "start": bool(member.settings.get("start")),
    }


def confounds(study: Study) -> list[str]:
    """Warn of properties of the fits that differ as a measure might, at p < 0.05 with no correction."""
    records, warnings = [_properties(member) for member in study.members], []
    for key, name in _NAMES.items():
        values = np.array([record[key] for record in records], float)
        if key in study.covariates or not np.isfinite(values).all():
            continue
        found = estimate(study.design, study.to_people @ values[:, None])
        effect, size = found.effect[0], abs(values.mean()) if key in _WITH_UNITS else 1
        is_trifle = abs(effect) * np.ptp(study.x) <= _LEAST_CONFOUND * size
        if is_trifle or not (found.varies[0] and abs(effect) > found.margin[0]):
            continue
        if study.levels:
            a, b = (f"{values[study.x == k].mean():.3g} for {level}" for k, level in enumerate(study.levels))
            fact = (
                f"The {'conditions' if study.paired else 'groups'} also differ in the {name}: {a}, and {b}."
            )
        else:
            fact = f"The {name} also {'rises' if effect > 0 else 'falls'} with {study.column}."
        remedy = f" Try --covariates {key}." if key in OF_THE_FIT else ""
        warnings.append(f"{fact} That could explain a result.{remedy}")
    return warnings
