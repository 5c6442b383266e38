"""How much memory this process can still take, which in a container is less than the system has."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import psutil
import torch


class _Names(NamedTuple):
    """A version of control groups: two files, and the page cache's entries in `memory.stat`."""

    limit: str
    usage: str
    page_cache: tuple[str, str]


_VERSIONS = {
    "cgroup": _Names(
        "memory.limit_in_bytes",
        "memory.usage_in_bytes",
        ("total_active_file", "total_inactive_file"),
    ),
    "cgroup2": _Names("memory.max", "memory.current", ("active_file", "inactive_file")),
}


def available_gpu_memory(device: torch.device) -> int:
    """The driver counts PyTorch's cached blocks as taken, but they are ours to use again."""
    cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return torch.cuda.mem_get_info(device)[0] + cached


def available_memory(root: Path = Path("/")) -> int:
    """The least room in the system, in our control group, and in any group above it."""
    rooms = [room for group, names in _groups(root) for room in _rooms(group, names)]
    return max(0, min([psutil.virtual_memory().available, *rooms]))


def _groups(root: Path) -> Iterator[tuple[Path, _Names]]:
    for line in _read(root / "proc/self/cgroup").splitlines() or ["0::/", "1:memory:/"]:
        _, controllers, path = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        version = "cgroup" if controllers else "cgroup2"
        top, mount = _mount(root, version)
        # A container may be told the host's path, and see only its own end of the tree.
        innermost = Path(path).relative_to(top) if Path(path).is_relative_to(top) else Path()
        for group in (innermost, *innermost.parents):
            yield root / mount.lstrip("/") / group, _VERSIONS[version]


def _mount(root: Path, version: str) -> tuple[str, str]:
    """The highest group that is mounted, and where."""
    for line in _read(root / "proc/self/mountinfo").splitlines():
        place, _, system = (part.split() for part in line.partition(" - "))
        if system[0] == version and (version == "cgroup2" or "memory" in system[-1].split(",")):
            return place[3], place[4]
    return "/", "/sys/fs/cgroup" if version == "cgroup2" else "/sys/fs/cgroup/memory"


def _rooms(group: Path, names: _Names) -> list[int]:
    """The page cache counts as used, but the system gives it up before it kills."""
    words = _read(group / "memory.stat").split()
    statistics = dict(zip(words[::2], words[1::2], strict=False))
    cached = sum(int(statistics.get(name, 0)) for name in names.page_cache)
    used = max(0, int(_read(group / names.usage) or 0) - cached)
    # Version 1 also tells the limits of groups above what is mounted.
    limits = _read(group / names.limit), statistics.get("hierarchical_memory_limit", "")
    return [int(limit) - used for limit in limits if limit.isdigit()]


def _read(path: Path) -> str:
    try:
        return path.read_text(errors="surrogateescape").strip()
    except OSError:  # not Linux, or the group has no such controller
        return ""
