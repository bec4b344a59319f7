"""Random E/I networks, whose parameters a fit should find."""

import numpy as np

from meginv.model.ei_network import split_populations, stack_populations
from meginv.model.model import Model

REGIMES = ("saturating", "resonant")
_DENSITY = 0.25


def plain_model(params, Q, delays=None):
    """The paper's network, linearised at a state of zero."""
    return Model(params, params["s"] * (1 - np.tanh(params["c"]) ** 2), Q, delays)


def random_network(n_regions: int, regime: str, seed: int) -> Model:
    """Draw a network in which a quarter of the pairs of regions are connected, in both directions.

    "saturating" oscillates by itself, far into the flat of tanh. "resonant" is weakly coupled and
    rings at about 10 Hz, when sampled at 500 Hz, only because noise drives it.
    """
    rng = np.random.default_rng(seed)
    connected = np.triu(rng.random((n_regions, n_regions)) < _DENSITY, 1)
    # Skewed like tract strengths, and scaled so that a region's inputs sum to 1 on average.
    long_range = (connected | connected.T) * rng.exponential(size=(2, n_regions, n_regions))
    long_range /= _DENSITY * max(n_regions - 1, 16)
    draw = dict(zip(REGIMES, (_saturating, _resonant), strict=True))[regime]
    return draw(long_range, rng)


def helmet_lead_field() -> np.ndarray:
    """Give the H of the template cortex in a helmet, cut at a condition number of 100."""
    from meginv.analysis.simulation.demo_cohort import helmet  # loads MNE

    _, values, directions = np.linalg.svd(helmet()[1].sum(2), full_matrices=False)
    return (values[:, None] * directions / values[0])[values >= values[0] / 100]


def _saturating(long_range: np.ndarray, rng: np.random.Generator) -> Model:
    n = long_range.shape[1]

    def around(value: float, size: int = n) -> np.ndarray:
        return value * rng.uniform(0.92, 1.08, size)

    params = {
        "Wp": 1.0 * long_range[0] + np.diag(around(0.5)),
        "Wr": 1.0 * long_range[1] + np.diag(around(0.9)),
        "Jp": around(1.1),
        "Jr": around(0.25),
        "tau_p": around(1.45),
        "tau_r": around(1.3),
        "s": around(2.0, 2 * n),
        "c": rng.normal(0, 0.1, 2 * n),
    }
    return plain_model(stack_populations(params), np.diag(around(0.45, 2 * n) ** 2))


def _resonant(long_range: np.ndarray, rng: np.random.Generator) -> Model:
    n = long_range.shape[1]
    angle = 2 * np.pi * rng.uniform(8, 12, n) / 500
    retained = rng.uniform(0.92, 0.94, n)
    self_excitation, self_inhibition = rng.uniform(0.03, 0.05, (2, n))
    Jp = rng.uniform(0.11, 0.16, n)
    # Alone, a region is then a rotation by `angle` that keeps `retained` of its amplitude per sample.
    params = {
        "Wp": 0.07 * long_range[0] + np.diag(self_excitation),
        "Wr": 0.07 * long_range[1] + np.diag((retained * np.sin(angle)) ** 2 / Jp),
        "Jp": Jp,
        "Jr": self_inhibition,
        "tau_p": 1 / (retained * np.cos(angle) - self_excitation),
        "tau_r": 1 / (retained * np.cos(angle) + self_inhibition),
        "s": np.ones(2 * n),
        "c": rng.normal(0, 0.05, 2 * n),
    }
    return plain_model(stack_populations(params), np.diag(rng.uniform(0.11, 0.14, 2 * n) ** 2))


def network_fields(n_regions, regime, seed):
    """Give a random network's parameters, named as in a fit file, and its Q."""
    model = random_network(n_regions, regime, seed)
    return split_populations(model.params), model.Q


def model_with(params, Q):
    return plain_model(stack_populations(params), Q)
