"""The full model's loss, gradient and curvature, against dense algebra and finite differences."""

from dataclasses import replace

import numpy as np
import pytest
from lifelike import lifelike_scan

from meginv.fitting.evidence.observed import observe
from meginv.fitting.full.likelihood.filter_objective import FilterObjective
from meginv.fitting.full.likelihood.objective import SpectralObjective
from meginv.fitting.full.likelihood.spectral import Prediction
from meginv.fitting.full.priors.joint import Priors
from meginv.fitting.full.start import make_start
from meginv.fitting.settings import FitSettings


@pytest.fixture(scope="module")
def problem(brain):
    """Two scans in double precision, and a point at which every coordinate matters."""
    rng = np.random.default_rng(0)
    scans = [lifelike_scan(brain, 12, seed=k, head=k)[0] for k in range(2)]
    scans[0] = replace(scans[0], leadfield_motion=0.1 * rng.normal(size=(*scans[0].H.shape, 6)))
    observed = [observe(scan, None) for scan in scans]
    for seen in observed:
        seen.training.y = seen.training.y.astype(float)
        seen.spectra = seen.bands.cross_spectra(seen.training)
    start = make_start(scans, observed, FitSettings())
    objective = SpectralObjective(start.coordinates, observed, start.reference)
    layout = start.coordinates.layout
    vector = layout.join(start.coordinates.start)
    return objective, vector + 0.01 * rng.normal(size=vector.shape)


def directions(objective):
    rng, coordinates = np.random.default_rng(1), objective.coordinates
    for name, value in coordinates.start.items():
        if value.size:
            yield name, coordinates.layout.join({name: rng.normal(size=value.shape)})


@pytest.mark.parametrize("extended", [False, True])
def test_gradient_of_each_block_matches_finite_differences(problem, extended):
    objective, vector = problem
    if extended:
        vector = vector + objective.coordinates.layout.join({"bend": np.array([1.0, 1, 0, 0])})
        objective = FilterObjective(objective, vector, 0)
    gradient = objective(vector)[1]
    for name, direction in directions(objective):
        change = objective(vector + 1e-6 * direction)[0] - objective(vector - 1e-6 * direction)[0]
        assert gradient @ direction == pytest.approx(change / 2e-6, rel=1e-4, abs=1e-2), name


def test_cross_spectrum_is_that_of_the_equations(problem):
    objective, vector = problem
    _, model, network = objective.model(vector)
    params, sensors, n, angle = model.params, model.sensors[0], network.n, 0.3
    z, background = np.exp(1j * angle), sensors.background

    whole, part = np.divmod(np.tile(model.lags, (2, 1)), 1)
    delayed = params["W"] * z**-whole * (1 - part + part / z)
    inhibition = np.vstack([np.diag(half) for half in np.split(params["J"], 2)])
    F = np.diag(params["decay"]) + np.hstack([delayed, -inhibition]) * model.slope
    T = sensors.H @ np.linalg.inv(z * np.eye(2 * n) - F)[:n]
    means = zip(background.terms[1:], background.poles, strict=True)
    A = background.terms[0] + sum(term * (1 - pole) / (z - pole) for term, pole in means)
    G = (angle / background.reference) ** (-background.exponent / 2) * background.root @ np.linalg.inv(A)

    prediction = Prediction(network, model.Q, sensors, np.array([angle]))
    expected = T @ model.Q @ T.conj().T + G @ G.conj().T + sensors.R
    assert model.lags.max() > 1
    np.testing.assert_allclose(prediction.S[0] / prediction.gain[0], expected, atol=1e-9)


def test_information_is_the_curvature_where_the_model_is_exact(problem):
    objective, vector = problem
    _, model, network = objective.model(vector)
    exact = [
        replace(seen, spectra=Prediction(network, model.Q, sensors, seen.bands.angles).S)
        for seen, sensors in zip(objective.observed, model.sensors, strict=True)
    ]
    objective = SpectralObjective(objective.coordinates, exact, objective.reference)
    n_exact = Priors.first(objective.coordinates, True, {}).n_exact
    information = objective.information(vector, n_exact)["exact"]
    for name, direction in directions(objective):
        if direction[:n_exact].any() and name != "bend":
            change = objective(vector + 1e-5 * direction)[1] - objective(vector - 1e-5 * direction)[1]
            expected = direction[:n_exact] @ information @ direction[:n_exact]
            assert direction @ change / 2e-5 == pytest.approx(expected, rel=1e-3), name
