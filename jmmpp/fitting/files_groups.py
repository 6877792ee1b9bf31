"""A cohort, as a flat dataset of arrays and a JSON description."""

import json
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..data import cells
from ..data.clock import Clock
from ..data.dates import time_zone, zone_name
from ..data.histories import ROW_FLAGS, SUBJECT_ARRAYS, Calendar, Events, Histories
from ..data.table import Table
from ..frozen import nested_tuples

_COHORT_ARRAYS = (*SUBJECT_ARRAYS, *ROW_FLAGS)
_EVENTS = ("visits", "changes", "between")


def as_dataset(arrays: dict[str, Any], description: dict[str, Any]) -> xr.Dataset:
    variables = {
        name: ([f"{name}_axis_{axis}" for axis in range(np.ndim(x))], x)
        for name, x in arrays.items()
    }
    return xr.Dataset(variables, attrs={"description": json.dumps(description)})


def arrays_of(dataset: xr.Dataset) -> tuple[dict[Any, Any], dict[str, Any]]:
    return {name: x.to_numpy() for name, x in dataset.data_vars.items()}, json.loads(
        dataset.attrs["description"]
    )


def write_records(histories: Histories) -> xr.Dataset:
    """A cohort that `records.reduced` has left with only numbers and categories."""
    arrays = {name: x for name in _COHORT_ARRAYS if (x := getattr(histories, name)) is not None}
    arrays["ids"] = (
        histories.ids.to_numpy()
        if histories.ids.dtype.kind in "iuf"
        else histories.ids.astype(str).to_numpy(object)
    )
    tables, parts = {}, {"subjects": histories.baseline}
    for part in _EVENTS:
        if (events := getattr(histories, part)) is not None:
            arrays |= {f"{part}_subject": events.subject, f"{part}_time": events.time}
            parts[part] = events.table
    if histories.missed is not None:
        arrays["missed_subject"], arrays["missed_time"] = histories.missed
    if histories.calendar is not None:
        parts["calendar"], arrays["calendar_ticks"] = histories.calendar
    for part, table in parts.items():
        if table is None:
            continue
        index, columns = table.frame.index, {}
        arrays[f"{part}_row"] = (
            index.to_numpy() if index.dtype.kind in "iu" else np.arange(len(index))
        )
        for place, (name, column) in enumerate(table.frame.items()):
            factor = column.dtype == "category"
            arrays[f"{part}_{place}"] = (column.cat.codes if factor else column).to_numpy()
            columns[name] = column.cat.categories.tolist() if factor else None
        tables[part] = {
            "name": table.name,
            "row": index.name if index.nlevels == 1 else None,
            "columns": columns,
        }
    epoch = histories.clock.epoch
    description = {
        "tables": tables,
        "subject": histories.ids.name,
        "clock": {
            "unit": histories.clock.unit,
            "epoch": epoch and epoch.isoformat(),
            "zone": zone_name(epoch and epoch.tz),
            "style": histories.clock.style,
        },
        "cohort": {
            name: getattr(histories, name)
            for name in (
                "starts_at_visit",
                "ends_at_visit",
                "state_column",
                "arguments",
                "duplicates",
                "exit_names",
                "exposure",
                "ageing",
                "ageing_units",
                "repeated_ages",
                "dropped",
                "grace",
            )
        },
    }
    return as_dataset(arrays, description)


def read_records(dataset: xr.Dataset) -> Histories:
    """The inverse of `write_records`."""
    arrays, description = arrays_of(dataset)
    tables = {}
    for part, table in description["tables"].items():
        columns = {
            name: arrays[f"{part}_{place}"]
            if levels is None
            else pd.Categorical.from_codes(arrays[f"{part}_{place}"], levels, ordered=True)
            for place, (name, levels) in enumerate(table["columns"].items())
        }
        frame = pd.DataFrame(columns, index=pd.Index(arrays[f"{part}_row"], name=table["row"]))
        tables[part] = Table(frame, table["name"], cells.PLAIN)
    events = {
        part: Events(tables[part], arrays[f"{part}_subject"], arrays[f"{part}_time"])
        for part in tables
        if f"{part}_subject" in arrays
    }
    clock = description["clock"]
    epoch = clock["epoch"] and pd.Timestamp(clock["epoch"])
    if clock["zone"]:
        epoch = epoch.tz_convert(time_zone(clock["zone"]))
    return Histories(
        ids=pd.Index(arrays["ids"].tolist(), name=description["subject"]),
        visits=events["visits"],
        changes=events.get("changes"),
        between=events.get("between", events.get("earlier")),  # Its name before format 7.
        calendar=Calendar(tables["calendar"], arrays["calendar_ticks"])
        if "calendar" in tables
        else None,
        baseline=tables.get("subjects"),
        missed=(arrays["missed_subject"], arrays["missed_time"]) if "attended" in arrays else None,
        clock=Clock(clock["unit"], epoch, clock["style"]),
        **{name: arrays[name] for name in _COHORT_ARRAYS if name in arrays},
        **{name: nested_tuples(x) for name, x in description["cohort"].items()},
    )
