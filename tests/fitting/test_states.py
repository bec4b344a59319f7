from collections import defaultdict
from dataclasses import replace

import h5py
import numpy as np
import pytest
from lifelike import lifelike_scan
from made_up_fits import made_up_fit
from networks import model_with, network_fields
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

from meginv import InputError, estimate_states, write_fit, write_scan
from meginv.analysis.simulation.from_fit import simulate_scan
from meginv.fitting.smoothers import Piece, SteadyEstimator
from meginv.fitting.states import states_in_threads
from meginv.model.ei_network import EINetwork, stack_populations
from meginv.model.measurement import Background, Measurement
from meginv.model.model import Model

pytestmark = pytest.mark.slow


def test_states_follow_the_simulated_ones(plain_fit, plain_scan, truth):
    true = truth.run(2, 500, seed=4).reshape(1000, -1)
    y = true[:, :16] @ plain_scan.H.T + np.random.default_rng(0).multivariate_normal(
        0 * plain_scan.y[0], plain_scan.R, 1000
    )
    plain_scan, scores = replace(plain_scan, y=y, segments=[[0, 500], [500, 1000]]), {}
    for exact in True, False:
        states = estimate_states(plain_fit, plain_scan, exact=exact)
        scores[exact], smoothed = (
            np.diag(np.corrcoef(x.T, true.T), 32) for x in (states.filtered, states.smoothed)
        )
        assert smoothed.mean() > scores[exact].mean()
    assert scores[True].mean() > 0.9
    assert scores[False].mean() > scores[True].mean() - 0.02


def test_command_writes_the_span(meginv, plain_fit, plain_scan, tmp_path):
    write_fit(plain_fit, tmp_path / "fit.h5")
    write_scan(plain_scan, tmp_path / "scan.h5")
    result = meginv("states", tmp_path / "fit.h5", tmp_path / "scan.h5", "-o", tmp_path, "--span", 1.5, 2.5)
    assert result.exit_code == 0, result.output
    with h5py.File(tmp_path / "fit_scan_states_1.5-2.5s.h5") as file:
        np.testing.assert_array_equal(file["samples"], np.arange(750, 1250))
        expected = estimate_states(plain_fit, plain_scan, span=(2, 2.5))
        np.testing.assert_allclose(file["smoothed/r"][250:], expected.smoothed[:, 16:], atol=1e-4)
        assert (
            np.corrcoef((file["filtered/p"] @ plain_fit.H.T).ravel(), plain_scan.y[750:1250].ravel())[0, 1]
            > 0.99
        )


def test_another_scan_is_refused(plain_fit, plain_scan):
    with pytest.raises(InputError, match="another lead field"):
        estimate_states(plain_fit, replace(plain_scan, H=plain_scan.H[::-1]))
    with pytest.raises(InputError, match="other units"):
        estimate_states(plain_fit, replace(plain_scan, y=1e-6 * plain_scan.y))
    with pytest.raises(InputError, match="span holds no data"):
        estimate_states(plain_fit, plain_scan, span=(50, 60))


def test_states_of_a_full_model_beat_minimum_norm(lifelike_fit, brain):
    scan, true = lifelike_scan(brain, 20, seed=7)
    states = estimate_states(lifelike_fit, scan)
    estimates = scan.y @ np.linalg.pinv(scan.H).T, states.filtered[:, :16], states.smoothed[:, :16]
    plain, filtered, smoothed = (np.diag(np.corrcoef(x.T, true.T), 16).mean() for x in estimates)
    assert plain + 0.05 < filtered < smoothed


def test_threads_write_every_state_to_its_own_place(lifelike_fit, brain, tmp_path):
    scan = lifelike_scan(brain, 20, seed=7)[0]
    starts = np.arange(0, len(scan.y) - 10, 10)  # many short writes, which the threads make at the same time
    scan = replace(scan, segments=np.r_[np.c_[starts, starts + 10][:300], [[3000, len(scan.y)]]])
    expected = states_in_threads(lifelike_fit, scan, None, False, 1, lambda share: None)
    states_in_threads(lifelike_fit, scan, None, False, 8, lambda share: None, tmp_path / "states.h5")
    with h5py.File(tmp_path / "states.h5") as file:
        for kind in "filtered", "smoothed":
            np.testing.assert_array_equal(
                np.c_[file[f"{kind}/p"], file[f"{kind}/r"]], getattr(expected, kind)
            )


def test_steady_estimator_is_the_kalman_filter_and_smoother():
    params, Q = network_fields(5, "resonant", 0)
    H, y = np.random.default_rng(0).normal(size=(3, 5)), np.random.default_rng(1).normal(size=(1500, 3))
    y, R = y - y.mean(0), 0.02 * np.eye(3)
    network = Model(stack_populations(params), np.ones(10), Q)
    white = Background(0.01 * np.eye(3)[None], np.ones((1, 2)), np.zeros((3, 5, 0)), np.ones((2, 5)))
    estimator, found = (
        SteadyEstimator(network, Measurement(H, R, white, np.ones(501)), map),
        defaultdict(list),
    )
    for batch in estimator.batches([Piece(y, np.zeros(3), 0, 0, len(y))]):
        estimator.estimate(batch, lambda kind, row, states: found[kind].append(states))
    filtered, smoothed = map(np.concatenate, found.values())

    jacobian = EINetwork(stack_populations(params | {"c": np.zeros(10)})).mean_jacobian(np.zeros((1, 10)))[0]
    matrices = {"design": np.c_[H, 0 * H], "obs_cov": R + 0.01 * np.eye(3), "transition": jacobian}
    other = KalmanSmoother(3, 10, state_cov=Q, selection=np.eye(10), **matrices)
    other.bind(y)
    other.initialize_stationary()
    expected, middle = other.smooth(), slice(400, -400)
    np.testing.assert_allclose(filtered[middle], expected.filtered_state.T[middle], atol=5e-3)
    np.testing.assert_allclose(smoothed[middle], expected.smoothed_state.T[middle], atol=5e-3)


@pytest.mark.parametrize(("regime", "least"), [("resonant", 0.999), ("saturating", 0.9)])
def test_the_shared_gain_agrees_with_the_exact_filter_across_pieces_and_uneven_segments(regime, least):
    params, Q = network_fields(8, regime, 0)
    scan = simulate_scan(model_with(params, Q), seconds=0, seed=0, segment_lengths=[3500, 40, 1, 300])
    fit = made_up_fit("a", "1", n=8, params=params, Q=Q, H=scan.H, R=scan.R, regions=scan.regions)
    shared, exact = (estimate_states(fit, scan, exact=exact) for exact in (False, True))
    for kind in "filtered", "smoothed":
        a, b = getattr(shared, kind), getattr(exact, kind)
        for rows in slice(3500), slice(3500, 3541), slice(3541, None):
            assert np.corrcoef(a[rows].ravel(), b[rows].ravel())[0, 1] > least
    assert np.std(shared.smoothed - exact.smoothed) < np.std(shared.filtered - exact.smoothed)
    raw = shared.to_mne("filtered")
    np.testing.assert_array_equal(raw.get_data("r region2")[0], shared.filtered[:, 9])
    assert sorted(set(raw.annotations.onset)) == pytest.approx([7, 7.08, 7.082])
