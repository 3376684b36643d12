"""The memory and the cores that this process may use, which in a container are less than the machine has."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

MEMBERSHIPS, CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def total_memory() -> float:
    return min([psutil.virtual_memory().total, *(limit for limit, _ in _memory_limits())])


def available_memory() -> float:
    return min([psutil.virtual_memory().available, *(max(limit - used, 0) for limit, used in _memory_limits())])


def cores() -> int:
    counts = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    for folder in _groups("cpu"):
        with suppress(OSError, ValueError):
            quota, period = _words(folder, "cpu.max") or _words(folder, "cpu.cfs_quota_us", "cpu.cfs_period_us")
            if int(quota) > 0:
                counts.append(math.ceil(int(quota) / int(period)))
    return min(counts)


def _memory_limits() -> Iterator[tuple[int, int]]:
    """Each limit with what is used of it, less the cached files that the kernel would drop."""
    versions = [("memory.max", "memory.current", ""), ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_")]
    for folder in _groups("memory"):
        for limit_file, usage_file, prefix in versions:
            limit, used, stat = (_words(folder, name) for name in (limit_file, usage_file, "memory.stat"))
            if limit and limit[0].isdigit():  # and not "max"
                cached = dict(zip(stat[::2], stat[1::2], strict=False)).get(f"{prefix}inactive_file", 0)
                yield int(limit[0]), int(used[0]) - int(cached) if used else 0


def _groups(controller: str) -> Iterator[Path]:
    """The folders of this process's control group and of those above it, in cgroups v1 and v2."""
    lines = ["0::/", f"1:{controller}:/"]  # a container may see only its own group, at the root
    with suppress(OSError):
        lines += MEMBERSHIPS.read_text("utf-8").splitlines()
    for _, controllers, path in (line.split(":", 2) for line in lines):
        if not controllers or controller in controllers.split(","):
            own = Path(path.lstrip("/"))
            yield from (CGROUPS / (controllers and controller) / each for each in (own, *own.parents))


def _words(folder: Path, *names: str) -> list[str]:
    try:
        return [word for name in names for word in (folder / name).read_text("utf-8").split()]
    except OSError:
        return []
