"""Fitting and filtering, for a user's model or the recurrent network."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from meginv.errors import FitError, InputError
from meginv.estimation.kalman import extended_kalman
from meginv.estimation.riccati import FilterDiverged
from meginv.general import user_fit
from meginv.general.derivatives import check_derivatives, check_shapes
from meginv.general.inputs import (
    Observations,
    checked_network,
    checked_observations,
    checked_params,
    free_entries,
)
from meginv.general.network_fit import fit_network
from meginv.general.solution import fit_as_published
from meginv.general.transition import GeneralDynamics, Transition, flatten, unflatten
from meginv.general.unscented import unscented_kalman
from meginv.model.interface import Arrays, Dynamics
from meginv.model.recurrent_network import RecurrentNetwork

AnyModel = Transition | type[RecurrentNetwork]
_FEWEST_SAMPLES, _SHORTEST_RECORDING = 200, 32


@dataclass(frozen=True, eq=False)
class ModelFit:
    params: dict[str, Any]
    loss: float  # per sample; comparable between fits of one model, recipe and data
    converged: bool  # to a minimum, which may be a local one
    stop_reason: str
    _model: AnyModel = field(repr=False)
    _data: Observations = field(repr=False)

    @cached_property
    def states(self) -> np.ndarray:
        """Filtered by the EKF with the fitted parameters: a row for each sample of `y`."""
        return _filtered(self._model, checked_params(self.params), self._data, "ekf")


def fit_model(
    model: AnyModel,
    start: Mapping[str, Any],
    y: Any,
    H: Any,
    Q: Any,
    R: Any,
    *,
    fixed: Sequence[str] = (),
    mask: Any = None,
    initial_state: Any = None,
    recipe: str = "fast",
    iterations: int | None = None,
    seed: int = 0,
) -> ModelFit:
    """Estimate the parameters of x' = f(x) + N(0, Q) from y = H x + N(0, R).

    `model` is a Transition or the class RecurrentNetwork, and `start` maps each parameter's name to its
    first value. `y` has a row for each sample, or is a list of such arrays. `fixed` names parameters that
    keep their start. `mask` is False where a network's weight is known to be zero.
    """
    data = checked_observations(y, H, Q, R, initial_state)
    params = _checked(model, start, data)
    _check_settings(data, recipe, iterations, seed)
    if mask is not None and isinstance(model, Transition):
        raise InputError("A mask is for the recurrent network. Name the parameters to hold in `fixed`.")
    free = free_entries(params, fixed, mask)
    with threadpool_limits(1), _explained():
        if isinstance(model, Transition):
            theta = flatten(params)
            states = user_fit.typical_states(model, theta, data)
            check_derivatives(model, params, states[len(states) // 8 :: -(-len(states) // 8)])
            problem = user_fit.Standardised(model, theta, flatten(free), data, states)
            found = (user_fit.fit_by_paper if recipe == "paper" else user_fit.fit_by_default)(
                problem, iterations, seed
            )
            found = replace(found, params=unflatten(found.params["theta"], params))
        else:
            params["W"] = params["W"] * (1 if mask is None else np.asarray(mask))
            if recipe == "paper":
                found = fit_as_published(model, params, free, data, iterations, seed)
            else:
                found = fit_network(params, free, data, iterations, seed)
    values = {name: value if value.ndim else float(value) for name, value in found.params.items()}
    return ModelFit(values, found.loss, found.converged, found.stop_reason, model, data)


def filter_states(
    model: AnyModel,
    params: Mapping[str, Any],
    y: Any,
    H: Any,
    Q: Any,
    R: Any,
    *,
    initial_state: Any = None,
    method: str = "ekf",
) -> np.ndarray:
    """The state at each sample, from the samples up to it, by the "ekf" or the "ukf" method."""
    if method not in ("ekf", "ukf"):
        raise InputError(f"There is no filter {method!r}. Choose 'ekf' or 'ukf'.")
    data = checked_observations(y, H, Q, R, initial_state)
    return _filtered(model, _checked(model, params, data), data, method)


def _checked(model: AnyModel, params: Mapping[str, Any], data: Observations) -> Arrays:
    values, n = checked_params(params), len(data.Q)
    if model is RecurrentNetwork:
        return checked_network(values, n)
    if not isinstance(model, Transition):
        raise InputError("The model must be a Transition, or the class RecurrentNetwork itself.")
    # No other axis has this many rows, so misplaced axes show.
    theta = flatten(values)
    check_shapes(model, np.tile(data.initial(0)[0], (min({2, 3, 4} - {n, len(theta)}), 1)), theta)
    return values


def _check_settings(data: Observations, recipe: str, iterations: int | None, seed: int) -> None:
    if recipe not in ("fast", "paper"):
        raise InputError(f"There is no recipe {recipe!r}. Choose 'fast' or 'paper'.")
    if seed < 0 or (iterations is not None and iterations < 1):
        raise InputError("Give a seed from 0 up, and at least 1 iteration.")
    shortest = np.diff(data.segments).min()
    if len(data.y) < _FEWEST_SAMPLES or shortest < _SHORTEST_RECORDING:
        raise InputError(
            f"`y` has {len(data.y)} samples, and its shortest recording {shortest}. A fit needs at least "
            f"{_FEWEST_SAMPLES} in all, and {_SHORTEST_RECORDING} in each."
        )


def _filtered(model: AnyModel, params: Arrays, data: Observations, method: str) -> np.ndarray:
    dynamics: Dynamics = (
        GeneralDynamics(model, {"theta": flatten(params)}) if isinstance(model, Transition) else model(params)
    )
    pieces = []
    with _explained():
        for first, last in data.segments:
            arguments = dynamics, data.H, data.Q, data.R, data.y[first:last], *data.initial(first)
            pieces.append(
                unscented_kalman(*arguments) if method == "ukf" else extended_kalman(*arguments).filtered
            )
    return np.vstack(pieces)


@contextmanager
def _explained() -> Iterator[None]:
    try:
        yield
    except (FilterDiverged, np.linalg.LinAlgError) as error:
        raise FitError(
            f"The filter diverged: {error}. Give parameters or an `initial_state` nearer the truth, "
            "and check that Q and R are not too small."
        ) from error
