"""Refusing a job that cannot fit, before it starts."""

import os
from pathlib import Path

from eaugjax._errors import InputError


def host_memory() -> float:
    """Bytes of memory on this machine, or in this container if that is less."""
    limits = [float("inf")]
    if hasattr(os, "sysconf"):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        try:
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
        except (OSError, ValueError):
            continue
    return min(limits)


def require_memory(
    size: float,
    what: str,
    remedy: str = "Use fewer rows or columns, or a larger machine.",
    limit: float | None = None,
) -> None:
    """Raise if ``size`` bytes exceed ``limit``, by default the machine's memory."""
    if size > 2**27 or limit is not None:
        limit = host_memory() if limit is None else limit
        if size > limit:
            raise InputError(
                f"{what} would need about {size / 1e9:,.1f} GB of memory, "
                f"but there is {limit / 1e9:,.1f} GB. {remedy}"
            )
