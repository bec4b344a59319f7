"""What pooling gains, where the truth is known.

    meginv fit SCANS -o SEPARATE
    meginv fit SCANS -o POOLED --pool
    python benchmarks/pooling.py SCANS SEPARATE POOLED

Each scan needs NAME.truth.npz beside it, as for recovery.py. Only scans that POOLED holds are scored.
A person's departure is their values less the mean over people, in fits and truth alike.
"""

import argparse
from pathlib import Path

import numpy as np
from known_networks import WEIGHTS, between_regions, correlation, visible_part
from recovery import Scores, common_scale, honesty, recovery, show

from meginv import Fit, GroupPrior, read_fit, read_prior, read_scan

RHYTHM = ("frequency", "damping")
Values = dict[str, np.ndarray]


def values_of(fit: Fit | GroupPrior) -> Values:
    return {name: (fit.params | fit.rhythm)[name] for name in (*WEIGHTS, *RHYTHM)}


def mean_of(people: list[Values]) -> Values:
    return {name: np.mean([one[name] for one in people], axis=0) for name in (*WEIGHTS, *RHYTHM)}


def agreement(label: str, values: Values, truth: Values) -> Scores:
    return {
        f"{label}, whole": [correlation(values[name], truth[name]) for name in WEIGHTS],
        f"{label}, rhythms": [np.corrcoef(values[name], truth[name])[0, 1] for name in RHYTHM],
    }


def of_people(fits: list[Fit], truths: list[Values], heads: list[np.ndarray]) -> Scores:
    mean, true_mean, rows = mean_of(list(map(values_of, fits))), mean_of(truths), []
    for fit, truth, H in zip(fits, truths, heads, strict=True):
        own, true = ({k: a[k] - b[k] for k in b} for a, b in ((values_of(fit), mean), (truth, true_mean)))
        visible = [correlation(visible_part(own[k], H), visible_part(true[k], H)) for k in WEIGHTS]
        scores = recovery("person", fit.params, truth, H) | honesty(fit, truth)
        rows.append(scores | {"departure, visible": visible} | agreement("departure", own, true))
    means = {key: list(np.mean([row[key] for row in rows], axis=0)) for key in rows[0]}
    return means | agreement("mean of fits", mean, true_mean)


def of_group(prior: GroupPrior, truth: Values) -> Scores:
    covered = []
    for name in WEIGHTS:
        fitted, true, sd = map(between_regions, (prior.params[name], truth[name], prior.uncertainty[name]))
        covered.append(np.mean(np.abs(fitted - true * common_scale(fitted, true)) <= 1.645 * sd))
    rhythms = [np.mean(np.abs(prior.rhythm[k] - truth[k]) <= 1.645 * prior.uncertainty[k]) for k in RHYTHM]
    scores = {"covered": covered, "covered rhythms": rhythms, "shared": [prior.quality["shared"]]}
    return agreement("group", values_of(prior), truth) | scores


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    for name in "scans", "separate", "pooled":
        parser.add_argument(name, type=Path)
    options = parser.parse_args()
    names = sorted(path.name for path in options.pooled.glob("*.h5"))
    truths = [dict(np.load((options.scans / name).with_suffix(".truth.npz"))) for name in names]
    heads = [read_scan(options.scans / name).H for name in names]
    for folder in options.separate, options.pooled:
        fits = [read_fit(folder / name) for name in names]
        show(f"{folder}: mean of {len(fits)} people", of_people(fits, truths, heads))
    show("the group", of_group(read_prior(options.pooled / "group/prior.h5"), mean_of(truths)))


if __name__ == "__main__":
    main()
