"""EEG channels that were sampled in turn."""

import numpy as np
import pytest

from meginv import preprocess_recording
from meginv.preprocessing.reduction import projector_without
from meginv.preprocessing.signals import Signals
from meginv.preprocessing.timing import align_channels
from meginv.reading.recording import Notes

SFREQ, M = 160.0, 20


def recorded(delays, seconds=60):
    """Mixed noise, and an alpha wave that truly travels across the channels."""
    rng, frequencies = np.random.default_rng(0), np.fft.rfftfreq(round(seconds * SFREQ), 1 / SFREQ)
    sources = np.fft.rfft(rng.normal(size=(2 * M + 1, round(seconds * SFREQ)))) * (frequencies < 70)
    spectrum = (1 + rng.normal(size=(M, 2 * M))) @ sources[1:]
    travel = np.exp(-2j * np.pi * np.outer(np.linspace(0, 0.03, M), frequencies))
    spectrum += 30 * sources[0] * np.exp(-((frequencies - 10) ** 2)) * travel
    data = np.fft.irfft(spectrum * np.exp(-2j * np.pi * np.outer(delays, frequencies))).astype(np.float32)
    return Signals(data, np.array([[0, data.shape[1]]]), np.zeros(1), SFREQ)


@pytest.mark.parametrize(
    "delays", [np.arange(M) / M / SFREQ, 0.004 * (np.arange(M) > 15), 0.05 * (np.arange(M) > 9)]
)
def test_delays_between_channels_are_found_named_and_undone(delays):
    signals, notes, true = recorded(delays), Notes(), recorded(np.full(M, delays.mean())).data
    np.testing.assert_allclose(
        align_channels(signals, np.arange(M), notes).delays, delays - delays.mean(), atol=2e-4
    )
    assert "between channels" in str(notes.removed)
    assert np.std((signals.data - true)[:, 20:-20]) < 0.05 * true.std()


def test_delays_are_recalled_exactly(monkeypatch):
    first, again = (recorded(0.003 * (np.arange(M) > 12)) for _ in range(2))
    assert align_channels(first, np.arange(M), Notes()).delays.any()
    monkeypatch.setattr("meginv.preprocessing.timing._find_timing", None)
    align_channels(again, np.arange(M), Notes())
    np.testing.assert_array_equal(again.data, first.data)


def test_a_later_reference_is_undone_too_and_other_mixing_is_told():
    delays = np.arange(M) / M / SFREQ
    signals, true = recorded(delays), recorded(np.full(M, delays.mean())).data
    signals.data -= signals.data.mean(0)
    before = signals.data.copy()
    timing = align_channels(signals, np.arange(M), Notes())
    left = projector_without(np.c_[np.ones(M), timing.patterns])
    assert not timing.is_unknown and np.std(left @ (signals.data - true)) < np.std(left @ (before - true)) / 3

    signals, notes = recorded(delays), Notes()
    signals.data[:] = projector_without(np.random.default_rng(1).normal(size=(M, 2))) @ signals.data
    assert align_channels(signals, np.arange(M), notes).is_unknown and "no connections" in notes.warnings[0]


@pytest.mark.parametrize("seconds", [3, 60])
def test_a_travelling_rhythm_is_left_alone(seconds):
    signals, notes = recorded(np.zeros(M), seconds), Notes()
    assert not align_channels(signals, np.arange(M), notes).delays.any() and not notes.removed
    np.testing.assert_array_equal(signals.data, recorded(np.zeros(M), seconds).data)


def test_a_real_amplifier_reads_its_channels_over_one_sample_and_another_does_not(shared):
    delays = [
        preprocess_recording(shared / "data" / name, anatomy="template").provenance["channel_delays"]
        for name in ("eeg-motor/S005R03.edf", "eeg-500hz/sub-00_task-rest_eeg.edf")
    ]
    assert abs(np.polyfit(np.arange(64) / 64, delays[0], 1)[0]) == pytest.approx(1 / 160, rel=0.1)
    assert not np.any(delays[1])
