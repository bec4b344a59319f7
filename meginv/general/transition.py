"""A user's model in the paper's general form, and the check of its derivatives."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from meginv.errors import InputError
from meginv.estimation.time_domain.paper_recipe import Setting
from meginv.general.inputs import Observations, checked_params
from meginv.model.interface import Arrays, Jacobians, dense_jacobians, flatten
from meginv.model.recurrent_network import RecurrentNetwork
from meginv.storage.checks import checked_array

Function = Callable[..., np.ndarray]

# Each derivative, the function that it differentiates, and by which argument.
_DERIVATIVES = (
    ("df_dx", "f", 0),
    ("df_dtheta", "f", 1),
    ("d2f_dx2", "df_dx", 0),
    ("d2f_dx_dtheta", "df_dx", 1),
)
_STEPS = 1e-3, 1e-5, 1e-7  # relative to each variable's size; a derivative need agree at only one
_TOLERANCE = 1e-4  # relative; above the error of the differences, and below any slip in a formula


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


AnyModel = Transition | type[RecurrentNetwork]


def packed(model: AnyModel, params: Arrays) -> Arrays:
    """Give the parameters as the model's `Dynamics` takes them: for a user's, as one vector "theta"."""
    return {"theta": flatten(params)} if isinstance(model, Transition) else params


def in_units(model: Transition, centre: np.ndarray, scale: np.ndarray) -> Transition:
    """Give the same model for the states (x - centre) / scale."""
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
    """Give functions of x and theta alone. `inputs` is one row for all states, or a row for each."""
    if inputs is None:
        return model

    def bound(function: Function) -> Function:
        return lambda x, theta: function(x, theta, np.broadcast_to(inputs, (len(x), inputs.shape[-1])))

    return Transition(**{name: bound(function) for name, function in vars(model).items()})


def setting_at(model: AnyModel, params: Arrays, data: Observations, rows: int | np.ndarray) -> Setting:
    """Give the model, with `packed` parameters and its inputs, and H, Q and R, at one sample or several."""
    inputs = data.inputs_at(rows)
    if isinstance(model, Transition):
        return Setting(GeneralDynamics(with_inputs(model, inputs), params), *data.at(rows))
    return Setting(model(params if inputs is None else params | {"c": params["c"] + inputs}), *data.at(rows))


def settings_from(
    model: AnyModel, params: Arrays, data: Observations, first: int
) -> Callable[[int], Setting]:
    """Give what finds the setting of each sample, counted from the row `first`."""
    if data.changing:
        return lambda t: setting_at(model, params, data, first + t)
    setting = setting_at(model, params, data, first)
    return lambda t: setting


class GeneralDynamics:
    """Implements `Dynamics` for the single parameter "theta". There is no memo."""

    def __init__(self, model: Transition, params: Arrays) -> None:
        self.model, self.theta = model, params["theta"]

    def step(self, states: np.ndarray) -> tuple[np.ndarray, None]:
        return np.array(self.model.f(states, self.theta), float), None

    def pull_back(self, states: np.ndarray, memo: None, adjoint: np.ndarray) -> tuple[np.ndarray, Arrays]:
        gradient = {"theta": np.einsum("ki,kip->p", adjoint, self.model.df_dtheta(states, self.theta))}
        return np.einsum("ki,kij->kj", adjoint, self.model.df_dx(states, self.theta)), gradient

    def jacobians(self, states: np.ndarray, memo: None) -> Jacobians:
        def pull_back(adjoint: np.ndarray) -> tuple[np.ndarray, Arrays]:
            gradient = np.einsum("kij,kijp->p", adjoint, self.model.d2f_dx_dtheta(states, self.theta))
            return np.einsum("kij,kijl->kl", adjoint, self.model.d2f_dx2(states, self.theta)), {
                "theta": gradient
            }

        return dense_jacobians(np.asarray(self.model.df_dx(states, self.theta)), pull_back)

    def mean_jacobian(self, states: np.ndarray) -> tuple[np.ndarray, Callable[[np.ndarray], Arrays]]:
        F = np.mean(self.model.df_dx(states, self.theta), axis=0)
        mixed = np.mean(self.model.d2f_dx_dtheta(states, self.theta), axis=0)
        return F, lambda adjoint: {"theta": np.tensordot(adjoint, mixed)}


def check_derivatives(model: Transition, params: Mapping[str, Any], states: Any, inputs: Any = None) -> None:
    """Hold a model's derivatives against finite differences. `fit_model` does this by itself.

    Parameters
    ----------
    model : Transition
    params : dict
    states : array, shape (n_points, n_states)
        Where to check. Errors can hide at zero, so give typical values.
    inputs : array, shape (n_points, n_inputs), optional
        The known inputs at those points, if the model takes any.

    Raises
    ------
    InputError
        Names the first wrong function, and its entry.

    Examples
    --------
    >>> from meginv.general import Transition, check_derivatives
    >>> decay = Transition(
    ...     f=lambda x, theta: theta[0] * x,
    ...     df_dx=lambda x, theta: np.full((len(x), 1, 1), theta[0]),
    ...     df_dtheta=lambda x, theta: x[:, :, None],
    ...     d2f_dx2=lambda x, theta: np.zeros((len(x), 1, 1, 1)),
    ...     d2f_dx_dtheta=lambda x, theta: np.ones((len(x), 1, 1, 1)),
    ... )
    >>> check_derivatives(decay, {"kept": 0.9}, [[0.5], [-2.0]])
    """
    values = checked_params(params)
    x, theta = checked_array("states", np.atleast_2d(states), (None, None)), flatten(values)
    if inputs is not None:
        model = with_inputs(model, checked_array("inputs", np.atleast_2d(inputs), (len(x), None)))
    check_shapes(model, x, theta)
    entries = [(name, list(at)) for name, value in values.items() for at in np.ndindex(value.shape)]
    names = [f"x[{j}]" for j in range(x.shape[1])], [f"{name}{at or ''}" for name, at in entries]
    for name, parent, argument in _DERIVATIVES:
        given = np.asarray(getattr(model, name)(x, theta), float)
        for j, variable in enumerate(names[argument]):
            estimates, slack = _differences(getattr(model, parent), x, theta, argument, j)
            ours = given[..., j]
            wrong = ~(np.abs(estimates - ours) <= _TOLERANCE * np.abs(ours).max(0) + slack).any(0)
            if wrong.any():
                at = tuple(np.argwhere(wrong)[0].tolist())
                raise InputError(
                    f"`{name}` is wrong: at the state {x[at[0]].tolist()}, its entry {[*at[1:], j]} is "
                    f"{ours[at]:.6g}, but the derivative of {parent}{list(at[1:])} by {variable} is "
                    f"{estimates[1][at]:.6g} by finite differences. Check it, and the order of the axes."
                )


@np.errstate(all="ignore")
def _differences(
    function: Function, x: np.ndarray, theta: np.ndarray, argument: int, j: int
) -> tuple[np.ndarray, np.ndarray]:
    """Give the central differences for each step, and how much of them may be rounding."""
    size = np.abs((x, theta)[argument][..., j]).max() or 1.0
    estimates, slack = [], []
    for step in np.multiply(_STEPS, size):
        sides = []
        for shift in step, -step:
            moved = [x.copy(), theta.copy()]
            moved[argument][..., j] += shift
            sides.append(np.asarray(function(*moved), float))
        estimates.append((sides[0] - sides[1]) / (2 * step))
        slack.append(8 * np.finfo(float).eps * np.abs(sides[0]).max(0, keepdims=True) / step)
    return np.array(estimates), np.array(slack)


def check_shapes(model: Transition, x: np.ndarray, theta: np.ndarray) -> None:
    """Refuse a model whose functions fail, give the wrong shape, or change their arguments."""
    (k, n), p = x.shape, len(theta)
    shapes = {"f": (), "df_dx": (n,), "df_dtheta": (p,), "d2f_dx2": (n, n), "d2f_dx_dtheta": (n, p)}
    for name, tail in shapes.items():
        given = x.copy(), theta.copy()
        context = f"for x of shape {x.shape}, with one state in each row, and {p} parameters"
        try:
            value = np.asarray(getattr(model, name)(*given), float)
        except (IndexError, TypeError, ValueError) as error:
            raise InputError(f"`{name}` fails {context}: {error}") from error
        if value.shape != (k, n, *tail):
            raise InputError(
                f"`{name}` gives the shape {value.shape} {context}. It must give {(k, n, *tail)}."
            )
        if not np.isfinite(value).all():
            raise InputError(f"`{name}` is not finite at these states and parameters. Start from others.")
        if not (np.array_equal(given[0], x) and np.array_equal(given[1], theta)):
            raise InputError(f"`{name}` changes its arguments. Make it work on a copy.")
