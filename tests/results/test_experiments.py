"""Stimuli and lesions, against closed forms and the model's equations written out."""

from dataclasses import replace
from functools import partial

import h5py
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.stats
from networks import network_fields

from meginv import Fit, InputError, perturb_fit, simulate_fit, write_fit
from meginv.analysis.experiments.bench import PairedRuns
from meginv.analysis.experiments.waveform import waveform_at
from meginv.analysis.experiments.wording import findings
from meginv.fitting.stored_model import model_of, rhythm_of_parameters
from meginv.model.loops import loop_with

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
N = 6
REGIONS = tuple(f"7Networks_{side}H_{name}" for side in "LR" for name in ("Vis_1", "Vis_2", "Default_1"))


def fit_of(regime, **fields):
    params, Q = network_fields(N, regime, 4)
    for name in "Wp", "Wr":  # so that every region reaches every other
        params[name] = params[name] + (0.004 if regime == "resonant" else 0.1) * (1 - np.eye(N))
    if regime == "resonant":
        params, Q = params | {"c": np.zeros(2 * N)}, Q * 1e-4
    H = np.random.default_rng(0).normal(size=(4, N))
    given = {"subject": "a", "scan": "b", "sfreq": 500.0, "converged": True, "loss": np.zeros(1)}
    return Fit(params=params, Q=Q, H=H, R=1e-12 * np.eye(4), regions=REGIONS, **given, **fields)


def jacobian(fit, kept=1):
    p = fit.params
    return np.block(
        [
            [np.diag(1 / p["tau_p"]) + p["Wp"] * kept, -np.diag(p["Jp"])],
            [p["Wr"] * kept, np.diag(1 / p["tau_r"] - p["Jr"])],
        ]
    )


def spectra(fit, F, frequencies):
    transfer = np.linalg.inv(np.exp(2j * np.pi * frequencies / 500)[:, None, None] * np.eye(2 * N) - F)[:, :N]
    return np.einsum("fia,ab,fib->fi", transfer, fit.Q, transfer.conj()).real, transfer[..., :N]


def test_a_pulse_gives_the_powers_of_the_jacobian(meginv, tmp_path):
    write_fit(fit := fit_of("resonant"), tmp_path / "a.h5")
    assert meginv("perturb", tmp_path / "a.h5", "--stimulate", "LH_Vis_2", "-o", tmp_path).exit_code == 0
    expected = np.array([np.linalg.matrix_power(jacobian(fit), t)[:N, 1] for t in range(500)])
    with h5py.File(tmp_path / "a_response.h5") as file:
        np.testing.assert_allclose(file["times"], np.arange(500) / 500)
        np.testing.assert_allclose(file["response"], expected, atol=1e-6)
        np.testing.assert_allclose(file["sensors/value"], expected @ fit.H.T, atol=1e-5)
        np.testing.assert_array_equal(file["low"], file["high"])
    assert "holds no uncertainty" in (tmp_path / "a_response.html").read_text("utf-8")
    other = meginv("perturb", tmp_path / "a.h5", "--lesion", "Vis", "-o", tmp_path)
    assert other.exit_code == 1 and "--overwrite" in other.output


def test_a_sine_settles_at_the_gain_that_the_search_finds():
    fit = fit_of("resonant")
    search = perturb_fit(fit, target="RH_Vis_1")
    np.testing.assert_allclose(
        search.gain.value, np.abs(spectra(fit, jacobian(fit), search.frequencies)[1][:, 3]), atol=1e-4
    )
    row, column = np.unravel_index((search.gain.value * ~search.target).argmax(), search.gain.value.shape)
    driven = perturb_fit(fit, stimulate=REGIONS[column], sine=search.frequencies[row], seconds=3)
    assert driven.response.value[-500:, 3].std() * 2**0.5 == pytest.approx(
        search.gain.value[row, column], 0.01
    )
    assert driven.spectra.value[:, column].argmax() == row


