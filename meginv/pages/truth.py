"""The page that sets the fits of `meginv demo` beside the simulated brains that made their data."""

from pathlib import Path

import numpy as np

from meginv.analysis.comparison.members import off_diagonal
from meginv.analysis.results.values import RHYTHM, WEIGHTS
from meginv.analysis.simulation.demo_cohort import PLANTED_NETWORK, Person
from meginv.meshes.networks import regions_by_network
from meginv.pages.cortex import region_figure
from meginv.pages.page import BLUE, GREY, Picture, embed, new_axes, write_page
from meginv.storage.fit import Fit


def write_truth_page(path: Path, fits: list[Fit], people: list[Person]) -> dict[str, float]:
    """Fits alternate between eyes closed and open. Returns each measure's mean correlation with the truth."""
    fitted = {name: np.array([fit.rhythm[name] for fit in fits]) for name in RHYTHM}
    true = {name: np.array([person.rhythm[name] for person in people]) for name in RHYTHM}
    for name in WEIGHTS:
        fitted[name] = np.array([off_diagonal(fit.params[name]) for fit in fits])
        true[name] = np.array([off_diagonal(person.network.params[name]) for person in people])
    scores = {name: float(np.diag(np.corrcoef(true[name], fitted[name]), len(fits)).mean()) for name in true}
    changes = {
        label: (values["damping"][1::2] - values["damping"][::2]).mean(0)
        for label, values in (("Planted", true), ("Fitted", fitted))
    }
    regions, reach = fits[0].regions, max(np.abs(change).max() for change in changes.values())
    write_page(
        path,
        "truth.html",
        n_people=len(fits) // 2,
        network=PLANTED_NETWORK,
        change={k: float(v[regions_by_network(regions)[PLANTED_NETWORK]].mean()) for k, v in changes.items()},
        scores=scores,
        maps=[
            embed(
                region_figure(change, regions, "damping, open − closed (Hz)", True, reach), label, f"{label}."
            )
            for label, change in changes.items()
        ],
        scatters=[_scatter(name, true[name], fitted[name], scores[name]) for name in true],
    )
    return scores


def _scatter(name: str, true: np.ndarray, fitted: np.ndarray, score: float) -> Picture:
    figure, axes = new_axes()
    unit, which = (" (Hz)", slice(None)) if name in RHYTHM else ("", slice(1))
    axes.plot(
        true[which].ravel(), fitted[which].ravel(), ".", color=BLUE, alpha=0.4, markersize=3, rasterized=True
    )
    axes.axline((true.mean(), true.mean()), slope=1, color=GREY, linewidth=0.8)
    axes.set(xlabel=f"True {name}{unit}", ylabel=f"Fitted {name}{unit}")
    what = "Each region of every fit" if name in RHYTHM else "Each connection of the first fit"
    return embed(figure, name, f"{what}. The mean r over fits is {score:.2f}.")
