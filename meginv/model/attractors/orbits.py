"""What kind of motion a run has settled into."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize_scalar

from meginv.model.attractors.free_network import FreeNetwork
from meginv.model.attractors.settling import smooth_window

_CLOSED = 0.05  # the most that neighbours in phase may differ, over the orbit's size, beyond a step's worth
_MOST_SUBHARMONIC = 4  # two doublings of the period
_N_COMPONENTS = 8  # that the frequency is read from


@dataclass
class Orbit:
    x: np.ndarray  # shape (n_samples, 2n)
    angle: float  # per sample, of the strongest spectral line
    closed: bool
    lyapunov: float  # the largest exponent, per sample


def follow(network: FreeNetwork, states: np.ndarray, n_samples: int) -> list[Orbit]:
    """One orbit for each row of `states`."""
    changes = np.random.default_rng(0).standard_normal(states.shape)
    x, growth = np.empty((n_samples, len(states), 2 * network.n)), np.empty((n_samples, len(states)))
    for t in range(n_samples):
        changes, states = network.step_changes(network.slope(states), changes), network.step(states)
        x[t], growth[t] = states[:, : 2 * network.n], np.sqrt(np.vecdot(changes, changes)) + 1e-300
        changes /= growth[t, :, None]
    orbits = []
    for run, lyapunov in zip(x.swapaxes(0, 1), smooth_window(n_samples) @ np.log(growth), strict=True):
        motion = (run - run.mean(0)) * network.gains
        angle = _strongest_angle(motion)
        closed = any(_lies_on_a_loop(motion, angle / k) for k in range(1, _MOST_SUBHARMONIC + 1))
        orbits.append(Orbit(run, angle, closed, float(lyapunov)))
    return orbits


def _strongest_angle(motion: np.ndarray) -> float:
    n, window = len(motion), smooth_window(len(motion))
    motion = motion[:, np.argsort(-motion.var(0))[:_N_COMPONENTS]]
    tapered = (motion - window @ motion) * window[:, None]
    peak = (np.abs(np.fft.rfft(tapered, axis=0)) ** 2).sum(1).argmax()

    def minus_power(offset: float) -> float:
        return -float(np.linalg.norm(np.exp(-2j * np.pi * (peak + offset) / n * np.arange(n)) @ tapered))

    offset = minimize_scalar(minus_power, bounds=(-1, 1), method="bounded", options={"xatol": 1e-6}).x
    return float(np.clip(2 * np.pi * (peak + offset) / n, 0, np.pi))


def _lies_on_a_loop(motion: np.ndarray, angle: float) -> bool:
    """Whether the phase alone decides the state. On a torus, or in chaos, it does not."""
    if angle * len(motion) < 4 * np.pi:  # it has not come round twice
        return False
    phases = angle * np.arange(len(motion)) % (2 * np.pi)
    order = np.argsort(phases)
    gaps = np.linalg.norm(np.diff(motion[order], axis=0), axis=1)
    speed = np.linalg.norm(np.diff(motion, axis=0), axis=1).max() / angle
    size = np.sqrt(motion.var(0).sum())
    return bool(np.quantile(gaps - 2 * speed * np.diff(phases[order]), 0.9) < _CLOSED * size)
