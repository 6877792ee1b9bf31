"""Stata, SPSS and SAS files: their codes, and the labels of those codes."""

import io
from collections.abc import Hashable
from pathlib import Path

import pandas as pd

READERS = {
    ".dta": "read_dta",
    ".sas7bdat": "read_sas7bdat",
    ".xpt": "read_xport",
    ".sav": "read_sav",
    ".zsav": "read_sav",
}


def read_statistical(
    content: bytes, suffix: str, path: Path, encoding: str | None
) -> tuple[pd.DataFrame, dict[Hashable, dict[Hashable, str]]]:
    """The frame, and the labels by column and code."""
    import pyreadstat

    read = getattr(pyreadstat, READERS[suffix])
    if suffix == ".dta":  # Only pandas knows all of Stata's kinds of date.
        frame = pd.read_stata(io.BytesIO(content), convert_categoricals=False)
        about = read(io.BytesIO(content), metadataonly=True, encoding=encoding)[1]
    else:
        frame, about = read(io.BytesIO(content), encoding=encoding)
    labels = dict(about.variable_value_labels)
    # SAS keeps labels in a catalogue of their own.
    catalogues = (path.with_suffix(".sas7bcat"), path.with_name("formats.sas7bcat"))
    for catalogue in catalogues if suffix in (".sas7bdat", ".xpt") else ():
        if catalogue.is_file():
            formats = pyreadstat.read_sas7bcat(str(catalogue), encoding=encoding)[1].value_labels
            for name, form in about.original_variable_types.items():
                if (key := str(form).rstrip("0123456789.")) in formats:
                    labels.setdefault(name, formats[key])
    return frame, {
        name: {code: str(text) for code, text in named.items() if text}
        for name, named in labels.items()
        if name in frame and named
    }
