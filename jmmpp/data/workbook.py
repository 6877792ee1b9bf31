"""Excel and OpenDocument workbooks. A typed cell keeps its type."""

import datetime
import io
import re
import zipfile

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..errors import InputError, listing, named, suggest, warn
from .cells import TEXT, as_text
from .options import ReadOptions
from .table import HEADER_SEARCH, Table, column_key, header_row


def read_workbook(content: bytes, name: str, key_column: str | None, options: ReadOptions) -> Table:
    """The sheet that was asked for, or else the one with the column `key_column`."""
    from python_calamine import CalamineWorkbook

    book = CalamineWorkbook.from_filelike(io.BytesIO(content))
    names, wanted = book.sheet_names, options.get("sheet")
    if isinstance(wanted, int) and 0 <= wanted < len(names):
        names = [names[wanted]]
    elif wanted is not None:
        names = [sheet for sheet in names if column_key(sheet) == column_key(wanted)]
        if not names:
            raise InputError(f"{name} has no sheet {wanted!r}. {suggest(wanted, book.sheet_names)}")
    sheets = {}
    for sheet in names:
        rows = book.get_sheet_by_name(sheet).to_python(skip_empty_area=False)
        if any(cell != "" for row in rows for cell in row):
            sheets[sheet] = rows
    if not sheets:
        raise InputError(f"{name} is empty.")
    headers = {
        sheet: header_row([list(map(as_text, row)) for row in rows[:HEADER_SEARCH]], key_column)
        for sheet, rows in sheets.items()
    }
    matching = [sheet for sheet, (_, found) in headers.items() if found]
    if len(matching) > 1:
        raise InputError(
            f"Several sheets of {name} have a column {key_column!r}: {listing(matching)}. "
            f'Choose one, as in `sheet="{matching[0]}"`.'
        )
    sheet = (matching or list(sheets))[0]
    _warn_of_error_cells(content, name)
    rows, top = sheets[sheet], headers[sheet][0]
    places = range(len(rows[top]))
    frame = pd.DataFrame({i: _column([row[i] for row in rows[top + 1 :]]) for i in places})
    frame.columns = list(map(as_text, rows[top]))
    frame.index = pd.Index(np.arange(len(frame)) + top + 2, name="row")
    return Table.from_text(frame, name, options)


def _warn_of_error_cells(content: bytes, name: str) -> None:
    """Calamine gives a cell such as #DIV/0! as an empty one."""
    if zipfile.is_zipfile(io.BytesIO(content)):
        with zipfile.ZipFile(io.BytesIO(content)) as book:
            sheets = (
                book.read(part)
                for part in book.namelist()
                if part.startswith("xl/worksheets/sheet")
            )
            found = [
                cell.decode()
                for sheet in sheets
                for cell in re.findall(rb'<c r="(\w+)"[^>]* t="e"', sheet)
            ]
        if found:
            warn(
                f"{name} has spreadsheet errors such as #DIV/0!, which count as missing: "
                f"{named('cell', found)}."
            )


def _column(cells: list[object]) -> ArrayLike:
    """Of one type where the cells are, and otherwise of objects, as real sheets often mix them."""
    cells = [cell.strip() or None if isinstance(cell, str) else cell for cell in cells]
    kinds = {type(cell) for cell in cells} - {type(None)}
    if kinds <= {str}:
        return pd.array(cells, TEXT)
    if kinds <= {int, float}:
        numbers = np.array(cells, float)
        whole = not np.nan_to_num(numbers % 1).any() and np.nanmax(np.abs(numbers)) < 2**53
        return pd.array(numbers, "Int64") if whole else numbers
    if kinds <= {datetime.date, datetime.datetime}:
        return np.array(cells, "datetime64[us]")
    if kinds == {datetime.timedelta}:
        return np.array(cells, "timedelta64[us]")
    return pd.array(cells, "boolean") if kinds == {bool} else pd.Series(cells, dtype=object)
