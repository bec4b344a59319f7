"""What is tested, whether everything or what the user has named, and the rows of tests.csv that result."""

from dataclasses import dataclass
from itertools import compress
from typing import NamedTuple, Self, TypedDict, cast

import numpy as np
from scipy.special import ndtri

from meginv.analysis.comparison.members import Member
from meginv.analysis.contrast.linear_model import Estimates, estimate
from meginv.analysis.contrast.permutation import PValues, Rearrangements, p_values, rearrangements, smallest_p
from meginv.analysis.contrast.study import Study
from meginv.analysis.results.values import MINIMUM_NORM, withheld
from meginv.errors import InputError
from meginv.measures import LEADS, MEASURES, WEIGHTS, measure_named
from meginv.meshes.areas import Area, Names, Route, listed, network_areas, places_named
from meginv.model.interface import Arrays

LEVELS = "network", "region"
ALPHA = 0.05


class Tested(NamedTuple):
    """What one test is of, with a value for each fit. Only a connection has a source."""

    measure: str
    level: str
    source: str
    target: str
    values: np.ndarray
    minimum_norm: np.ndarray | None = None


@dataclass(frozen=True)
class Hypothesis:
    """Either may be empty, which stands for all."""

    measures: tuple[str, ...] = ()
    regions: tuple[str, ...] = ()

    @classmethod
    def of(cls, measures: Names, regions: Names) -> Self:
        names = tuple(dict.fromkeys(map(measure_named, listed(measures))))
        places = (regions,) if isinstance(regions, str) else tuple(map(str, regions))
        if (len(measures) and not names) or (len(regions) and not listed(places)):
            raise InputError("--measures or --regions is empty. Name some, or leave it out to test all.")
        return cls(names, places)

    def __bool__(self) -> bool:
        return bool(self.measures or self.regions)

    def needed(self, features: Arrays) -> Arrays:
        """Keep those of a fit's features that may be tested, since a cohort's matrices fill the memory."""

        def is_needed(name: str) -> bool:
            if self.measures:
                return name in self.measures
            return MEASURES[name].by_default or (MEASURES[name].of == "connection" and bool(self.regions))

        return {key: own for key, own in features.items() if is_needed(key.removeprefix(MINIMUM_NORM))}

    def tests(self, members: list[Member], by_connection: bool) -> list[Tested]:
        """List them by level. `by_connection` says whether single weights were estimated apart."""
        regions, stored = members[0].regions, _stored_by_all(members, self.measures)
        areas, routes = places_named(self.regions, regions) if self.regions else (network_areas(regions), [])
        names_routes = bool(self.regions and routes)
        if not routes and (self.measures or not self.regions):
            sets = [area for area in areas if area.less is None]
            routes = [Route(source, target) for target in sets for source in sets]
        found = []
        for name in stored:
            if MEASURES[name].of == "region":
                found += _of_regions(members, name, areas, each_region=not self.regions)
            else:
                found += _of_connections(members, name, routes, by_connection and not self.regions)
        if untested := [name for name in self.measures if name not in {one.measure for one in found}]:
            example = "LH_SomMot" if MEASURES[untested[0]].of == "region" else "LH_SomMot:PFC"
            raise InputError(
                f"{untested[0]} is a measure of {MEASURES[untested[0]].of}s, and there is none to test it "
                f"in. Name some with --regions, such as {example}."
            )
        if names_routes and not any(one.source for one in found):
            raise InputError("--regions names connections. Add Wp or lagged_coherence to --measures.")
        return sorted(found, key=lambda one: one.level)


def _stored_by_all(members: list[Member], named: tuple[str, ...]) -> list[str]:
    for name in named:
        if lacking := [member for member in members if name not in member.features]:
            raise InputError(
                f"{lacking[0].path} does not hold {name} for this test. A band must lie within the fitted "
                "one, lagged coherence and outflow need several people, and older fits must be made again."
            )
    return [name for name in named or MEASURES if all(name in member.features for member in members)]


def regional_values(members: list[Member], name: str) -> np.ndarray:
    """Give a row for each fit, with NaN where its data do not show the rhythm behind the measure."""
    return np.array([withheld({name: one.features[name]}, one.shown)[name] for one in members])


def _of_regions(members: list[Member], name: str, areas: list[Area], each_region: bool) -> list[Tested]:
    both, key = [regional_values(members, name)], MINIMUM_NORM + name
    if all(key in member.features for member in members):  # in the same regions of the same people
        both.append(np.array([member.features[key] for member in members]) + 0 * both[0])
    found = [Tested(name, "network", "", area.name, *map(area.mean, both)) for area in areas]
    for k, region in enumerate(members[0].regions if each_region else ()):
        found.append(Tested(name, "region", "", region, *(values[:, k] for values in both)))
    return found


