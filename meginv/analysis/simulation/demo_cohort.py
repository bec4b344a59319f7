"""The simulated people of `meginv demo`, whose visual alpha is stronger with their eyes closed.

Their cortex is not the fitted model. It has six patches in each region, and each patch has an alpha and a
beta rhythm of its own above an aperiodic floor. The patches of a region share only some of their noise, and
regions at the back pass activity to those in front, with a delay. One such pathway is far stronger than the
rest.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
import scipy.fft

from meginv.fitting.activity import BANDS
from meginv.meshes.networks import regions_by_network
from meginv.meshes.template import bundled, on_template_cortex, region_names
from meginv.model.interface import Arrays
from meginv.preprocessing.anatomy.parts import N_PARTS

CONDITIONS = "closed", "open"
PLANTED_NETWORK, _PLANTED_FACTOR = "Vis", 4.0  # on the height of the alpha peak, with eyes closed
PLANTED_PATHWAY = "7Networks_LH_DorsAttn_Post_3", "7Networks_LH_Cont_PFCl_1"  # its source and its target
_PATHWAY_WEIGHT = 3.0
_SHARED_NOISE = 0.3
_REACH, _INPUT, _DELAY = 0.04, 0.8, 0.012  # metres; a region's summed weights; seconds


@dataclass
class Person:
    """Each array but the weights has a row for each region, and a column for each of its patches."""

    frequency: np.ndarray
    damping: np.ndarray
    alpha_height: np.ndarray
    beta_frequency: np.ndarray
    beta_height: np.ndarray
    weights: np.ndarray

    def spectra(self, frequencies: np.ndarray) -> np.ndarray:
        """Of each patch without its inputs, shape (n_frequencies, n_regions, n_patches)."""
        f = frequencies[:, None, None]

        def peak(centre: np.ndarray, width: np.ndarray | float) -> np.ndarray:
            return (2 * width * centre) ** 2 / ((centre**2 + width**2 - f**2) ** 2 + (2 * width * f) ** 2)

        floor = 12 / (1 + f / 1.5) ** 1.4
        return (
            floor
            + self.alpha_height * peak(self.frequency, self.damping)
            + self.beta_height * peak(self.beta_frequency, 3.5)
        )

    @property
    def truth(self) -> Arrays:
        """What a fit should find, as means over each region's patches."""
        means = {name: getattr(self, name).mean(1) for name in ("frequency", "damping", "beta_frequency")}
        own = self.spectra(np.linspace(*BANDS["alpha"], 21))
        of_mean = _SHARED_NOISE * np.sqrt(own).mean(2) ** 2 + (1 - _SHARED_NOISE) * own.mean(2) / N_PARTS
        return means | {"alpha_power": own.mean((0, 2)) + self.weights**2 @ of_mean.mean(0)}

    def activity(self, n_times: int, sfreq: float, seed: int) -> np.ndarray:
        """Shape (n_times, n_regions, n_patches)."""
        rng, frequencies = np.random.default_rng(seed), np.fft.rfftfreq(n_times, 1 / sfreq)
        noise = rng.standard_normal((n_times, len(self.weights), 1 + N_PARTS), np.float32)
        noise = _SHARED_NOISE**0.5 * noise[..., :1] + (1 - _SHARED_NOISE) ** 0.5 * noise[..., 1:]
        own = scipy.fft.rfft(noise, axis=0) * np.sqrt(self.spectra(frequencies), dtype=np.float32)
        inputs = own.mean(2) @ self.weights.T * np.exp(-2j * np.pi * frequencies * _DELAY)[:, None]
        return scipy.fft.irfft(own + inputs[..., None].astype(own.dtype), n_times, axis=0)


def simulated_person(number: int, condition: str) -> Person:
    centres, networks, rng = (
        _centres(),
        regions_by_network(region_names()),
        np.random.default_rng([1, number]),
    )
    distances, n = np.linalg.norm(centres[:, None] - centres, axis=2), len(centres)
    back = (centres[:, 1:2].max() - centres[:, 1:2]) / np.ptp(centres[:, 1])
    near = np.exp(-((distances / 0.03) ** 2))

    def varied(spread: float) -> np.ndarray:
        """A factor that is alike between neighbours, and differs a little between a region's patches."""
        smooth = near @ rng.standard_normal((n, 1)) / np.linalg.norm(near, axis=1, keepdims=True)
        return np.exp(spread * (smooth + 0.3 * rng.standard_normal((n, N_PARTS))))

    weights = np.exp(-distances / _REACH) * (back < back.T) * rng.lognormal(0, 1.2, (n, n))
    person = Person(
        frequency=(rng.uniform(8.5, 10) + 1.5 * back) * varied(0.04),
        damping=1.3 * varied(0.2),
        alpha_height=(1.5 + 4 * back) * varied(0.35),
        beta_frequency=rng.uniform(18, 22) * varied(0.07),
        beta_height=0.6 * varied(0.35),
        weights=weights * _INPUT / weights.sum(1).mean(),
    )
    source, target = map(region_names().index, PLANTED_PATHWAY)
    person.weights[target, source] = _PATHWAY_WEIGHT
    person.beta_height[networks["SomMot"]] *= 3
    person.alpha_height[networks[PLANTED_NETWORK]] *= _PLANTED_FACTOR if condition == "closed" else 1
    return person


@cache
def _centres() -> np.ndarray:
    vertices, labels = bundled("cortex_vertices"), on_template_cortex(bundled("labels_32k") - 1)
    return np.array([vertices[labels == k].mean(0) for k in range(len(region_names()))])
