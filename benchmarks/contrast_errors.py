"""How often `meginv contrast` finds something, where it is known what there is to find.

    python benchmarks/contrast_errors.py --without FIT... --with FIT... [--test MEASURE SOURCE TARGET]

The fits are of simulated people without and with a planted effect, one each. Random labellings of them give
the family-wise error. The size of one test's effect by network gives the people that it takes for 80 % power.
That is itself an estimate from these fits, so it is rough.
"""

import argparse
from pathlib import Path

import numpy as np
from scipy import stats

from meginv.analysis.comparison.members import Member
from meginv.analysis.comparison.selection import read_members
from meginv.analysis.contrast.results import ALPHA, LEVELS, Hypothesis, Results, run_tests
from meginv.analysis.contrast.study import make_study
from meginv.analysis.contrast.variables import Variable
from meginv.analysis.results.values import tested_values


def grouping(members: list[Member], groups: np.ndarray) -> Variable:
    return Variable("group", dict(zip(members, map(str, groups), strict=True)))


def contrast(members: list[Member], groups: np.ndarray, permutations: int) -> Results:
    study, _ = make_study(members, [grouping(members, groups)], paired=False)
    return run_tests(study, Hypothesis(), True, permutations, 0)


def people_needed(size: float, level: float) -> int | None:
    n = np.arange(4, 2000)
    enough = stats.nct.sf(stats.t.isf(level / 2, 2 * n - 2), 2 * n - 2, size * np.sqrt(n / 2)) >= 0.8
    return int(n[enough.argmax()]) if enough.any() else None


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--without", nargs="+", type=Path, required=True)
    parser.add_argument("--with", nargs="+", type=Path, required=True, dest="planted")
    parser.add_argument("--test", nargs=3, default=["damping", "", "Vis"])
    parser.add_argument("--labellings", type=int, default=200)
    options, rng = parser.parse_args(), np.random.default_rng(0)
    groups = [
        read_members(paths, lambda fit: Hypothesis().needed(tested_values(fit))).members
        for paths in (options.without, options.planted)
    ]
    everybody, found = groups[0] + groups[1], []
    for _ in range(options.labellings):
        results = contrast(everybody, rng.permutation(len(everybody)) < len(groups[1]), 1000)
        found.append([bool(results.found(level)) for level in LEVELS])
    if found:
        print("share of random labellings with a finding:", np.any(found, 1).mean())
    rows = contrast(everybody, np.arange(len(everybody)) >= len(groups[0]), 5000).of("network")
    (row,) = (row for row in rows if [row["measure"], row["source"], row["target"]] == options.test)
    size = abs(row["t"]) * np.sqrt(1 / len(groups[0]) + 1 / len(groups[1]))
    print(f"effect of {size:.2f} standard deviations, corrected p = {row['p_study']:.2g}")
    # Bonferroni's level, which the largest t of the permutations betters only a little.
    for name, level in ("corrected", ALPHA / 2 / len(rows)), ("this test alone", ALPHA):
        print(f"people a group for 80 % power, {name}: {people_needed(size, level)}")


if __name__ == "__main__":
    main()
