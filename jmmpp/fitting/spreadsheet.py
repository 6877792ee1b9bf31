"""Tables as CSV in which text stays text."""

import csv
from pathlib import Path

import pandas as pd


def _inert(value: object) -> object:
    """A spreadsheet runs a cell that begins like a formula, unless an apostrophe comes first."""
    return (
        f"'{value}"
        if isinstance(value, str)
        and (value.lstrip()[:1] in tuple("=+-@") or value[:1] in ("\t", "\r"))
        else value
    )


def to_csv(table: pd.DataFrame, path: Path | None = None) -> str | None:
    """Write a table with its index, or return it as text.

    A file gets the mark that tells Excel it is UTF-8.
    """
    index = table.index.to_frame(index=False)
    flat = pd.concat([index, table.reset_index(drop=True)], axis=1)
    for position, dtype in enumerate(flat.dtypes):
        if not pd.api.types.is_numeric_dtype(dtype) and not pd.api.types.is_datetime64_any_dtype(
            dtype
        ):
            flat.isetitem(position, flat.iloc[:, position].astype(object).map(_inert))
        elif pd.api.types.is_datetime64_any_dtype(dtype) and position >= index.shape[1]:
            flat.isetitem(position, flat.iloc[:, position].dt.tz_localize(None).dt.round("s"))
    flat.columns = [_inert(str(name)) for name in flat.columns]
    text = flat.to_csv(index=False, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    if path is None:
        return text
    path.write_text(text, encoding="utf-8" if text.isascii() else "utf-8-sig", newline="")
    return None
