"""A real recording is changed in a known way, and the fit must follow."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import signal

from meginv import fit_scan, preprocess_recording
from meginv.analysis.results.values import confirmed_pathways
from meginv.fitting.scans_to_fit import nonlinear_gain
from meginv.spectra.observed import observe

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::UserWarning")]


@pytest.fixture(scope="module")
def real(shared):
    scan = preprocess_recording(shared / "data/eeg-motor/S002R03.edf", anatomy="template")
    return scan, fit_scan(scan)


def median_ratio(new, old, name):
    return np.median(new.rhythm[name] / old.rhythm[name])


def test_a_recording_that_is_played_slower_has_slower_rhythms(real):
    scan, fit = real
    slower = fit_scan(replace(scan, sfreq=0.7 * scan.sfreq, band=0.7 * scan.band, notches=0.7 * scan.notches))
    for name, tolerance in ("frequency", 0.02), ("beta_frequency", 0.04), ("damping", 0.12):
        assert median_ratio(slower, fit, name) == pytest.approx(0.7, abs=tolerance)


@pytest.fixture(scope="module")
def low_passed(real):
    scan = real[0]
    kernel = signal.firwin(161, 34, fs=scan.sfreq)[:, None]
    return fit_scan(replace(scan, y=signal.fftconvolve(scan.y, kernel, "same", axes=0)))


KNOWN_LIMIT = pytest.mark.xfail(
    strict=True, reason="this person's beta rises by a quarter, as the manual says"
)


@pytest.mark.parametrize(
    "name", ["theta_power", "alpha_power", pytest.param("beta_power", marks=KNOWN_LIMIT)]
)
def test_a_low_pass_above_beta_changes_no_power(real, low_passed, name):
    assert median_ratio(low_passed, real[1], name) == pytest.approx(1, abs=0.1)


def test_a_pathway_that_is_added_is_confirmed(real):
    scan, _ = real
    source, target = (
        scan.regions.index(f"7Networks_{name}") for name in ("LH_DorsAttn_Post_3", "RH_Cont_PFCl_2")
    )
    frequencies = np.fft.rfftfreq(len(scan.y), 1 / scan.sfreq)
    ringing = 1 / (1 + 1j * (frequencies - 10.5) / 1.2)
    first, second = np.fft.rfft(np.random.default_rng(0).normal(size=(2, len(scan.y)))) * ringing
    series = np.fft.irfft(
        [first, second + 1.4 * first * ringing * np.exp(-2j * np.pi * frequencies * 0.012)], len(scan.y)
    )
    patterns = scan.H[:, [source, target]] / np.linalg.norm(scan.H[:, [source, target]], axis=0)
    alpha = signal.sosfiltfilt(signal.butter(4, (8, 13), "band", fs=scan.sfreq, output="sos"), scan.y, axis=0)
    added = series.T / series.std() @ patterns.T * np.sqrt(0.1 * alpha.var(0).sum())
    strongest = confirmed_pathways(fit_scan(replace(scan, y=scan.y + added)))[0]
    assert strongest[:4] == (scan.regions[source], scan.regions[target], "excitatory", "positive")


def test_real_alpha_waves_have_sharp_troughs(real):
    _, fit = real
    assert fit.quality["filter_stage_gain"] > 0 and fit.quality["filter_stage_moved_weights"] < 0.1
    assert fit.sources["harmonic"][0, fit.rhythm["harmonic_share"].argmax()] < 0


def test_real_eeg_whose_bursts_look_nonlinear_is_not_taken_to_saturate(shared):
    scan = preprocess_recording(shared / "data/eeg-motor/S003R07.edf", anatomy="template")
    gain, saturates = nonlinear_gain(observe(scan, None), scan.H, map)
    assert gain > 0.15 and not saturates


def test_a_real_meg_fit_reports_no_peak_that_is_sharper_than_its_data_could_show(shared):
    scan = preprocess_recording(shared / "data/meg-other/neuromag_24s_raw.fif", anatomy="template")
    logs = np.log(fit_scan(scan).spectrum["total"].mean(1))
    assert (logs[1:-1] - (logs[2:] + logs[:-2]) / 2).max() < 0.5
