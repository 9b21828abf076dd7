"""The cores and the memory that this process may use, which a scheduler may have made fewer."""

import math
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

_PROC = Path("/proc/self")


def _lines(path: Path) -> list[str]:
    try:
        return path.read_text(errors="surrogateescape").splitlines()
    except OSError:
        return []


def _cgroups(controller: str) -> Iterator[Path]:
    """This process's cgroups and all above them, in both versions: each one's limit binds."""
    rows = (line.split(":", 2) for line in _lines(_PROC / "cgroup"))
    own = {name: PurePosixPath(path) for _, names, path in rows for name in names.split(",")}
    for line in _lines(_PROC / "mountinfo"):
        fields = [re.sub(r"\\([0-7]{3})", lambda m: chr(int(m[1], 8)), f) for f in line.split(" ")]
        (root, mount), (kind, _, options) = fields[3:5], fields[-3:]
        if kind == "cgroup2" or (kind == "cgroup" and controller in options.split(",")):
            path = own.get(controller if kind == "cgroup" else "", PurePosixPath(root))
            # In a container, the mount may show only the process's own part of the tree.
            inside = path.relative_to(root) if path.is_relative_to(root) else PurePosixPath()
            yield from (Path(mount, level) for level in (inside, *inside.parents))


def _numbers(*paths: Path) -> list[float]:
    """The files' words. A cgroup writes no limit as `max` or -1."""
    words = " ".join(line for path in paths for line in _lines(path)).split()
    return [int(word) if word.isdecimal() else math.inf for word in words]


def host_bytes() -> float:
    """The memory that this process may use, or infinity where that cannot be learned."""
    limits = [unmapped_bytes()]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for group in _cgroups("memory"):
        limits += _numbers(group / "memory.max", group / "memory.limit_in_bytes")
    return min(limits)


def unmapped_bytes() -> float:
    """What `ulimit -v` and `ulimit -d` still allow this process to map."""
    pages, left = _numbers(_PROC / "statm"), [math.inf]
    for line in _lines(_PROC / "limits"):
        if found := re.match(r"Max (address space|data size) +([0-9]+)", line):
            used = pages[0 if found[1] == "address space" else 5]
            left.append(int(found[2]) - used * os.sysconf("SC_PAGE_SIZE"))
    return min(left)


def resident_bytes() -> float:
    """The memory that it holds now, or zero where that cannot be learned."""
    pages = _numbers(_PROC / "statm")
    return pages[1] * os.sysconf("SC_PAGE_SIZE") if pages else 0


def affinity() -> list[int]:
    if hasattr(os, "sched_getaffinity"):
        return sorted(os.sched_getaffinity(0))
    return list(range(os.cpu_count() or 1))


def cores() -> int:
    """The cores in the affinity mask, or as many as a cgroup's quota can keep busy."""
    limits: list[float] = [len(affinity())]
    for group in _cgroups("cpu"):
        quota = _numbers(*(group / f"cpu.{n}" for n in ("max", "cfs_quota_us", "cfs_period_us")))
        if len(quota) == 2:
            limits.append(quota[0] / quota[1])
    return math.ceil(min(limits))
