"""The default fit on simulated data that are filtered, hold a background, and have a wrong lead field."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from fit_tools import between, correlation
from lifelike import BAND, NOTCH, SFREQ, N, lifelike_scan, log_correlation
from scipy import signal

from meginv import fit_scan, read_fit, simulate_fit, write_scan
from meginv.fitting.cautions import excess_loss, failed_checks
from meginv.fitting.scans_to_fit import fit_scans
from meginv.fitting.settings import FitSettings

pytestmark = pytest.mark.slow


def relative_widths(fit):
    weights = [between(fit.uncertainty[name]).mean() for name in ("Wp", "Wr")]
    return np.array([*weights, *(fit.uncertainty[name].mean() for name in ("frequency", "damping"))])


def test_recovers_weights_and_rhythms(lifelike_fit, brain):
    fit = lifelike_fit
    assert fit.converged and fit.quality["weights_from"] == "whole spectrum"
    assert correlation(fit.params["Wp"], brain["Wp"]) > 0.7
    assert correlation(fit.params["Wr"], brain["Wr"]) > 0.5
    assert log_correlation(fit, brain, "frequency") > 0.6
    assert np.median(fit.rhythm["damping"] / brain["damping"]) == pytest.approx(1, abs=0.25)


def test_rhythm_is_the_eigenvalue_of_each_loop(lifelike_fit):
    params, (slope_p, slope_r) = lifelike_fit.params, np.split(lifelike_fit.rhythm["slope"], 2)
    loops = [
        [1 / params["tau_p"] + np.diag(params["Wp"]) * slope_p, -params["Jp"] * slope_r],
        [np.diag(params["Wr"]) * slope_p, 1 / params["tau_r"] - params["Jr"] * slope_r],
    ]
    values = np.sort_complex(np.linalg.eigvals(np.moveaxis(loops, 2, 0)))[:, 0]
    rhythm = lifelike_fit.rhythm
    expected = np.exp(2 * np.pi * (1j * rhythm["frequency"] - rhythm["damping"]) / SFREQ)
    np.testing.assert_allclose(values.real + 1j * np.abs(values.imag), expected)


def test_the_band_is_stored_and_can_be_chosen(lifelike_fit, lifelike):
    low, high = lifelike_fit.per_scan[0]["band"]
    assert BAND[0] < low < 3 and 40 < high <= 45
    gaps = fit_scans([lifelike], FitSettings(band=(3, 60))).per_scan[0]["band_gaps"]
    assert gaps[0, 0] < NOTCH[0] and gaps[0, 1] > NOTCH[1]
    assert fit_scan(lifelike, band=(6, 40)).per_scan[0]["band"].tolist() == [6, 40]


@pytest.mark.parametrize("fault", ["spikes", "offset", "loud segments", "units"])
def test_faults_in_the_data_change_little(lifelike_fit, lifelike, fault):
    y, R = lifelike.y.copy(), lifelike.R
    if fault == "spikes":
        y[[3_300, 21_700], 2] += 200 * y.std()
    elif fault == "offset":
        y += 50 * y.std()
    elif fault == "loud segments":
        y[4_000:8_000] *= 5
    else:
        y, R = 1e13 * y, 1e26 * R
    fit = fit_scans([replace(lifelike, y=y, R=R)])
    assert correlation(fit.params["Wp"], lifelike_fit.params["Wp"]) > 0.95
    assert np.all(relative_widths(fit) > 0.8 * relative_widths(lifelike_fit))


@pytest.mark.parametrize("worse", [{"seconds": 24}, {"seconds": 160, "background": 2.0}])
def test_worse_data_give_wider_intervals(lifelike_fit, brain, worse):
    fit = fit_scans([lifelike_scan(brain, **worse)[0]])
    assert np.all(relative_widths(fit)[:3] > relative_widths(lifelike_fit)[:3])
    assert fit.quality["share_from_data"] < lifelike_fit.quality["share_from_data"]


def test_optional_fields_are_optional(lifelike, brain):
    optional = ("channels", "leadfield", "projection", "leadfield_parts", "positions")
    fit = fit_scans([replace(lifelike, **dict.fromkeys(optional))])
    assert fit.delays is None and log_correlation(fit, brain, "frequency") > 0.8


def test_masks(lifelike_fit, lifelike, brain):
    everything, true = (
        fit_scans([lifelike], FitSettings(mask=mask)) for mask in (np.ones((N, N), bool), brain["Wp"] > 0)
    )
    np.testing.assert_equal(everything.params, lifelike_fit.params)
    np.testing.assert_array_equal(between(true.params["Wr"]) != 0, between(brain["Wr"]) != 0)
    assert correlation(true.params["Wr"], brain["Wr"]) > correlation(lifelike_fit.params["Wr"], brain["Wr"])


def test_joint_fit_learns_from_each_head(brain):
    scans = [lifelike_scan(brain, 40, seed=k, head=k)[0] for k in range(3)]
    single, joint = fit_scans(scans[:1]), fit_scans(scans)
    assert len(joint.per_scan) == 3
    assert correlation(joint.params["Wp"], brain["Wp"]) > 0.03 + correlation(single.params["Wp"], brain["Wp"])


def spectra_of(scan):
    y = scan.y.reshape(-1, 1000, len(scan.H)).astype(float) / 1e-13
    spectrum = signal.stft(y, SFREQ, nperseg=250, boundary=None, padded=False, axis=1)[2]
    return np.einsum("bfit,bfjt->fij", spectrum, spectrum.conj()) / spectrum[:, 0, 0].size


def test_simulated_data_are_like_the_scan(lifelike_fit, lifelike):
    data, model = spectra_of(lifelike), spectra_of(simulate_fit(lifelike_fit))
    decibels = 10 * np.log10(np.einsum("fii->f", model).real / np.einsum("fii->f", data).real)
    assert np.abs(np.r_[decibels[2:46], decibels[55:100]]).max() < 3 and np.abs(decibels[3:40]).max() < 1
    ratios = np.linalg.eigvals(np.linalg.solve(model[3:40], data[3:40])).real
    assert np.log(ratios).std() < 0.35  # two samples of this length from one model give 0.32
    assert lifelike_fit.quality["spectrum_error_db"] < 0.5 and lifelike_fit.quality["covariance_error"] < 0.15


def test_held_out_loss_ranks_the_models(lifelike_fit, lifelike):
    quality = lifelike_fit.quality
    assert quality["heldout_loss"] < quality["var10_loss"] < quality["var5_loss"] < quality["var2_loss"]
    assert quality["warnings"] == []
    params = lifelike_fit.params | {"Jp": lifelike_fit.params["Jp"] / 10}
    held = FitSettings(start=replace(lifelike_fit, params=params), fixed=(*params, "Q"), iterations=1)
    wrong = fit_scans([lifelike], held)
    assert excess_loss(wrong.quality) > 0.1
    assert {"is in a poor minimum", "runs unlike the data"} <= set(failed_checks(wrong))


def test_a_scan_without_a_network_is_flagged(brain):
    fit = fit_scans([lifelike_scan(brain, 60, background=100)[0]])
    assert {"shows no alpha rhythm", "rests mostly on its prior"} <= set(failed_checks(fit))


def test_command_and_function_give_the_same_warnings(meginv, brain, tmp_path):
    scan = lifelike_scan(brain, 4)[0]
    write_scan(scan, tmp_path / "scan.h5")
    output = " ".join(meginv("fit", tmp_path / "scan.h5", "-o", tmp_path / "fits").output.split())
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit_scan(scan)
    raised = [str(warning.message) for warning in caught]
    assert raised == read_fit(tmp_path / "fits/scan.h5").quality["warnings"]
    assert all(text in output for text in raised)
    assert any("short" in text for text in raised)
