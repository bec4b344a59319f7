"""The default fit on the path that recordings take: a simulated cortex with several rhythms."""

import csv
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest
from cortex import REGIONS, SFREQ, N, cortex_scan, make_cortex, ringing, with_pathway
from fit_tools import between, correlation
from scipy import signal

from meginv import estimate_states, export_fit, simulate_fit, write_fit
from meginv.analysis.comparison.members import Member
from meginv.analysis.methods.fitting import fitting_methods
from meginv.analysis.results.values import confirmed_pathways
from meginv.estimation.monitor import Monitor
from meginv.fitting.cautions import PRIOR_BOUND, excess_loss, failed_checks
from meginv.fitting.full.stored import Stored
from meginv.fitting.pooling import learn_group
from meginv.fitting.scans_to_fit import contribution_of, fit_scans
from meginv.fitting.settings import FitSettings
from meginv.fitting.stored_model import model_of
from meginv.spectra import epochs
from meginv.storage.prior import read_prior, write_prior

pytestmark = pytest.mark.slow


def r(first, second):
    return np.corrcoef(first, second)[0, 1]


def lagged_coherence(activity):
    """By SciPy, for activity of shape (n_runs, n_times, N)."""
    frequencies, _, values = signal.stft(activity, SFREQ, nperseg=400, axis=1)
    shares = np.interp(frequencies, [7.5, 8.5, 12.5, 13.5], [0, 1, 1, 0])[:, None, None]
    values = np.moveaxis(values * np.sqrt(shares), 2, 3).reshape(-1, N)
    cross = values.conj().T @ values
    return cross.imag / np.sqrt(np.outer(*2 * [np.diag(cross).real]))


def with_added(scan, series, size):
    pattern = np.random.default_rng(0).normal(size=len(scan.H))
    return replace(scan, y=scan.y + size * scan.y.std() * np.outer(series / series.std(), pattern))


def test_recovers_each_rhythm_and_its_power(fit, cortex):
    assert fit.quality["model"] == "full"
    assert fit.converged and fit.quality["warnings"] == []
    covered = []
    for name, least in ("frequency", 0.95), ("damping", 0.8), ("beta_frequency", 0.9):
        assert r(fit.rhythm[name], cortex[name]) > least
        covered.append(np.abs(fit.rhythm[name] - cortex[name]) < 1.645 * fit.uncertainty[name])
    assert np.mean(covered) > 0.85
    frequencies, power = signal.welch(cortex_scan(cortex, 200)[1], SFREQ, nperseg=400, axis=0)
    for name, (low, high) in ("alpha_power", (8, 13)), ("beta_power", (15, 28)):
        true = power[(frequencies >= low) & (frequencies <= high)].mean((0, 2))
        assert r(np.log(fit.rhythm[name]), np.log(true)) > 0.85
        np.testing.assert_allclose(fit.rhythm[name], true, rtol=0.4)
    assert fit.shown["alpha"].all() and fit.shown["beta"].all() and not fit.shown["theta"].any()


@pytest.mark.parametrize(("pace", "width"), [(0.7, 1), (1.4, 0.6), (1, 2)])
def test_rhythms_are_found_wherever_they_are_and_however_sharp(cortex, pace, width):
    truth = {name: cortex[name] * pace for name in ("frequency", "beta_frequency")} | {
        "damping": cortex["damping"] * pace * width
    }
    fit = fit_scans([cortex_scan(cortex | truth, 60, seed=1)[0]])
    for name, tolerance in ("frequency", 0.03), ("beta_frequency", 0.05), ("damping", 0.2):
        assert np.median(fit.rhythm[name] / truth[name]) == pytest.approx(1, abs=tolerance)


def test_power_is_withheld_outside_the_band_and_is_the_same_within_it(fit, scan):
    narrow = fit_scans([scan], FitSettings(band=(5, 20)))
    assert {"beta_power", "theta_power"} <= set(fit.rhythm) - set(narrow.rhythm)
    assert abs(np.log(narrow.rhythm["alpha_power"] / fit.rhythm["alpha_power"]).mean()) < 0.1


