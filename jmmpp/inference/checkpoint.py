"""Keep a checkpoint up to date, without ever stopping the run for it."""

from collections.abc import Callable
from pathlib import Path

from ..errors import InputError, warn
from .run import Run


class Keeper:
    """A write that fails is tried again after the next chunk, and once more at the end."""

    def __init__(self, path: Path, write: Callable[[Path, Run], None]) -> None:
        self._path, self._write, self._behind = path, write, False

    def __call__(self, run: Run) -> None:
        self._try(run, None if self._behind else "The run goes on, and will keep trying.")

    def finish(self, run: Run) -> None:
        if self._behind:
            self._try(run, "It is out of date, so save the finished fit somewhere else.")

    def _try(self, run: Run, advice: str | None) -> None:
        try:
            self._write(self._path, run)
            self._behind = False
        except (OSError, InputError, MemoryError) as error:
            self._behind = True
            if advice:
                warn(f"The checkpoint {self._path} could not be written: {error}. {advice}")
