"""How much memory is free to this process. In a container that is less than the machine has."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

# For each version of Linux's control groups: its folder, the files of the limit and usage, and its statistics' prefix.
_VERSIONS = {
    "": ("", "memory.max", "memory.current", ""),
    "memory": ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
}


def free_bytes(root: Path = Path("/")) -> int:
    return int(min([psutil.virtual_memory().available, *_left_by_limits(root), *_left_of_address_space()]))


def _left_of_address_space() -> Iterator[int]:
    """`ulimit -v`, by which batch schedulers limit a job."""
    if hasattr(psutil, "RLIMIT_AS"):
        process = psutil.Process()
        if (most := process.rlimit(psutil.RLIMIT_AS)[0]) != psutil.RLIM_INFINITY:
            yield most - process.memory_info().vms


def _left_by_limits(root: Path) -> Iterator[int]:
    """A limit may be on the process's own group or on any above it, and a container may see only the topmost."""
    try:
        memberships = [line.split(":", 2) for line in (root / "proc/self/cgroup").read_text().splitlines()]
    except OSError:  # not Linux
        return
    for _, controller, path in (one for one in memberships if one[1] in _VERSIONS):
        mount, limit, usage, prefix = _VERSIONS[controller]
        own = Path(path.lstrip("/"))
        for group in (root / "sys/fs/cgroup" / mount / one for one in (own, *own.parents)):
            with suppress(OSError, ValueError):  # no such group here, or a limit of "max"
                statistics = dict(line.split() for line in (group / "memory.stat").read_text().splitlines())
                most, used = (int((group / name).read_text()) for name in (limit, usage))
                cache = sum(int(statistics.get(prefix + name, 0)) for name in ("active_file", "inactive_file"))
                yield most - used + cache  # the kernel frees it before it kills anything
