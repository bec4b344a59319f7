"""The estimator for any differentiable model. docs/general-method.md is the guide."""

from meginv.general.derivatives import check_derivatives
from meginv.general.fit_and_filter import ModelFit, filter_states, fit_model
from meginv.general.transition import Transition
from meginv.model.recurrent_network import RecurrentNetwork

__all__ = ["ModelFit", "RecurrentNetwork", "Transition", "check_derivatives", "filter_states", "fit_model"]
