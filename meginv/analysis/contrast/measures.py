"""What is tested in each fit, by region and by network."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.sparse import csr_array

from meginv.analysis.comparison.members import Member, member_of, off_diagonal
from meginv.analysis.results.values import WEIGHTS, own_rhythm, rhythm_power, self_balance
from meginv.meshes.networks import regions_by_network
from meginv.storage.fit import read_fit

LEVELS = "network", "region"
# A name for sentences, and the unit.
MEASURES = {
    "frequency": ("frequency", "Hz"),
    "damping": ("damping", "Hz"),
    "power": ("relative power", ""),
    "balance": ("E/I balance", ""),
    "Wp": ("Wp", ""),
    "Wr": ("Wr", ""),
}


def read_measures(path: Path) -> Member:
    fit = read_fit(path)
    features = own_rhythm(fit) | {"balance": self_balance(fit)}
    if (power := rhythm_power(fit)) is not None:
        features["power"] = power
    return member_of(fit, path, features | {name: off_diagonal(fit.params[name]) for name in WEIGHTS})


@dataclass(eq=False)
class Block:
    """The tests of one measure at one level. `values` has a row for each fit."""

    measure: str
    level: str
    sources: list[str]
    targets: list[str]
    values: np.ndarray


def blocks_of(members: list[Member]) -> list[Block]:
    """Only of the measures that every fit has."""
    regions = members[0].regions
    networks, blocks = regions_by_network(regions), []
    number = np.zeros(len(regions), int)
    for k, indices in enumerate(networks.values()):
        number[indices] = k
    targets, sources = np.nonzero(~np.eye(len(regions), dtype=bool))
    for measure in (name for name in MEASURES if all(name in member.features for member in members)):
        values = np.array([member.features[measure] for member in members])
        if measure in WEIGHTS:
            names = [regions[k] for k in sources], [regions[k] for k in targets]
            cells, pairs = (
                number[targets] * len(networks) + number[sources],
                [(a, b) for b in networks for a in networks],
            )
        else:
            names = [""] * len(regions), list(regions)
            cells, pairs = number, [("", name) for name in networks]
        blocks.append(Block(measure, "region", *names, values))
        if networks:
            used, cells, counts = np.unique(cells, return_inverse=True, return_counts=True)
            means = values @ csr_array((1 / counts[cells], (np.arange(len(cells)), cells)))
            blocks.append(
                Block(measure, "network", [pairs[k][0] for k in used], [pairs[k][1] for k in used], means)
            )
    return sorted(blocks, key=lambda block: block.level)
