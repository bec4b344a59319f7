"""The last stage of the default fit, on simulated networks that saturate mildly or not at all."""

import numpy as np
import pytest

from meginv.analysis.simulation.scan import simulate_scan
from meginv.estimation.monitor import Monitor
from meginv.fitting.cautions import excess_loss
from meginv.fitting.conditions.runs import Runs
from meginv.fitting.data.observed import observe
from meginv.fitting.full.filter_stage import FilterStage
from meginv.fitting.full.fit import fit_full
from meginv.fitting.settings import FitSettings
from meginv.model.known_networks import simulate_states

pytestmark = pytest.mark.slow

N, SFREQ = 8, 100.0


def network(noise):
    """Loops that ring at about 11 Hz while their states are small."""
    rng = np.random.default_rng(0)
    weights, strength = (
        0.04 * (rng.random((2, N, N)) < 0.3) * ~np.eye(N, dtype=bool),
        rng.uniform(0.5, 0.62, N),
    )
    params = {"Wp": weights[0] + 0.05 * np.eye(N), "Wr": weights[1] + np.diag(strength), "Jp": strength}
    params |= {"Jr": np.full(N, 0.05), "tau_p": np.full(N, 1.6), "tau_r": np.full(N, 1.4)}
    return params | {"s": np.ones(2 * N), "c": np.zeros(2 * N)}, noise**2 * np.eye(2 * N)


def fitted(noise):
    scan = simulate_scan(*network(noise), seconds=240, seed=0, sfreq=SFREQ, H=np.eye(N))
    return fit_full(Runs.of([scan]), [observe(scan, None)], FitSettings(), Monitor(), map)


def test_it_finds_mild_saturation_and_predicts_better_for_it(monkeypatch):
    found, true = fitted(0.3), np.mean(np.tanh(simulate_states(*network(0.3), 8, 1000, 0)) ** 2)
    assert found.quality["saturation"] == pytest.approx(true, rel=0.35)
    assert found.quality["filter_stage_gain"] > 0 and found.quality["filter_stage_moved_weights"] > 0.005
    monkeypatch.setattr(FilterStage, "fit", lambda self: 0.0)
    assert excess_loss(found.quality) < excess_loss(fitted(0.3).quality) - 0.003


def test_it_leaves_a_linear_network_alone():
    quality = fitted(0.003).quality
    assert quality["filter_stage_gain"] == quality["filter_stage_moved_weights"] == 0
    assert quality["saturation"] < 0.005


def test_its_gradient_is_that_of_its_loss(monkeypatch):
    checked = []

    def check(stage):
        point = np.array([-0.5, -0.8, 0.3, -0.4])
        changes = [
            (stage.loss(point + step)[0] - stage.loss(point - step)[0]) / 0.04 for step in 0.02 * np.eye(4)
        ]
        checked.append((stage.loss(point)[1], changes))
        return 0.0

    monkeypatch.setattr(FilterStage, "fit", check)
    fitted(0.3)
    np.testing.assert_allclose(*checked[0], rtol=0.02, atol=0.01 * np.abs(checked[0][1]).max())
