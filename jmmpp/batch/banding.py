"""Find which of a model's columns follow the clock, and give each its bands."""

import re
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd
from jaxtyping import Float

from ..data.histories import Histories
from ..errors import InputError, warn
from ..formula import columns_of, evaluate, factors_of, groupings, has_derived_levels, smooths_of
from ..formula.smooths import Spline
from ..formula.time_terms import COLUMNS, SEASON, WEEKDAY
from ..model.model import Model
from . import columns, refining
from .bands import LEAST_BANDS, Bands, even_edges
from .clocks import Reading
from .encoding import Encoding, learn
from .sources import Points

_SAMPLE = 4096
"""Points of the fitted range from which a term provisionally learns its knots and levels."""
_STEPS, _STEPS_PAST = 6, 16
"""A spline's bands between two knots, and while its distance past them grows e-fold."""


def _formulas(model: Model) -> list[str]:
    """Those that are read between visits or after them."""
    found = [text for rate in model.rates for text in rate.formulas]
    for family in model.outcomes.values():
        found += filter(None, (family.formula, family.offset_formula))
    return list(dict.fromkeys(found))


def follows_clock(model: Model, histories: Histories, name: str) -> bool:
    """The time column does, unless the model takes its rows for labels, as ``C(wave)`` does."""
    if name in COLUMNS or histories.ages(name):
        return True
    texts = (*model.formulas, *_formulas(model))
    as_labels = any(columns_of(x).get(name) or name in groupings.columns_of(x) for x in texts)
    as_labels |= any(family.by == name for family in model.outcomes.values())
    return histories.is_time(name) and not as_labels


def learn_bands(model: Model, histories: Histories, encoding: Encoding) -> Encoding:
    """The encoding, with bands for each of the model's columns that follows the clock."""
    names = [name for name in model.covariates if name not in encoding.bands]
    names = [name for name in names if follows_clock(model, histories, name)]
    if not names:
        return encoding
    readings = {name: Reading.of(histories, name, encoding) for name in names}
    for name, reading in readings.items():  # A term may read two of them, so all come first.
        encoding = learn(encoding, "bands", name, _plain(model, name, reading))
    for text in (text for formula in _formulas(model) for text in factors_of(formula)):
        if smooths_of(text) and set(columns_of(text)) & set(readings):
            encoding = _with_knots(text, histories, encoding)
    for name, reading in readings.items():
        if not encoding.bands[name].period:
            encoding = learn(encoding, "bands", name, _refined(model, name, reading, encoding))
    return encoding


def _with_knots(text: str, histories: Histories, encoding: Encoding) -> Encoding:
    """A spline in time has its knots where things happen: at the visits and at the windows' ends.

    Some points from all over the windows keep any stretch from going without.
    """
    if (term := smooths_of(text)[0]) in encoding.splines:
        return encoding
    everyone = np.arange(len(histories.ids))
    count = 64 + (len(everyone) + len(histories.visits.time)) // 8
    anyone = np.arange(count) * len(everyone) // count
    share = np.arange(1, count + 1) * (np.sqrt(5) - 1) / 2 % 1
    subject = np.concatenate([everyone, histories.visits.subject, everyone, anyone])
    times = (
        0 * everyone,
        histories.visits.time,
        histories.length,
        histories.length[anyone] * share,
    )
    points = Points.at(histories, subject, np.concatenate(times))
    frame = columns.frame_for(histories, text, points, None, encoding)[0]
    return learn(encoding, "splines", term, evaluate(text, frame, subject=subject)[0].splines[0][1])


def _fitted_range(reading: Reading) -> tuple[float, float]:
    length = reading.histories.length
    return float(reading.start.min()), float(reading.at(np.arange(len(length)), length).max())


def _plain(model: Model, name: str, reading: Reading) -> Bands:
    """Even bands: a day each for the week, and 32 to the shortest wave of a season."""
    period = {SEASON: 1.0, WEEKDAY: 7.0}.get(name, 0.0)
    if name == SEASON:
        harmonics = re.findall(r"season\(\s*(?:harmonics\s*=\s*)?(\d+)", " ".join(_formulas(model)))
        edges = np.linspace(0, 1, LEAST_BANDS * max(map(int, harmonics), default=1) + 1)
    else:
        edges = np.arange(8.0) if name == WEEKDAY else even_edges(*_fitted_range(reading))
    width = float(edges[1] - edges[0])
    return Bands(
        edges=tuple(edges.tolist()),
        width=width,
        speed=reading.speed,
        mean=float(reading.start.mean()),
        step=width if period else 0.0,
        period=period,
        dated=reading.calendar is not None,
    )