@pytest.mark.parametrize(
    ("lesion", "cut"),
    [("Vis:Default", np.s_[[[2], [5]], [0, 1, 3, 4]]), ("RH_Vis->LH_Vis_1", np.s_[0, 3:5])],
)
def test_a_lesion_changes_the_spectra_as_the_closed_form_does(lesion, cut):
    fit, kept = fit_of("resonant"), np.ones((N, N))
    kept[cut] = 0
    result = perturb_fit(fit, lesion=lesion)
    before, after = (spectra(fit, jacobian(fit, own), result.frequencies)[0] for own in (1, kept))
    np.testing.assert_allclose(result.spectra.value, 10 * np.log10(after / before), atol=1e-3)
    assert np.abs(result.spectra.value).max() > 0.1


def test_a_region_that_is_cut_off_moves_no_other():
    result = perturb_fit(fit_of("resonant"), stimulate=REGIONS[1], lesion=REGIONS[1])
    assert not np.delete(result.response.value, 1, 1).any() and np.delete(result.intact.value, 1, 1).any()


def test_paired_runs_agree_with_the_closed_forms_under_delays_and_further_rhythms():
    loops = loop_with(np.full(N, 0.25), np.full(N, 0.06))[None]
    sources = {"power": np.full((50, N), 1e-5), "loops": loops, "input_shares": np.array([0.6])}
    network = model_of(
        fit_of("resonant", sources=sources, delays=np.random.default_rng(1).uniform(0, 5, (N, N)))
    )
    runs, stimulus = PairedRuns(network, 1.0, 500, 0), np.zeros((200, N))
    stimulus[:3, 1] = 1e-3
    np.testing.assert_allclose(runs.response(stimulus), network.response(stimulus), atol=1e-6)
    angles = 2 * np.pi * np.arange(4, 30) / 500
    ratio = runs.power(angles) / network.power(angles)
    np.testing.assert_allclose(ratio.mean(0), 1, atol=0.07)


def test_a_saturating_network_is_run_with_its_noise():
    fit, rng = fit_of("saturating"), np.random.default_rng(5)
    p, x = fit.params, np.zeros((2, 4000, 2 * N))
    coupling = np.block([[p["Wp"], -np.diag(p["Jp"])], [p["Wr"], -np.diag(p["Jr"])]])
    expected, slopes = [], []
    for t in range(-200, 10):
        x[0, :, 1] += 0.2 * (t == 0)
        expected.append((x[0] - x[1]).mean(0)[:N] / 0.2)
        psi = np.tanh(p["s"] * x + p["c"])
        slopes.append(p["s"] * (1 - psi[1] ** 2).mean(0))
        x = (
            x / np.r_[p["tau_p"], p["tau_r"]]
            + psi @ coupling.T
            + rng.normal(size=x.shape[1:]) * np.diag(fit.Q) ** 0.5
        )
    result = perturb_fit(
        fit_of("saturating", rhythm={"slope": slopes[-1]}), stimulate=REGIONS[1], seconds=0.02
    )
    np.testing.assert_allclose(result.response.value, expected[-10:], atol=0.1)


def test_intervals_hold_nine_in_ten_of_the_networks_that_the_uncertainty_allows():
    sd, rng = np.full((N, N), 0.003), np.random.default_rng(2)
    fit = fit_of("resonant", uncertainty={"Wp": sd, "Wr": sd})
    response, inside = perturb_fit(fit, stimulate=REGIONS[1], seconds=0.1).response, []
    for _ in range(100):
        errors = {
            name: fit.params[name] + sd * rng.normal(size=(N, N)) * (1 - np.eye(N)) for name in ("Wp", "Wr")
        }
        F = jacobian(replace(fit, params=fit.params | errors))
        true = np.array([np.linalg.matrix_power(F, t)[:N, 1] for t in range(50)])
        inside.append(np.delete((true >= response.low) & (true <= response.high), 1, 1)[1:].mean())
    assert 0.85 < np.mean(inside) < 0.95


def test_the_share_of_the_prior_is_all_or_nothing_at_the_extremes():
    plain = fit_of("resonant")
    for factor in 0, 1:
        prior = {name: factor * plain.params[name] for name in ("Wp", "Wr")} | rhythm_of_parameters(plain)
        result = perturb_fit(replace(plain, prior=prior), stimulate=REGIONS[1])
        assert result.response.from_prior == pytest.approx(factor, abs=1e-4)


