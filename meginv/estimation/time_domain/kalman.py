"""The extended and unscented Kalman filters along one continuous stretch, and the former's smoother.

`setting_at(t)` gives the model, H, Q and R of sample t. The state x and its covariance P that a filter is
given describe the moment before the first sample.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from meginv.estimation.riccati import require_finite, symmetric, watching_divergence
from meginv.estimation.time_domain.paper_recipe import Setting, Step, filter_step

_STORED_BYTES = 2e8  # the smoother filters again from saved points rather than keep more than this

SPREAD = 3**0.5  # of sigma points, in standard deviations: matches a Gaussian's fourth moment
_BETA = 2.0  # exact for a Gaussian's fourth moment


class Trajectory(NamedTuple):
    """The states, with one row per sample."""

    filtered: np.ndarray  # from the samples up to it
    smoothed: np.ndarray | None  # from all the samples


def smooth_back(
    x: np.ndarray, pull: np.ndarray, P: np.ndarray, gain: np.ndarray, H: np.ndarray, scaled_z: np.ndarray
) -> None:
    """Smooth the rows x of filtered states, and add their own sample to the `pull` of later ones, in place.

    `scaled_z` is S^-1 z. The caller then takes `pull @ F` to the sample before. This is Bryson and Frazier's
    form of the Rauch-Tung-Striebel smoother, which inverts no covariance.
    """
    x += pull @ P
    pull[:, : H.shape[1]] += (scaled_z - pull @ gain) @ H


@watching_divergence()
def extended_kalman(
    setting_at: Callable[[int], Setting], y: np.ndarray, x: np.ndarray, P: np.ndarray, smooth: bool = False
) -> Trajectory:
    """Filter the rows of y, and smooth them if asked. Raises `FilterDiverged`."""
    filtered, block = np.empty((len(y), len(x)), y.dtype), max(int(_STORED_BYTES / (3 * P.nbytes)), 1)

    def run(first: int, x: np.ndarray, P: np.ndarray, keep: bool) -> list[Step]:
        """Filter one block, and give all its steps or only the last."""
        steps: list[Step] = []
        for t in range(first, min(first + block, len(y))):
            step = filter_step(setting_at(t), x, P, y[t : t + 1])
            x, P = step.x, step.P
            P[...], filtered[t] = symmetric(P), x[0]
            steps[len(steps) * keep :] = [step]
        return steps

    starts, steps, x, P = [], [], x[None], P[None]
    for first in range(0, len(y), block):
        starts.append((first, x, P))
        steps = run(first, x, P, keep=smooth and first + block >= len(y))
        x, P = steps[-1].x, steps[-1].P
    require_finite("the filtered states", filtered)
    if not smooth:
        return Trajectory(filtered, None)

    smoothed, pull = filtered.copy(), np.zeros_like(x)
    for first, x, P in starts[::-1]:
        steps = steps or run(first, x, P, keep=True)
        while steps:
            step, t = steps.pop(), first + len(steps)
            gain = step.V[0].T @ step.whitener[0]
            smooth_back(smoothed[t : t + 1], pull, step.P[0], gain, step.setting.H, step.scaled_z)
            pull = step.F.rows_times(pull[None])[0]
    return Trajectory(filtered, smoothed)


def unscented_moments(centre: np.ndarray, plus: np.ndarray, minus: np.ndarray) -> tuple[np.ndarray, ...]:
    """Make the scaled unscented transform, with alpha^2 = 3 / n_pairs, beta = 2 and kappa = 0.

    Takes the images of the mean and, as rows, of the pairs of sigma points. Gives their mean, and rows
    `odd` and `even` such that the covariance is odd'odd + even'even. Only `odd` covaries with the input.
    """
    bends = (plus + minus) / 2 - centre
    shift = bends.sum(0) / SPREAD**2
    if len(plus) == 1:  # the two terms below then merge, and one of them would have a negative weight
        even = np.sqrt(_BETA) * shift[None]
    else:
        even = np.vstack([bends / SPREAD, np.sqrt(_BETA - SPREAD**2 / len(plus)) * shift])
    return centre + shift, (plus - minus) / (2 * SPREAD), even


@watching_divergence()
def unscented_kalman(
    setting_at: Callable[[int], Setting], y: np.ndarray, x: np.ndarray, P: np.ndarray
) -> np.ndarray:
    """Give the filtered states for the rows of y. Raises `FilterDiverged`."""
    filtered, n = np.empty((len(y), len(x))), len(x)
    for t, sample in enumerate(y):
        dynamics, H, Q, R = setting_at(t)
        offsets = SPREAD * np.linalg.cholesky(P).T
        images = dynamics.step(np.vstack([x, x + offsets, x - offsets]))[0]
        x, odd, even = unscented_moments(images[0], images[1 : n + 1], images[n + 1 :])
        P = odd.T @ odd + even.T @ even + Q
        gain = np.linalg.solve(H @ P @ H.T + R, H @ P).T
        filtered[t] = x = x + gain @ (sample - H @ x)
        kept = np.eye(n) - gain @ H
        P = symmetric(kept @ P @ kept.T + gain @ R @ gain.T)
    require_finite("the filtered states", filtered)
    return filtered
