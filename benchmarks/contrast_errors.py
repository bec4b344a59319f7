"""How often `meginv contrast` finds something, where it is known what there is to find.

    python benchmarks/contrast_errors.py --without FIT... --with FIT... [--test MEASURE SOURCE TARGET]

The fits are of simulated people without and with a planted effect, one each. Random labellings of them give
the family-wise error. Random subsets of the two groups give the power of one test by network; these overlap
more and more as they near the whole groups.
"""

import argparse
from pathlib import Path

import numpy as np

from meginv.analysis.comparison.members import Member
from meginv.analysis.contrast.measures import LEVELS, read_measures
from meginv.analysis.contrast.results import ALPHA, Results, run_tests
from meginv.analysis.contrast.study import make_study
from meginv.analysis.contrast.variables import Variable


def contrast(members: list[Member], groups: np.ndarray, levels: tuple[str, ...] = LEVELS) -> Results:
    variable = Variable("group", dict(zip(members, map(str, groups), strict=True)))
    return run_tests(make_study(members, [variable], paired=False)[0], 1000, 0, levels)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--without", nargs="+", type=Path, required=True)
    parser.add_argument("--with", nargs="+", type=Path, required=True, dest="planted")
    parser.add_argument("--test", nargs=3, default=["damping", "", "Vis"])
    parser.add_argument("--labellings", type=int, default=200)
    options, rng = parser.parse_args(), np.random.default_rng(0)
    groups = [list(map(read_measures, paths)) for paths in (options.without, options.planted)]
    everybody, found = groups[0] + groups[1], []
    for _ in range(options.labellings):
        results = contrast(everybody, rng.permutation(len(everybody)) < len(groups[1]))
        found.append([bool(results.found(level)) for level in LEVELS])
    if found:
        print("a finding by network, by region, by either:", np.mean(found, 0), np.any(found, 1).mean())
    for size in range(4, min(map(len, groups)) + 1, 2):
        hits = []
        for _ in range(100):
            chosen = [group[k] for group in groups for k in rng.choice(len(group), size, replace=False)]
            rows = contrast(chosen, np.arange(2 * size) >= size, LEVELS[:1]).rows
            (row,) = (row for row in rows if [row["measure"], row["source"], row["target"]] == options.test)
            hits.append([row["p_fwe"] < ALPHA, row["p"] < ALPHA])
        print(f"{size} a group: power, corrected and for this test alone", np.mean(hits, 0), flush=True)


if __name__ == "__main__":
    main()
