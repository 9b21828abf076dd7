"""The cores and the memory that this process may use, which a scheduler may have made fewer."""

import math
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

import psutil

_OWN_GROUPS, _ALL_GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def _linux_limits() -> Iterator[float]:
    """What `ulimit` still allows, and the limits of this process's cgroup and of those above it.

    A container or a Slurm job is limited by a cgroup, which psutil does not read.
    """
    process = psutil.Process()
    used = process.memory_info()
    for kind, mapped in (psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data):
        if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
            yield limit - mapped
    for line in _OWN_GROUPS.read_text().splitlines() if _OWN_GROUPS.exists() else []:
        _, controller, path = line.split(":", 2)
        name = "memory.limit_in_bytes" if controller else "memory.max"
        for group in (own := PurePosixPath(path.lstrip("/"))), *own.parents:
            with suppress(OSError, ValueError):  # no limit is "max", or no file
                yield int((_ALL_GROUPS / controller / group / name).read_text())


def host_bytes() -> float:
    """The memory that this process may use."""
    limit = min(_linux_limits(), default=math.inf) if sys.platform == "linux" else math.inf
    return min(psutil.virtual_memory().total, limit)


def resident_bytes() -> float:
    return psutil.Process().memory_info().rss


def affinity() -> list[int]:
    if hasattr(os, "sched_getaffinity"):
        return sorted(os.sched_getaffinity(0))
    return list(range(os.cpu_count() or 1))


def cores() -> int:
    from joblib import cpu_count  # slow to import

    return cpu_count()
