"""The cross-spectral likelihood: its gradient, and that it is the stored model's."""

import numpy as np
import pytest
from cortex import cortex_scan

from meginv.estimation.spectral.likelihood import Predicted, loss_and_gradient
from meginv.fitting.full.stages import Fitting
from meginv.fitting.full.stored import Stored
from meginv.fitting.settings import FitSettings
from meginv.spectra.observed import observe


@pytest.fixture(scope="module")
def fitting(cortex):
    """Of two scans, one of which says how its lead field changes as the head moves."""
    scans = [cortex_scan(cortex, 40, seed=k, head=k)[0] for k in range(2)]
    scans[0].leadfield_motion = 0.02 * np.random.default_rng(0).normal(size=(*scans[0].H.shape, 6))
    return Fitting.of(scans, [observe(scan, None) for scan in scans], FitSettings(), lambda loss: None, map)


def test_the_gradient_is_that_of_finite_differences(fitting):
    problem, rng = fitting.problem, np.random.default_rng(0)
    values = {name: value + 1e-3 * rng.normal(size=value.shape) for name, value in problem.values.items()}
    gradient = loss_and_gradient(problem, values, float)[1]
    assert gradient.keys() == values.keys() >= {"sources", "weights", "flow", "leakage 1", "head 0"}
    for name, value in values.items():
        step = 1e-6 * rng.normal(size=value.shape)
        above, below = (
            loss_and_gradient(problem, values | {name: value + k * step}, float)[0] for k in (1, -1)
        )
        assert np.vdot(gradient[name], step) == pytest.approx((above - below) / 2, rel=1e-3), name


def test_the_slopes_by_the_head_are_those_of_finite_differences(fitting):
    problem = fitting.unconnected
    head, slopes = problem.values["head 0"], Predicted(problem, 0, dtype=float).head_slopes()
    for step, slope in zip(1e-5 * np.eye(7), slopes, strict=True):
        above, below = (
            Predicted(problem, 0, problem.values | {"head 0": head + k * step}, float).S for k in (1, -1)
        )
        np.testing.assert_allclose(slope, (above - below) / 2e-5, atol=1e-5 * np.abs(slope).max())


def test_the_stored_model_has_the_spectrum_that_was_fitted(fitting):
    stored, scan = Stored.of(fitting), fitting.scans[1]
    [model], factor = stored.damped((fitting.problem.rows(), fitting.weights()))
    fitted = Predicted(fitting.problem, 1).S
    seen, angles, whitener = stored.measurement(1, model), scan.observed.bands.angles, scan.observed.whitener
    S = seen.spectrum(angles, model.spectrum(angles, 1e12 * seen.H) / 1e24)
    errors = np.linalg.norm(whitener @ S @ whitener.T - fitted, axis=(1, 2)) / np.linalg.norm(
        fitted, axis=(1, 2)
    )
    assert np.median(errors) < 0.03 and errors.max() < 0.2  # an epoch's taper blurs the peak that was fitted
    assert factor == 1


def test_weights_shrink_alike_in_all_conditions_until_no_mode_is_narrower_than_a_band(fitting):
    rows, weights = fitting.problem.rows(), fitting.weights()
    strong = weights + 0.01 * (1 - np.eye(len(rows.T)))
    models, factor = Stored.of(fitting).damped((rows, weights), (rows, strong))
    for model, own in zip(models, (weights, strong), strict=True):
        np.testing.assert_allclose(model.weights, factor * own, atol=1e-12)

    def damping(model):
        radius = np.abs(np.linalg.eigvals(model.linear_step(np.eye(model.n_states)))).max()
        assert model.growth == pytest.approx(radius, abs=1e-4)
        return -np.log(radius) * fitting.problem.sfreq / (2 * np.pi)

    half_a_band = 0.025 * fitting.problem.peak
    assert damping(models[1]) > half_a_band > damping(models[1].changed((factor + 0.05) * strong))
