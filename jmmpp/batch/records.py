"""The part of a cohort that a model reads: to save it, and to tell whether two cohorts are
the same.
"""

import dataclasses
import functools
import hashlib
import json
from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..data import cells, detection, levels, numerals
from ..data.histories import Events, Histories
from ..data.table import Table
from ..formula.time_terms import SEASON, WEEKDAY
from ..model.model import Model
from .encoding import Encoding
from .known_states import state_text


def reduced(model: Model, histories: Histories, encoding: Encoding) -> Histories:
    """The cohort with only the model's columns, each as numbers or as a category."""
    factors = {
        **encoding.levels,
        **encoding.categories,
        **{name: known for terms in encoding.terms.values() for name, known in terms.levels},
        **{
            name: tuple(dict.fromkeys(group[place] for group in groups))
            for terms in encoding.terms.values()
            for grouping, groups in terms.groups
            for place, name in enumerate(grouping)
        },
    }
    covariates = [*model.covariates, *filter(None, [histories.exposure])]
    if histories.clock.epoch is not None:  # The clock gives those dates again.
        covariates = [n for n in covariates if n not in encoding.bands or not histories.is_time(n)]
    names: list[Hashable] = [*model.outcomes, *covariates]
    if histories.state_column is not None:
        names.append(histories.state_column)

    def typed(table: Table, name: Hashable) -> ArrayLike:
        column, family = table.frame[table.find(name)], model.outcomes.get(str(name))
        if name == histories.state_column:
            return pd.Categorical(state_text(model, column, table.spelling).astype(object))
        if name in factors and not histories.ages(str(name)):
            return levels.labels(column, table.spelling, factors[str(name)], declared=True)
        if family is not None and family.values == "flag":
            return numerals.flags(column, table.spelling)
        if family is not None and detection.has_limits(column):
            return detection.measured(column, table.spelling).as_text()
        return numerals.parse(column, table.spelling)[0]

    def keep(table: Table, names: Sequence[Hashable] = names) -> Table:
        frame = pd.DataFrame(
            {
                str(name): typed(table, name)
                for name in dict.fromkeys(names)
                if table.find(name) is not None
            },
            index=table.frame.index,
        )
        return Table(frame, table.name, cells.PLAIN)

    return dataclasses.replace(
        histories,
        visits=histories.visits._replace(table=keep(histories.visits.table)),
        baseline=histories.baseline and keep(histories.baseline),
        changes=histories.changes and Events(keep(histories.changes.table), *histories.changes[1:]),
        calendar=histories.calendar
        and histories.calendar._replace(table=keep(histories.calendar.table)),
        between=histories.between
        and histories.between._replace(table=keep(histories.between.table, covariates)),
        ageing=tuple(name for name in model.covariates if histories.ages(name)),
        state_column=None if histories.state_column is None else str(histories.state_column),
        encoding=None,
    )


def _digest(salt: bytes, *arrays: ArrayLike) -> str:
    digest = hashlib.sha256(salt)
    for array in arrays:
        if isinstance(array, pd.Categorical):
            array = array.remove_unused_categories().rename_categories(str)
            array = array.reorder_categories(sorted(array.categories))
            digest.update(json.dumps(list(array.categories)).encode())
            array = array.codes
        values = np.asarray(array, "<f8")
        digest.update(np.where(np.isnan(values), np.inf, values + 0.0).tobytes() + b"|")
    return digest.hexdigest()


def fingerprint(model: Model, histories: Histories, salt: bytes = b"") -> dict[str, str]:
    """A digest of each part of a `reduced` cohort.

    "covariates" is conditioned on; the rest is what the likelihood is of. The digests with one
    `salt` tell nothing of those with another.
    """
    digest = functools.partial(_digest, salt)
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
        "visits": digest(histories.length, visits.subject, visits.time, histories.counts),
        "deaths": digest(histories.fate),
    }
    found |= {f"outcome {name}": digest(in_any_order(name)) for name in model.outcomes}
    if histories.state_column is not None:
        found["known states"] = digest(in_any_order(histories.state_column))
    if histories.missed is not None and histories.attended is not None:
        found["planned visits"] = digest(histories.attended, *histories.missed)
    if histories.exit is not None:
        found["exits"] = digest(
            pd.Categorical.from_codes(histories.exit, list(histories.exit_names))
        )
    if histories.exact is not None and histories.exact_end is not None:
        found["exact moves"] = digest(histories.exact, histories.exact_end)
    others = (histories.changes, histories.calendar, histories.between)
    tables = [
        table.frame
        for table in (visits.table, histories.baseline, *(part and part.table for part in others))
        if table is not None
    ]
    given = [
        values(table[name])
        for table in tables
        for name in table
        if name not in (*model.outcomes, histories.state_column)
    ]
    given += [x for part in others[:2] if part is not None for x in part[1:]]
    if histories.between is not None:  # The time of a row outside its window changes nothing.
        _, subject, time = histories.between
        given += [subject, time * ((time > 0) & (time <= histories.length[subject]))]
    if (epoch := histories.clock.epoch) is not None and any(
        name in (SEASON, WEEKDAY) or (histories.is_time(name) and name not in frame)
        for name in model.covariates
    ):
        given.append(epoch.timestamp() + histories.origin)
    if histories.calendar is not None:
        given.append(histories.origin)
    if roles := [*histories.ageing, *filter(None, [histories.exposure])]:
        given.append(pd.Categorical(roles))
    return found | {"covariates": digest(*given)}
