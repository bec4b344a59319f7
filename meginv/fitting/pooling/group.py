"""From the contributions of a cohort's scans to its prior."""

from collections.abc import Sequence

import numpy as np

from meginv.fitting.assembly import halves
from meginv.fitting.full.coordinates import rhythms
from meginv.fitting.full.priors.anatomy import Anatomy, anatomy_of
from meginv.fitting.full.priors.regions import RegionPrior
from meginv.fitting.full.trust import rhythm_deviations
from meginv.fitting.pooling.weights import Members, group_weights, mean_over
from meginv.fitting.visibility import share_from_data
from meginv.model.interface import Arrays
from meginv.storage.prior import GroupPrior

_LOCAL_UPDATES = 8


def learn_group(members: Members, regions: Sequence[str], sfreq: float) -> GroupPrior:
    """The order of the members changes only the rounding."""
    positions = next((scan["positions"] for _, scan in members() if "positions" in scan), None)
    anatomy, n_people = anatomy_of(regions, positions), sum(share for share, _ in members())
    misfit = float(np.exp(mean_over(members, lambda scan: np.log(scan["misfit"]))))
    local, variances = _group_rhythms(members, anatomy, n_people)
    angle, rate = rhythms(local)
    mean, prior = group_weights(members, anatomy, float(np.median(angle)))

    def named(weights: np.ndarray, rhythm: Sequence[np.ndarray]) -> Arrays:
        in_hertz = np.multiply(rhythm, sfreq / (2 * np.pi))
        return halves(np.vstack(list(weights))) | dict(zip(("frequency", "damping"), in_hertz, strict=True))

    values, after = named(mean, (angle, rate)), prior.posterior_variances * prior.free
    # Of the people's estimates, which are what a new person's estimate is set against.
    squares = mean_over(members, lambda scan: np.log(np.divide(rhythms(scan["local"]), (angle, rate))) ** 2)
    log_spread = np.sqrt(squares.mean(1, keepdims=True) * n_people / (n_people - 1))
    without_data, before = prior.without_data()
    before = before * prior.shared
    return GroupPrior(
        regions=tuple(regions),
        sfreq=sfreq,
        distribution=prior.distribution | {"local": local},
        params={name: values[name] for name in ("Wp", "Wr")},
        rhythm={name: values[name] for name in ("frequency", "damping")},
        uncertainty=named(np.sqrt(after), rhythm_deviations(local, variances, mean, after)),
        spread=named(np.sqrt(prior.own), log_spread * (angle, rate)),
        quality={
            "n_people": round(n_people),
            "shared": prior.shared,
            "misfit": misfit * prior.misfit,
            "share_from_data": share_from_data(
                (mean - without_data)[0], np.array([before[0], after[0]]), np.eye(len(regions))
            ),
        },
    )


def _group_rhythms(members: Members, anatomy: Anatomy, n_people: float) -> tuple[np.ndarray, np.ndarray]:
    """The group's coordinates `regions`, and their variances."""
    levels = mean_over(members, lambda scan: scan["local"].mean(1))
    centre = np.repeat(levels, len(anatomy.distances))
    gradient, information = np.zeros(len(centre)), np.zeros((len(centre),) * 2)
    for share, scan in members():
        moved = centre - scan["local_centre"]
        gradient += share * (scan["local_pull"] + scan["local_information"] @ moved)
        information += share * scan["local_information"]
    prior = RegionPrior.vague(anatomy.likeness, np.zeros(0))
    for _ in range(_LOCAL_UPDATES):
        prior.learn(0 * centre, gradient, information)
    covariance = prior.covariance(information)
    # Each fit finds its own levels, so the pattern's are replaced by the people's mean.
    pattern = -(covariance @ gradient).reshape(3, -1)
    n, blocks = pattern.shape[1], covariance.reshape(3, pattern.shape[1], 3, -1)
    own = np.array([blocks[k, :, k] for k in range(3)])
    variances = np.einsum("kii->ki", own) - 2 * own.mean(2) + own.mean((1, 2))[:, None]
    scatter = mean_over(members, lambda scan: (scan["local"].mean(1) - levels) ** 2)
    variances += scatter[:, None] / (n_people - 1)
    return pattern - pattern.mean(1, keepdims=True) + levels[:, None], variances.reshape(3 * n)
