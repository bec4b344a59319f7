"""Systems whose attractors are known in closed form."""

import json
from dataclasses import replace

import numpy as np
import pytest
from made_up_fits import made_up_fit
from networks import network_fields
from scipy.optimize import brentq

from meginv import Fit, find_attractors, write_fit
from meginv.model.ei_network import stack_populations
from meginv.model.model import Model

pytestmark = pytest.mark.slow

SFREQ = 500.0


def network(n=1, **values):
    values = {"Wp": 0, "Wr": 0, "Jp": 0, "Jr": 0, "tau_p": 2, "tau_r": 2, "s": 1, "c": 0} | values
    params = {name: np.full(2 * n if name in "sc" else n, value, float) for name, value in values.items()}
    params |= {name: np.diag(params[name]) for name in ("Wp", "Wr")}
    fields = {"subject": "a", "scan": "1", "sfreq": SFREQ, "converged": True, "loss": np.ones(1)}
    regions = [f"region{k}" for k in range(n)]
    return Fit(params=params, regions=regions, H=np.eye(n), R=np.eye(n), Q=np.eye(2 * n), **fields)


def oscillators(growth, hertz=10.0, decay=0.7):
    """Each region's eigenvalue at zero is exp(growth + i angle), and tanh weakens all but the decay."""
    z = np.exp(np.atleast_1d(growth + 2j * np.pi * np.array(hertz) / SFREQ))
    own = z.real - decay
    return network(len(z), Wp=own, Jr=-own, Wr=z.imag, Jp=z.imag, tau_p=1 / decay, tau_r=1 / decay)


@pytest.mark.parametrize("growth", [-0.04, -1e-3, -2e-5])
def test_however_slowly_it_decays_an_oscillation_is_no_cycle(growth):
    (point,) = find_attractors(oscillators(growth))["attractors"]
    assert (point["kind"], point["share"], point["regions"]) == ("fixed point", 1, [])
    assert point["lyapunov"] == pytest.approx(growth * SFREQ, rel=1e-3)
    assert point["modes"][0]["frequency"] == pytest.approx(10)
    assert point["modes"][0]["damping"] == pytest.approx(-growth * SFREQ / (2 * np.pi), rel=1e-3)


@pytest.mark.parametrize("growth", [2e-5, 1e-3, 5e-3])
def test_beyond_the_hopf_bifurcation_the_cycle_has_the_size_of_the_normal_form(growth):
    found = find_attractors(oscillators(growth))
    (cycle,), (point,) = found["attractors"], found["unstable_fixed_points"]
    # Over a turn of radius A, tanh has the gain 1 - A^2 / 4.
    z = np.exp(growth + 2j * np.pi * 10 / SFREQ)
    gain = brentq(lambda gain: abs(0.7 + gain * (z - 0.7)) - 1, 0.5, 1)
    assert cycle["kind"] == "cycle" and abs(cycle["lyapunov"]) < 0.05
    assert cycle["map"][0] * np.sqrt(2) == pytest.approx(2 * np.sqrt(1 - gain), rel=0.05)
    assert cycle["frequency"] == pytest.approx(
        np.angle(0.7 + gain * (z - 0.7)) * SFREQ / (2 * np.pi), rel=0.01
    )
    assert point["lyapunov"] == pytest.approx(growth * SFREQ, rel=1e-3)


def test_only_the_regions_that_oscillate_take_part():
    fit = oscillators(np.array([-0.02, 0.01, -0.02]), [8, 20, 12])
    (cycle,) = find_attractors(fit)["attractors"]
    assert cycle["kind"] == "cycle" and cycle["regions"] == [fit.regions[1]]


def test_two_unrelated_rhythms_are_no_cycle():
    found = find_attractors(oscillators(0.01, [10, 10 * np.sqrt(2.1)]))["attractors"]
    assert [one["kind"] for one in found] == ["other"] and abs(found[0]["lyapunov"]) < 0.1


