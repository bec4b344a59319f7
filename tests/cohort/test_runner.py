import csv
import os
import signal
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
from cohort_tools import Counting, checkpoints, ending, hold, meanwhile, pid_of, started, wait_for
from hypothesis import given
from hypothesis import strategies as st

import meginv
from meginv.errors import OutputError
from meginv.storage import locks
from meginv.storage.file_names import distinct_names, safe_names
from meginv.workflows.cohort import progress
from meginv.workflows.cohort import runner as resources
from meginv.workflows.cohort.runner import run_tasks
from meginv.workflows.cohort.status_table import write_table
from meginv.workflows.cohort.task import Advance, Outcome, RunOptions

pytestmark = pytest.mark.slow

SERIAL, REPLACING = RunOptions(jobs=1), RunOptions(jobs=1, overwrite=True)


def run_one(folder, options=SERIAL, **fields):
    return run_tasks([Counting(folder, "a", **fields)], options)[0]


@pytest.mark.parametrize("jobs", [1, 2])
def test_a_failure_stops_no_other_task(tmp_path, jobs):
    batches = {"refused": "one", "a": "one", "buggy": None, "b": None}
    tasks = [Counting(tmp_path, name, batch=batch) for name, batch in batches.items()]
    outcomes = run_tasks(tasks, RunOptions(jobs=jobs))
    assert [outcome.status for outcome in outcomes] == ["failed", "done", "failed", "done"]
    assert outcomes[0].reason == "too little data"
    assert "ZeroDivisionError at cohort_tools.py" in outcomes[2].reason
    assert sorted(path.name for path in tmp_path.glob("*.h5")) == ["a.h5", "b.h5"]
    assert (outcomes[1].details["pid"] == os.getpid()) == (jobs == 1)
    assert outcomes[1].details["blas"] == 1


def test_a_single_batch_starts_no_process_and_gets_every_core(tmp_path):
    outcomes = run_tasks([Counting(tmp_path, name, batch="one") for name in "ab"], RunOptions(jobs=4))
    places = {(outcome.details["pid"], outcome.details["threads"]) for outcome in outcomes}
    assert places == {(os.getpid(), resources.usable_cores())}


@pytest.mark.parametrize(
    ("n_tasks", "jobs", "gigabytes", "expected"),
    [
        (20, None, 64, (8, 1)),
        (3, None, 64, (3, 2)),
        (12, None, 99, (12, 1)),
        (20, None, 2, (2, 4)),
        (20, None, 0.5, (1, 8)),
        (20, 4, 1, (4, 2)),
    ],
)
def test_cores_are_shared_out_within_memory(monkeypatch, n_tasks, jobs, gigabytes, expected):
    monkeypatch.setattr(resources, "usable_cores", lambda: 8)
    monkeypatch.setattr(resources, "usable_memory", lambda: gigabytes * 1e9)
    assert resources.share_out([Counting(".", str(k)) for k in range(n_tasks)], jobs) == expected


@pytest.mark.parametrize("change", ["input", "settings", "version", "damage"])
def test_only_unchanged_work_is_skipped_and_nothing_is_replaced_unasked(tmp_path, monkeypatch, change):
    source, result = tmp_path / "input", tmp_path / "a.h5"
    source.write_text("one")
    fields = {"inputs": [source], "record": {"seed": 0}}
    assert run_one(tmp_path, **fields).status == "done"
    assert [run_one(tmp_path, options, **fields).status for options in (SERIAL, REPLACING)] == ["skipped"] * 2

    if change == "input":  # the same size and date
        before = source.stat()
        source.write_text("two")
        os.utime(source, ns=(before.st_atime_ns, before.st_mtime_ns))
    elif change == "settings":
        fields["record"] = {"seed": 1}
    elif change == "version":
        monkeypatch.setattr(meginv, "__version__", "99")
    else:
        result.write_bytes(result.read_bytes()[:-500])
    kept = result.read_bytes()
    refusal = run_one(tmp_path, **fields)
    causes = {"input": "other input", "settings": "seed was 0, is now 1", "version": "not 99"}
    cause = causes.get(change, "damaged")
    assert refusal.status == "failed" and cause in refusal.reason and "--overwrite" in refusal.reason
    assert result.read_bytes() == kept
    assert run_one(tmp_path, REPLACING, **fields).reason == "replaced the earlier result"
    assert run_one(tmp_path, **fields).status == "skipped"


def test_a_moved_input_is_the_same_input_but_a_missing_companion_is_made_again(tmp_path):
    (tmp_path / "here").write_text("data")
    page = [tmp_path / "a.html"]
    run_one(tmp_path, inputs=[tmp_path / "here"], companions=page)
    moved = [(tmp_path / "here").rename(tmp_path / "there")]
    assert run_one(tmp_path, inputs=moved, companions=page).status == "skipped"
    page[0].unlink()
    assert run_one(tmp_path, inputs=moved, companions=page).status == "done" and page[0].exists()


def test_an_input_that_changes_during_the_work_gives_no_result(tmp_path):
    source = tmp_path / "input"
    source.write_text("one")
    task = Counting(tmp_path, "a", inputs=[source])
    with meanwhile(run_tasks, [task], SERIAL, release=hold(tmp_path, "a")) as run:
        pid_of(tmp_path, "a")
        source.write_text("another")
    assert "changed while" in run.result()[0].reason and not (tmp_path / "a.h5").exists()


