"""The part of a cohort that a model reads: to save it, and to tell whether two cohorts are
the same.
"""

import dataclasses
import hashlib
import json
from collections.abc import Hashable

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..data import cells, levels, numerals
from ..data.cohort import Events, Histories
from ..data.table import Table
from ..formula import columns_of
from ..model.model import Model
from .covariates import state_text
from .encoding import Encoding


def reduced(model: Model, histories: Histories, encoding: Encoding) -> Histories:
    """The cohort with only the model's columns, each as numbers or as a category."""
    factors = {
        **encoding.levels,
        **encoding.categories,
        **{name: known for terms in encoding.terms.values() for name, known in terms.levels},
    }
    names: list[Hashable] = [
        *model.outcomes,
        *(name for family in model.outcomes.values() for name in family.covariates),
    ]
    names += [name for formula in model.formulas for name in columns_of(formula)]
    if histories.state_column is not None:
        names.append(histories.state_column)

    def typed(table: Table, name: Hashable) -> ArrayLike:
        column, family = table.frame[table.find(name)], model.outcomes.get(str(name))
        if name == histories.state_column:
            return pd.Categorical(state_text(model, column, table.spelling).astype(object))
        if name in factors:
            return levels.labels(column, table.spelling, factors[str(name)], declared=True)
        if family is not None and family.values == "flag":
            return numerals.flags(column, table.spelling)
        return numerals.parse(column, table.spelling)[0]

    def keep(table: Table) -> Table:
        frame = pd.DataFrame(
            {
                str(name): typed(table, name)
                for name in dict.fromkeys(names)
                if table.find(name) is not None
            },
            index=table.frame.index,
        )
        return Table(frame, table.name, cells.Spelling(missing=()))

    return dataclasses.replace(
        histories,
        visits=histories.visits._replace(table=keep(histories.visits.table)),
        baseline=histories.baseline and keep(histories.baseline),
        changes=histories.changes and Events(keep(histories.changes.table), *histories.changes[1:]),
        state_column=None if histories.state_column is None else str(histories.state_column),
        encoding=None,
    )


def _digest(*arrays: ArrayLike) -> str:
    digest = hashlib.sha256()
    for array in arrays:
        if isinstance(array, pd.Categorical):
            array = array.remove_unused_categories().rename_categories(str)
            array = array.reorder_categories(sorted(array.categories))
            digest.update(json.dumps(list(array.categories)).encode())
            array = array.codes
        values = np.asarray(array, "<f8")
        digest.update(np.where(np.isnan(values), np.inf, values + 0.0).tobytes() + b"|")
    return digest.hexdigest()


def fingerprint(model: Model, histories: Histories) -> dict[str, str]:
    """A digest of each part of a `reduced` cohort.

    "covariates" is conditioned on; the rest is what the likelihood is of.
    """
    visits, frame = histories.visits, histories.visits.table.frame

    def values(column: pd.Series) -> ArrayLike:
        return column.array if column.dtype == "category" else column.to_numpy()

    def in_any_order(name: Hashable) -> ArrayLike:
        """Rows at one time are sorted by all their cells, which another column can change."""
        column = frame[name]
        key = column.astype(str).rank(method="dense") if column.dtype == "category" else column
        tied = (np.diff(visits.time) == 0).any()
        return values(
            column.iloc[np.lexsort((key.to_numpy(), visits.time, visits.subject))]
            if tied
            else column
        )

    found = {
        "visits": _digest(histories.length, visits.subject, visits.time, histories.counts),
        "deaths": _digest(histories.fate),
    }
    found |= {f"outcome {name}": _digest(in_any_order(name)) for name in model.outcomes}
    if histories.state_column is not None:
        found["known states"] = _digest(in_any_order(histories.state_column))
    tables = [
        table.frame
        for table in (
            visits.table,
            histories.baseline,
            histories.changes and histories.changes.table,
        )
        if table is not None
    ]
    given = [
        values(table[name])
        for table in tables
        for name in table
        if name not in (*model.outcomes, histories.state_column)
    ]
    return found | {
        "covariates": _digest(*given, *(histories.changes[1:] if histories.changes else ()))
    }
