"""Write a command's files, so that no one of them can cost another."""

import sys
import tempfile
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path

from ..atomic import check_writable, clear_stale, replacing
from ..errors import InputError
from .questions import Questions


def check_outputs(folder: Path, names: Iterable[str], inputs: Iterable[Path | None]) -> None:
    """Refuse, before any work, outputs that cannot be written or that would replace an input."""
    sources = {path.resolve() for path in inputs if path is not None}
    for name in names:
        check_writable(folder / name)
        if (folder / name).resolve() in sources:
            raise InputError(
                f"Writing to {folder} would replace the input {folder / name}. Choose another "
                "--out."
            )
        clear_stale(folder / name)


def save_somewhere(fit: Questions, path: Path, records: bool | None) -> None:
    """Save at `path`. Failing that, save in a new private folder and say so in an error."""
    try:
        return fit.save(path, records=records)
    except (OSError, InputError) as error:
        problem = f"{path} could not be written: {error}."
    for place in (lambda: None, Path.cwd, Path.home):
        try:
            rescued = Path(tempfile.mkdtemp(prefix="jmmpp-", dir=place())) / path.name
        except (OSError, RuntimeError):
            continue
        try:
            fit.save(rescued, records=records)
        except (OSError, InputError):
            rescued.parent.rmdir()
            continue
        raise OSError(f"{problem} The fit is saved in {rescued}")
    print(fit, file=sys.stderr)
    raise OSError(f"{problem} Nor could the fit be saved anywhere else; its summary is above.")


def write_each(folder: Path, writers: Mapping[str, Callable[[Path], object]]) -> list[str]:
    """Returns a sentence for each file that could not be written."""
    problems = []
    for name, write in writers.items():
        try:
            with replacing(folder / name) as scratch:
                write(scratch)
        except (OSError, InputError) as error:
            stale = ", and is out of date" * (folder / name).is_file()
            problems.append(f"{name} could not be written{stale}: {error}.")
    return problems
