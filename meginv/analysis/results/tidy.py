"""A fit as rows that stack with those of other fits: one for each measure in each region and network."""

from collections.abc import Iterator

import numpy as np

from meginv.analysis.results.values import WEIGHTS, cells, mean_of_given, not_shown, tested_values, withheld
from meginv.fitting.edits import in_condition
from meginv.meshes.networks import means_by_network, regions_by_network
from meginv.storage.fit import Fit

TIDY_HEADER: list[object] = [
    "subject",
    "scan",
    "condition",
    "measure",
    "level",
    "source",
    "target",
    "network",
]
TIDY_HEADER += ["value", "sd", "shown"]


def tidy_rows(fit: Fit) -> Iterator[list[object]]:
    """The whole fit has no condition. Weights are given by pair of networks."""
    for condition in None, *(name for name, own in fit.conditions.items() if own.params):
        own = fit if condition is None else in_condition(fit, condition)
        uncertainty = fit.uncertainty if condition is None else fit.conditions[condition].uncertainty
        yield from ([fit.subject, fit.scan, condition, *row] for row in _measures(own, uncertainty))


def _measures(fit: Fit, uncertainty: dict[str, np.ndarray]) -> Iterator[list[object]]:
    networks, nothing = regions_by_network(fit.regions), [None] * len(fit.regions)
    network_of = {k: name for name, own in networks.items() for k in own}
    for name, values in withheld(tested_values(fit), fit.shown).items():
        sd, hidden = uncertainty.get(name), not_shown(fit.shown, name)
        if sd is not None and name.endswith("_power"):
            sd = sd / np.exp(values)
        sds, shown = (
            nothing if sd is None else cells(sd + 0 * values),
            nothing if hidden is None else (1.0 - hidden).tolist(),
        )
        for k, (region, value) in enumerate(zip(fit.regions, cells(values), strict=True)):
            yield [name, "region", None, region, network_of.get(k), value, sds[k], shown[k]]
        for network, own in networks.items():
            share = None if hidden is None else float(1 - hidden[own].mean())
            yield [
                name,
                "network",
                None,
                network,
                network,
                cells(np.array(mean_of_given(values[own]))),
                None,
                share,
            ]
    for name in WEIGHTS if networks else ():
        for target, row in zip(networks, means_by_network(fit.params[name], networks).tolist(), strict=True):
            for source, value in zip(networks, row, strict=True):
                yield [name, "network", source, target, target, value, None, None]
