"""Resampling, rank reduction, and scans made from arrays."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from meginv.errors import InputError
from meginv.preprocessing.arrays import scan_from_arrays
from meginv.preprocessing.filters import band_pass, resample, resampled_length
from meginv.storage.scan import read_scan, write_scan
from meginv.storage.spans import without


def resampled(signal, step):
    out, reads = np.empty((len(signal), resampled_length(signal.shape[1], step))), []

    def read(start, stop):
        reads.append(stop - start)
        return signal[:, start:stop]

    resample(read, signal.shape[1], step, out)
    return out, sum(reads)


def test_a_prime_length_is_resampled_in_phase_with_no_extra_work():
    n_times, rate, tones = 610_391, 2034.5101, np.array([[10.0], [173.0], [400.0]])
    assert all(n_times % divisor for divisor in range(2, 800))
    out, n_read = resampled(np.sin(2 * np.pi * tones * np.arange(n_times) / rate), rate / 500)
    expected = np.sin(2 * np.pi * tones * np.arange(out.shape[1]) / 500) * (tones < 250)
    assert np.abs(out - expected)[:, 16:-16].max() < 1e-3
    assert np.abs(out - expected)[0].max() < 1e-3  # even at the ends
    assert n_read < 1.01 * n_times


@pytest.mark.parametrize("n_times", [9_973, 20_011])
def test_the_band_pass_has_butterworths_gain_and_no_delay(n_times):
    tones = np.array([[1.0], [2.0], [10.0], [60.0], [100.0]])
    waves = np.sin(2 * np.pi * tones * np.arange(n_times) / 500)
    filtered = waves.copy()
    band_pass(filtered, 500, 2, 60)
    gains = 1 / (1 + (2 / tones) ** 8) / (1 + (tones / 60) ** 16)
    assert np.abs(filtered - gains * waves)[:, 1000:-1000].max() < 1e-3


@given(st.lists(st.tuples(st.integers(-5, 60), st.integers(0, 20)), max_size=6))
def test_cutting_spans_keeps_exactly_the_other_samples(spans):
    spans = [(start, start + length) for start, length in spans]
    kept = without(np.array([[0, 20], [20, 35], [40, 55]]), spans)
    expected = [t for t in [*range(35), *range(40, 55)] if not any(a <= t < b for a, b in spans)]
    assert [t for start, stop in kept for t in range(start, stop)] == expected
    assert not any(start < edge < stop for start, stop in kept for edge in [20, *(a for a, _ in spans)])


@given(st.integers(2, 30), st.integers(2, 30), st.sampled_from([1e-13, 1.0]), st.sampled_from([3, 100]))
def test_y_and_H_are_reduced_together(n_channels, n_regions, unit, max_condition):
    rng = np.random.default_rng([n_channels, n_regions])
    H, sources = rng.normal(size=(n_channels, n_regions)), rng.normal(size=(200, n_regions))
    scan = scan_from_arrays(unit * sources @ H.T, H, 250, subject="a", max_condition=max_condition)
    expected = sources @ scan.H.T
    np.testing.assert_allclose(scan.y / scan.y.std(), expected / expected.std(), atol=1e-9)
    assert np.linalg.cond(scan.H) <= max_condition
    assert np.mean(np.sum(scan.H**2, axis=1)) == pytest.approx(1)


def test_noise_is_estimated_from_what_H_cannot_explain(tmp_path):
    rng = np.random.default_rng(0)
    H = rng.normal(size=(30, 8))
    y = rng.normal(size=(5000, 8)) @ H.T + rng.normal(0, 0.1, (5000, 30))
    write_scan(scan_from_arrays(y, H, 500, subject="a", segments=[[0, 99], [99, 5000]]), tmp_path / "a.h5")
    scan = read_scan(tmp_path / "a.h5")
    np.testing.assert_allclose(scan.R, 0.01 * np.eye(8), atol=5e-4)
    with pytest.raises(InputError, match="not transposed"):
        scan_from_arrays(y.T, H, 500, subject="a")
