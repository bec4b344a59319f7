from dataclasses import replace

import h5py
import numpy as np
import pytest

from meginv import InputError, estimate_states, write_fit, write_scan
from meginv.model.known_networks import simulate_states


def test_states_follow_the_simulated_ones(fit, scan, truth):
    true = simulate_states(*truth, 2, 500, seed=4).reshape(1000, -1)
    y = true[:, :16] @ scan.H.T + np.random.default_rng(0).multivariate_normal(0 * scan.y[0], scan.R, 1000)
    states = estimate_states(fit, replace(scan, y=y, segments=[[0, 500], [500, 1000]]))
    filtered, smoothed = (np.diag(np.corrcoef(x.T, true.T), 32) for x in (states.filtered, states.smoothed))
    assert filtered.min() > 0.85
    assert smoothed.mean() > filtered.mean()


def test_command_writes_the_span(meginv, fit, scan, tmp_path):
    write_fit(fit, tmp_path / "fit.h5")
    write_scan(scan, tmp_path / "scan.h5")
    result = meginv("states", tmp_path / "fit.h5", tmp_path / "scan.h5", "-o", tmp_path, "--span", 1.5, 2.5)
    assert result.exit_code == 0, result.output
    with h5py.File(tmp_path / "fit_scan_states_1.5-2.5s.h5") as file:
        np.testing.assert_array_equal(file["samples"], np.arange(750, 1250))
        expected = estimate_states(fit, scan, span=(2, 2.5))
        np.testing.assert_array_equal(file["smoothed/r"][250:], expected.smoothed[:, 16:])
        assert np.corrcoef((file["filtered/p"] @ fit.H.T).ravel(), scan.y[750:1250].ravel())[0, 1] > 0.99


def test_another_scan_is_refused(fit, scan):
    with pytest.raises(InputError, match="another lead field"):
        estimate_states(fit, replace(scan, H=scan.H[::-1]))
    with pytest.raises(InputError, match="other units"):
        estimate_states(fit, replace(scan, y=1e-6 * scan.y))
    with pytest.raises(InputError, match="span holds no data"):
        estimate_states(fit, scan, span=(50, 60))
