"""A user's derivatives against finite differences."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from meginv.errors import InputError
from meginv.general.inputs import checked_params
from meginv.general.transition import Function, Transition, flatten, with_inputs
from meginv.storage.checks import checked_array

# Each derivative, the function that it differentiates, and by which argument.
_DERIVATIVES = (
    ("df_dx", "f", 0),
    ("df_dtheta", "f", 1),
    ("d2f_dx2", "df_dx", 0),
    ("d2f_dx_dtheta", "df_dx", 1),
)
_STEPS = 1e-3, 1e-5, 1e-7  # relative to each variable's size; a derivative need agree at only one
_TOLERANCE = 1e-4  # relative; above the error of the differences, and below any slip in a formula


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
    names = (
        [f"x[{j}]" for j in range(x.shape[1])],
        [
            name + (str(list(at)) if at else "")
            for name, value in values.items()
            for at in np.ndindex(value.shape)
        ],
    )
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
    """Central differences for each step, and how much of them may be rounding."""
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