class _Factor:
    """A factor of some terms, as a function of one column. Others stay as one subject had them."""

    def __init__(self, formula: str, name: str, reading: Reading, encoding: Encoding) -> None:
        self.formula = formula
        self.is_mixed = len(columns_of(formula)) > 1
        self._name = name
        histories = reading.histories
        subject = np.array([histories.length.argmax()])
        point = Points.at(histories, subject, histories.length[subject] / 2)
        self._row = columns.frame_for(histories, formula, point, None, encoding)[0]
        edges = np.linspace(*_fitted_range(reading), _SAMPLE + 1)
        self._terms = evaluate(
            formula, self._frame((edges[:-1] + edges[1:]) / 2), None, encoding.splines
        )[0]
        self.has_levels = has_derived_levels(self._terms)

    def _frame(self, values: Float[np.ndarray, " points"]) -> pd.DataFrame:
        frame = self._row.iloc[np.zeros(len(values), int)].reset_index(drop=True)
        return frame.assign(**{self._name: values})

    def __call__(self, values: Float[np.ndarray, " points"]) -> Float[np.ndarray, "term points"]:
        found = evaluate(self.formula, self._frame(values), self._terms, lenient=True)[1]
        for _, spline in self._terms.splines:
            found = _place(spline, found + spline.middle)
            found = found if self.is_mixed else np.floor(found)
        return found


def _place(spline: Spline, x: Float[np.ndarray, "1 points"]) -> Float[np.ndarray, "1 points"]:
    """It grows by 1 over each of a spline's bands. Past the knots they widen steadily."""
    knots = spline.knots
    past = (x - x.clip(knots[0], knots[-1])) / (knots[-1] - knots[0])
    inside = np.interp(x, knots, _STEPS * np.arange(len(knots)))
    return inside + np.sign(past) * _STEPS_PAST * np.log1p(2 * np.abs(past))


def _together(factors: list[_Factor]) -> Callable[[np.ndarray], np.ndarray]:
    return lambda values: np.vstack([factor(values) for factor in factors] or [values])


def _refined(model: Model, name: str, reading: Reading, encoding: Encoding) -> Bands:
    plain = encoding.bands[name]
    least, most = _fitted_range(reading)
    texts = {
        text: None
        for formula in _formulas(model)
        for text, read in factors_of(formula).items()
        if name in read
    }
    with warnings.catch_warnings(action="ignore"):  # The terms are tried far outside their range.
        factors = []
        for text in texts:
            try:
                factors.append(_Factor(text, name, reading, encoding))
            except InputError:  # It fails on the records too, with the user's own formula named.
                continue
        mixed = [factor for factor in factors if factor.is_mixed]
        found = _edges(factors, least, most, merge=not mixed)
        rough = [x.formula for x in mixed if refining.has_steps(x, least, most)]
    if found is None:
        raise InputError(
            f"The terms in {name} change too quickly to be followed over these windows. Check "
            "their unit of time."
        )
    if rough:
        warn(
            f"The term {rough[0][5:-1]} steps at a time that depends on other columns, and is "
            f"placed only to within {plain.width / 2:.3g} of {name}. For the exact time, give it "
            "as a column of `changes=`."
        )
    return plain._replace(edges=tuple(found[0].tolist()), step=found[1])


def _edges(
    factors: list[_Factor], least: float, most: float, merge: bool
) -> tuple[np.ndarray, float] | None:
    """A factor holds its last level where it would go on to levels that were never fitted."""
    later = most + (most - least) * np.linspace(0, 4, 257)
    holds = any(x.has_levels and not x(later).any(axis=0).all() for x in factors)
    try:
        return refining.refined(_together(factors), least, most, holds=holds, merge=merge)
    except InputError:  # As a spline that is told not to extrapolate does.
        inside = _together(factors)
        margin = (most - least) / _SAMPLE
        return refining.refined(
            lambda values: inside(values.clip(least + margin, most - margin)),
            least,
            most,
            holds=False,
            merge=False,
        )
