"""Which samples and frequencies of a scan count."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import signal

from meginv import InputError, Scan, scan_from_arrays
from meginv.spectra.observed import observe

SFREQ = 500.0


def pink_scan(*filters, seconds=60, exponent=1.0):
    rng = np.random.default_rng(0)
    spectrum = np.fft.rfft(rng.normal(size=(round(seconds * SFREQ), 5)), axis=0)
    frequencies = np.linspace(0, SFREQ / 2, len(spectrum)).clip(1)
    y = np.fft.irfft(spectrum * frequencies[:, None] ** (-exponent / 2), axis=0)
    for edges, kind in filters:
        y = signal.sosfiltfilt(signal.butter(4, edges, kind, fs=SFREQ, output="sos"), y, axis=0)
    return scan_from_arrays(y, np.eye(5), SFREQ, subject="simulated")


@pytest.mark.parametrize("exponent", [0, 1, 3])
def test_a_steep_spectrum_is_no_filter(exponent):
    usable = observe(pink_scan(exponent=exponent), None).usable
    assert (usable.low, usable.high, len(usable.gaps)) == pytest.approx((2, 245, 0))


@pytest.mark.parametrize("edges", [(1, 40), (8, 30), (1.3, 150)])
def test_the_band_is_found_from_the_spectrum(edges):
    usable = observe(pink_scan((edges, "bandpass")), None).usable
    assert 0.9 * edges[0] < usable.low < max(1.4 * edges[0], 2.1)
    assert 0.7 * edges[1] < usable.high < 1.1 * edges[1]


def test_notches_and_mains_noise_are_left_out_but_rhythms_are_not():
    scan = pink_scan(((118, 122), "bandstop"))
    waves = np.sin(2 * np.pi * np.outer(np.arange(len(scan.y)) / SFREQ, [10, 60]))
    usable = observe(replace(scan, y=scan.y + scan.y.std() * waves @ np.eye(2, 5)), None).usable
    assert usable.holds(np.array([10, 50, 60, 70, 120, 135])).tolist() == [1, 1, 0, 1, 0, 1]


def test_the_user_overrides_the_scan_and_the_scan_the_spectrum():
    scan = replace(pink_scan(), band=np.array([4.0, 250]), notches=np.array([[79.0, 81]]))
    stated, chosen = observe(scan, None).usable, observe(scan, (3, 45)).usable
    assert stated.holds(np.array([4, 6, 80])).tolist() == [0, 1, 0]
    assert (chosen.low, chosen.high) == (3, 45)
    with pytest.raises(InputError, match="too narrow"):
        observe(scan, (9, 10))


def test_cross_spectra_agree_with_scipy():
    scan = pink_scan(seconds=200)
    scan = replace(scan, y=scan.y + np.roll(scan.y, (3, 1), (0, 1)))
    seen = observe(scan, (20, 60))
    colouring = np.linalg.inv(seen.whitener)
    _, expected = signal.csd(scan.y[:, 1], scan.y[:, 0], SFREQ, nperseg=seen.training.n_fft)
    expected = np.array([expected[slice(*bounds)].mean() for bounds in seen.bands.bounds]) * SFREQ / 2
    np.testing.assert_allclose((colouring @ seen.spectra @ colouring.T)[:, 0, 1], expected, rtol=0.15)


def test_spikes_and_tiny_segments_do_not_count_as_data():
    scan = pink_scan()
    y = scan.y.copy()
    y[[5_500, 12_400]] += 200 * y.std()
    spiked, clean = observe(replace(scan, y=y), None), observe(scan, None)
    assert clean.n_dropped == 0 and clean.n_samples == pytest.approx(len(y), rel=0.01)
    assert (
        1_500 < spiked.n_dropped == pytest.approx(clean.n_samples - spiked.n_samples)
        and spiked.n_dropped < 4_000
    )
    crumbs = [[0, 1300], *([first, first + 20] for first in range(1300, 10_300, 20))]
    assert observe(replace(scan, segments=crumbs), None).n_samples <= 1300


@pytest.mark.parametrize("corner", [None, 35])
def test_a_gentle_low_pass_is_read_from_the_sensor_noise(corner):
    rng = np.random.default_rng(0)
    brain = signal.lfilter([1], [1, -0.95], rng.normal(size=(60_000, 8)), axis=0) @ rng.normal(size=(8, 16))
    y, gain = brain + rng.normal(size=brain.shape), np.ones(3)
    if corner:
        sos = signal.butter(2, corner, fs=250, output="sos")
        y, gain = signal.sosfilt(sos, y, axis=0), np.abs(signal.sosfreqz(sos, [10, 30, 45], fs=250)[1]) ** 2
    fields = {"subject": "1", "scan": "1", "segments": [[0, len(y)]], "regions": tuple("abcdefghijklmnop")}
    observed = observe(Scan(y=y, sfreq=250, H=np.eye(16), R=np.eye(16), **fields), None)
    np.testing.assert_allclose(observed.gain_at(np.array([10, 30, 45])), gain, rtol=0.1)
