"""The one choice of signs and scales that every fit uses, since the data leave them open."""

import numpy as np

from meginv.estimation.time_domain.parametrisation import System


def scale_states(system: System, factors: np.ndarray | float) -> System:
    """The same model for states multiplied by `factors`. The excitatory ones must share one factor."""
    params = system.params
    a = np.broadcast_to(factors, params["s"].shape)
    scaled = params | {"W": params["W"] * a[:, None], "J": params["J"] * a, "s": params["s"] / a}
    return System(scaled, system.Q * np.outer(a, a), [H / a[0] for H in system.H], system.R)


def state_signs(system: System) -> np.ndarray:
    """The factor by which `settle_signs` multiplies each state."""
    params, n = system.params, system.params["W"].shape[1]
    return np.r_[np.ones(n), np.where(params["J"][:n] * params["s"][n:] < 0, -1.0, 1.0)]


def settle_signs(system: System) -> System:
    """The same model with s and Jp not negative."""
    system, n = scale_states(system, state_signs(system)), system.params["W"].shape[1]
    params = system.params
    sign = np.where(params["s"] < 0, -1.0, 1.0)  # tanh is odd, so its sign can move to the weights
    params |= {
        "W": params["W"] * sign[:n],
        "J": params["J"] * np.tile(sign[n:], 2),
        "s": params["s"] * sign,
        "c": params["c"] * sign,
    }
    return system


def conventional_factors(system: System) -> np.ndarray:
    """Give all inhibitory states equal noise, and each population's gains a geometric mean of 1."""
    gains = system.params["s"].reshape(2, -1)
    relative = np.array([np.ones(gains.shape[1]), np.split(np.diag(system.Q), 2)[1] ** -0.5])
    return (relative * np.exp(np.log(gains / relative).mean(1, keepdims=True))).ravel()
