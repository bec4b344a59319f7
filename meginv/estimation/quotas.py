"""The limits that Linux's control groups set on this process."""

import math
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

CGROUP, MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def memory_quota() -> float:
    """In bytes."""
    limits = [math.inf]
    for folder in _groups("memory"):
        for name in "memory.max", "memory.limit_in_bytes":
            with suppress(OSError, ValueError):  # "max" stands for no limit
                limits.append(int((folder / name).read_text()))
    return min(limits)


def core_quota() -> float:
    limits = [math.inf]
    for folder in _groups("cpu"):
        for names in ("cpu.max",), ("cpu.cfs_quota_us", "cpu.cfs_period_us"):
            with suppress(OSError, ValueError):
                quota, period = (int(word) for name in names for word in (folder / name).read_text().split())
                limits.append(quota / period if quota > 0 else math.inf)
    return min(limits)


def _groups(controller: str) -> Iterator[Path]:
    """The process's own group and each one above it, in both versions of the file system."""
    yield from (CGROUP, CGROUP / controller)
    with suppress(OSError, ValueError):
        for line in MEMBERSHIP.read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                own = PurePosixPath(name.lstrip("/"))
                yield from (CGROUP / (controllers and controller) / group for group in (own, *own.parents))
