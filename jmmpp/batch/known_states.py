"""Read the column of known states."""

import re

import numpy as np
import pandas as pd
from jaxtyping import Bool

from ..data import cells, levels
from ..data.histories import Histories
from ..errors import listing
from ..model.model import Model


def state_text(model: Model, column: pd.Series, spelling: cells.Spelling) -> pd.Series:
    """A labelled code gives its label, unless only the code names a state."""
    text = cells.without_missing(cells.tidy(column), spelling, cells.MISSING_LABELS)
    if spelling.codes(column):
        text = text.where(levels.labels(column, spelling).codes >= 0)
    names = model.states.names
    for code, label in spelling.labels.get(column.name, {}).items():
        if label in names or cells.as_text(code) not in names:
            text = text.mask(cells.holds(column == code) & text.notna().to_numpy(), label)
    return text


def read_known_states(
    model: Model, histories: Histories
) -> Bool[np.ndarray, "state records"] | None:
    """Which states each visit row allows."""
    if histories.state_column is None:
        return None
    table, names = histories.visits.table, model.states.names
    column = table.frame[histories.state_column]
    codes, distinct = pd.factorize(state_text(model, column, table.spelling))
    allowed = np.ones((len(names), len(distinct) + 1), bool)
    for code, cell in enumerate(distinct):
        parts = (
            [cell]
            if cell in names
            else [part.strip(" '\"") for part in re.split(r"[|,;]", cell.strip("[]{}()"))]
        )
        parts = [part if part in names else part.removesuffix(".0") for part in parts]
        if not set(parts) <= set(names):
            advice = (
                f"The living states are {listing(names, 20)}; write a set as {'|'.join(names[:2])}."
            )
            if cell in model.states.absorbing:
                advice = "Mark a death with `died=`, and another exit with `exit=`."
            cells.refuse(column, codes == code, "names no living state", advice)
        allowed[:, code] = [name in parts for name in names]
    return allowed[:, codes]