def test_a_frequency_between_two_peaks_is_withheld(cortex):
    scans = [
        cortex_scan(cortex | {"frequency": np.full(N, hz), "damping": np.full(N, 0.5)}, 100, seed)[0]
        for seed, hz in enumerate((8.7, 11.3))
    ]
    fit = fit_scans([replace(scans[0], y=scans[0].y + scans[1].y)])
    assert not fit.shown["alpha"].any() and fit.quality["alpha_peaks"] == pytest.approx([8.7, 11.3], abs=0.5)


@pytest.mark.parametrize(("source", "target"), [(1, 13), (13, 1), (6, 10)])
def test_a_pathway_is_confirmed_in_its_own_direction(cortex, source, target, tmp_path):
    fit = fit_scans([cortex_scan(with_pathway(cortex, source, target), 100)[0]])
    sizes = np.hypot(fit.params["Wp"], fit.params["Wr"]) * (1 - np.eye(N))
    assert np.unravel_index(sizes.argmax(), sizes.shape) == (target, source)
    assert [one[:2] for one in confirmed_pathways(fit)] == [(REGIONS[source], REGIONS[target])]
    export_fit(fit, tmp_path)
    (row,) = csv.DictReader(next(tmp_path.glob("*_pathways.csv")).read_text("utf-8-sig").splitlines())
    assert (row["source"], row["target"]) == (REGIONS[source], REGIONS[target])
    assert float(row["low"]) < float(row["weight"]) < float(row["high"])


def test_the_stored_spectrum_shares_and_means_agree(fit):
    spectrum, rhythm = fit.spectrum, fit.rhythm
    sources = "alpha", "beta", "theta", "aperiodic"
    np.testing.assert_allclose(sum(spectrum[name] for name in sources), spectrum["total"], rtol=1e-6)
    np.testing.assert_allclose(sum(rhythm[f"{name}_share"] for name in sources), 1, rtol=1e-6)
    in_band = (spectrum["frequencies"] >= 15) & (spectrum["frequencies"] <= 28)
    np.testing.assert_allclose(spectrum["total"][in_band].mean(0), rhythm["beta_power"], rtol=0.03)
    assert set(rhythm) - {"slope"} <= set(fit.uncertainty) & set(fit.by_network)
    visual = np.array(["Vis" in name for name in fit.regions])
    assert fit.networks == ("Vis", "Default")
    assert fit.by_network["alpha_share"][0] == pytest.approx(rhythm["alpha_share"][visual].mean())
    assert fit.by_network["Wr"][1, 0] == pytest.approx(fit.params["Wr"][~visual][:, visual].mean())


def test_finds_who_leads_and_simulates_it(fit, cortex):
    true = lagged_coherence(cortex_scan(cortex, 400, seed=9)[1].mean(2)[None])
    assert true[1, 0] > 0 and correlation(fit.lagged_coherence, true) > 0.75
    assert between(fit.params["Wp"]).min() < 0 < between(fit.params["Wp"]).max()
    activity = model_of(fit).run(40, 8000, 0)[..., :N]
    np.testing.assert_allclose(lagged_coherence(activity), fit.lagged_coherence, atol=0.035)


def test_regions_without_connections_get_no_confirmed_weights(cortex):
    fit = fit_scans([cortex_scan(cortex | {"weights": np.zeros((N, N))}, 100)[0]])
    assert PRIOR_BOUND in failed_checks(fit) and np.abs(fit.lagged_coherence).max() < 0.06
    assert not confirmed_pathways(fit)


def test_simulated_data_are_like_the_scan_within_the_band_and_above_it(fit, scan):
    def spectra(new_scan):
        values = signal.stft(new_scan.y / 1e-14, SFREQ, nperseg=50, axis=0)[2][1:-1]
        return values @ values.conj().mT / values.shape[2]

    ratios = np.linalg.eigvals(np.linalg.solve(spectra(simulate_fit(fit)), spectra(scan))).real
    assert np.abs(np.log(ratios).mean(1)).max() < 0.12
    assert np.log(ratios).std(1).max() < 0.4  # chance alone gives 0.2


