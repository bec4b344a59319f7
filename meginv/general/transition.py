"""A user's model, with its derivatives in the paper's general form."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from meginv.estimation.time_domain.window_filter import Setting
from meginv.general.inputs import Observations
from meginv.model.interface import Arrays, DenseJacobians

Function = Callable[..., np.ndarray]


@dataclass(frozen=True, kw_only=True)
class Transition:
    """x' = f(x, theta). Each function takes k states as the rows of x, and the p parameters as a vector.

    Each derivative has the axes of f, then one for each variable in the order of its name. Where there are
    known inputs, every function takes them as a third argument, with a row for each row of x.
    """

    f: Function  # (k, n)
    df_dx: Function  # (k, n, n)
    df_dtheta: Function  # (k, n, p)
    d2f_dx2: Function  # (k, n, n, n)
    d2f_dx_dtheta: Function  # (k, n, n, p)


def flatten(params: Arrays) -> np.ndarray:
    """theta: the values in the dictionary's order, with arrays in row order."""
    return np.concatenate([np.ravel(value) for value in params.values()])


def unflatten(theta: np.ndarray, like: Arrays) -> Arrays:
    parts = np.split(theta, np.cumsum([value.size for value in like.values()])[:-1])
    return {name: part.reshape(value.shape) for (name, value), part in zip(like.items(), parts, strict=True)}


def in_units(model: Transition, centre: np.ndarray, scale: np.ndarray) -> Transition:
    """The same model for the states (x - centre) / scale."""
    ratio = scale / scale[:, None]

    def converted(function: Function, factor: np.ndarray) -> Function:
        return lambda x, theta, *u: function(centre + scale * x, theta, *u) * factor

    return Transition(
        f=lambda x, theta, *u: (model.f(centre + scale * x, theta, *u) - centre) / scale,
        df_dx=converted(model.df_dx, ratio),
        df_dtheta=converted(model.df_dtheta, 1 / scale[:, None]),
        d2f_dx2=converted(model.d2f_dx2, ratio[..., None] * scale),
        d2f_dx_dtheta=converted(model.d2f_dx_dtheta, ratio[..., None]),
    )


def with_inputs(model: Transition, inputs: np.ndarray | None) -> Transition:
    """Functions of x and theta alone. `inputs` is one row for all states, or a row for each."""
    if inputs is None:
        return model

    def bound(function: Function) -> Function:
        return lambda x, theta: function(x, theta, np.broadcast_to(inputs, (len(x), inputs.shape[-1])))

    return Transition(**{name: bound(function) for name, function in vars(model).items()})


def setting_at(model: Transition, theta: np.ndarray, data: Observations, rows: int | np.ndarray) -> Setting:
    H, Q, R = data.at(rows)
    return GeneralDynamics(with_inputs(model, data.inputs_at(rows)), {"theta": theta}), H, Q, R


class GeneralDynamics:
    """Implements `Dynamics` for the single parameter "theta". There is no memo."""

    def __init__(self, model: Transition, params: Arrays) -> None:
        self.model, self.theta = model, params["theta"]

    def step(self, states: np.ndarray) -> tuple[np.ndarray, None]:
        return np.array(self.model.f(states, self.theta), float), None

    def pull_back(self, states: np.ndarray, memo: None, adjoint: np.ndarray) -> tuple[np.ndarray, Arrays]:
        return (
            np.einsum("ki,kij->kj", adjoint, self.model.df_dx(states, self.theta)),
            {"theta": np.einsum("ki,kip->p", adjoint, self.model.df_dtheta(states, self.theta))},
        )

    def jacobians(self, states: np.ndarray, memo: None) -> "_GeneralJacobians":
        return _GeneralJacobians(self, states)

    def mean_jacobian(self, states: np.ndarray) -> tuple[np.ndarray, Callable[[np.ndarray], Arrays]]:
        mixed = np.mean(self.model.d2f_dx_dtheta(states, self.theta), axis=0)
        return np.mean(self.model.df_dx(states, self.theta), axis=0), lambda F: {
            "theta": np.tensordot(F, mixed)
        }


class _GeneralJacobians(DenseJacobians):
    """Implements `Jacobians`."""

    def __init__(self, dynamics: GeneralDynamics, states: np.ndarray) -> None:
        self._model, self._at = dynamics.model, (states, dynamics.theta)
        self._F = np.asarray(self._model.df_dx(*self._at))

    def pull_back(self, left: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, Arrays]:
        adjoint = left @ right
        return (
            np.einsum("kij,kijl->kl", adjoint, self._model.d2f_dx2(*self._at)),
            {"theta": np.einsum("kij,kijp->p", adjoint, self._model.d2f_dx_dtheta(*self._at))},
        )
