"""Delimited text: find its encoding, header and delimiter, and let Arrow parse it."""

import csv
import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from ..errors import InputError, named, warn
from .options import ReadOptions
from .table import HEADER_SEARCH, Table, column_key, header_row

_DELIMITERS = (",", "\t", ";", "|", " ")
_R_CELL = r'"(?:\\.|[^"\\])*"|[^\s"]+'
_WESTERN = "cp1252"
_ENCODINGS = (
    *("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"),
    *("utf-32", "utf-32-le", "utf-32-be", _WESTERN),
)
"""Those that need no `encoding=`. A table has too few words to tell other code pages apart."""


def read_delimited(
    content: bytes, name: str, key_column: str | None, options: ReadOptions
) -> Table:
    """Read every cell as text. Rows are labelled by their line in the file."""
    text = _decode(content, name, options.get("encoding")).lstrip("\ufeff").rstrip("\x1a")
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    if not text or text.isspace():
        raise InputError(f"{name} is empty.")
    if 0 < text.count("\x00") < len(text) / 20 and "\x00" not in text[: text.find("\n")]:
        # So few pad a cell of fixed width, or come from a column of raw bytes.
        text = re.sub('\x00+(?=[\n\t,;|"]|$)', "", text).replace("\x00", "\ufffd")
    if "\x00" in text:
        raise _not_text(name)
    lines = text[: 2**20].split("\n")[:HEADER_SEARCH]
    delimiter, top, header = _layout(lines, key_column, options.get("delimiter"))
    body = text[sum(len(line) + 1 for line in lines[: top + 1]) :]
    del text
    frame = None if delimiter == " " else _parse_regular(body, delimiter, len(header))
    if frame is None:
        key = next(
            (i for i, cell in enumerate(header) if column_key(cell) == column_key(key_column)), 0
        )
        frame = _parse_ragged(body, delimiter, len(header), top + 1, name, key)
    frame.columns = header
    frame.index = pd.Index(frame.index.to_numpy() + top + 2, name="line")
    return Table.from_text(frame, name, options, delimiter)


def _decode(content: bytes, name: str, given: str | None) -> str:
    """In the encoding that was given, or else in the one that chardet finds."""
    import chardet

    encoding = given or chardet.detect(
        content,
        max_bytes=len(content) + 1,
        compat_names=False,
        include_encodings=_ENCODINGS,
        no_match_encoding=_WESTERN,
    ).get("encoding")
    if encoding is None:
        raise _not_text(name)
    try:
        text = content.decode(encoding)
    except LookupError:
        raise InputError(f"`encoding=` cannot be {given!r}: no such encoding is known.") from None
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"Line {line} of {name} is not {encoding} text. Mend that line, or name the file's "
            'encoding, as in `encoding="cp1251"`.'
        ) from None
    if given is None and encoding == _WESTERN:
        warn(
            f"{name} is not UTF-8, so it was read as Western Windows text. "
            'If names look wrong, give its encoding, as in `encoding="cp1251"`.'
        )
    return text


def _not_text(name: str) -> InputError:
    return InputError(
        f"{name} is not text, or a kind of table that jmmpp reads (CSV, TSV, Parquet, Excel, SAS, "
        'SPSS or Stata). If it is text, name its encoding, as in `encoding="utf-8"`.'
    )


def _fields(line: str, delimiter: str) -> list[str]:
    if delimiter != " ":
        return next(csv.reader([line[:100_000]], delimiter=delimiter, skipinitialspace=True), [])
    if '"' not in line:
        return line.split()
    if '\\"' in line and re.fullmatch(rf"(\s*({_R_CELL})(?=\s|$))*\s*", line):
        return [cell.strip('"').replace('\\"', '"') for cell in re.findall(_R_CELL, line)]
    spaced = line.strip().replace("\t", " ")
    try:
        return next(csv.reader([spaced], delimiter=" ", skipinitialspace=True, strict=True))
    except csv.Error:
        return line.split()


def _has_row_names(
    header: list[str], below: list[list[str]], lines: list[str], delimiter: str
) -> bool:
    """R's write.table begins each row with a name, which has no heading."""
    below = below[:-1] or below  # The last may have been cut short.
    if len(header) < 2 or not below or any(len(row) != len(header) + 1 for row in below):
        return False
    names = [row[0] for row in below]
    quoted = all(line.startswith('"') for line in lines[: len(below)] if line)
    counted = delimiter != "," and names == [str(n + 1) for n in range(len(names))]
    return len(set(names)) == len(names) and any(row[-1] for row in below) and (quoted or counted)