def test_states_follow_the_regions_activity(fit, cortex):
    scan, true = cortex_scan(cortex, 20, seed=7)
    states = estimate_states(fit, scan)
    estimates = scan.y @ np.linalg.pinv(scan.H).T, states.filtered[:, :N], states.smoothed[:, :N]
    plain, filtered, smoothed = (np.diag(np.corrcoef(x.T, true.mean(2).T), N).mean() for x in estimates)
    assert plain < filtered < smoothed


@pytest.mark.parametrize("pole", [0, 0.9])
def test_noise_gets_no_rhythm(scan, pole):
    noise = signal.lfilter([1e-13], [1, -pole], np.random.default_rng(0).normal(size=scan.y.shape), axis=0)
    fit = fit_scans([replace(scan, y=noise)])
    assert not any(marks.any() for marks in fit.shown.values()) and "shows no alpha rhythm" in failed_checks(
        fit
    )
    assert all(np.isfinite(values).all() for values in fit.rhythm.values())


@pytest.mark.parametrize(("frequency", "size"), [(16.67, 0.1), (11.9, 0.2), (31.3, 5)])
def test_a_line_is_named_and_left_out(fit, scan, frequency, size):
    new_fit = fit_scans(
        [with_added(scan, np.sin(2 * np.pi * frequency * np.arange(len(scan.y)) / SFREQ), size)]
    )
    assert new_fit.per_scan[0]["lines"] == pytest.approx([frequency], abs=0.05)
    assert f"{frequency:.3g} Hz" in failed_checks(new_fit)["leaves out narrow lines"]
    for name in "frequency", "beta_frequency":
        np.testing.assert_allclose(new_fit.rhythm[name], fit.rhythm[name], rtol=0.025)


def test_a_sharp_rhythm_is_no_line(cortex):
    scan = cortex_scan(cortex | {"damping": np.full(N, 0.3), "alpha": 3 * cortex["alpha"]}, 100)[0]
    starts = np.arange(0, len(scan.y), 400)
    for one in scan, replace(scan, segments=np.c_[starts, starts + 400]):
        fit = fit_scans([one])
        assert not len(fit.per_scan[0]["lines"]) and np.median(fit.rhythm["damping"]) < 0.4


def test_muscle_goes_to_the_background(fit, scan):
    noise = np.random.default_rng(1).normal(size=(len(scan.y), 4))
    muscle = signal.sosfilt(signal.butter(2, 20, "high", fs=SFREQ, output="sos"), noise, axis=0)
    new_fit = fit_scans([replace(scan, y=scan.y + 2 * scan.y.std() * muscle @ np.eye(4, len(scan.H)))])
    assert new_fit.quality["muscle_share"] > fit.quality["muscle_share"] + 0.05
    for name, tolerance in ("frequency", 0.02), ("beta_frequency", 0.02):
        assert np.abs(new_fit.rhythm[name] / fit.rhythm[name] - 1).mean() < tolerance


def test_a_change_on_one_side_stays_there(fit, cortex):
    faster = cortex | {"frequency": cortex["frequency"] + (np.arange(N) < 4)}
    change = fit_scans([cortex_scan(faster, 200)[0]]).rhythm["frequency"] - fit.rhythm["frequency"]
    assert change[:4].mean() > 0.8 and np.abs(change[8:12]).max() < 0.05


def test_a_missed_peak_is_warned_of(scan):
    gamma = ringing(np.random.default_rng(2).normal(size=(len(scan.y), N)), 40, 1)
    new_scan = replace(scan, y=scan.y + 3e-14 * gamma @ scan.leadfield.T)
    assert any(
        abs(peak - 40) < 3
        for peak in fit_scans([new_scan], FitSettings(band=(2, 50))).quality["missed_peaks"]
    )


def test_the_file_has_the_newest_version_and_neither_units_nor_threads_matter(fit, scan, tmp_path):
    write_fit(fit, tmp_path / "fit.h5")
    with h5py.File(tmp_path / "fit.h5") as file:
        assert file.attrs["format_version"] == 4 and file["lagged_coherence"].shape == (N, N)
    np.testing.assert_equal(fit_scans([scan], threads=2).params, fit.params)
    other = fit_scans([replace(scan, y=1e14 * scan.y, R=1e28 * scan.R, H=30 * scan.H)])
    np.testing.assert_allclose(other.rhythm["alpha_power"], 1e28 * fit.rhythm["alpha_power"], rtol=0.03)
    assert correlation(other.params["Wp"], fit.params["Wp"]) > 0.999


