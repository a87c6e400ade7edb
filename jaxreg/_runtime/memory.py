"""Refusing work that cannot fit in memory before it starts, not after the system has run out."""

import contextlib
import math
import os
import pathlib
import re
from typing import Any

import jax

from jaxreg._base.tracing import is_eager

SMALL = 2**28
"""Bytes that are never worth a check."""


def require_memory(size: float, what: str, cure: str, device: Any = None) -> None:
    """In an eager call, raise if ``size`` bytes cannot fit on ``device``, by default JAX's own."""
    if size > SMALL and is_eager() and size > (limit := available(device)):
        raise MemoryError(
            f"{what} would take {size / 2**30:,.1f} GiB, but {limit / 2**30:,.1f} GiB are "
            f"available. {cure}"
        )


def available(device: Any = None) -> float:
    """Return the bytes that a device, or the ``"host"``, can still give; infinity if unknown."""
    stats = None if device == "host" else (device or jax.local_devices()[0]).memory_stats()
    if stats and "bytes_limit" in stats:
        return stats["bytes_limit"] - stats.get("bytes_in_use", 0)
    limits = [math.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    if free := re.findall(r"(?:MemAvailable|SwapFree): *(\d+) kB", _read("/proc/meminfo")):
        limits.append(1024 * sum(map(int, free)))
    # Containers and batch schedulers set their limit on the process's control group or a parent.
    for kind, group in re.findall(r"^\d+:(|memory):/(.*)$", _read("/proc/self/cgroup"), re.M):
        name = "memory.limit_in_bytes" if kind else "memory.max"
        for folder in (pathlib.PurePath(group), *pathlib.PurePath(group).parents):
            text = _read(f"/sys/fs/cgroup/{kind}/{folder}/{name}").strip()
            limits += [int(text)] if text.isdigit() else []
    return min(limits)


def _read(path: str) -> str:
    try:
        return pathlib.Path(path).read_text()
    except OSError:
        return ""
