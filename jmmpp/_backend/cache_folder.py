"""The folder of compiled programs: private to its owner, bounded, and shared by any processes.

An entry is machine code, so one is read only if nobody else could have written it. Nothing
here raises: an entry that cannot be read or written only has to be compiled again.
"""

import contextlib
import hashlib
import os
import stat
import tempfile
import time
import zlib
from pathlib import Path

import platformdirs

MOST_BYTES = 2**29
_ENTRY, _SCRATCH = ".program", ".program-part"
_ABANDONED = 3600
"""Seconds after which a scratch file is a killed process's."""


def location() -> Path | None:
    """Where ``JMMPP_CACHE`` says, or else in the user's cache. None if it is turned off."""
    chosen = os.environ.get("JMMPP_CACHE", "").strip()
    if chosen.lower() in ("0", "off", "no", "false", "none"):
        return None
    try:
        root = Path(chosen or platformdirs.user_cache_dir("jmmpp", appauthor=False)).expanduser()
    except (RuntimeError, OSError, KeyError):  # There is no home.
        return None
    return root / "programs" if chosen or root.is_absolute() else None


def _is_private(found: os.stat_result) -> bool:
    if not hasattr(os, "geteuid"):  # On Windows the user's profile is what guards it.
        return True
    return found.st_uid == os.geteuid() and not found.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _seal(key: str, packed: bytes) -> bytes:
    return hashlib.sha256(key.encode() + packed).digest()


def read(key: str) -> bytes | None:
    """What was written under `key`, if it is there, whole, and this user's own."""
    if (folder := location()) is None:
        return None
    path = folder / f"{key}{_ENTRY}"
    try:
        if not _is_private(folder.stat()) or not stat.S_ISREG(path.lstat().st_mode):
            return None
        with path.open("rb") as file:
            if not _is_private(os.fstat(file.fileno())):
                return None
            seal, packed = file.read(32), file.read(MOST_BYTES)
    except OSError:
        return None
    if seal != _seal(key, packed):
        return None
    with contextlib.suppress(OSError):
        os.utime(path)
    return zlib.decompress(packed)


def write(key: str, content: bytes) -> None:
    """All at once or not at all. The entries that have gone longest unused then make room."""
    if (folder := location()) is None:
        return
    packed = zlib.compress(content, 1)
    with contextlib.suppress(OSError):
        folder.mkdir(0o700, parents=True, exist_ok=True)
        if not _is_private(folder.stat()):
            return
        handle, scratch = tempfile.mkstemp(_SCRATCH, dir=folder)
        try:
            with os.fdopen(handle, "wb") as file:
                file.write(_seal(key, packed) + packed)
            os.replace(scratch, folder / f"{key}{_ENTRY}")
        finally:
            Path(scratch).unlink(missing_ok=True)
        _trim(folder)


def drop(key: str) -> None:
    """Remove an entry."""
    if (folder := location()) is not None:
        with contextlib.suppress(OSError):
            (folder / f"{key}{_ENTRY}").unlink()


def _trim(folder: Path) -> None:
    entries = []
    for path in folder.iterdir():
        with contextlib.suppress(OSError):  # Another process may be trimming too.
            found = path.lstat()
            if path.suffix == _ENTRY:
                entries.append((found.st_mtime, found.st_size, path))
            elif path.suffix == _SCRATCH and time.time() - found.st_mtime > _ABANDONED:
                path.unlink()
    total = 0
    for _, size, path in sorted(entries, reverse=True):
        total += size
        if total > MOST_BYTES:
            with contextlib.suppress(OSError):
                path.unlink()