def test_two_tasks_may_not_share_a_file(tmp_path):
    with pytest.raises(OutputError, match="both be written"):
        run_tasks([Counting(tmp_path, "a"), Counting(tmp_path, "a")], SERIAL)


def test_another_worker_resumes_the_task_of_a_killed_one(tmp_path):
    batches, events = {"before": "one", "a": "one", "b": None}, []
    tasks = [Counting(tmp_path, name, batch=batch) for name, batch in batches.items()]
    with meanwhile(run_tasks, tasks, RunOptions(jobs=2), events.append, release=hold(tmp_path, "a")) as run:
        wait_for(lambda: checkpoints(tmp_path))
        os.kill(pid_of(tmp_path, "a"), signal.SIGKILL)
    outcomes = run.result()
    assert [(o.status, o.reason) for o in outcomes] == [("done", ""), ("done", "resumed"), ("done", "")]
    assert outcomes[1].details["first"] > 0 and not checkpoints(tmp_path)
    assert any("killed by signal 9" in str(event) for event in events)


def test_a_task_that_kills_every_worker_fails_alone(tmp_path):
    fatal, other = run_tasks([Counting(tmp_path, "fatal"), Counting(tmp_path, "a")], RunOptions(jobs=2))
    assert "died 3 times" in fatal.reason and other.status == "done"


def held_command(folder, *names):
    code = (
        "import sys; from cohort_tools import Counting; from meginv.workflows.cohort.runner import *; "
        f"from meginv.storage import locks; locks._PATIENCE_SECONDS = {locks._PATIENCE_SECONDS}; "
        "print(run_tasks([Counting(sys.argv[1], name) for name in sys.argv[2:]], RunOptions(jobs=2)))"
    )
    for name in names:
        hold(folder, name)
    return started(sys.executable, "-c", code, folder, *names)


def test_workers_do_not_outlive_a_killed_command(tmp_path):
    with held_command(tmp_path, "a", "b") as command:
        assert len({command.pid, pid_of(tmp_path, "a"), pid_of(tmp_path, "b")}) == 3
        command.kill()
        assert ending(command)[0] == -signal.SIGKILL


def test_a_command_that_was_suspended_and_taken_over_replaces_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr(locks, "_PATIENCE_SECONDS", 0.3)
    with held_command(tmp_path, "a") as first:
        pid_of(tmp_path, "a")
        first.send_signal(signal.SIGSTOP)
        (tmp_path / "a.hold").unlink()
        assert run_one(tmp_path).status == "done"
        first.send_signal(signal.SIGCONT)
        assert "took over" in ending(first)[1]
    assert run_one(tmp_path).details["pid"] == os.getpid()


def test_a_second_command_waits_for_a_live_one(tmp_path):
    events = []
    with held_command(tmp_path, "a") as first:
        pid_of(tmp_path, "a")
        tasks = [Counting(tmp_path, "a")]
        with meanwhile(run_tasks, tasks, SERIAL, events.append, release=tmp_path / "a.hold") as second:
            wait_for(lambda: any("waiting for another" in str(event) for event in events))
        assert ending(first)[0] == 0
    assert (second.result()[0].status, second.result()[0].details["pid"]) == ("skipped", first.pid)


def test_the_time_left_comes_from_the_work_of_this_run_alone(monkeypatch, capsys):
    clock = SimpleNamespace(monotonic=lambda: 0)
    monkeypatch.setattr(progress, "time", clock)
    with progress.Display("Fitting", 2) as display:
        display(Outcome("a", "skipped", path=Path("a")))
        display(Advance(Path("b"), 0.5))  # restored from a checkpoint
        clock.monotonic = lambda: 3600
        display(Advance(Path("b"), 0.6))
    assert capsys.readouterr().err.endswith("Fitting: 80%, 1 of 2 finished, about 4.0 hours left\n")


def test_the_commands_of_a_job_array_build_one_table(tmp_path):
    table = tmp_path / "status.csv"
    done = Outcome(label="b", path=tmp_path / "b.h5", status="done", details={"r2": 0.5}, warnings=("x, é",))
    write_table([Outcome("typo", "failed", "no such file"), Counting(tmp_path, "a").failure("bad")], table)
    write_table([done], table)
    write_table([Outcome(label="a", path=tmp_path / "a.h5", status="skipped")], table)
    with table.open(encoding="utf-8") as file:
        rows = [[row[key] for key in ("output", "status", "r2", "warnings")] for row in csv.DictReader(file)]
    assert rows == [["a.h5", "skipped", "", ""], ["b.h5", "done", "0.5", "x, é"]]


@given(st.sets(st.lists(st.sampled_from(["a", "A", "b", "a_b"]), min_size=1, max_size=3).map("/".join)))
def test_names_are_distinct_whatever_the_order(texts):
    paths = [Path(f"/{text}.h5") for text in sorted(texts)]
    for names, backwards in [
        (distinct_names(paths), distinct_names(paths[::-1])),
        (safe_names(sorted(texts)), safe_names(sorted(texts)[::-1])),
    ]:
        assert len({name.casefold() for name in names}) == len(texts) and "/" not in "".join(names)
        assert names == backwards[::-1]
