"""Write files so that a failure or a kill leaves the old ones as they were."""

import contextlib
import glob
import os
import secrets
import sys
import time
from collections.abc import Iterator
from pathlib import Path

from .errors import InputError

_ABANDONED = 600
"""Seconds after which a scratch file is nobody's, where locks cannot tell."""


def check_writable(path: Path) -> None:
    """Refuse, before any work is done, a path that cannot be written."""
    if path.is_dir():
        raise InputError(f"{path} is a folder. Name a file.")
    existing = next(folder for folder in path.absolute().parents if folder.exists())
    if not existing.is_dir() or not os.access(existing, os.W_OK):
        raise InputError(
            f"{path} cannot be written: {existing} is not a folder that can be written to."
        )


@contextlib.contextmanager
def _claimed(scratch: Path, writing: bool) -> Iterator[bool | None]:
    """Hold a lock that ends with this process. Gives whether it was free, or None with no locks.

    A writer's lock outlasts the renaming. It is shared, or HDF5 would refuse to read the new file.
    """
    if sys.platform == "win32":  # A file that is open there cannot be renamed.
        yield None
        return
    import fcntl

    with scratch.open("xb+" if writing else "rb") as file:
        try:
            fcntl.flock(file, (fcntl.LOCK_SH if writing else fcntl.LOCK_EX) | fcntl.LOCK_NB)
            free: bool | None = True
        except OSError as error:
            free = False if isinstance(error, BlockingIOError) else None
        yield free


def clear_stale(path: Path) -> None:
    """Remove the scratch files that killed writers of `path` left."""
    for scratch in path.parent.glob(f".{glob.escape(path.name)}.*.part"):
        with contextlib.suppress(OSError), _claimed(scratch, writing=False) as free:
            if free or (free is None and time.time() - scratch.stat().st_mtime > _ABANDONED):
                scratch.unlink()


def _replace(scratch: Path, path: Path) -> None:
    """A virus scanner or a syncing drive holds a file for a moment."""
    for pause in (0.05, 0.2, 0.5):
        with contextlib.suppress(PermissionError):
            return os.replace(scratch, path)
        time.sleep(pause)
    return os.replace(scratch, path)


def _set_mode(path: Path, mode: int) -> None:
    with contextlib.suppress(PermissionError):  # Some drives have no modes.
        path.chmod(mode)


@contextlib.contextmanager
def replacing(path: Path, private: bool = False) -> Iterator[Path]:
    """A scratch file beside `path`, which takes its place if the block ends well.

    It has the mode of the file that it replaces. A new one that is `private` is its owner's alone.
    """
    check_writable(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    clear_stale(path)
    scratch = path.with_name(f".{path.name}.{secrets.token_hex(4)}.part")
    try:
        with _claimed(scratch, writing=True):
            scratch.touch()
            if private or path.exists():  # A file of patient data may have been locked down.
                _set_mode(scratch, 0o600)
            yield scratch
            with scratch.open("rb+") as file:
                os.fsync(file.fileno())
            if path.exists():
                _set_mode(scratch, path.stat().st_mode)
            _replace(scratch, path)
    except OSError as error:
        if error.errno is not None:
            error.filename = str(path)
        raise
    finally:
        with contextlib.suppress(OSError):
            scratch.unlink()