def _layout(lines: list[str], key: str | None, given: str | None) -> tuple[str, int, list[str]]:
    """The delimiter, the header's line and the header."""
    given = {"tab": "\t", "\\t": "\t", "space": " "}.get(given or "", given)
    if given is not None and len(given) != 1:
        raise InputError(f'`delimiter=` must be one character, "tab" or "space", not {given!r}.')
    candidates = []
    for delimiter in (given,) if given else _DELIMITERS:
        rows = [_fields(line, delimiter) for line in lines]
        top, found = header_row(rows, key)
        below = [row for row in rows[top + 1 :] if any(row)]
        if _has_row_names(rows[top], below, lines[top + 1 :], delimiter):
            rows[top] = ["", *rows[top]]
        agreeing = sum(len(row) == len(rows[top]) for row in below) >= len(below) / 2
        # A title may hold the column's name as a word, so spaces are the last resort.
        several = len(rows[top]) > 1
        rank = (found and agreeing, several and delimiter != " ", found, agreeing, several)
        candidates.append((rank, delimiter, top, rows[top]))
    _, delimiter, top, header = max(candidates, key=lambda candidate: candidate[0])
    if len(header) == 1 and given is None:
        delimiter = "\t"  # One column, whose values may hold commas and spaces.
    return delimiter, top, header


def _parse_regular(body: str, delimiter: str, width: int) -> pd.DataFrame | None:
    """The fast reading, or None where lines and rows do not match one to one."""
    import pyarrow
    from pyarrow import csv as arrow_csv

    if f'{delimiter} "' in body:
        return None
    names = [str(position) for position in range(width)]
    try:
        table = arrow_csv.read_csv(
            pyarrow.BufferReader(body.encode()),
            arrow_csv.ReadOptions(column_names=names),
            arrow_csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False),
            arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pyarrow.large_string())),
        )
    except pyarrow.ArrowInvalid:
        return None
    if len(table) != body.count("\n") + (not body.endswith("\n")):
        return None
    return table.to_pandas(types_mapper=lambda _: pd.StringDtype("pyarrow"))


def _without_ditto_marks(line: str, following: str, delimiter: str, width: int) -> str:
    """Escape cells that are a lone quote, where as quotes they would swallow cells or rows."""
    lone = rf'(?<![^{re.escape(delimiter)}])"(?![^{re.escape(delimiter)}])'
    escaped = re.sub(lone, '""""', line)
    if escaped == line or len(_fields(escaped, delimiter)) != width:
        return line
    if line.count('"') % 2:
        return escaped if not following or following.count(delimiter) >= width - 1 else line
    return line if len(_fields(line, delimiter)) == width else escaped


def _records(
    body: str, delimiter: str, width: int, above: int, name: str, key: int
) -> tuple[list[list[str]], list[int]]:
    """Each row's cells and its first line. `key` is the place of the column of times or ids."""
    lines, rows, ends = body.split("\n"), [], [0]

    def fed() -> Iterator[str]:
        for number, line in enumerate(lines):
            if number == ends[-1] and '"' in line:
                following = "".join(lines[number + 1 : number + 2])
                line = _without_ditto_marks(line, following, delimiter, width)
            yield line + "\n"

    def like_a_row(line: str) -> bool:
        cells = line.split(delimiter)
        return len(cells) == width > 1 and bool(re.fullmatch(r"[-+]?\d[-\d/.,: TZ]*", cells[key]))

    reader = csv.reader(fed(), delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        for row in reader:
            if reader.line_num > ends[-1] + 1 and all(
                map(like_a_row, lines[ends[-1] : reader.line_num])
            ):
                raise csv.Error(
                    f"they would swallow the rows down to line {above + reader.line_num}"
                )
            rows.append(row)
            ends.append(reader.line_num)
    except csv.Error as error:
        line = above + ends[-1] + 1
        raise InputError(f"Line {line} of {name} has unmatched quotes ({error}).") from None
    return rows, ends[:-1]


def _parse_ragged(
    body: str, delimiter: str, width: int, above: int, name: str, key: int
) -> pd.DataFrame:
    """Rows with cells left off their end, blank lines of spaces, or line breaks in quotes."""
    if delimiter == " ":
        rows = [_fields(line, " ") for line in body.split("\n")]
        lines = np.arange(len(rows))
        # With no delimiter to mark it, a missing cell could be any column's.
        wrong = [len(row) not in (0, width) for row in rows]
    else:
        rows, starts = _records(body, delimiter, width, above, name, key)
        lines = np.array(starts, int)
        wrong = [any(cell.strip() for cell in row[width:]) for row in rows]
    if any(wrong):
        raise InputError(
            f"The header of {name} has {width} columns, but "
            f"{named('line', lines[wrong] + above + 1)} cannot be split into {width}. Quote "
            'values that hold the delimiter, or name it, as in `delimiter=";"`.'
        )
    cells = [(row + [""] * width)[:width] for row in rows]
    return pd.DataFrame(cells, index=lines, columns=range(width), dtype="string[pyarrow]")