def test_a_waveform_is_the_sum_of_its_pulses_however_it_is_saved(tmp_path):
    fit, values = fit_of("resonant"), np.array([0, 1, 0.5, -0.25])
    (tmp_path / "w.csv").write_text(
        "s;mA\n" + "".join(f"{k / 1000};{values[k // 2]}\n".replace(".", ",") for k in range(8))
    )
    np.testing.assert_allclose(waveform_at(tmp_path / "w.csv", 500), values, atol=1e-9)
    pulse, given = (
        perturb_fit(fit, stimulate="Default", waveform=w, seconds=0.2).response.value for w in (None, values)
    )
    np.testing.assert_allclose(given, scipy.linalg.convolution_matrix(values, 100)[:100] @ pulse, atol=1e-6)


@pytest.mark.parametrize(
    "text",
    [
        ",value\n0,0.5\n1,1.0\n2,0.25\n",
        "Time (ms),value\n0,0.5\n10,1\n20,0.25\n",
        "value,seconds\n0.5,0\n1,0.01\n0.25,0.02\n",
        "Wert\n0,5\n1,0\n0,25\n",
        "# t value\n0 0.5\n0.01 1\n0.02 0.25\n",
        "0.5\r\n\r\n1\r\n\r\n0.25\r\n",
    ],
)
def test_a_waveforms_table_is_read_as_written(tmp_path, text):
    (tmp_path / "w.csv").write_text(text)
    np.testing.assert_allclose(waveform_at(tmp_path / "w.csv", 100), [0.5, 1, 0.25])


@pytest.mark.parametrize(
    "text",
    [
        "NaN\n1\n0.5\n",
        "value\n\n1\n2\n",
        "value\n#DIV/0!\n1\n",
        "1\n2\n\n0.5\n",
        "0,\n0.01,\n",
        "0,5\n1,5\n",
        "a,b\n0,1\n1,3\n",
        "1\n" * 5_000_000,
    ],
    ids=len,
)
def test_a_waveforms_table_that_could_mean_two_things_is_refused(tmp_path, text):
    (tmp_path / "w.csv").write_text(text)
    with pytest.raises(InputError, match=r"w\.csv"):
        waveform_at(tmp_path / "w.csv", 100)


@pytest.mark.parametrize(
    ("design", "message"),
    [
        ({}, "no experiment"),
        ({"stimulate": "LH_Vis_9"}, "such as LH_Vis_"),
        ({"lesion": "LH_Vis_1:LH_Vis_1"}, "holds no connection"),
        ({"lesion": "Vis", "regions": "Vis:Default"}, "Give regions or networks"),
        ({"lesion": "Vis", "sine": 10}, "--stimulate"),
        ({"stimulate": "Vis", "size": 1e300}, "to 100 standard"),
        ({"stimulate": "Vis", "sine": 300}, "250 Hz"),
        ({"stimulate": "Vis", "waveform": np.zeros(5)}, "all zero"),
        ({"stimulate": "Vis", "waveform": np.ones(900), "seconds": 1}, "shorter waveform"),
    ],
)
def test_an_experiment_that_cannot_be_made_is_refused(design, message):
    with pytest.raises(InputError, match=message):
        perturb_fit(fit_of("resonant"), **design)


def test_simulated_activity_is_what_the_sensors_saw():
    scan = simulate_fit(fit := fit_of("resonant"), seconds=3, activity=True)
    np.testing.assert_allclose(scan.activity @ fit.H.T, scan.y, atol=1e-5)
    assert simulate_fit(fit, seconds=3).activity is None


def table_at(path):
    return pd.read_csv(path).set_index(["measure", "area"])


def pulse_response(fit, kept=1, n_times=500):
    return np.array([np.linalg.matrix_power(jacobian(fit, kept), t)[:N, 1] for t in range(n_times)])


