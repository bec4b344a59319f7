"""The real command under signals, damage and storage that fails."""

import os
import shutil
import signal
import subprocess
from contextlib import ExitStack
from functools import cache

import pytest
from cohort_tools import checkpoints, ending, meginv_command, numbers, started, wait_for

pytestmark = pytest.mark.slow

PLAIN = "--model", "plain"


def interrupted(arguments, output, number):
    """Signal the whole group, as a terminal or batch system does, once there is a new checkpoint."""

    def saved():
        return {path: path.stat().st_mtime_ns for path in checkpoints(output)}

    before = saved()
    with started(*meginv_command(*arguments)) as command:
        wait_for(lambda: saved() != before or command.poll() is not None)
        os.killpg(command.pid, number)
        return ending(command)


@pytest.fixture(scope="module")
def uninterrupted(meginv, scans, tmp_path_factory):
    @cache
    def numbers_of(*recipe):
        meginv("fit", scans / "a.h5", *recipe, "-o", folder := tmp_path_factory.mktemp("whole"))
        return numbers(folder / "a.h5")

    return numbers_of


@pytest.mark.parametrize("recipe", [PLAIN, ("--recipe", "paper", "--iterations", 60)], ids=["fast", "paper"])
def test_a_fit_killed_twice_ends_with_the_numbers_of_an_uninterrupted_one(
    meginv, scans, uninterrupted, tmp_path, recipe
):
    pieces = tmp_path / "pieces"
    arguments = ("fit", scans / "a.h5", *recipe, "-o", pieces)
    for _ in range(2):
        assert interrupted(arguments, pieces, signal.SIGKILL)[0] == -signal.SIGKILL
        assert not list(pieces.glob("*.h5"))
    assert "resumed" in meginv(*arguments).output
    assert numbers(pieces / "a.h5") == uninterrupted(*recipe)
    assert {path.suffix for path in pieces.rglob("*") if path.is_file()} == {".h5", ".csv"}


@pytest.mark.parametrize(("number", "jobs"), [(signal.SIGINT, 1), (signal.SIGINT, 2), (signal.SIGTERM, 2)])
def test_a_signal_stops_the_command_cleanly(scans, tmp_path, number, jobs):
    arguments = ("fit", scans, "--recipe", "paper", "--jobs", jobs, "-o", tmp_path)
    status, output = interrupted(arguments, tmp_path, number)
    assert status == 128 + number and "run the same command again" in output
    assert (tmp_path / "fit_status.csv").read_text().count("stopped") == 3
    assert checkpoints(tmp_path) and not list(tmp_path.rglob("*.partial"))


def test_a_checkpoint_serves_only_if_it_is_intact_and_of_the_same_fit(meginv, scans, uninterrupted, tmp_path):
    """The cache's tests have the other kinds of damage, which the same reader finds."""
    killed, plain = tmp_path / "killed", ("fit", scans / "a.h5", *PLAIN)
    interrupted((*plain, "-o", killed), killed, signal.SIGKILL)
    (checkpoint,) = checkpoints(damaged := shutil.copytree(killed, tmp_path / "damaged"))
    content = bytearray(checkpoint.read_bytes())
    content[content.index(b"NUMPY") + 127] ^= 1  # the first byte after an array's header
    checkpoint.write_bytes(content)
    assert "checkpoint is damaged" in meginv(*plain, "-o", damaged).output
    assert numbers(damaged / "a.h5") == uninterrupted(*PLAIN)
    result = meginv(*plain, "-o", killed, "--seed", 1)
    assert result.exit_code == 0 and "resum" not in result.output


def test_two_commands_share_a_folder(scans, fits, tmp_path):
    with ExitStack() as stack:
        commands = [
            stack.enter_context(started(*meginv_command("fit", *inputs, "--jobs", 1, "-o", tmp_path)))
            for inputs in ([scans / "a.h5", scans / "b.h5"], [scans / "a.h5", scans / "c.h5"])
        ]
        statuses, outputs = zip(*map(ending, commands), strict=True)
    assert statuses == (0, 0) and "".join(outputs).count("up to date") == 1
    for name in ("a.h5", "b.h5", "c.h5"):
        assert numbers(tmp_path / name) == numbers(fits / name)
        assert name in (tmp_path / "fit_status.csv").read_text()


def on_own_disk(folder, mount_options, *arguments):
    """Run a command with a small disk at `folder`, which only that command sees, then list the disk."""
    script = (
        f'mount -t tmpfs -o {mount_options} none "$0" && "$@"; status=$?; find "$0" -type f; exit $status'
    )
    prefix = ["unshare", "--map-root-user", "--mount", "sh", "-c", script, folder]
    if not shutil.which("unshare") or subprocess.run([*prefix, "true"], capture_output=True).returncode:
        pytest.skip("this system lets no user mount a private disk")
    with started(*prefix, *meginv_command(*arguments)) as command:
        return ending(command)


def test_a_full_disk_leaves_a_message_and_no_part_of_a_file(scans, tmp_path):
    options = "--recipe", "paper", "--iterations", 3  # which has a state to keep
    status, output = on_own_disk(tmp_path, "size=12k", "fit", scans / "a.h5", "-o", tmp_path, *options)
    assert status == 1 and f"Cannot write {tmp_path / 'a.h5'}: No space left" in output
    assert "going on without checkpoints" in output
    files = [line for line in output.splitlines() if line.startswith(f"{tmp_path}/")]
    assert files and not [name for name in files if name.endswith((".h5", ".partial"))]


def test_a_read_only_folder_is_refused_before_any_work(meginv, scans, tmp_path):
    if os.geteuid() == 0:  # permissions do not bind root
        status, output = on_own_disk(tmp_path, "ro", "fit", scans, "-o", tmp_path)
    else:
        tmp_path.chmod(0o500)
        result = meginv("fit", scans, "-o", tmp_path)
        status, output = result.exit_code, result.output
    assert status == 1 and f"Cannot write {tmp_path}:" in output and "done" not in output
