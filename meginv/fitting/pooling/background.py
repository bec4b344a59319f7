"""What the backgrounds of a group's people have in common."""

from itertools import groupby

import numpy as np

from meginv.fitting.pooling.members import Members, mean_over

_MOST_FACTOR = 3.0  # above 1 where heads see different patterns, which thins their mean


def group_background(members: Members, n_people: int) -> np.ndarray:
    """The people's mean, with each term scaled so that the others' mean best predicts a person's."""
    mean = mean_over(members, lambda scan: scan["background"])
    products, squares = np.zeros((2, len(mean)))
    for _, scans in groupby(members(), lambda member: int(member[1]["person"])):
        own = [(share, scan["background"], scan["seen"]) for share, scan in scans]
        others = (n_people * mean - sum(share * terms for share, terms, _ in own)) / (n_people - 1)
        for share, terms, seen in own:
            predicted = seen @ others @ seen
            products += share * (predicted * terms).sum((1, 2))
            squares += share * (predicted**2).sum((1, 2))
    return (products / (squares + 1e-12)).clip(0, _MOST_FACTOR)[:, None, None] * mean
