"""The terms that a profile's values give, as its ageing columns grow."""

from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd
from jaxtyping import Float

from ..batch import columns
from ..batch.encoding import Encoding
from ..data import levels
from ..data.histories import Histories
from ..data.table import Table
from ..errors import InputError
from ..formula import columns_by_term, columns_of
from ..posterior.posterior import Posterior


def _as_table(
    encoding: Encoding, given: Mapping[str, object], time: Float[np.ndarray, " points"]
) -> Table:
    """A profile's values at some times since its start."""
    values = pd.DataFrame([{**given, "(time)": 0}]).iloc[np.zeros(len(time), int)]
    table = Table.from_frame(values, "`profile=`", {})
    for name in (name for name in given if name in encoding.ageing):
        start = columns.Source(table.frame[name], table.spelling, np.arange(len(time)))
        table.frame[name] = start.read(levels.measured) + encoding.ageing[name].speed * time
    return table


def ageing_steps(encoding: Encoding, given: Mapping[str, object], until: float) -> np.ndarray:
    """0, and the times at which the given ageing columns enter a new band."""
    start, times = _as_table(encoding, given, np.zeros(1)).frame, [np.zeros(1)]
    for name in set(given) & set(encoding.ageing) & columns_in(encoding, ["transition"]):
        times.append(
            (encoding.ageing[name].edges - start[name].iloc[0]) / encoding.ageing[name].speed
        )
    found = np.unique(np.concatenate(times))
    return found[(found == 0) | ((found > 0) & (found < until))]


def columns_in(encoding: Encoding, owners: Collection[str]) -> set[str]:
    """The columns of these owners' formulas."""
    return {name for owner, text in encoding.terms if owner in owners for name in columns_of(text)}


def terms_at(
    posterior: Posterior,
    owner: str,
    histories: Histories,
    points: columns.Points,
    given: Mapping[str, object],
    time: Float[np.ndarray, " points"],
) -> Float[np.ndarray, "points term"]:
    """With the `given` columns as they are at `time`."""
    encoding = posterior.spec.encoding
    found: dict[str, np.ndarray] = {}
    instead = _as_table(encoding, given, time) if given else None
    bands = None if owner == "initial" else encoding.ageing
    for (own, formula), terms in encoding.terms.items():
        if own == owner:
            matrix = columns.design(histories, formula, points, terms, instead, bands)[1]
            found |= dict(zip(terms.names, matrix, strict=True))
    names = encoding.term_names(posterior.model, owner)
    return np.array([found[name] for name in names]).reshape(len(names), len(points.subject)).T


def without_records(
    posterior: Posterior,
    given: Mapping[str, object],
    owner: str,
    time: Float[np.ndarray, " points"],
) -> Float[np.ndarray, "points term"] | None:
    """The terms, with the other covariates at their means. None if that needs the records."""
    encoding = posterior.spec.encoding
    names = encoding.term_names(posterior.model, owner)
    found = np.tile(np.array(posterior.spec.centres.get(owner, []), float), (len(time), 1))
    bands = None if owner == "initial" else encoding.ageing
    for (own, formula), terms in encoding.terms.items():
        if own != owner or not set(columns_of(formula)) & set(given):
            continue
        stand_ins = dict.fromkeys(columns_of(formula), 1.0) | {
            name: known[0] for name, known in terms.levels
        }
        table = _as_table(encoding, stand_ins | dict(given), time)
        frame = columns.frame_for(
            None, formula, columns.Points.first(len(time)), terms, table, bands
        )[0]
        for name, (values, used) in columns_by_term(terms, frame).items():
            if used & set(given):
                if used - set(given):
                    return None
                if not np.isfinite(values).all():
                    raise InputError(f"`profile=` makes the term {name!r} infinite or undefined.")
                found[:, names.index(name)] = values
    return found
