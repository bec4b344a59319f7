"""From fits and their variables to a design with one row for each person."""

from dataclasses import dataclass

import numpy as np

from meginv.analysis.comparison.labels import some
from meginv.analysis.comparison.members import Member
from meginv.analysis.contrast.permutation import Design
from meginv.analysis.contrast.variables import Variable
from meginv.errors import InputError

_FEWEST_PER_GROUP, _FEWEST_DOF = 3, 2  # with fewer, a variance is not worth the name


@dataclass(eq=False)
class Study:
    """`to_people` takes values by fit to values by person: their mean, or if paired their change."""

    column: str
    levels: list[str]  # the two values, in order; empty for a number
    covariates: list[str]
    members: list[Member]
    people: list[str]
    x: np.ndarray  # the tested column, for each fit
    to_people: np.ndarray
    design: Design

    @property
    def paired(self) -> bool:
        return self.design.flips


def make_study(members: list[Member], variables: list[Variable], paired: bool) -> tuple[Study, list[str]]:
    """The first variable is tested. Also returns what was left out, and why."""
    tested, warnings = variables[0], []
    for variable in variables:
        if lacking := [member.path.name for member in members if member not in variable.cells]:
            warnings.append(
                f"These fits are left out, since they have no `{variable.name}`: {some(lacking)}."
            )
        members = [member for member in members if member in variable.cells]
        if not members:
            raise InputError(f"No fit has a value for `{variable.name}`. Fill in that column.")
    cells = _by_person(members, tested)
    if paired:
        if not (both := {person for person, own in cells.items() if len(own) > 1}):
            raise InputError(
                "--paired compares each person with themselves, but nobody's fits differ in "
                f"`{tested.name}`. Leave out --paired, or give a person's fits the same `subject`."
            )
        if single := sorted(set(cells) - both):
            warnings.append(
                f"These people are left out, since they have only one `{tested.name}`: {some(single)}."
            )
        members = [member for member in members if member.subject in both]

    levels, x = _tested_values(tested, members)
    if levels and not paired and (mixed := [person for person, own in cells.items() if len(own) > 1]):
        raise InputError(
            f"{some(mixed)} {'has' if len(mixed) == 1 else 'have'} fits of both {levels[0]} and {levels[1]}, "
            "and one person cannot be in two groups. Add --paired to compare conditions within people."
        )
    people, numbers = np.unique([member.subject for member in members], return_inverse=True)
    means = np.eye(len(people))[numbers].T / np.bincount(numbers)[:, None]
    to_people = _slopes(means, x) if paired else means
    terms = [
        column
        for variable in variables[1:]
        for column in _terms(_covariate_values(variable, members), means, to_people, variable.name).T
    ]
    nuisance = np.array([np.ones(len(people))] * (not paired) + terms).reshape(-1, len(people)).T
    design = Design(np.ones(len(people)) if paired else (means @ x).round(12), nuisance, paired)
    names = [variable.name for variable in variables[1:]]
    study = Study(tested.name, levels, names, members, people.tolist(), x, to_people, design)
    _require_testable(study)
    return study, warnings


def _by_person(members: list[Member], variable: Variable) -> dict[str, set[str]]:
    cells: dict[str, set[str]] = {}
    for member in members:
        cells.setdefault(member.subject, set()).add(variable.cells[member])
    return cells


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


def _slopes(means: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Of each person's values against x. For two conditions, that is the difference of their means."""
    centred = (x - (means @ x)[:, None]) * (means > 0)
    return centred / (centred**2).sum(1, keepdims=True)


def _covariate_values(variable: Variable, members: list[Member]) -> np.ndarray:
    """Shape (n_fits, n_terms): the numbers, or an indicator for each name but the first."""
    if (numbers := variable.numbers(members)) is not None:
        return numbers[:, None]
    cells = np.array([variable.cells[member] for member in members])
    return (cells[:, None] == variable.levels(members)[1:]).astype(float)


def _terms(values: np.ndarray, means: np.ndarray, to_people: np.ndarray, name: str) -> np.ndarray:
    """In a paired design, what changes within people enters as its change, and the rest about its mean."""
    if not values.size or not np.ptp(values):
        raise InputError(f"The covariate `{name}` is the same for every fit. Leave it out.")
    within = to_people is not means and np.abs(to_people @ values).max() > 1e-9 * np.abs(values).max()
    terms = to_people @ values if within else means @ values - (means @ values).mean(0)
    return terms / (np.linalg.norm(terms, axis=0) + 1e-9 * np.abs(values).max())


def _require_testable(study: Study) -> None:
    design, n = study.design, len(study.people)
    if study.levels and not study.paired:
        for level, size in zip(study.levels, np.bincount(design.tested.astype(int)), strict=True):
            if size < _FEWEST_PER_GROUP:
                raise InputError(
                    f"Too few people: {level} has {size}, and a group needs at least {_FEWEST_PER_GROUP}. "
                    "A person counts once, however many scans they have."
                )
    if design.dof < _FEWEST_DOF:
        raise InputError(
            f"Too few people: {n}, where this design needs at least {n + _FEWEST_DOF - design.dof}. A person "
            "counts once, however many scans they have. Add "
            f"people{', or drop a covariate' * bool(study.covariates)}."
        )
    whole = np.c_[design.tested / (np.linalg.norm(design.tested) or 1), design.nuisance]
    if np.linalg.matrix_rank(whole, 1e-6) < whole.shape[1]:
        raise InputError(
            f"`{study.column}` and the covariates ({', '.join(study.covariates) or 'none'}) do not vary "
            "independently between these people, so their effects cannot be told apart. Leave out a "
            "covariate."
        )
