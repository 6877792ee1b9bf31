"""A folder or a pattern of files that together hold one table."""

import dataclasses
import glob
import urllib.parse
from pathlib import Path

import pandas as pd

from ..errors import InputError, MissingFileError, listing
from .table import Table, column_key

_NOTES = (".crc", ".json", ".md", ".sas7bcat")


def parts_of(path: Path) -> dict[str, Path]:
    """By their names from the folder. Hidden files and markers such as _SUCCESS are not parts."""
    root = next(folder for folder in (path, *path.parents) if folder.is_dir())
    pattern = "**" if root == path else str(path.relative_to(root))
    matches = [root / name for name in glob.glob(pattern, root_dir=root, recursive=True)]
    files = {
        file for match in matches for file in (match.rglob("*") if match.is_dir() else [match])
    }
    found = {
        file.relative_to(root).as_posix(): file
        for file in sorted(files)
        if file.is_file()
        and file.stat().st_size
        and file.suffix.lower() not in _NOTES
        and not any(name[0] in "._" or name[:2] == "~$" for name in file.relative_to(root).parts)
    }
    if not found:
        problem = "is a folder with no data file" if root == path else "does not exist"
        raise MissingFileError(f"{path} {problem}.")
    return found


def _with_partitions(part: str, frame: pd.DataFrame) -> pd.DataFrame:
    """A folder named year=2021 gives its files that column."""
    for folder in part.split("/")[:-1]:
        name, is_pair, value = map(urllib.parse.unquote, folder.partition("="))
        if is_pair and name not in frame:
            frame = frame.assign(**{name: None if value == "__HIVE_DEFAULT_PARTITION__" else value})
    return frame


def joined(tables: dict[str, Table], name: str) -> Table:
    """One table. Columns match by name, and each row keeps its part and its place there."""
    frames = {part: _with_partitions(part, table.frame) for part, table in tables.items()}
    frames = {part: frame for part, frame in frames.items() if len(frame)} or frames
    first, names = next((part, frame.columns) for part, frame in frames.items())
    spelt = {column_key(column): column for column in names}
    for part, frame in frames.items():
        if not frame.columns.equals(names):
            frames[part] = frame = frame.rename(columns=lambda c: spelt.get(column_key(c), c))
            if differing := names.symmetric_difference(frame.columns, sort=False).tolist():
                raise InputError(
                    f"The parts {first} and {part} of {name} differ in the columns "
                    f"{listing(differing)}. Name files of one table only, as in 'visits-*.csv'."
                )
    spellings = [table.spelling for table in tables.values()]
    if len({spelling.delimiter for spelling in spellings}) > 1:
        raise InputError(f"The parts of {name} differ in their format or delimiter.")
    spelling = dataclasses.replace(
        spellings[0],
        from_text=spellings[0].from_text or "=" in first,
        marks_seen=frozenset().union(*(one.marks_seen for one in spellings)),
    )
    whole = pd.concat(frames, names=["part", frames[first].index.name])
    return Table(whole, name, spelling)
