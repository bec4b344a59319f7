"""From the contributions of a cohort's scans to its prior."""

from collections.abc import Sequence

import numpy as np

from meginv.fitting.assembly import halves
from meginv.fitting.full.coordinates import rhythms
from meginv.fitting.full.priors.anatomy import anatomy_of
from meginv.fitting.full.trust import rhythm_deviations
from meginv.fitting.pooling.background import group_background
from meginv.fitting.pooling.local import group_local
from meginv.fitting.pooling.members import Members, mean_over
from meginv.fitting.pooling.weights import group_weights
from meginv.fitting.visibility import share_from_data
from meginv.model.interface import Arrays
from meginv.storage.prior import GroupPrior

# Every fit narrows its peaks a little, and no number of people averages that away. Set on simulated brains.
_SHARED_ERROR_OF_RATE = 0.1


def learn_group(members: Members, regions: Sequence[str], sfreq: float) -> GroupPrior:
    """The order of the members changes only the rounding."""
    positions = next((scan["positions"] for _, scan in members() if "positions" in scan), None)
    anatomy, n_people = anatomy_of(regions, positions), round(sum(share for share, _ in members()))
    misfit = float(np.exp(mean_over(members, lambda scan: np.log(scan["misfit"]))))
    local, variances = group_local(members, anatomy.likeness, n_people)
    angle, rate = rhythms(local)
    mean, prior = group_weights(members, anatomy, float(np.median(angle)))

    def named(weights: np.ndarray, rhythm: Sequence[np.ndarray]) -> Arrays:
        in_hertz = np.multiply(rhythm, sfreq / (2 * np.pi))
        return halves(np.vstack(list(weights))) | dict(zip(("frequency", "damping"), in_hertz, strict=True))

    values, after = named(mean, (angle, rate)), prior.posterior_variances * prior.free
    # Of the people's estimates, which are what a new person's estimate is set against.
    squares = mean_over(members, lambda scan: np.log(np.divide(rhythms(scan["local"]), (angle, rate))) ** 2)
    log_spread = np.sqrt(squares.mean(1, keepdims=True) * n_people / (n_people - 1))
    seconds = float(mean_over(members, lambda scan: scan["seconds"]))
    of_angle, of_rate = rhythm_deviations(local, variances, mean, after, seconds)
    without_data, before = prior.without_data()
    before = before * prior.shared
    return GroupPrior(
        regions=tuple(regions),
        sfreq=sfreq,
        distribution=prior.distribution | {"local": local, "background": group_background(members, n_people)},
        params={name: values[name] for name in ("Wp", "Wr")},
        rhythm={name: values[name] for name in ("frequency", "damping")},
        uncertainty=named(np.sqrt(after), (of_angle, np.hypot(of_rate, _SHARED_ERROR_OF_RATE * rate))),
        spread=named(np.sqrt(prior.own), log_spread * (angle, rate)),
        quality={
            "n_people": n_people,
            "seconds_per_scan": seconds,
            "shared": prior.shared,
            "misfit": misfit * prior.misfit,
            "share_from_data": share_from_data(
                (mean - without_data)[0], np.array([before[0], after[0]]), np.eye(len(regions))
            ),
        },
    )
