"""Batch systems, control groups, and file systems without locks."""

import errno
import fcntl
import signal
import sys
import threading
import time

import pytest
from cohort_tools import started

from meginv.estimation import threads as quotas
from meginv.storage import locks
from meginv.workflows.cohort.runner import usable_memory

GIB = 2**30


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        (
            "0::/slurm/job/step",
            {
                "slurm/job/memory.max": GIB,
                "slurm/job/step/memory.max": "max",
                "slurm/cpu.max": "150000 100000",
            },
        ),
        (
            "5:memory:/job/step\n4:cpu,cpuacct:/job",
            {
                "memory/job/memory.limit_in_bytes": GIB,
                "cpu/job/cpu.cfs_quota_us": 150_000,
                "cpu/job/cpu.cfs_period_us": 100_000,
            },
        ),
    ],
)
def test_limits_of_groups_above_the_processs_own(tmp_path, monkeypatch, membership, files):
    for name, content in (files | {"membership": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    monkeypatch.setattr(quotas, "CGROUP", tmp_path)
    monkeypatch.setattr(quotas, "MEMBERSHIP", tmp_path / "membership")
    assert (usable_memory(), quotas.core_quota()) == (0.75 * GIB, 1.5)


def test_slurms_memory_per_core(monkeypatch):
    monkeypatch.setenv("SLURM_MEM_PER_CPU", "256")
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", "4")
    assert usable_memory() == 0.75 * GIB


@pytest.fixture
def result(tmp_path, monkeypatch):
    """On a file system that has no flock."""

    def refuse(*_):
        raise OSError(errno.ENOSYS, "No locks")

    monkeypatch.setattr(fcntl, "flock", refuse)
    return tmp_path / "a.h5"


def test_without_flock_writers_still_take_turns(result):
    order = []

    def write():
        with locks.sole_writer(result):
            order.append("in")
            time.sleep(0.1)
            order.append("out")

    threads = [threading.Thread(target=write) for _ in range(3)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert order == ["in", "out"] * 3


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGSTOP], ids=["dead", "silent"])
def test_without_flock_a_dead_or_silent_holder_blocks_nothing(result, monkeypatch, number):
    patience = 3600 if number == signal.SIGKILL else 0.3  # a dead holder is not waited for
    monkeypatch.setattr(locks, "_PATIENCE_SECONDS", patience)
    marker, waits = locks.working_file(result, "lease"), []
    code = (
        f"import filelock, time; lease = filelock.SoftFileLease({str(marker)!r}, lease_duration={patience}); "
        "lease.acquire(); print(flush=True); time.sleep(60)"
    )
    with started(sys.executable, "-c", code) as holder:
        holder.stdout.readline()
        theirs = marker.read_text()
        holder.send_signal(number)
        if number == signal.SIGKILL:
            holder.wait()
        with locks.sole_writer(result, lambda: waits.append(time.monotonic())):
            assert marker.read_text() != theirs
    assert not marker.exists() and (number == signal.SIGKILL or waits[-1] - waits[0] > patience / 2)