def _of_connections(members: list[Member], name: str, routes: list[Route], each_one: bool) -> list[Tested]:
    if name in dict(LEADS.values()):  # within one set, leads and lags cancel
        routes = [route for route in routes if (route.source.members != route.target.members).any()]
    matrices, regions = np.array([member.features[name] for member in members]), members[0].regions
    found = [
        Tested(name, "network", route.source.name, route.target.name, route.mean(matrices))
        for route in routes
        if route.connections.any()
    ]
    if each_one and name in WEIGHTS:
        # Whether any fit confirms a connection does not depend on the labels, so it cannot bias a test.
        confirmed = np.any([np.broadcast_to(one.confirmed, matrices.shape[1:]) for one in members], axis=0)
        for i, j in np.argwhere(confirmed & ~np.eye(len(regions), dtype=bool)):
            found.append(Tested(name, "region", regions[j], regions[i], matrices[:, i, j].copy()))
    return found


class Row(TypedDict):
    """One line of tests.csv, with its columns in order."""

    measure: str
    level: str
    source: str
    target: str
    effect: float
    t: float
    p: float
    p_fwe: float
    low: float
    high: float
    p_study: float
    direction: str
    n: int
    unit: str
    effect_minimum_norm: float | None
    t_minimum_norm: float | None


COLUMNS = tuple(Row.__annotations__)


@dataclass
class Results:
    """Values that are the same for everybody have no row."""

    study: Study
    hypothesis: Hypothesis
    tests: list[Tested]
    moves: list[Rearrangements]
    rows: list[Row]
    smallest_p: float

    def of(self, level: str, measure: str | None = None) -> list[Row]:
        return [row for row in self.rows if row["level"] == level and measure in (None, row["measure"])]

    def found(self, level: str) -> list[Row]:
        """List the tests that survive correction over both levels, strongest first."""
        return strongest([row for row in self.of(level) if survives(row)])


def survives(row: Row) -> bool:
    return row["p_study"] < ALPHA


def strongest(rows: list[Row]) -> list[Row]:
    return sorted(rows, key=lambda row: (row["p_study"], -abs(row["t"])))


def run_tests(
    study: Study, hypothesis: Hypothesis, by_connection: bool, n_permutations: int, seed: int
) -> Results:
    tests = hypothesis.tests(study.members, by_connection)
    by_fit = np.array([one.values for one in tests]).reshape(-1, len(study.members)).T
    values, spans = study.to_people @ by_fit, np.fmax.reduce(by_fit) - np.fmin.reduce(by_fit)
    found = estimate(study.design, values)
    varies = found.varies & (np.fmax.reduce(np.abs(values)) > 1e-9 * spans) & (spans > 0)
    moves = rearrangements(study.design, n_permutations, seed, complete=not np.isnan(values[:, varies]).any())
    results = Results(study, hypothesis, tests, moves, [], smallest_p(study.design, moves))
    if not (kept := list(compress(tests, varies))):
        return results
    marks = (np.array([one.level == level for one in tests]) & varies for level in LEVELS)
    p = PValues(*np.hstack(p_values(study.design, [values[:, own] for own in marks if own.any()], moves)))
    found = Estimates(*(own[varies] for own in found))
    margin = _margins(found, p.alone)
    numbers = np.c_[
        found.effect, found.t, p.alone, p.level, found.effect - margin, found.effect + margin, p.study
    ]
    simple = np.array([0 * one.values if one.minimum_norm is None else one.minimum_norm for one in kept])
    beside = estimate(study.design, study.to_people @ simple.T)
    for k, one in enumerate(kept):
        of_simple = (float(own[k]) if beside.n_people[k] else None for own in (beside.effect, beside.t))
        rest = study.direction, int(found.n_people[k]), MEASURES[one.measure].effect_unit, *of_simple
        results.rows.append(
            cast(Row, dict(zip(COLUMNS, (*one[:4], *numbers[k].tolist(), *rest), strict=True)))
        )
    return results


def _margins(found: Estimates, p: np.ndarray) -> np.ndarray:
    """Give half of each 95 % interval, which holds zero exactly when p is 0.05 or more.

    Student's interval assumes normal errors, and the permutation test does not. Where the two disagree the
    test is believed, and the interval is the one that its p implies (Altman and Bland, 2011).
    """
    implied = np.abs(found.effect) * ndtri(ALPHA / 2) / ndtri(p.clip(max=0.5) / 2)
    return np.where((p < ALPHA) == (found.margin < np.abs(found.effect)), found.margin, implied)
