"""A structural connectome as a prior on the size of each weight.

    prior sd = (that by distance)^(1 - weight) (root of the strength)^weight

Held-out data choose the weight. It stays zero unless they clearly favour more, so a wrong connectome changes
nothing.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from meginv.errors import InputError
from meginv.estimation.spectral.lagged import CONFIRMED, LaggedWeights
from meginv.model.anatomy import Anatomy, distance_bands

_WEIGHTS = 0.5, 1.0
_N_BANDS = 6  # of distance
_FLOOR = 0.01  # of the mean strength; tractography misses tracts that exist
_LIKE_DISTANCE = 0.5  # the least rank correlation of fibre lengths with straight distances
_DETOUR = 0.6, 4.0  # limits on the typical ratio of the two
_LONGEST = 0.3  # metres


@dataclass(frozen=True)
class ConnectomeVerdict:
    weight: float
    evidence: float  # the best gain over distance alone on held-out data, in standard deviations of chance
    with_distance: float | None  # the rank correlation


def _logs(connectome: np.ndarray) -> np.ndarray:
    return np.log(connectome / connectome.mean() + _FLOOR)


def weigh(
    connectome: np.ndarray,
    usual: np.ndarray,
    distances: np.ndarray,
    fit_with: Callable[[np.ndarray], LaggedWeights],
) -> tuple[LaggedWeights, ConnectomeVerdict]:
    """`fit_with` gives the weights under a prior's standard deviations, of which `usual` is the default."""

    def blended(strengths: np.ndarray, weight: float) -> LaggedWeights:
        return fit_with(usual ** (1 - weight) * np.exp(weight * _logs(strengths) / 2))

    without, fits = fit_with(usual), {weight: blended(connectome, weight) for weight in _WEIGHTS}
    weight = max(fits, key=lambda weight: fits[weight].trial.gain)
    # Where the usual prior falls too fast with distance, even a shuffled connectome would beat it.
    rivals = without, blended(_by_distance_alone(connectome, distances), weight)
    evidence = min(fits[weight].trial.advantage_over(rival.trial) for rival in rivals)
    helps = evidence > CONFIRMED and fits[weight].evidence > CONFIRMED
    with_distance = _rank_correlation(connectome, distances, distances > 0)
    return fits[weight] if helps else without, ConnectomeVerdict(weight * helps, evidence, with_distance)


def _by_distance_alone(connectome: np.ndarray, distances: np.ndarray) -> np.ndarray:
    """Each strength replaced by the mean of those that are about as long."""
    bands = distance_bands(distances, _N_BANDS)
    between = ~np.eye(len(bands), dtype=bool)
    sums, counts = (np.bincount(bands[between], part, _N_BANDS) for part in (connectome[between], None))
    return (sums / counts.clip(1))[bands]


def with_feature(anatomy: Anatomy, connectome: np.ndarray) -> Anatomy:
    """For the sparse prior, whose log odds then rise with the log strength by an amount that is learned."""
    logs = _logs(connectome)
    features = np.concatenate([anatomy.pair_features, [(logs - logs.mean()) / logs.std()]])
    return replace(anatomy, pair_features=features, first_coefficients=np.r_[anatomy.first_coefficients, 1])


def fibre_lengths(lengths: np.ndarray, distances: np.ndarray) -> np.ndarray:
    """In metres, from those in metres, cm or mm. Pairs without fibres get the typical detour."""
    known = lengths > 0
    if not distances.any():
        raise InputError("Fibre lengths need `positions`, which this scan lacks. Leave them out.")
    if (r := _rank_correlation(lengths, distances, known)) is not None and r < _LIKE_DISTANCE:
        raise InputError(
            f"The fibre lengths hardly grow with the distance between regions (r = {r:.2f}), so they are of "
            "other regions or in another order. Give them, and the connectome, the order of the scan's "
            "`regions`."
        )
    ratio = np.median(lengths[known] / distances[known].clip(1e-6))
    if not (units := [unit for unit in (1, 100, 1000) if _DETOUR[0] < ratio / unit < _DETOUR[1]]):
        raise InputError(f"The fibre lengths are typically {np.median(lengths[known]):.3g}. Give them in mm.")
    return (np.where(known, lengths, ratio * distances) / units[0]).clip(max=_LONGEST)


def _rank_correlation(values: np.ndarray, distances: np.ndarray, pairs: np.ndarray) -> float | None:
    from scipy.stats import spearmanr  # slow to import

    if not pairs.any() or not np.ptp(values[pairs]) or not np.ptp(distances[pairs]):
        return None
    return float(spearmanr(values[pairs], distances[pairs]).statistic)
