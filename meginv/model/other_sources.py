"""A region's activity beside the paper's loop: its further rhythms, and its aperiodic floor.

They are linear. All of them are sent to other regions along with p, and `loops` also take those regions'
input.
"""

from dataclasses import dataclass

import numpy as np


def on_grid(values: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """Rows that lie at even steps from 0 to pi, at other angles."""
    places = angles * (len(values) - 1) / np.pi
    lower = places.astype(int).clip(0, len(values) - 2)
    first, second, share = values[lower], values[lower + 1], (places - lower).clip(0, 1)[:, None]
    # Spectra are nearer to straight on a log scale, but one may end in zeros.
    return np.where(
        np.minimum(first, second) > 0, first ** (1 - share) * second**share, first + share * (second - first)
    )


@dataclass(frozen=True, eq=False)
class OtherSources:
    power: np.ndarray  # (n_steps, n): their spectrum without inputs, at even steps up to half the rate
    loops: np.ndarray  # (n_loops, 4, n): rows kept_p, inhibition, excitation and kept_r
    slope: np.ndarray  # (n,): the factor with which they are sent, which is the mean slope of p's tanh

    def reordered(self, order: np.ndarray) -> "OtherSources":
        return OtherSources(self.power[:, order], self.loops[..., order], self.slope[order])
