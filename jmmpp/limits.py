"""Sizes past which a request is refused at once. `docs/data.md` lists them."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

from .errors import InputError

STATES = 32
"""Living states."""
EXITS = 16
"""Absorbing states beside death."""
PHASES = 64
"""Hidden states, with Erlang waits and visit stages: work per visit grows with their cube."""
SUBJECT_LEVELS = 3
"""Outcomes in which each subject has its own level."""
LEVELS = 500
"""Levels of a factor, categories of an outcome, terms of a formula, and a spline's `df`."""
FORMULA_LENGTH = 50_000
"""Characters."""
POWER = 100
"""The size of a number that is an exponent in a formula."""
DEGREE = 30
"""Of a polynomial or a B-spline."""
FILE_BYTES = 8 * 2**30
"""A data file, uncompressed."""
ROWS = 2**31 - 2**24
"""Rows on one device, which are indexed in 32 bits."""
INDEX = 2**31
"""Cells that one 32-bit index can tell apart."""
_SYSTEM = Path("/")


def _container_limits() -> Iterator[int]:
    """Of this process's control group and those above it, in either version."""
    try:
        lines = (_SYSTEM / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        lines = []
    own = [PurePosixPath(line.split(":", 2)[-1].lstrip("/")) for line in lines]
    for group in {PurePosixPath(), *own, *(above for path in own for above in path.parents)}:
        for name in (f"{group}/memory.max", f"memory/{group}/memory.limit_in_bytes"):
            with contextlib.suppress(OSError, ValueError):  # No limit is "max".
                yield int((_SYSTEM / "sys/fs/cgroup" / name).read_text())


def available_memory() -> int | None:
    """Bytes of memory in this machine or, if fewer, in this container, where the system tells."""
    found = list(_container_limits())
    with contextlib.suppress(AttributeError, OSError, ValueError):
        found.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    return min(found, default=None)


def require_memory(size: float, what: str, advice: str) -> None:
    """Refuse work that cannot fit in the host's memory."""
    require_within(available_memory(), "this process", size, what, advice)


def require_within(available: int | None, holder: str, size: float, what: str, advice: str) -> None:
    """Refuse work of more bytes than are `available`, where that is known."""
    if available is not None and size > available:
        raise InputError(
            f"{what} needs about {size / 2**30:,.1f} GiB of memory, and {holder} can have "
            f"{available / 2**30:,.1f} GiB. {advice}"
        )