def test_the_table_has_the_peak_of_each_networks_mean_without_the_stimulated_region():
    fit, kept = fit_of("resonant"), np.ones((N, N))
    kept[np.ix_([2, 5], [0, 1, 3, 4])] = 0
    result = perturb_fit(fit, stimulate="LH_Vis_2", lesion="Vis:Default")
    table, intact, cut = (
        result.to_data_frame().set_index(["measure", "area"]),
        *map(partial(pulse_response, fit), (1, kept)),
    )
    assert result.areas == ("LH_Vis_2", "rest of Vis", "Default") and result.direct.tolist() == [1, 0, 0]
    for area, members in ("rest of Vis", [0, 3, 4]), ("Default", [2, 5]):
        for measure, true in ("peak_intact_response", intact), ("peak_lesion_effect", cut - intact):
            row, sizes = table.loc[measure, area], np.abs(true[:, members].mean(1))
            assert (row["value"], row["at"]) == pytest.approx((sizes.max(), sizes.argmax() / 500), 1e-3)
    assert table["low"].isna().all()  # the fit has no uncertainty
    np.testing.assert_allclose(
        result.plot("intact").axes[0].lines[1].get_ydata(), intact[:, [2, 5]].mean(1), atol=1e-6
    )
    plt.close("all")


def test_named_areas_are_reported_as_named():
    fit, kept = fit_of("resonant"), np.ones((N, N))
    kept[0, 1:] = kept[1:, 0] = 0
    result = perturb_fit(fit, lesion="LH_Vis_1", target="RH_Vis_1", regions="Vis,LH_Default-RH_Default")
    before, after = (spectra(fit, jacobian(fit, own), np.arange(8, 14))[0] for own in (1, kept))
    change, table = 10 * np.log10(after / before).mean(0), result.to_data_frame().groupby("measure")["value"]
    expected = [change[[0, 1, 3, 4]].mean(), change[2] - change[5]]
    np.testing.assert_allclose(table.get_group("alpha_power_change"), expected, atol=1e-4)
    gain = np.abs(spectra(fit, jacobian(fit, kept), result.frequencies)[1][:, 3, [0, 1, 3, 4]]).mean(1)
    assert table.get_group("peak_gain").iloc[0] == pytest.approx(gain.max(), 1e-3)


def test_a_networks_interval_is_that_of_its_mean():
    sd, rng = np.full((N, N), 0.003), np.random.default_rng(2)
    fit = fit_of("resonant", uncertainty={"Wp": sd, "Wr": sd})
    row, values = perturb_fit(fit, stimulate=REGIONS[1], seconds=0.1).table[1], []
    for _ in range(300):
        errors = {
            name: fit.params[name] + sd * rng.normal(size=(N, N)) * (1 - np.eye(N)) for name in ("Wp", "Wr")
        }
        F = jacobian(replace(fit, params=fit.params | errors))
        values.append(np.linalg.matrix_power(F, round(500 * row.at))[[0, 3, 4], 1].mean())
    # The mean of three regions' intervals would be 1.7 times as wide.
    assert (row.high - row.low) / 2 == pytest.approx(1.645 * np.std(values), rel=0.25)


def test_an_error_common_to_all_weights_widens_the_interval_of_a_mean_only():
    none = {name: np.zeros((N, N)) for name in ("Wp", "Wr")}
    fit, between = fit_of("resonant", uncertainty=none, prior=none), 1 - np.eye(N)
    result = perturb_fit(fit, stimulate=REGIONS[1], seconds=0.1, regions="Default,LH_Default_1")
    size = 0.25 * np.hypot(*(fit.params[name][between > 0].mean() for name in none))
    slopes = []
    for name in none:
        moved = replace(fit, params=fit.params | {name: fit.params[name] + 1e-7 * between})
        slopes.append((pulse_response(moved, 1, 50) - pulse_response(fit, 1, 50))[:, [2, 5]].mean(1) / 1e-7)
    reach = (result.by_area["response"].high - result.by_area["response"].value).T
    np.testing.assert_allclose(reach[0], 1.645 * size * np.hypot(*slopes), rtol=0.06, atol=1e-5)
    np.testing.assert_allclose(reach[1], 0, atol=1e-5)


def test_nothing_is_ranked_where_every_interval_holds_zero():
    plain, sd = fit_of("resonant"), np.full((N, N), 0.003)
    weak = {name: plain.params[name] * np.where(np.eye(N), 1, 0.01) for name in ("Wp", "Wr")}
    fit = replace(plain, params=plain.params | weak, uncertainty={"Wp": sd, "Wr": sd})
    (sentence,) = findings(perturb_fit(fit, stimulate=REGIONS[1]))
    assert "holds zero" in sentence and "Default" not in sentence


