"""A cohort's contributions, read one at a time so that memory does not grow with their number."""

from collections.abc import Callable, Iterator

import numpy as np

from meginv.model.interface import Arrays

# Gives each scan's share of a person, and the arrays of its contribution with that `person`'s number.
# A person's scans follow each other.
Members = Callable[[], Iterator[tuple[float, Arrays]]]


def mean_over(members: Members, of_scan: Callable[[Arrays], np.ndarray]) -> np.ndarray:
    """Each person counts once."""
    total, n_people = np.zeros(()), 0.0
    for share, scan in members():
        total, n_people = total + share * of_scan(scan), n_people + share
    return total / n_people