@pytest.mark.parametrize("weight", [1, 0.5005])
def test_a_bistable_region_has_two_stable_states_and_the_data_visit_one(weight):
    p = brentq(lambda p: weight * np.tanh(p) - p / 2, 0.01, 5)
    visited = np.c_[p * np.linspace(0.7, 1.3, 20), np.linspace(-1, 1, 20)]
    found = find_attractors(replace(network(Wp=weight), visited=visited))
    high, low = found["attractors"]
    np.testing.assert_allclose([high["state"], low["state"]], [[p, 0], [-p, 0]], atol=1e-4)
    assert high["lyapunov"] == pytest.approx(SFREQ * np.log(0.5 + weight / np.cosh(p) ** 2), rel=1e-2)
    assert (high["visited"], high["share_of_data"], low["visited"]) == (True, 1, False)
    assert high["distance_from_data"] < 1.2 < low["distance_from_data"]
    assert high["share"] + low["share"] == pytest.approx(1) and low["share"] > 0.1
    np.testing.assert_allclose(found["unstable_fixed_points"][0]["state"], 0, atol=1e-8)


def test_a_delay_turns_mutual_inhibition_into_an_oscillation():
    fit = network(2, tau_p=1 / 0.9)
    fit.params["Wp"] += [[0, -0.15], [0.15, 0]]
    assert find_attractors(fit)["attractors"][0]["kind"] == "fixed point"
    found = find_attractors(replace(fit, delays=12 * (1 - np.eye(2))))
    roots = np.roots([1, -0.9, *[0] * 11, -0.15j])  # z = 0.9 + 0.15 i z^-12
    assert found["attractors"][0]["kind"] == "cycle"
    assert found["unstable_fixed_points"][0]["lyapunov"] == pytest.approx(SFREQ * np.log(np.abs(roots).max()))


def test_leading_modes_of_a_large_delayed_network_are_those_of_its_whole_matrix():
    fit = made_up_fit(
        "a", "1", n=40, delays=np.random.default_rng(0).uniform(0, 12, (40, 40)) * (1 - np.eye(40))
    )
    fit.params["c"][:] = 0
    (point,) = find_attractors(fit)["attractors"]
    model = Model(stack_populations(fit.params), fit.params["s"], fit.Q, fit.delays)
    values = np.linalg.eigvals(model.linear_step(np.eye(model.n_states)))
    exact = SFREQ * np.log(sorted(values[values.imag >= 0], key=abs)[:-6:-1]) / (2 * np.pi)
    found = [complex(-mode["damping"], mode["frequency"]) for mode in point["modes"]]
    np.testing.assert_allclose(found, exact, rtol=1e-5)
    assert model.growth == pytest.approx(np.abs(values).max(), abs=5e-4)
    assert point["lyapunov"] == pytest.approx(SFREQ * np.log(model.growth), rel=0.03)


def test_chaos_has_a_positive_exponent():
    fit = network(50, tau_p=10)
    fit.params["Wp"] += np.random.default_rng(0).normal(0, 4 / np.sqrt(50), (50, 50))
    first = find_attractors(fit)["attractors"][0]
    assert first["kind"] == "other" and first["lyapunov"] > 10


def test_a_verdict_near_a_bifurcation_does_not_survive_the_uncertainty():
    def survival(growth):
        fit = replace(oscillators(growth), uncertainty={"Wp": np.full((1, 1), 0.01), "Wr": np.zeros((1, 1))})
        return find_attractors(fit)["verdict_survives"]

    assert survival(-0.04) == 1 == survival(0.04) and 0.2 < survival(-5e-4) < 0.85
    assert find_attractors(oscillators(-0.04))["verdict_survives"] is None


@pytest.mark.parametrize("unit", [1, 1e-12])
def test_the_command_tells_the_regimes_apart_in_any_units(meginv, tmp_path, unit):
    for regime in "resonant", "saturating":
        params = network_fields(8, regime, 0)[0]
        params |= {name: unit * params[name] for name in ("Wp", "Wr", "Jp", "Jr")} | {"s": params["s"] / unit}
        write_fit(made_up_fit("a", "1", n=8, params=params), tmp_path / f"{regime}.h5")
    (tmp_path / "broken.h5").write_text("no")
    result = meginv("dynamics", tmp_path, "-o", tmp_path / "out")
    assert result.exit_code == 1 and "broken.h5" in result.output and "1 fixed point." in result.output
    resonant, saturating = (
        {one["kind"] for one in json.loads(path.read_text(), parse_constant=pytest.fail)["attractors"]}
        for path in sorted((tmp_path / "out").glob("*_dynamics.json"))
    )
    assert resonant == {"fixed point"} and "fixed point" not in saturating
