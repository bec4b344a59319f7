from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import scipy.linalg
from fit_tools import between, correlation, explained_by_plain_filter
from networks import helmet_lead_field, random_network

from meginv import FitError, InputError, fit_scan, scan_from_arrays
from meginv.analysis.simulation.from_fit import simulate_scan
from meginv.estimation.monitor import Monitor
from meginv.estimation.riccati import FilterDiverged
from meginv.estimation.spectral import descent
from meginv.estimation.time_domain.paper_recipe import PaperSettings
from meginv.estimation.time_domain.shared_filter import Objective
from meginv.fitting.cautions import excess_loss
from meginv.fitting.plain import fit as plain_module
from meginv.fitting.scans_to_fit import fit_scans
from meginv.fitting.settings import FitSettings
from meginv.model.ei_network import split_populations

pytestmark = pytest.mark.slow


def test_recovers_the_network(plain_fit, truth):
    assert plain_fit.converged
    assert plain_fit.quality["warnings"] == []
    assert correlation(plain_fit.params["Wp"], split_populations(truth.params)["Wp"]) > 0.95
    assert correlation(plain_fit.params["Wr"], split_populations(truth.params)["Wr"]) > 0.85


def test_fields_alone_predict_new_data_as_well_as_recorded(plain_fit, plain_scan, truth):
    y = simulate_scan(truth, seconds=2, seed=9, H=plain_scan.H, R=plain_scan.R).y
    assert explained_by_plain_filter(plain_fit, y) == pytest.approx(plain_fit.quality["heldout_r2"], abs=0.02)
    assert (
        plain_fit.quality["heldout_r2"]
        > plain_fit.quality["var5_r2"]
        > plain_fit.quality["var1_r2"]
        > plain_fit.quality["persistence_r2"]
    )
    steps = np.sum(np.diff(y, axis=0) ** 2) / np.sum((y - y.mean(0)) ** 2)
    assert plain_fit.quality["persistence_r2"] == pytest.approx(1 - steps, abs=0.05)


def test_follows_the_convention(plain_fit):
    s, noise = plain_fit.params["s"], np.split(np.diag(plain_fit.Q), 2)
    assert min(s.min(), plain_fit.params["Jp"].min(), plain_fit.params["Jr"].min()) > 0
    np.testing.assert_allclose(np.log(s).reshape(2, -1).mean(1), 0, atol=1e-12)
    np.testing.assert_allclose(noise[1], noise[1].mean())


def test_units_do_not_matter(plain_fit, plain_scan):
    in_tesla = fit_scans(
        [replace(plain_scan, y=1e-13 * plain_scan.y, H=1e4 * plain_scan.H, R=1e-26 * plain_scan.R)]
    )
    for name in "Wp", "Wr":
        np.testing.assert_allclose(
            in_tesla.params[name], plain_fit.params[name], atol=0.02 * plain_fit.params[name].max()
        )
    np.testing.assert_allclose(1e13 * in_tesla.H, plain_fit.H, rtol=0.02)


def test_seeds_agree(plain_fit, plain_scan):
    other = fit_scans([plain_scan], FitSettings(seed=1))
    assert 0.99 < correlation(other.params["Wp"], plain_fit.params["Wp"]) < 1


def test_intervals_cover_the_truth_and_well_determined_weights_are_better():
    truth = random_network(40, "resonant", seed=11)
    fit = fit_scans([simulate_scan(truth, seconds=100, seed=11)], FitSettings(model="plain"))
    for name in "Wp", "Wr":
        fitted, true, sure = map(
            between, (fit.params[name], split_populations(truth.params)[name], fit.well_determined[name])
        )
        errors = np.abs(fitted - true * (fitted @ fitted) / (fitted @ true))
        assert 0.85 < np.mean(errors < 1.645 * between(fit.uncertainty[name])) < 0.96
        assert errors[sure].mean() < 0.5 * errors[~sure].mean()


def test_visibility_is_that_of_the_projector(plain_fit, plain_scan):
    seen = np.diag(np.linalg.pinv(plain_scan.H) @ plain_scan.H)
    np.testing.assert_allclose(plain_fit.visibility["Wp"], np.outer(seen, seen))


class Keeper(Monitor):
    def __init__(self, saved=None):
        self.saved, self.states = saved, []

    def restore(self):
        return self.saved

    def update(self, progress, state):
        self.states.append({name: np.array(value, order="C") for name, value in state().items()})


@pytest.mark.parametrize("model", ["full", "plain", "paper"])
def test_neither_resuming_nor_threads_change_a_bit(plain_scan, lifelike, model):
    keeper, plain_scan = Keeper(), lifelike if model == "full" else plain_scan
    settings = FitSettings(recipe="paper", iterations=4) if model == "paper" else FitSettings()
    whole = fit_scans([plain_scan], settings, keeper, threads=2)
    assert whole.quality["model"] == model
    # The full model keeps no checkpoint, so each of its states would give the same fit afresh.
    for saved in [keeper.states[k] for k in ([-1] if model == "full" else [0, -3, -1])]:
        resumed = fit_scans([plain_scan], settings, Keeper(saved))
        np.testing.assert_array_equal(resumed.loss, whole.loss)
        np.testing.assert_equal(resumed.params, whole.params)
        np.testing.assert_equal(resumed.uncertainty, whole.uncertainty)


@pytest.mark.parametrize("recipe", ["fast", "paper"])
def test_a_fit_cut_short_is_not_called_converged(plain_scan, recipe):
    with pytest.warns(UserWarning) as caught:
        fit = fit_scan(plain_scan, recipe=recipe, iterations=3)
    assert not fit.converged
    assert len(fit.loss) == 3
    assert any("not converged" in str(warning.message) for warning in caught)


