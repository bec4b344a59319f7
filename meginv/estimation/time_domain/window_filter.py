"""The paper's objective: an extended Kalman filter with its own covariance in each window.

    loss = sum over scored steps of z_t' M z_t,   z_t = y_t - H f(x_{t-1}),   M = (H Q H' + R)^-1

The gradient passes through the states and the covariances. docs/method.md derives it, and lists
where it differs from the printed equations.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import get_lapack_funcs

from meginv.estimation.riccati import FilterDiverged
from meginv.estimation.time_domain.windows import Windows
from meginv.model.interface import Arrays, Dynamics, Jacobians, accumulate

# The model with H, Q and R at one step. Each matrix is one for all windows, or a stack with one for each.
Setting = tuple[Dynamics, np.ndarray, np.ndarray, np.ndarray]

_INDEFINITE = "the innovation covariance is no longer positive definite"


@dataclass
class Step:
    """One step of the filter, for several windows at once."""

    previous: np.ndarray  # x_{t-1}
    memo: Any
    jacobians: Jacobians
    half_propagated: np.ndarray  # F P_{t-1}
    innovation: np.ndarray  # z_t
    scaled_innovation: np.ndarray  # S^-1 z_t
    gain_transposed: np.ndarray  # K'
    states: np.ndarray  # x_t
    covariances: np.ndarray  # P_t


def filter_step(
    dynamics: Dynamics,
    H: np.ndarray,
    Q: np.ndarray,
    R: np.ndarray,
    x: np.ndarray,
    P: np.ndarray,
    y: np.ndarray,
) -> Step:
    """Predict one sample ahead from estimates x with covariances P, and correct by the measurements y."""
    n = H.shape[-1]
    predicted, memo = dynamics.step(x)
    jacobians = dynamics.jacobians(x, memo)
    half = jacobians.times(P)
    P = jacobians.times(half.mT)
    P += Q
    cross = H @ P[:, :n]
    whitener = _inverse_roots(cross[:, :, :n] @ H.mT + R)
    white_cross = whitener @ cross
    P -= white_cross.mT @ white_cross
    z = y - _rows_times(predicted[:, :n], H.mT)
    gain_transposed = whitener.mT @ white_cross
    scaled = (whitener.mT @ (whitener @ z[..., None]))[..., 0]
    states = predicted + (z[:, None] @ gain_transposed)[:, 0]
    return Step(x, memo, jacobians, half, z, scaled, gain_transposed, states, P)


def _rows_times(rows: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    return rows @ matrices if matrices.ndim == 2 else (rows[:, None] @ matrices)[:, 0]


def _inverse_roots(covariances: np.ndarray) -> np.ndarray:
    """The inverse of each lower Cholesky factor."""
    if len(covariances) > covariances.shape[1]:  # many small matrices, where a Python loop would dominate
        try:
            return np.linalg.inv(np.linalg.cholesky(covariances))
        except np.linalg.LinAlgError as error:
            raise FilterDiverged(_INDEFINITE) from error
    factorise, invert = get_lapack_funcs(("potrf", "trtri"), (covariances,))
    for matrix in covariances:
        root, failed = factorise(matrix, lower=True)
        if failed:
            raise FilterDiverged(_INDEFINITE)
        matrix[...] = invert(root, lower=True, overwrite_c=True)[0]
    return covariances


def window_objective(
    dynamics: Dynamics,
    H: np.ndarray,
    Q: np.ndarray,
    R: np.ndarray,
    windows: Windows,
    initial_states: np.ndarray,
    initial_covariance: np.ndarray,
) -> tuple[float, Arrays]:
    """The loss stated above and its gradient, in the precision of the windows."""
    H, Q, R = (matrix.astype(windows.y.dtype) for matrix in (H, Q, R))
    return changing_objective(
        [(dynamics, H, Q, R)] * len(windows.y), windows, initial_states, initial_covariance
    )


def changing_objective(
    settings: Sequence[Setting], windows: Windows, initial_states: np.ndarray, initial_covariance: np.ndarray
) -> tuple[float, Arrays]:
    """The same with a setting for each step."""
    n, dtype = settings[0][1].shape[-1], windows.y.dtype
    weights = {}
    for key, (_, H, Q, R) in {id(setting): setting for setting in settings}.items():
        weights[key] = np.linalg.inv(H.astype(float) @ Q[..., :n, :n] @ H.mT + R).astype(dtype)
    x, P = initial_states.astype(dtype), initial_covariance.astype(dtype)
    P = np.broadcast_to(P, (len(x), *P.shape))
    steps = []
    for setting, y in zip(settings, windows.y, strict=True):
        steps.append(filter_step(*setting, x, P, y))
        x, P = steps[-1].states, steps[-1].covariances
        steps[-1].covariances = P[:0]  # not needed again, and its memory is still in the cache

    loss = 0.0
    gradient: Arrays = {}
    x_adjoint, P_adjoint = np.zeros_like(x), np.zeros_like(P)
    for step, scored, setting in zip(steps[::-1], windows.scored[::-1], settings[::-1], strict=True):
        dynamics, H = setting[:2]
        weighted = scored[:, None] * _rows_times(step.innovation, weights[id(setting)])
        loss += float(np.vdot(weighted, step.innovation))
        # Back through the update, with G = I - K H: x <- G'x, then P <- G'PG + sym(H' S^-1 z x').
        x_adjoint[:, :n] -= _rows_times((step.gain_transposed @ x_adjoint[..., None])[..., 0], H)
        shared = step.gain_transposed @ P_adjoint
        shared[:, :, :n] -= (shared @ step.gain_transposed.mT) @ (H / 2)
        shared -= step.scaled_innovation[..., None] / 2 * x_adjoint[:, None]
        shared = H.mT @ shared
        P_adjoint[:, :n] -= shared
        P_adjoint[:, :, :n] -= shared.mT
        x_adjoint[:, :n] -= 2 * _rows_times(weighted, H)

        # Back through the prediction. The adjoint of F is 2 P_adjoint F P_{t-1}.
        x_adjoint, direct = dynamics.pull_back(step.previous, step.memo, x_adjoint)
        curved_states, curved = step.jacobians.pull_back(P_adjoint, step.half_propagated)
        x_adjoint += 2 * curved_states
        accumulate(gradient, direct)
        accumulate(gradient, {name: 2 * value for name, value in curved.items()})
        half = step.jacobians.transposed_times(P_adjoint)
        P_adjoint = step.jacobians.transposed_times(half.mT)
    return loss, gradient
