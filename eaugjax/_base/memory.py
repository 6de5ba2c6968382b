"""Refusing a job that cannot fit, before it starts."""

import contextlib
import os
from pathlib import Path

from eaugjax._base.errors import InputError

_ALWAYS_FITS = 2**27  # bytes


def _group_limits(membership: Path, root: Path) -> list[int]:
    """The limits of this process's control group and of all above it, in either version."""
    try:
        paths = [line.split(":", 2)[-1] for line in membership.read_text().splitlines()]
    except OSError:
        paths = []
    groups = {above for path in ["/", *paths] for above in (Path(path), *Path(path).parents)}
    limits = []
    for group in groups:
        within = str(group).lstrip("/")
        for file in (
            root / within / "memory.max",
            root / "memory" / within / "memory.limit_in_bytes",
        ):
            with contextlib.suppress(OSError, ValueError):  # no such file, or "max"
                limits.append(int(file.read_text()))
    return limits


def host_memory(
    membership: Path = Path("/proc/self/cgroup"), root: Path = Path("/sys/fs/cgroup")
) -> float:
    """Bytes of memory on this machine, or in this container or job if that is less."""
    limits = [float("inf"), *_group_limits(membership, root)]
    if hasattr(os, "sysconf"):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    return min(limits)


def require_memory(
    size: float,
    what: str,
    remedy: str = "Use fewer rows or columns, or a larger machine.",
    limit: float | None = None,
) -> None:
    """Raise if ``size`` bytes exceed ``limit``, by default the machine's memory."""
    if size > _ALWAYS_FITS or limit is not None:
        limit = host_memory() if limit is None else limit
        if size > limit:
            raise InputError(
                f"{what} would need about {size / 1e9:,.1f} GB of memory, "
                f"but there is {limit / 1e9:,.1f} GB. {remedy}"
            )