def test_paper_recipe_recovers_the_network(monkeypatch):
    # At the published rate and batch size, this takes minutes.
    monkeypatch.setattr(plain_module, "PaperSettings", partial(PaperSettings, n_windows=16, rate=0.005))
    truth = random_network(8, "saturating", seed=3)
    scan = simulate_scan(truth, seconds=40, seed=1, H=np.eye(8))
    start, end = (fit_scans([scan], FitSettings(recipe="paper", iterations=n)).params for n in (1, 600))
    for name in "Wp", "Wr":
        assert correlation(start[name], split_populations(truth.params)[name]) < 0.5
        assert correlation(end[name], split_populations(truth.params)[name]) > 0.9


def test_a_few_seconds_fit_with_a_warning_and_one_is_refused(plain_scan, plain_fit):
    with pytest.warns(UserWarning, match="far too short"):
        short = fit_scan(replace(plain_scan, y=plain_scan.y[:500], segments=[[0, 500]], sfreq=200.0))
    with pytest.raises(InputError, match="too short"):
        fit_scan(replace(plain_scan, y=plain_scan.y[:500], segments=[[0, 500]]))
    assert plain_fit.well_determined["Wp"].any() and not short.well_determined["Wp"].any()


def test_nothing_is_predicted_across_a_seam(plain_fit, plain_scan):
    gaps = np.full((len(plain_scan.segments), 7, len(plain_scan.H)), 3 * plain_scan.y.std())
    y = np.concatenate([plain_scan.y.reshape(len(gaps), 1000, -1), gaps], axis=1).reshape(
        -1, len(plain_scan.H)
    )
    spaced = fit_scans(
        [replace(plain_scan, y=y, segments=plain_scan.segments + 7 * np.arange(len(gaps))[:, None])]
    )
    assert spaced.quality["heldout_r2"] == pytest.approx(plain_fit.quality["heldout_r2"], abs=1e-4)


def test_unusable_data_are_refused(plain_scan):
    with pytest.raises(InputError, match="too short"):
        fit_scan(replace(plain_scan, y=plain_scan.y[:100], segments=[[0, 100]]))
    with pytest.raises(InputError, match="flat, or is a mixture"):
        fit_scan(replace(plain_scan, y=plain_scan.y[:, [0, *range(len(plain_scan.H) - 1)]]))


@pytest.mark.parametrize("lasting", [False, True])
def test_divergence_is_recovered_from_or_reported(plain_scan, truth, monkeypatch, lasting):
    evaluate, calls = Objective.__call__, [0]

    def failing(self, vector, *arguments, **options):
        is_step = not np.array_equal(vector, calls[-1])
        calls.append(vector)
        if len(calls) >= 35 and (lasting or (is_step and len(calls) % 5 == 0)):
            raise FilterDiverged("the filter is unstable")
        return evaluate(self, vector, *arguments, **options)

    monkeypatch.setattr(Objective, "__call__", failing)
    if lasting:
        assert fit_scans([plain_scan], FitSettings(iterations=40)).quality["model"] == "full"
        monkeypatch.setattr(descent, "loss_and_gradient", failing)
        with pytest.raises(FitError, match="diverged: the filter is unstable"):
            fit_scan(plain_scan)
    else:
        assert correlation(fit_scans([plain_scan]).params["Wp"], split_populations(truth.params)["Wp"]) > 0.9


def test_noise_unlike_the_model_is_learned():
    """Damped rhythms under strongly correlated noise, as recordings have."""
    rng, n = np.random.default_rng(0), 10
    H, colour = rng.normal(size=(6, n)), rng.normal(size=(n, n)) * np.geomspace(1, 0.01, n)
    first = np.diag(rng.uniform(1.1, 1.5, n))
    p = rng.normal(size=(8000, n)) @ colour.T
    for t in range(2, len(p)):
        p[t] += first @ p[t - 1] - 0.6 * p[t - 2]
    quality = fit_scans([scan_from_arrays(p @ H.T, H, 160.0, subject="1")]).quality
    assert quality["heldout_r2"] > 0.2 * quality["var1_r2"] + 0.8 * quality["var5_r2"]


@pytest.mark.parametrize(("n_regions", "n_components"), [(1, 1), (6, 1), (6, 9)])
def test_any_shape_of_lead_field_fits(n_regions, n_components):
    H = np.random.default_rng(0).normal(size=(n_components, n_regions))
    H[:, 1:2] = 0  # a region that no sensor sees
    scan = simulate_scan(random_network(n_regions, "saturating", 0), seconds=6, seed=0, H=H)
    quality = fit_scans([scan]).quality
    assert quality["heldout_r2"] > quality["var1_r2"]


def test_a_saturating_network_gets_the_plain_model_behind_a_real_lead_field():
    scan = simulate_scan(random_network(100, "saturating", 0), seconds=100, seed=0, H=helmet_lead_field())
    quality = fit_scans([scan]).quality
    assert quality["model"] == "plain" and quality["nonlinear_gain"] < 0.3


def test_the_plain_model_can_be_chosen_for_a_recording(scan):
    # Like a recording's, its components are fewer than the regions, and of very uneven power.
    y = scan.y[:, :12] @ scipy.linalg.expm(np.random.default_rng(0).normal(0, 0.6, (12, 12)))
    scan = scan_from_arrays(y, scan.H[:12], scan.sfreq, subject="simulated")
    first, second = (fit_scans([scan], FitSettings(model="plain", seed=seed)) for seed in (0, 1))
    assert first.quality["model"] == "plain" and not first.sources and excess_loss(first.quality) < 0.15
    assert correlation(first.params["Wp"], second.params["Wp"]) > 0.9