@pytest.mark.parametrize("fixed", [("Wp", "Wr"), ("Wp", "s", "R"), ("Jp", "Jr", "tau_r", "Q"), ()])
def test_held_values_stay_and_the_rest_is_fitted(fit, cortex, fixed):
    scan = cortex_scan(cortex, 60, seed=5)[0]
    again = fit_scans([scan], FitSettings(start=fit, fixed=fixed))
    given = fit.params | {"Q": fit.Q, "R": scan.R}
    for name in fixed:
        np.testing.assert_allclose(
            (again.params | {"Q": again.Q, "R": again.R})[name], given[name], rtol=1e-9
        )
    assert again.sources and r(again.rhythm["frequency"], cortex["frequency"]) > 0.9
    assert again.quality["spectrum_error_db"] < 1


def test_a_mask_and_a_joint_fit(cortex):
    scans, mask = [cortex_scan(cortex, 40, seed=k, head=k)[0] for k in range(3)], np.tri(N, dtype=bool)
    single, joint = (fit_scans(some, FitSettings(mask=mask)) for some in (scans[:1], scans))
    np.testing.assert_array_equal(joint.params["Wr"] != 0, mask)
    assert joint.quality["weight_evidence"] > single.quality["weight_evidence"] + 2
    assert r(joint.rhythm["damping"], cortex["damping"]) > r(single.rhythm["damping"], cortex["damping"])


def test_a_group_helps_a_short_scan(cortex, tmp_path):
    people = [make_cortex(k) | {name: cortex[name] for name in ("weights", "damping")} for k in range(1, 6)]
    scans = [cortex_scan(person, 60, seed=k, head=k)[0] for k, person in enumerate(people)]
    members = [contribution_of([scan], FitSettings(), Monitor()).arrays for scan in scans[1:]]
    write_prior(
        learn_group(lambda: ((1.0, one) for one in members), scans[0].regions, SFREQ), tmp_path / "prior.h5"
    )
    prior, short = (
        read_prior(tmp_path / "prior.h5"),
        replace(scans[0], y=scans[0].y[:3000], segments=[[0, 3000]]),
    )
    alone, helped = (fit_scans([short], FitSettings(prior=given)) for given in (None, prior))
    true = lagged_coherence(cortex_scan(people[0], 400, seed=9)[1].mean(2)[None])
    assert 1 - correlation(helped.lagged_coherence, true) < 0.7 * (
        1 - correlation(alone.lagged_coherence, true)
    )
    assert r(helped.rhythm["damping"], cortex["damping"]) > r(alone.rhythm["damping"], cortex["damping"])


def test_a_long_scan_is_read_in_groups_and_gives_the_same_fit(scan, monkeypatch):
    hum = np.sin(2 * np.pi * 16.7 * np.arange(len(scan.y)) / SFREQ)
    whole = fit_scans([scan := with_added(scan, hum, 0.5)])
    monkeypatch.setattr(epochs, "_VALUES_AT_ONCE", 0)
    monkeypatch.setattr(epochs, "_FEWEST_AT_ONCE", 50)
    grouped = fit_scans([scan])
    np.testing.assert_allclose(grouped.rhythm["frequency"], whole.rhythm["frequency"], atol=0.03)
    assert excess_loss(grouped.quality) == pytest.approx(excess_loss(whole.quality), abs=0.003)
    assert correlation(grouped.params["Wp"], whole.params["Wp"]) > 0.99 and len(grouped.per_scan[0]["lines"])


@pytest.mark.parametrize("factor", [1.0, 0.9])
def test_the_methods_say_if_the_weights_were_scaled_down(cortex, monkeypatch, factor):
    damped = Stored.damped
    monkeypatch.setattr(Stored, "damped", lambda *arguments: (damped(*arguments)[0], factor))
    fit = fit_scans([cortex_scan(cortex, 20, seed=0)[0]])
    methods = " ".join(fitting_methods([Member(fit, Path("fit.h5"), {})]))
    assert fit.quality["weights_limited"] == ("scaled down" in methods) == (factor < 1)
