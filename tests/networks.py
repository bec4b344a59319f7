"""The paper's network, with its parameters named as in a fit file."""

from meginv.model.ei_network import split_populations, stack_populations
from meginv.model.known_networks import random_network
from meginv.model.model import plain_model


def network_fields(n_regions, regime, seed):
    model = random_network(n_regions, regime, seed)
    return split_populations(model.params), model.Q


def model_with(params, Q):
    return plain_model(stack_populations(params), Q)