def write_people(folder, subjects=("=a<b>", "=a<b>", "c", "d")):
    plain, fits, sd = fit_of("resonant"), [], np.full((N, N), 1e-4)
    for k, subject in enumerate(subjects):
        weights = {"Wp": plain.params["Wp"] * np.where(np.eye(N), 1, 1 - 0.2 * k)}
        fits.append(
            replace(
                plain, subject=subject, scan=f"s{k}", params=plain.params | weights, uncertainty={"Wp": sd}
            )
        )
        write_fit(fits[-1], folder / f"f{k}.h5")
    return fits


def test_a_cohorts_mean_counts_each_person_once_and_no_failed_fit(meginv, tmp_path):
    fits, out = write_people(tmp_path), tmp_path / "out"
    failed = replace(fit_of("resonant"), quality={"heldout_r2": 0.1, "persistence_r2": 0.9})
    write_fit(failed, tmp_path / "failed.h5")
    write_fit(fits[2], tmp_path / "g_copy.h5")
    result = meginv("perturb", tmp_path, "--stimulate", "LH_Vis_2", "--seconds", 0.2, "-o", out)
    assert result.exit_code == 1 and "has failed" in result.output and "is a copy" in result.output
    assert not list(out.glob("failed*"))
    peaks = [np.abs(pulse_response(fit, 1, 100)[:, [2, 5]].mean(1)).max() for fit in fits]
    stacked = pd.read_csv(out / "cohort_responses.csv").query("area == 'Default'")
    np.testing.assert_allclose(stacked["value"], [*peaks, peaks[2]], rtol=1e-4)
    assert not stacked["subject"].str.startswith("=").any()
    people, row = (
        [np.mean(peaks[:2]), *peaks[2:]],
        table_at(out / "cohort_means.csv").loc["peak_response"].loc["Default"],
    )
    expected = np.mean(people), *scipy.stats.ttest_1samp(people, 0).confidence_interval(), 3
    assert row[["mean", "low", "high", "n_people"]].tolist() == pytest.approx(expected, 1e-3)
    page = (out / "cohort_responses.html").read_text("utf-8")
    assert "averaged within each participant" in page and "lesion" not in page and "gain to" not in page
    assert "=a<b>" not in (out / "f0_response.html").read_text("utf-8")


def test_a_cohorts_files_of_another_experiment_are_kept(meginv, tmp_path):
    write_people(tmp_path, "ab")
    command = "perturb", tmp_path, "--lesion", "Vis:Default", "-o", (out := tmp_path / "out")
    assert meginv(*command).exit_code == meginv(*command).exit_code == 0 and not list(out.glob("*earlier*"))
    before = (out / "cohort_means.csv").read_bytes()
    assert meginv(*command, "--regions", "Default").exit_code == 1
    assert meginv(*command, "--regions", "Default", "--overwrite").exit_code == 0
    assert (out / "cohort_means.earlier-1.csv").read_bytes() == before
    assert set(pd.read_csv(out / "cohort_means.csv")["area"]) == {"Default"}


def test_fits_at_different_rates_are_stacked_but_not_averaged(meginv, tmp_path):
    write_fit(replace(write_people(tmp_path, "ab")[1], sfreq=250.0), tmp_path / "f1.h5")
    result = meginv("perturb", tmp_path, "--stimulate", "Vis", "--seconds", 0.1, "-o", tmp_path / "out")
    assert result.exit_code == 0 and "not averaged" in result.output
    assert [path.name for path in (tmp_path / "out").glob("cohort*")] == ["cohort_responses.csv"]


@pytest.mark.parametrize("design", [{"stimulate": "LH,RH"}, {"lesion": "LH,RH", "target": "LH"}])
def test_an_experiment_on_every_region_has_its_page(meginv, tmp_path, design):
    write_people(tmp_path, "ab")
    options = [word for name, value in design.items() for word in (f"--{name}", value)]
    assert meginv("perturb", tmp_path, *options, "--seconds", 0.1, "-o", tmp_path / "out").exit_code == 0
