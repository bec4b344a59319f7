"""The last stage: it finds a harmonic or saturation that is there, and none that is not."""

from dataclasses import replace

import numpy as np
import pytest
from cortex import REGIONS, SFREQ, N, cortex_scan, make_cortex, patch_activity
from scipy import ndimage, signal

import meginv
from meginv.analysis.results.values import region_values
from meginv.fitting.stored_model import model_of

SHARP = np.char.find(REGIONS, "LH_") >= 0


def within(series, low, high):
    return signal.sosfiltfilt(signal.butter(4, (low, high), "band", fs=SFREQ, output="sos"), series, axis=0)


def twice_as_fast(series):
    alpha = signal.hilbert(within(series, 5, 12), axis=0)
    return alpha**2 / abs(alpha)


def locking(series):
    """-1 for pure waves with sharp troughs."""
    alpha, beta = twice_as_fast(series), signal.hilbert(within(series, 13, 24), axis=0)
    return (beta * alpha.conj()).mean(0) / alpha.std(0) / beta.std(0)


def scan_of(activity):
    blank = cortex_scan(make_cortex(2), len(activity) / SFREQ)[0]
    y = np.tensordot(activity, blank.leadfield_parts, ((1, 2), (1, 2)))
    return replace(blank, y=1e-14 * (y + np.random.default_rng(1).normal(size=y.shape)))


@pytest.fixture(scope="module")
def activity():
    return patch_activity(make_cortex(2), round(200 * SFREQ), np.random.default_rng(0))


@pytest.fixture(scope="module")
def sharp(activity):
    """Every patch of the left hemisphere has sharp troughs. Gives the scan, its fit and the true share."""
    harmonic = -0.2 * twice_as_fast(activity).real * SHARP[:, None]
    of_harmonic, of_all = (within(part, 15, 28).var(0).sum(1) for part in (harmonic, activity + harmonic))
    return (scan := scan_of(activity + harmonic)), meginv.fit_scan(scan), of_harmonic / of_all


def test_the_harmonics_share_of_beta_is_found_where_it_is(sharp):
    _, fit, true = sharp
    share, sd = (region_values(fit)[name] for name in ("harmonic_share", "harmonic_share_sd"))
    assert fit.quality["filter_stage_gain"] > 0 and fit.quality["saturation"] == 0
    assert share[SHARP].mean() == pytest.approx(true[SHARP].mean(), rel=0.5)
    assert share[~SHARP].mean() < share[SHARP].mean() / 4
    assert np.mean(np.abs(share - true) < 1.645 * sd) > 0.8


def test_simulations_and_states_have_the_sharp_troughs(sharp, tmp_path):
    scan, fit, _ = sharp
    meginv.write_fit(fit, tmp_path / "fit.h5")
    simulated = meginv.simulate_fit(tmp_path / "fit.h5", 200, activity=True).activity
    for series in simulated, meginv.estimate_states(fit, scan).smoothed[:, :N]:
        found = locking(series)
        assert found[SHARP].real.mean() < -0.15 and abs(found[SHARP].imag.mean()) < 0.08
        assert abs(found[~SHARP].mean()) < abs(found[SHARP].mean()) / 3


def test_the_harmonic_is_a_part_of_the_spectrum_and_not_added_to_it(sharp):
    model = model_of(sharp[1])
    plain = replace(model, others=replace(model.others, harmonic=None))
    with_it, without = (
        within(one.run(40, 2000, 0)[..., :N].swapaxes(0, 1), 15, 20).var((0, 1)) for one in (model, plain)
    )
    assert (with_it / without)[SHARP].mean() == pytest.approx(1, abs=0.08)


def with_random_phases(scan, activity):
    spectrum = np.fft.rfft(scan.y, axis=0)
    turns = np.exp(2j * np.pi * np.random.default_rng(0).random((len(spectrum), 1)))
    return replace(scan, y=np.fft.irfft(spectrum * turns, axis=0))


def with_bursts(scan, activity):
    slow = ndimage.gaussian_filter1d(np.random.default_rng(0).normal(size=(len(activity), N, 1)), 80, axis=0)
    return scan_of(activity + within(activity, 5, 12) * np.expm1(0.6 * slow / slow.std()))


def with_blinks(scan, activity):
    rng, scan = np.random.default_rng(0), scan_of(activity)
    blinks = ndimage.gaussian_filter1d(1.0 * (rng.random(len(activity)) < 0.3 / SFREQ), 0.06 * SFREQ)
    return replace(
        scan, y=scan.y + np.outer(blinks / blinks.max(), 15 * scan.y.std() * rng.normal(size=len(scan.H)))
    )


@pytest.mark.parametrize("change", [with_random_phases, with_bursts, with_blinks])
def test_linear_dynamics_get_no_nonlinearity(sharp, activity, change):
    fit = meginv.fit_scan(change(sharp[0], activity))
    assert (
        "harmonic" not in fit.sources and not fit.rhythm["harmonic_share"].any() and not fit.params["c"].any()
    )
    assert fit.quality["saturation"] == fit.quality["filter_stage_moved_weights"] == 0


def test_mild_saturation_and_its_offset_are_found(fit):
    """The fit's own network, driven so hard that a typical state bends its tanh."""
    size, offset = 0.45, 0.4
    louder = size**2 / model_of(fit).loop_variance.mean()
    states = size * np.random.default_rng(0).normal(size=100_000)
    rest, slope = np.tanh(states + offset).mean(), np.mean(np.cosh(states + offset) ** -2)
    params = {name: fit.params[name] / slope for name in ("Wp", "Wr", "Jp", "Jr")} | {
        "c": np.full(2 * N, offset)
    }
    truth = replace(
        fit,
        params=fit.params | params,
        Q=louder * fit.Q,
        H=fit.H / louder**0.5,
        rhythm={"slope": np.full(2 * N, slope)},
        sources=fit.sources | {"power": louder * fit.sources["power"], "rest": np.full(2 * N, rest)},
        per_scan=[own | {"part_patterns": own["part_patterns"] / louder**0.5} for own in fit.per_scan],
        _hashes={},
    )
    scan = replace(meginv.simulate_fit(truth, 400), leadfield=None)
    found = meginv.fit_scan(scan, model="full")
    # Before the last stage the size is 0.03 and the offset 0. Both fall short, as the manual says.
    assert 0.1 < found.params["c"][0] < 1.5 * offset
    assert 0.45 * size < model_of(found).loop_variance.mean() ** 0.5 < 1.2 * size
