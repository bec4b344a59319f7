"""The scale of a fit's states, and the parameters at that scale. Held values keep their own."""

from dataclasses import dataclass

import numpy as np

from meginv.estimation.spectral.likelihood import TermModel
from meginv.fitting.full.filter_stage import Activations
from meginv.fitting.full.network_form import Linearisation
from meginv.fitting.full.stored import sources_beside_the_main
from meginv.fitting.full.supplied import Supplied
from meginv.model.interface import Arrays
from meginv.model.linearised import LinearNetwork


@dataclass(frozen=True, eq=False)
class StoredNetwork:
    network: LinearNetwork
    unit: float  # from the model's states to the network's

    @property
    def sources(self) -> Arrays:
        others = self.network.others
        return {} if others is None else {"power": others.power, "loops": others.loops}


def stored_network(model: TermModel, found: Activations, supplied: Supplied) -> StoredNetwork:
    linear, unit, Q = Linearisation.of(model), float(found.s[0]), None
    if supplied.Q is not None and (supplied.holds_params or supplied.holds_Q):
        unit, Q = (
            float(np.sqrt(np.trace(supplied.Q) / np.trace(linear.Q))),
            supplied.Q if supplied.holds_Q else None,
        )
    if supplied.holds_params:
        slope, params = supplied.slope, _with_held_values(linear, found.decay, supplied)
    else:
        slope = found.slope / unit
        params = linear.params(found.s / unit, slope, found.decay)
    Q, others = linear.Q * unit**2 if Q is None else Q, sources_beside_the_main(model, slope, unit)
    return StoredNetwork(LinearNetwork(params, slope, Q, linear.delays, others), unit)


def _with_held_values(linear: Linearisation, decay: np.ndarray, supplied: Supplied) -> Arrays:
    n, given, held, slope = linear.loops.shape[1], supplied.params, supplied.held, supplied.slope
    # Where a population's effect on itself is held and its leak is not, the leak makes up the loop.
    of_itself = np.r_[np.diag(given["W"]), -given["J"][n:]] * slope
    is_held = np.repeat([name in supplied.settings.fixed for name in ("Wp", "Jr")], n)
    decay = np.where(is_held, linear.loops[[0, 3]].ravel() - of_itself, decay)
    params = linear.params(given["s"], slope, np.where(held["decay"], given["decay"], decay))
    params["c"] = given["c"]
    return {name: np.where(held[name], given[name], value) for name, value in params.items()}
