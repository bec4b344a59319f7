"""What a fitted model does with no data to follow."""

from dataclasses import dataclass

import numpy as np
from scipy.signal import welch

from meginv.model.ei_network import EINetwork, stack_populations
from meginv.model.fixed_points import FixedPoint, find_fixed_points
from meginv.model.known_networks import simulate_states
from meginv.storage.fit import Fit

_N_RUNS, _N_SAMPLES = 12, 2000
N_STARTS = _N_RUNS + 2


@dataclass(frozen=True, eq=False)
class FreeRun:
    """`spectrum` is the power per Hz of the simulated measurements, summed over components.

    `fixed_points` are in order of their `distances` from the mean state, in units of each state's standard
    deviation, as a root mean square over states.
    """

    frequencies: np.ndarray
    spectrum: np.ndarray
    fixed_points: list[FixedPoint]
    distances: list[float]


def run_free(fit: Fit) -> FreeRun:
    """Simulate the model, and look for fixed points from its mean state, from zero and from where it went."""
    states = simulate_states(fit.params, fit.Q, _N_RUNS, _N_SAMPLES, seed=0, delays=fit.delays)
    signal = states[..., : len(fit.regions)] @ fit.H.T
    frequencies, power = welch(signal, fit.sfreq, nperseg=np.clip(round(fit.sfreq), 64, _N_SAMPLES), axis=1)
    spectrum = power.mean(0).sum(1) + 2 * np.trace(fit.R) / fit.sfreq
    mean, sd = states.mean((0, 1)), states.std((0, 1))
    starts = np.vstack([mean, np.zeros_like(mean), states[:, -1]])
    points = find_fixed_points(EINetwork(stack_populations(fit.params)), starts)

    def distance(point: FixedPoint) -> float:
        return float(np.sqrt(np.mean(((point.state - mean) / np.where(sd > 0, sd, 1)) ** 2)))

    points.sort(key=distance)
    return FreeRun(frequencies, spectrum, points, [distance(point) for point in points])
