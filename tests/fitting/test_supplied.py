"""What a user knows goes in."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from fit_tools import between, correlation, explained_by_plain_filter
from networks import model_with

from meginv import InputError, fit_scan
from meginv.analysis.simulation.from_fit import random_measurement, simulate_scan
from meginv.model.ei_network import split_populations

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::UserWarning")]


@pytest.mark.parametrize("options", [{}, {"recipe": "paper", "iterations": 3}])
def test_masked_weights_are_zero(plain_scan, truth, options):
    mask = np.triu(split_populations(truth.params)["Wp"] != 0, 1) | np.tril(np.ones((16, 16), bool), -1)
    fit = fit_scan(plain_scan, mask=mask, **options)
    for name in "Wp", "Wr":
        np.testing.assert_array_equal(fit.params[name] != 0, mask | np.eye(16, dtype=bool))


def test_a_mask_may_be_a_data_frame_or_a_path(plain_scan, tmp_path):
    mask = np.triu(np.ones((16, 16), bool))
    frame = pd.DataFrame(mask, plain_scan.regions, plain_scan.regions).iloc[::-1, ::-1]
    frame.to_csv(tmp_path / "mask.csv")
    for given in frame, tmp_path / "mask.csv", str(tmp_path / "mask.csv"):
        fit = fit_scan(plain_scan, mask=given, recipe="paper", iterations=2)
        np.testing.assert_array_equal(fit.params["Wp"] != 0, mask)


def test_true_mask_helps_where_little_is_seen(truth):
    scan = simulate_scan(truth, seconds=5, seed=2, H=random_measurement(5, 16, 0))
    without, masked = (
        fit_scan(scan, mask=mask) for mask in (None, split_populations(truth.params)["Wp"] != 0)
    )
    assert correlation(masked.params["Wp"], split_populations(truth.params)["Wp"]) > 0.05 + correlation(
        without.params["Wp"], split_populations(truth.params)["Wp"]
    )
    assert not masked.uncertainty["Wp"][split_populations(truth.params)["Wp"] == 0].any()


def test_distance_prior_helps_when_connections_are_short(truth):
    """Few sensors, since with many the data leave the prior little to add."""
    rng = np.random.default_rng(0)
    positions = np.c_[np.arange(16) / 100, np.zeros((16, 2))]
    near = np.isin(np.abs(np.arange(16) - np.arange(16)[:, None]), (1, 2))
    params = split_populations(truth.params) | {
        k: np.diag(np.diag(split_populations(truth.params)[k])) + near * rng.uniform(0, 0.3, near.shape)
        for k in ("Wp", "Wr")
    }
    scan = replace(
        simulate_scan(model_with(params, truth.Q), seconds=5, seed=2, H=random_measurement(5, 16, 0)),
        positions=positions,
    )
    without, with_prior = (
        correlation(fit_scan(scan, model="plain", distance_prior=use).params["Wp"], params["Wp"])
        for use in (False, True)
    )
    assert with_prior > without + 0.1


@pytest.mark.parametrize("options", [{}, {"recipe": "paper", "iterations": 3}])
def test_fixed_noise_keeps_its_values_and_units(plain_scan, truth, options):
    fit = fit_scan(replace(plain_scan, Q=truth.Q), fixed=("Q", "R"), **options)
    for kept, given in (fit.Q, truth.Q), (fit.R, plain_scan.R), (fit.H, plain_scan.H):
        np.testing.assert_allclose(kept, given, atol=1e-12)


@pytest.mark.parametrize("fixed", [("Wp", "s"), ("Wr", "Jp", "tau_r", "c", "Q"), ("Jr", "tau_p")])
def test_fixed_parameters_keep_their_values(plain_scan, plain_fit, truth, fixed):
    other = simulate_scan(truth, seconds=10, seed=5, H=plain_scan.H, R=plain_scan.R)
    again = fit_scan(other, start=plain_fit, fixed=fixed)
    for name, value in (plain_fit.params | {"Q": plain_fit.Q}).items():
        assert np.allclose((again.params | {"Q": again.Q})[name], value, rtol=1e-10, atol=0) == (
            name in fixed
        ), name
    assert explained_by_plain_filter(again, plain_scan.y[:1000]) > plain_fit.quality["var1_r2"]


def test_start_carries_over_to_another_lead_field_and_unit(plain_fit, truth):
    other = simulate_scan(truth, seconds=10, seed=5)
    other = replace(other, y=1e-12 * other.y, R=1e-24 * other.R)
    warm, cold = (fit_scan(other, start=start, iterations=1, model="plain") for start in (plain_fit, None))
    assert (
        correlation(warm.params["Wp"], plain_fit.params["Wp"])
        > 0.95
        > correlation(cold.params["Wp"], plain_fit.params["Wp"])
    )
    assert warm.quality["heldout_r2"] > warm.quality["var1_r2"]


def test_joint_fit_uses_each_scan_with_its_own_sensors(truth):
    scans = [
        simulate_scan(truth, seconds=12, seed=k, H=random_measurement(7 + k, 16, k), scan=str(k))
        for k in range(3)
    ]
    scans[2] = replace(scans[2], y=1e-6 * scans[2].y, R=1e-12 * scans[2].R)
    single, joint = fit_scan(scans[0]), fit_scan(scans)
    assert correlation(joint.params["Wp"], split_populations(truth.params)["Wp"]) > 0.1 + correlation(
        single.params["Wp"], split_populations(truth.params)["Wp"]
    )
    assert between(joint.visibility["Wp"]).mean() > 2 * between(single.visibility["Wp"]).mean()
    assert (
        explained_by_plain_filter(joint, scans[2].y[:1000], joint.joint["H2"], joint.joint["R2"])
        > joint.quality["var1_r2"]
    )
    assert joint.provenance["data"] == [scan.fingerprint() for scan in scans]


def test_what_does_not_match_is_refused(plain_scan, plain_fit):
    other = replace(plain_scan, y=plain_scan.y[::-1])
    for scans, options, cause in [
        ([plain_scan, plain_scan], {}, "same data"),
        ([plain_scan, replace(other, subject="else")], {}, "several subjects"),
        ([plain_scan, replace(other, sfreq=250.0)], {}, "250 Hz"),
        (replace(plain_scan, regions=plain_scan.regions[::-1]), {"start": plain_fit}, "another order"),
        (plain_scan, {"mask": np.ones((3, 3))}, "16 regions"),
        (plain_scan, {"mask": np.full((16, 16), 0.5)}, "other than 0 and 1"),
        (plain_scan, {"distance_prior": True}, "positions"),
        (plain_scan, {"fixed": "Q"}, "no `Q`"),
        (plain_scan, {"fixed": "s"}, "earlier fit"),
        (plain_scan, {"fixed": "Wp", "start": plain_fit, "mask": np.eye(16)}, "mask forbids"),
    ]:
        with pytest.raises(InputError, match=cause):
            fit_scan(scans, **options)
