"""The part of a fit's page that shows what changes between its conditions."""

from dataclasses import dataclass

import numpy as np

from meginv.analysis.contrast.measures import MEASURES
from meginv.analysis.results.conditions import change_between, reference_condition
from meginv.analysis.results.values import WEIGHTS, not_shown
from meginv.meshes.networks import means_by_network, regions_by_network
from meginv.pages.cortex import region_figure
from meginv.pages.matrices import network_figure
from meginv.pages.page import Picture, embed, plain
from meginv.storage.fit import SDS_OF_INTERVAL, Fit

_MAPPED = "alpha_power", "beta_power", "frequency", "damping", "beta_frequency"


@dataclass
class ChangeSection:
    title: str
    by_network: dict[str, np.ndarray]  # each measure's mean change
    pictures: list[Picture]


def change_sections(fit: Fit) -> list[ChangeSection]:
    if not fit.conditions:
        return []
    reference = reference_condition(fit)
    return [_section(fit, reference, name) for name in fit.conditions if name != reference]


def _section(fit: Fit, reference: str, name: str) -> ChangeSection:
    title, changes, networks = (
        f"{name} minus {reference}",
        change_between(fit, reference, name),
        regions_by_network(fit.regions),
    )
    pictures, means = [], dict[str, np.ndarray]()
    for key, (change, sd) in ((key, changes[key]) for key in _MAPPED if key in changes):
        label = MEASURES[key].name + f" ({MEASURES[key].unit})" * bool(MEASURES[key].unit)
        hidden, reach = (
            not_shown(fit.shown, key),
            float(max(np.abs(change).max(), SDS_OF_INTERVAL * np.median(sd))),
        )
        least = np.sign(change) * (np.abs(change) - SDS_OF_INTERVAL * sd).clip(0)
        captions = {
            "change": (
                change,
                f"Change in {MEASURES[key].name}. A typical region's 90 % interval is ± "
                f"{SDS_OF_INTERVAL * np.median(sd):.2g}.",
            ),
            "least": (
                least,
                "The least change within each region's 90 % interval; white where that holds zero.",
            ),
        }
        pictures += [
            embed(
                region_figure(values, fit, label, signed=True, reach=reach, hidden=hidden),
                f"{name}-{key}-{kind}",
                text,
            )
            for kind, (values, text) in captions.items()
            if kind == "change" or least.any()
        ]
        means |= {label: means_by_network(change, networks)} if networks else {}
    for key, (change, sd) in ((key, changes[key]) for key in WEIGHTS if key in changes and networks):
        scores = means_by_network(change, networks) / (means_by_network(sd, networks) + 1e-300)
        table = {
            target: dict(zip(networks, row, strict=True))
            for target, row in zip(networks, scores.tolist(), strict=True)
        }
        figure = network_figure(table, plain(f"Change in {key}, in standard deviations"), (-3, 3))
        pictures.append(
            embed(
                figure,
                f"{name}-{key}",
                f"Change in {key} between networks, over its uncertainty. Within ± 2 it may well be chance.",
            )
        )
    return ChangeSection(title, means, pictures)
