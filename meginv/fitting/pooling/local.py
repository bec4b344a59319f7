"""A group's local parameters: the coordinates `regions`, which hold each region's rhythm and drive."""

import numpy as np

from meginv.fitting.full.priors.regions import RegionPrior
from meginv.fitting.pooling.members import Members, mean_over
from meginv.model.interface import Arrays

_PASSES, _UPDATES = 3, 5  # each pass reads every person's contribution from disk again
_SCATTER_LIMITS = 0.1, 10.0  # a handful of people can give a wild ratio


def group_local(members: Members, likeness: np.ndarray, n_people: int) -> tuple[np.ndarray, np.ndarray]:
    """Their values, shape (3, n), and variances."""
    levels, n = mean_over(members, lambda scan: scan["local"].mean(1)), likeness.shape[1]

    def pull(scan: Arrays, pattern: np.ndarray) -> np.ndarray:
        return scan["local_pull"] + scan["local_information"] @ (
            np.repeat(levels, n) + pattern - scan["local_centre"]
        )

    pattern, prior = np.zeros(3 * n), RegionPrior.vague(likeness, np.zeros(0))
    gradient = n_people * mean_over(members, lambda scan: pull(scan, np.zeros(3 * n)))
    information = n_people * mean_over(members, lambda scan: scan["local_information"])
    for _ in range(_PASSES):
        # A scan alone cannot know how much people differ, so the evidence is weighed by how it scatters.
        squares = np.sum(mean_over(members, lambda scan, at=pattern: pull(scan, at) ** 2))  # type: ignore[misc]
        scatter = np.clip(n_people * squares / (np.trace(information) + 1e-300), *_SCATTER_LIMITS)
        scatter *= n_people / (n_people - 1)
        for _ in range(_UPDATES):
            prior.learn(0 * pattern, gradient / scatter, information / scatter)
        covariance = prior.covariance(information / scatter)
        pattern = -covariance @ gradient / scatter

    # Each fit finds its own levels, so the pattern's are replaced by the people's mean.
    own = np.array([covariance.reshape(3, n, 3, n)[k, :, k] for k in range(3)])
    variances = np.einsum("kii->ki", own) - 2 * own.mean(2) + own.mean((1, 2))[:, None]
    of_levels = mean_over(members, lambda scan: (scan["local"].mean(1) - levels) ** 2) / (n_people - 1)
    pattern = pattern.reshape(3, n)
    return pattern + (levels - pattern.mean(1))[:, None], variances + of_levels[:, None]
