"""From the contributions of a cohort's scans to its prior.

The group's rhythms are the mean of its people's. So are its weights, unless one rhythm accounts for every
scan: then their likelihoods can be believed, and are pooled.
"""

from collections.abc import Callable, Sequence
from operator import itemgetter

import numpy as np

from meginv.fitting.assembly import halves
from meginv.fitting.pooling.members import Members, mean_over
from meginv.fitting.pooling.weights import group_weights
from meginv.fitting.visibility import share_from_data
from meginv.model.anatomy import anatomy_of
from meginv.model.interface import Arrays
from meginv.storage.prior import GroupPrior

# Each measure's source and row, and the relative error that no number of people averages away.
_MEASURES = {
    "frequency": ("alpha", 0, 0.02),
    "damping": ("alpha", 1, 0.12),
    "beta_frequency": ("beta", 0, 0.02),
}
_SHARED_ERROR_OF_ONE = 0.06  # of the frequency, where broad rhythms are strongly coupled


def learn_group(members: Members, regions: Sequence[str], sfreq: float) -> GroupPrior:
    """The order of the members changes only the rounding."""
    n_people, first = round(sum(share for share, _ in members())), next(members())[1]
    one_rhythm = all("one_alpha" in scan for _, scan in members())
    prefix = "one_" if one_rhythm else "several_"

    def mean_and_spread(of_scan: Callable[[Arrays], np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        mean = mean_over(members, of_scan)
        return mean, np.sqrt(
            mean_over(members, lambda scan: (of_scan(scan) - mean) ** 2) * n_people / (n_people - 1)
        )

    sources = {
        key.removeprefix(prefix): mean_and_spread(itemgetter(key)) for key in first if key.startswith(prefix)
    }
    rhythm, uncertainty, spread = Arrays(), Arrays(), Arrays()
    for name, (source, row, shared_error) in _MEASURES.items():
        if source in sources:
            logs, log_spread = (part[row] for part in sources[source])
            rhythm[name] = np.exp(logs) * sfreq / first["rate"]
            shared_error = max(shared_error, one_rhythm * _SHARED_ERROR_OF_ONE)
            uncertainty[name] = rhythm[name] * np.hypot(log_spread / np.sqrt(n_people), shared_error)
            spread[name] = rhythm[name] * np.sqrt(np.mean(log_spread**2))
    distribution = {
        f"pattern_{name}": mean - mean.mean(1, keepdims=True) for name, (mean, _) in sources.items()
    }

    if one_rhythm:
        positions = next((scan["positions"] for _, scan in members() if "positions" in scan), None)
        angle = float(np.median(rhythm["frequency"]) * 2 * np.pi / sfreq)
        weights, prior = group_weights(members, anatomy_of(regions, positions), angle)
        (without_data, before), after = prior.without_data(), prior.posterior_variances * prior.free
        distribution, own, shared, before = (
            distribution | prior.distribution,
            np.sqrt(prior.own),
            prior.shared,
            before * prior.shared,
        )
    else:
        weights, own = mean_and_spread(itemgetter("lagged"))
        before = mean_over(members, lambda scan: scan["lagged_sd"] ** 2)
        # What no head shows stays as uncertain as it is for one person.
        without_data, after = 0 * weights, before + own**2 / n_people
        distribution["weights"] = weights
        shared = float(
            np.clip(1 - np.sum(own**2) / (np.sum(weights**2 + own**2 * (1 - 1 / n_people)) + 1e-300), 0, 1)
        )
    departure, variances = (weights - without_data)[0], np.array([before[0], after[0]])
    return GroupPrior(
        regions=tuple(regions),
        sfreq=sfreq,
        distribution=distribution,
        params=halves(np.vstack(list(weights))),
        rhythm=rhythm | {"alpha_shown": mean_over(members, itemgetter(f"shown_{prefix[:-1]}"))},
        uncertainty=uncertainty | halves(np.vstack(list(np.sqrt(after)))),
        spread=spread | halves(np.vstack(list(own))),
        quality={
            "n_people": n_people,
            "seconds_per_scan": float(mean_over(members, itemgetter("seconds"))),
            "shared": shared,
            "share_from_data": share_from_data(departure, variances, np.eye(len(regions))),
        },
    )
