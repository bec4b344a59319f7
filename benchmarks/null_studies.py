"""How often `meginv contrast` reports a finding in simulated studies that hold none.

    python benchmarks/null_studies.py [--studies 500] [DESIGN...]

Each person has random rhythms and weights in 14 regions of 7 networks, which makes 504 tests. They go through
the same table, design and tests as the command's, with 199 rearrangements.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
from known_networks import random_network

from meginv import Fit
from meginv.analysis.comparison.members import Member
from meginv.analysis.comparison.selection import Selection
from meginv.analysis.contrast.results import ALPHA, Hypothesis, run_tests
from meginv.analysis.contrast.study import make_study
from meginv.analysis.contrast.variables import read_variables
from meginv.model.ei_network import split_populations

N = 14
SIZES = {"frequency": N, "damping": N, "Wp": N * N, "Wr": N * N}
DESIGNS = "equal", "wider", "four_wider", "wild", "twins", "siblings", "sites", "skewed", "skewed_wider"


def study_of(design: str, rng: np.random.Generator) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Each person's values, and the columns of the table."""
    n = {"twins": 40, "siblings": 40, "sites": 60}.get(design, 32)
    values, person = rng.normal(size=(n, sum(SIZES.values()))), np.arange(n)
    group = person < (4 if design == "four_wider" else 8)
    if design in ("twins", "siblings"):
        family = person // 2 if design == "twins" else rng.integers(0, 20, n)
        values = 0.7**0.5 * rng.normal(size=values.shape)[family] + 0.3**0.5 * values
        return values, {
            "group": family % 2 if design == "twins" else family % 2 ^ (person % 5 == 0),
            "Family_ID": family,
        }
    if design == "sites":
        site = person // 20 + 1
        return values + 4 * (site == 2)[:, None], {
            "group": person % 20 < np.where(site == 2, 16, 5),
            "site": site,
        }
    if design.startswith("skewed"):
        values = np.exp(0.4 * values) - np.exp(0.08)
    spread = 1 + group * design.endswith("wider") + 9 * (design == "wild") * (person == rng.integers(n))
    return values * spread[:, None], {"group": group}


def blank_member() -> Member:
    model = random_network(N, "resonant", 0)
    regions = tuple(f"7Networks_LH_{'ABCDEFG'[k // 2]}_{k}" for k in range(N))
    fit = Fit(
        subject="",
        scan="1",
        sfreq=500,
        converged=True,
        params=split_populations(model.params),
        Q=model.Q,
        R=np.eye(N),
        H=np.eye(N),
        regions=regions,
        loss=np.ones(1),
    )
    return Member(fit, Path("fit.h5"), {})


def features_of(values: np.ndarray) -> dict[str, np.ndarray]:
    parts = np.split(values, np.cumsum(list(SIZES.values()))[:-1])
    return {name: own.reshape(-1, N).squeeze() for name, own in zip(SIZES, parts, strict=True)}


def has_finding(design: str, seed: int, blank: Member, table: Path) -> bool:
    values, columns = study_of(design, np.random.default_rng([seed, DESIGNS.index(design)]))
    members = [blank.with_features(features_of(own)) for own in values]
    for k, member in enumerate(members):
        member.subject = f"s{k}"
    rows = [
        ["subject", *columns],
        *([f"s{k}", *(cells[k] for cells in columns.values())] for k in range(len(values))),
    ]
    table.write_text("\n".join(",".join(map(str, row)) for row in rows))
    variables = read_variables(table, "group", ["site"] * ("site" in columns), Selection(members))
    results = run_tests(make_study(members, variables, False)[0], Hypothesis(), True, 199, seed)
    return min(row["p_study"] for row in results.rows) <= ALPHA


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("designs", nargs="*", default=DESIGNS, metavar="DESIGN", help=", ".join(DESIGNS))
    parser.add_argument("--studies", type=int, default=500)
    options, blank = parser.parse_args(), blank_member()
    with tempfile.TemporaryDirectory() as folder:
        for design in options.designs:
            found = [
                has_finding(design, seed, blank, Path(folder, "t.csv")) for seed in range(options.studies)
            ]
            print(f"{design}: a finding in {100 * np.mean(found):.1f} % of {len(found)} studies", flush=True)


if __name__ == "__main__":
    main()
