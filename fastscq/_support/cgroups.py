"""What Linux's control groups leave of memory: a container's limit, or one that Slurm or systemd sets on a job."""

import contextlib
import math
import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import NamedTuple

_NO_LIMIT = 2**62  # version 1 writes the largest multiple of a page


class _Version(NamedTuple):
    limit: str
    usage: str
    file_cache: tuple[str, str]  # lines of memory.stat; it counts as used, but is given up on demand


_VERSIONS = {
    "cgroup": _Version("memory.limit_in_bytes", "memory.usage_in_bytes", ("total_active_file", "total_inactive_file")),
    "cgroup2": _Version("memory.max", "memory.current", ("active_file", "inactive_file")),
}
_USUAL_MOUNTS = [("cgroup", "/", "/sys/fs/cgroup/memory"), ("cgroup2", "/", "/sys/fs/cgroup")]


def _text(file: Path) -> str:
    try:
        return file.read_text(errors="surrogateescape")
    except OSError:
        return ""


def _unescaped(field: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda match: chr(int(match[1], 8)), field)


def _mounts(root: Path) -> list[tuple[str, str, str]]:
    """(version, the group at the top, the folder) for each mount that can limit memory."""
    lines = re.findall(r"^(?:\S+ ){3}(\S+) (\S+) .* - (cgroup2?) \S+ (\S+)$", _text(root / "proc/self/mountinfo"), re.M)
    found = [
        (kind, _unescaped(top), _unescaped(folder))
        for top, folder, kind, options in lines
        if kind == "cgroup2" or "memory" in options.split(",")
    ]
    return found or _USUAL_MOUNTS


def _own_groups(root: Path) -> dict[str, PurePosixPath]:
    groups = {}
    for controllers, group in re.findall(r"^\d+:([^:]*):(.*)$", _text(root / "proc/self/cgroup"), re.M):
        if not controllers or "memory" in controllers.split(","):
            groups["cgroup" if controllers else "cgroup2"] = PurePosixPath(group)
    return groups


def _folders(root: Path) -> Iterator[tuple[_Version, Path]]:
    """The process's own group and all above it, as far as they can be seen."""
    groups = _own_groups(root)
    for kind, top, folder in _mounts(root):
        group = groups.get(kind, PurePosixPath(top))
        below_top = group.relative_to(top) if group.is_relative_to(top) else PurePosixPath()
        for level in (below_top, *below_top.parents):
            yield _VERSIONS[kind], root / folder.lstrip("/") / level


def _left_in(version: _Version, folder: Path) -> float:
    limit = _text(folder / version.limit).strip()
    if not limit.isdigit() or int(limit) >= _NO_LIMIT:
        return math.inf
    used = 0
    with contextlib.suppress(ValueError):
        used = int(_text(folder / version.usage))
        figures = dict(line.split() for line in _text(folder / "memory.stat").splitlines())
        used -= sum(int(figures.get(name, 0)) for name in version.file_cache)
    return max(0, int(limit) - max(0, used))


def bytes_left(root: Path = Path("/")) -> float:
    """The least that any group around this process has left; infinite if none has a limit."""
    return min(_left_in(version, folder) for version, folder in _folders(root))
