import numpy as np
import pytest
from made_up_fits import made_up_fit

from meginv.analysis.simulation.from_fit import simulate_fit
from meginv.analysis.simulation.unrelated import unrelated_network, unrelated_scans
from meginv.model.known_networks import simulate_states

N = 40
BETWEEN = ~np.eye(N, dtype=bool)


def modes(p):
    F = np.block([[p["Wp"], -np.diag(p["Jp"])], [p["Wr"], -np.diag(p["Jr"])]])
    F = F * p["s"] / np.cosh(p["c"]) ** 2 + np.diag(1 / np.r_[p["tau_p"], p["tau_r"]])
    return np.sort_complex(np.linalg.eigvals(F).round(9))


def test_the_network_keeps_its_modes_and_loses_its_wiring():
    fit = made_up_fit("a", "1", n=N)
    params, Q = unrelated_network(fit, np.random.default_rng(0))
    np.testing.assert_allclose(modes(params), modes(fit.params), atol=1e-8)
    assert abs(np.corrcoef(params["Wp"][BETWEEN], fit.params["Wp"][BETWEEN])[0, 1]) < 0.1
    order = [list(fit.params["Jp"]).index(value) for value in params["Jp"]]
    assert np.array_equal(np.diag(Q).reshape(2, N), np.diag(fit.Q).reshape(2, N)[:, order])


def test_weights_that_the_fit_could_not_see_get_their_variance_back():
    fit = made_up_fit("a", "1", n=N, uncertainty={"Wp": np.full((N, N), 0.004)})
    params, _ = unrelated_network(fit, np.random.default_rng(0))
    assert params["Wp"][BETWEEN].var() == pytest.approx(fit.params["Wp"][BETWEEN].var() + 0.004**2, rel=0.1)


def test_under_a_mask_the_weights_move_only_within_it():
    fit = made_up_fit("a", "1", n=N, noise=0, settings={"recipe": "fast", "mask": "hash"})
    allowed = (fit.params["Wp"] != 0) & BETWEEN
    shuffled = unrelated_network(fit, np.random.default_rng(0)).params["Wp"]
    assert np.array_equal((shuffled != 0) & BETWEEN, allowed)
    assert sorted(shuffled[allowed]) == sorted(fit.params["Wp"][allowed])
    assert abs(np.corrcoef(shuffled[allowed], fit.params["Wp"][allowed])[0, 1]) < 0.2


def test_each_scan_of_a_joint_fit_is_simulated_through_its_own_head():
    H = np.eye(12)[:4]
    fit = made_up_fit("a", "1", joint={"H1": H, "R1": np.eye(4)}, quality={"seconds_of_data": 6.0})
    first, second = unrelated_scans(fit, 1)
    for scan, own in (first, fit.H), (second, H):
        np.testing.assert_allclose(scan.H / np.linalg.norm(scan.H), own / np.linalg.norm(own))
    assert np.array_equal(first.R, fit.R) and (first.y.shape, second.y.shape) == ((2000, 6), (1000, 4))
    assert first.fingerprint() == unrelated_scans(fit, 1)[0].fingerprint()
    assert first.fingerprint() != unrelated_scans(fit, 2)[0].fingerprint()


def test_a_wide_uncertainty_does_not_tip_the_network_into_oscillation():
    fit = made_up_fit("a", "1", n=N, uncertainty={"Wp": np.full((N, N), 0.05)})
    networks = (fit.params, fit.Q), unrelated_network(fit, np.random.default_rng(0))
    own, unrelated = (simulate_states(*network, 8, 500, seed=1).std() for network in networks)
    assert unrelated < 1.3 * own


def test_a_loud_region_that_was_hidden_does_not_raise_the_signal():
    fit = made_up_fit("a", "1", H=np.eye(12)[1:], R=1e-4 * np.eye(11))
    fit.Q[0, 0] *= 400
    assert unrelated_scans(fit, 1)[0].y.std() == pytest.approx(simulate_fit(fit).y.std(), rel=0.2)
