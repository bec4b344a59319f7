import numpy as np
import pytest
from scipy.optimize import brentq

from meginv.model.ei_network import EINetwork, stack_populations
from meginv.model.fixed_points import find_fixed_points
from meginv.model.known_networks import random_network


def one_region(**values):
    params = {"Wp": 0, "Wr": 0, "Jp": 0, "Jr": 0, "tau_p": 2, "tau_r": 2} | values
    params = {name: np.full((1, 1) if name[0] == "W" else 1, float(v)) for name, v in params.items()}
    return EINetwork(stack_populations(params | {"s": np.ones(2), "c": np.zeros(2)}))


def test_a_bistable_region_has_two_stable_points_and_one_unstable():
    starts = np.c_[np.linspace(-3, 3, 14), np.ones(14)]
    points = sorted(find_fixed_points(one_region(Wp=1), starts), key=lambda point: point.state[0])
    p = brentq(lambda p: np.tanh(p) - p / 2, 0.1, 5)
    np.testing.assert_allclose([point.state for point in points], [[-p, 0], [0, 0], [p, 0]], atol=1e-8)
    assert [point.stable for point in points] == [True, False, True]
    assert not points[0].frequencies(500).any()


def test_a_damped_rotation_has_its_frequency_and_decay_rate():
    z = np.exp((-20 + 2j * np.pi * 10) / 500)
    network = one_region(Wr=z.imag, Jp=z.imag, tau_p=1 / z.real, tau_r=1 / z.real)
    (point,) = find_fixed_points(network, np.array([[0.3, -0.2], [0, 0]]))
    assert point.frequencies(500) == pytest.approx([10]) and point.decay_rates(500) == pytest.approx([20])


@pytest.mark.parametrize("unit", [1, 1e-12])
def test_a_network_settles_on_its_fixed_point_in_any_units(unit):
    params, _ = random_network(8, "resonant", 0)
    params |= {name: unit * params[name] for name in ("Wp", "Wr", "Jp", "Jr")} | {"s": params["s"] / unit}
    network, starts = (
        EINetwork(stack_populations(params)),
        unit * np.random.default_rng(0).normal(size=(4, 16)),
    )
    (point,) = find_fixed_points(network, starts)
    for _ in range(2000):
        starts = network.step(starts)[0]
    np.testing.assert_allclose(point.state / unit, starts[0] / unit, atol=1e-8)
