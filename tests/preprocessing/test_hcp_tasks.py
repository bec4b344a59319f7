"""HCP's tasks, on a stand-in whose samples show which condition they were cut from."""

import numpy as np
import pytest
from stand_ins import hcp, hcp_tasks, sphere

from meginv import preprocess_recording, read_scan

pytestmark = pytest.mark.slow

SECONDS = {
    "Motort": {"left_hand": 12.0, "right_foot": 12.0, "fixation": 14.4},
    "Wrkmem": {"0back_tool": 15.0, "2back_face": 15.0, "fixation": 15.0},
    "StoryM": {"story": 12.8, "math": 12.8},
}
FEWER_WHEN_CLEANED = {"Motort": {"fixation": 13.2}, "Wrkmem": {"fixation": 12.5}, "StoryM": {"story": 12.0}}


@pytest.fixture(scope="module")
def with_tasks(tmp_path_factory):
    home = tmp_path_factory.mktemp("tasks") / "900001"
    hcp.write_subject(home, numbers=(3,), n_blocks=2)
    return home, {task: hcp_tasks.write_task(home, task) for task in SECONDS}


def hum(samples):
    power = np.sum(np.abs(np.fft.rfft(samples - samples.mean(0), 5000, axis=0)) ** 2, axis=1)
    return power.argmax() / 10


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("source", ["rmegpreproc", "raw"])
@pytest.mark.parametrize("task", SECONDS)
def test_each_moment_of_a_task_counts_once_under_its_own_name(with_tasks, task, source):
    scan = preprocess_recording(with_tasks[0], task=task, source=source)
    expected, seconds = dict(SECONDS[task]), dict.fromkeys(SECONDS[task], 0)
    for name, (start, stop) in zip(scan.conditions, scan.segments, strict=True):
        assert hum(scan.y[start:stop]) == pytest.approx(hcp_tasks.HUMS[name], abs=1)
        seconds[name] += (stop - start) / scan.sfreq
    if source != "raw":
        expected |= FEWER_WHEN_CLEANED[task]
        run = with_tasks[1][task]
        assert list(scan.channels) == run.channels
        assert sphere.scaled_error(scan.leadfield, run.leadfield) < 0.08
    for name, length in expected.items():
        assert 0.93 * length < seconds[name] < length + 0.05


def test_without_a_task_only_rest_is_made_and_the_tasks_are_mentioned(with_tasks, preprocess, tmp_path):
    result = preprocess(with_tasks[0])
    assert [path.name for path in (tmp_path / "out").glob("*.h5")] == ["900001_3-Restin.h5"]
    assert all(task in result.output for task in SECONDS) and "--task" in result.output


def test_conditions_of_a_task_can_be_merged(with_tasks, preprocess, tmp_path):
    conditions = "--condition", "move=left_hand,right_foot", "--condition", "rest=fixation"
    assert preprocess(with_tasks[0], "--task", "Motort", *conditions).exit_code == 0
    assert set(read_scan(tmp_path / "out/900001_10-Motort.h5").conditions) == {"move", "rest"}
