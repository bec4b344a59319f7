"""The simulated people of `meginv demo`: one backbone, personal departures, and sharper visual rhythms with
their eyes closed."""

from dataclasses import dataclass

import numpy as np

from meginv.meshes.networks import regions_by_network
from meginv.meshes.template import region_maps, region_names
from meginv.model.interface import Arrays
from meginv.model.known_networks import Network
from meginv.model.rhythm import loop_with

CONDITIONS = "closed", "open"
PLANTED_NETWORK, _PLANTED_FACTOR = "Vis", 0.5  # on the damping, with eyes closed
_DENSITY, _REACH, _INPUT = 0.15, 0.04, 0.04  # a share of the pairs; metres; a region's summed weights
_DECAY = 0.9


@dataclass
class Person:
    network: Network
    rhythm: Arrays


def simulated_person(number: int, condition: str, sfreq: float) -> Person:
    names = region_names()
    networks, n, distances = regions_by_network(names), len(names), _distances()
    shared, own = np.random.default_rng(0), np.random.default_rng([1, number])

    def by_network(spread: float, rng: np.random.Generator) -> np.ndarray:
        factors = rng.lognormal(0, spread / 3, n)
        for regions in networks.values():
            factors[regions] *= rng.lognormal(0, spread)
        return factors

    frequency, damping = 10 * by_network(0.08, own), 5.5 * by_network(0.1, own)
    frequency[networks["SomMot"]] *= 1.8
    damping[networks[PLANTED_NETWORK]] *= _PLANTED_FACTOR if condition == "closed" else 1

    score = shared.normal(size=(n, n)) + 0.7 * own.normal(size=(n, n))
    score = np.where(np.eye(n), -np.inf, (score + score.T) / 2 - distances / _REACH)
    weights = (score > np.quantile(score, 1 - _DENSITY)) * own.lognormal(0, 0.7, (2, n, n))
    weights *= _INPUT / weights.sum(2).mean()
    kept, strength, _ = loop_with(2 * np.pi * frequency / sfreq, 2 * np.pi * damping / sfreq, np.zeros(1))
    params = {"Wp": weights[0] + np.diag(kept - _DECAY), "Wr": weights[1] + np.diag(strength)}
    params |= {"Jp": strength, "Jr": _DECAY - kept, "s": np.ones(2 * n), "c": np.zeros(2 * n)}
    params |= dict.fromkeys(("tau_p", "tau_r"), np.full(n, 1 / _DECAY))
    Q = np.diag(np.tile(0.02 * own.lognormal(0, 0.2, n), 2) ** 2)
    return Person(Network(params, Q), {"frequency": frequency, "damping": damping})


def _distances() -> np.ndarray:
    maps = region_maps(region_names())
    assert maps is not None
    centres = np.array([maps[1].vertices[maps[2] == k].mean(0) for k in range(len(region_names()))])
    return np.linalg.norm(centres[:, None] - centres, axis=2)
