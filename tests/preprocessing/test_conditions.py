"""Marks become conditions, wherever a recording keeps them."""

import mne
import numpy as np
import pytest
from scan_tools import warned
from stand_ins import eeg

from meginv import InputError

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
ONSETS, CODES, HUMS = np.arange(2, 34, 2), np.tile([1, 2], 8), {1: 9.3, 2: 21.7}
CONDITIONS = {"rest": ["1"], "move": ["2"]}


def values():
    """For two seconds after each mark, the electrodes hum at its frequency."""
    data, time = eeg.volts(36), np.arange(36 * eeg.RATE) / eeg.RATE
    for onset, code in zip(ONSETS, CODES, strict=True):
        within = (time >= onset) & (time < onset + 2)
        data += np.outer(np.linspace(-1e-4, 1e-4, len(data)), within * np.sin(2 * np.pi * HUMS[code] * time))
    return data


def annotated(data=None, duration=2):
    raw = eeg.make_raw(values() if data is None else data)
    return raw.set_annotations(mne.Annotations(ONSETS, duration, CODES.astype(str)))


def with_trigger(_):
    codes = np.zeros((1, 36 * eeg.RATE))
    codes[0, ONSETS * eeg.RATE] = CODES
    trigger = mne.io.RawArray(codes, mne.create_info(["STI 014"], eeg.RATE, "stim"), verbose="error")
    return eeg.make_raw(values()).add_channels([trigger], force_update_info=True)


def as_epochs(_):
    events = np.c_[ONSETS * eeg.RATE, 0 * ONSETS, CODES]
    return mne.Epochs(eeg.make_raw(values()), events, tmin=-0.5, tmax=2, baseline=None, verbose="error")


def in_bids(folder):
    path = eeg.bids_folder(folder) / "sub-01_task-a_eeg.edf"
    eeg.write_edf(path, values())
    rows = [("onset", "duration", "trial_type"), *((a, 0, b) for a, b in zip(ONSETS, CODES, strict=True))]
    eeg.write_table(path.with_name("sub-01_task-a_events.tsv"), rows)
    return path


def in_fieldtrip(folder):
    data = values()
    trials = [1e6 * data[:, onset * eeg.RATE : (onset + 2) * eeg.RATE] for onset in ONSETS]
    eeg.write_fieldtrip(folder / "trials.mat", trials, trialinfo=CODES[:, None].astype(float))
    return folder / "trials.mat"


@pytest.mark.parametrize("make", [lambda _: annotated(), with_trigger, as_epochs, in_bids, in_fieldtrip])
def test_segments_hold_the_samples_of_their_marks(make, tmp_path, with_template):
    scan = with_template(make(tmp_path), conditions=CONDITIONS, window=(0.25, 1.75))
    assert scan.conditions == ("rest", "move") * 8
    for code, (start, stop) in zip(CODES, scan.segments, strict=True):
        power = np.sum(np.abs(np.fft.rfft(scan.y[start:stop], 10 * eeg.RATE, axis=0)) ** 2, axis=1)
        assert stop - start == 1.5 * eeg.RATE and power.argmax() / 10 == pytest.approx(HUMS[code], abs=0.3)


def test_no_sample_counts_twice(with_template):
    scan = with_template(annotated(), conditions=CONDITIONS, window=(0, 3))
    assert len(scan.y) == 33 * eeg.RATE and warned(scan, "overlap")
    assert not warned(with_template(annotated(), conditions=CONDITIONS), "overlap")


def test_an_evoked_response_leaves_and_the_rest_keeps_its_power(with_template):
    noise, wave = eeg.volts(36), np.sin(2 * np.pi * 10 * np.arange(36 * eeg.RATE) / eeg.RATE)
    evoked = noise + np.outer(np.linspace(-1e-4, 1e-4, len(noise)), wave)
    options = {"band": (0, np.inf), "notch": 0}
    found = with_template(annotated(evoked), conditions=CONDITIONS, **options)
    assert found.y.std() == pytest.approx(with_template(eeg.make_raw(noise), **options).y.std(), rel=0.03)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"conditions": {"a": ["3"]}}, r"no mark 3. Choose from: 1 \(8 times"),
        ({"conditions": CONDITIONS}, "--window"),
        ({"conditions": {"a": ["1"], "b": ["1"]}, "window": (0, 1)}, "count twice"),
    ],
)
def test_marks_that_cannot_be_used_are_refused(with_template, options, message):
    with pytest.raises(InputError, match=message):
        with_template(annotated(duration=0), **options)


def test_marks_are_listed_and_never_dropped_in_silence(meginv, tmp_path, with_template):
    annotated().save(tmp_path / "task_raw.fif", verbose="error")
    assert "2 (8 times, 16.0 s)" in meginv("preprocess", tmp_path / "task_raw.fif", "--list").output
    assert warned(with_template(annotated()), "--condition")


def with_codes(raw, codes):
    trigger = mne.io.RawArray(codes[None], mne.create_info(["STI 014"], eeg.RATE, "stim"), verbose="error")
    return raw.add_channels([trigger], force_update_info=True)


def pulses(codes):
    channel = np.zeros(36 * eeg.RATE)
    channel[ONSETS[:, None] * eeg.RATE + np.arange(8)] = codes[:, None]
    return channel


@pytest.mark.parametrize("fault", ["rises in steps", "falls in steps", "was not reset", "is renumbered"])
def test_a_faulty_port_or_table_gives_no_wrong_trial(with_template, fault):
    raw, channel = eeg.make_raw(values()), pulses(CODES + 3)
    if fault.endswith("steps"):
        channel[ONSETS[1::2] * eeg.RATE + 7 * fault.startswith("falls")] = 4
    elif fault == "was not reset":
        channel[: eeg.RATE] = 4
    else:
        raw.set_annotations(mne.Annotations(ONSETS, 0, (CODES + 2).astype(str)))
    scan = with_template(with_codes(raw, channel), conditions={"a": ["4"], "b": ["5"]}, window=(0, 1))
    assert scan.conditions == ("a", "b") * 8
    np.testing.assert_allclose(scan.provenance["segment_onsets"], ONSETS)


def test_a_table_and_a_channel_that_disagree_are_refused(with_template):
    with pytest.raises(InputError, match="code 1 at other times"):
        with_template(with_codes(annotated(), pulses(3 - CODES)), conditions=CONDITIONS)


def test_a_condition_may_be_called_bad_or_share_its_sample_with_another_event(with_template):
    names = np.where(CODES == 1, np.where(ONSETS < 9, "block/win", "win"), "bad_outcome")
    raw = eeg.make_raw(values()).set_annotations(mne.Annotations(ONSETS, 2, names))
    assert with_template(raw, conditions={"a": ["win"], "b": ["bad_outcome"]}).conditions == ("a", "b") * 8
