"""`simulate`: a cohort drawn from a model."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import PRNGKeyArray
from numpy.typing import ArrayLike

from ..aliases import TableSource, Time
from ..arguments import checked
from ..arrays import Leaf, is_traced
from ..batch.encoding import Encoding
from ..batch.moments import Moments
from ..data import cells
from ..data.ageing import Ageing
from ..data.histories import Histories
from ..errors import InputError, suggest, whole_number
from ..inference.inputs import conform
from ..model.model import ATTENDANCE, Model
from ..model.params import Params
from ..priors import Normal
from ..priors.resolving import resolve
from ..priors.specs import Spec
from ..priors.table import check_support, spread
from .simulate_cohort import Recipe, SimulatedCohort
from .simulate_plan import Plan, make_plan, read_windows

_SLOTS = 512


@checked
def simulate(
    key: PRNGKeyArray,
    model: Model,
    params: Params,
    *,
    subjects: int | pd.DataFrame,
    end: ArrayLike | Time,
    start: ArrayLike | Time | None = None,
    unit: str | None = None,
    covariates: Any = None,
    changes: TableSource | list[TableSource] | None = None,
    visit_rate: Leaf | None = None,
    record_deaths: bool = False,
    max_visits: int | None = None,
    scheduled: ArrayLike | pd.DataFrame | None = None,
    exposure: str | None = None,
    ageing: Ageing = None,
    exact: bool = False,
    limits: Mapping[str, tuple[float | None, float | None]] | None = None,
) -> SimulatedCohort:
    """Simulate a cohort exactly, event by event. It works under `jit` and `vmap`.

    Parameters
    ----------
    subjects
        How many, or a data frame with a row of baseline covariates for each.
    end, start
        A number, one per subject, or a column of `subjects`. With ``start=None``
        every subject has a visit at time 0, as in the paper's Example 2. With a
        start there is none, as in Example 1. Both may be dates, as ``season()`` needs.
    unit
        What the times are in: for labels and, with dates, for the rates.
    covariates
        Covariates of the outcomes, drawn afresh at each visit: a data frame whose
        rows are equally likely, or for each column a list of values or a mapping
        from values to chances. A factor left out takes levels 0, 1, ... evenly.
    changes
        Covariates that change over time, as for `read_cohort`, with the column ``time``
        and, unless it is a calendar, ``subject``.
    visit_rate
        The rate at which visits arise, for a model that ignores their times. With `scheduled`
        it may be left out, and no other visit is then made.
    record_deaths
        Whether the cohort records deaths.
    max_visits
        Slots for each subject's visits. The cohort's tables are whole whatever it
        is. It matters only to code that reads the padded arrays under `jit`.
    scheduled
        The times of planned visits: the same for all subjects, or a data frame with the
        columns ``subject`` and ``time``. Whoever is still there attends or, if `params` has
        an `attendance`, does so with that chance. The cohort then knows which were missed.
    exposure, ageing
        Columns of `subjects` or `changes`, as for `read_cohort`.
    exact
        Whether states are known, with a row at each move and at the window's end.
    limits
        For an outcome, its lower and upper detection limits. Either may be None.
    """
    if not isinstance(model, Model) or not isinstance(params, Params):
        raise InputError("simulate takes a key, a Model, and Params from model.params(...).")
    if is_traced([x for x in (subjects, end, start) if not isinstance(x, str)]):
        raise InputError(
            "`subjects=`, `start=` and `end=` set the arrays' shapes, so they cannot be traced."
        )
    model = model.replace(attendance=True) if ATTENDANCE in params else model
    if model.attendance and scheduled is None:
        raise InputError(
            "`attendance` is the chance of keeping a planned visit. Give `scheduled=`."
        )
    only_planned = visit_rate is None and model.visits == "ignored" and scheduled is not None
    if (visit_rate is None) == (model.visits == "ignored") and not only_planned:
        raise InputError(
            'Give simulate a `visit_rate=` when, and only when, the model has `visits="ignored"`.'
        )
    if visit_rate is not None:
        if not is_traced(visit_rate):
            check_support("visit_rate", np.asarray(visit_rate, float), "positive")
        visit_rate = spread(
            jnp.asarray(visit_rate, params.dtype), (len(model.states.names),), False, "visit_rate"
        )
    if only_planned:
        visit_rate = jnp.zeros(len(model.states.names), params.dtype)
    windows = read_windows(subjects, end, start, changes, unit, exposure, ageing)
    plan = make_plan(
        model,
        params,
        windows,
        covariates,
        starts_at_visit=start is None,
        record_deaths=record_deaths,
    )
    plan = dataclasses.replace(
        plan,
        scheduled=_schedule(windows, scheduled),
        exact=bool(exact),
        limits=_limits(model, limits),
    )
    if exposure is not None and visit_rate is not None:
        raise InputError(
            'With `visits="ignored"` there is no visit rate for `exposure=` to act on.'
        )
    if exact and (
        "silent" in model.states.exits.values() or (model.states.death and not record_deaths)
    ):
        raise InputError(
            "With `exact=True` every move is seen, so deaths and exits must be recorded."
        )
    visits, moves = _likely_slots(plan, params, visit_rate)
    params = _with_scores(key, model, params, plan.encoding)
    recipe = Recipe(key, conform(model, params, plan.encoding), visit_rate)
    slots = (visits if max_visits is None else whole_number("max_visits", max_visits, 1), moves)
    return SimulatedCohort(plan, recipe, recipe.draw(plan, slots))


def _with_scores(key: PRNGKeyArray, model: Model, params: Params, encoding: Encoding) -> Params:
    """The standard scores of groups and splines that were left out are drawn."""
    values = dict(params.items())
    for place, (name, parameter) in enumerate(model.parameters.items()):
        if parameter.is_score and name not in values:
            labels = encoding.labels(model)[name]
            specs: list[Spec] = [Normal(0, 1), encoding.held_at_zero(model, name)]
            table = resolve(name, specs, labels, "real", False, encoding.leaders(model, name))
            own = jax.random.fold_in(key, 2**20 + place)
            values[name] = table.hold(jax.random.normal(own, table.value.shape, params.dtype))
            values[name] = values[name].astype(params.dtype)
    return Params(values)


def _schedule(windows: Histories, given: ArrayLike | pd.DataFrame | None) -> Moments | None:
    """Those of the times that fall in a window."""
    if given is None:
        return None
    if isinstance(given, pd.DataFrame):
        if not {"subject", "time"} <= set(given.columns):
            raise InputError("A frame for `scheduled=` needs the columns 'subject' and 'time'.")
        subject, times = windows.positions(given["subject"]), given["time"].to_numpy()
    else:
        each, everyone = np.ravel(np.asarray(given)), np.arange(len(windows.ids))
        subject, times = np.repeat(everyone, len(each)), np.tile(each, len(everyone))
    if windows.clock.epoch is None:
        ticks = times.astype(float)
    else:
        ticks = windows.clock.ticks(pd.Series(times, name="scheduled"), cells.PLAIN)
    if not np.isfinite(ticks).all():
        raise InputError("`scheduled=` has a time that is missing or infinite.")
    time = windows.since_start(subject, ticks)
    inside = (time >= 0) & (time <= windows.length[subject])
    return subject[inside], time[inside]


def _limits(
    model: Model, given: Mapping[str, tuple[float | None, float | None]] | None
) -> dict[str, tuple[float, float]]:
    found = {}
    measured = [name for name, f in model.outcomes.items() if f.values not in ("flag", "label")]
    for name, pair in (given or {}).items():
        if name not in measured:
            raise InputError(
                f"`limits=` names no count or measurement {name!r}. {suggest(name, measured)}"
            )
        low, high = pair if np.array(pair, object).shape == (2,) else (np.nan, np.nan)
        found[name] = (
            -np.inf if low is None else float(low),
            np.inf if high is None else float(high),
        )
        if not found[name][0] < found[name][1]:
            raise InputError(
                f"The limits of {name!r} must be a lower and an upper one, not {pair!r}."
            )
    return found


def _likely_slots(plan: Plan, params: Params, visit_rate: Leaf) -> tuple[int, int]:
    """Room for a subject's visits and moves that will seldom have to grow."""
    longest = plan.windows.length.max()

    def enough(rate: Leaf) -> int:
        if is_traced(rate):
            return _SLOTS
        mean = float(np.max(np.asarray(rate), initial=0)) * longest
        return 1 << math.ceil(min(mean + 7 * math.sqrt(mean) + 12, 2**30)).bit_length()

    plain = not plan.model.formulas  # Otherwise the baseline rates say little.
    visits = enough(params["visit_rate"] if visit_rate is None else visit_rate) if plain else _SLOTS
    moves = len(plan.model.states.all_names)
    if plan.model.chain.cyclic:
        moves = enough(params["transition_rate"]) * 2 if plain else _SLOTS
    return visits, moves
