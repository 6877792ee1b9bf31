"""Everything about a simulated cohort that is settled before any random number is drawn."""

import dataclasses
import datetime
import math
from collections.abc import Hashable, Mapping, Sized
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike

from .. import limits
from ..aliases import TableSource, Time
from ..arrays import Leaf, module_of
from ..batch.banding import follows_clock, learn_bands
from ..batch.batch import Batch
from ..batch.encoding import Encoding, learn
from ..batch.endings import unrecorded
from ..batch.moments import Moments, moving
from ..batch.outcomes import with_covariates
from ..batch.packing import pack_histories
from ..batch.sources import Points
from ..data.ageing import Ageing
from ..data.cohort import histories_of
from ..data.histories import Events, Fate, Histories
from ..data.reader import read_cohort
from ..data.table import Table
from ..errors import ArgumentError, InputError, whole_number
from ..model.model import Model
from ..model.params import Params
from ..outcomes.observations import Observations


class Pool(NamedTuple):
    """Rows of outcome covariates, from which each visit draws one within its subject's range."""

    outcomes: dict[str, Observations]
    cumulative: Float[Leaf, " rows+1"]
    """The rows' running total of weight, from 0."""
    first: Int[Leaf, " subjects"]
    last: Int[Leaf, " subjects"]

    def pick(self, subject: Int[Leaf, "*#visits"], uniform: Float[Leaf, "*visits"]) -> Leaf:
        """A row for each visit."""
        module, first, last = module_of(uniform), self.first[subject], self.last[subject]
        low, high = self.cumulative[first], self.cumulative[last + 1]
        row = module.searchsorted(self.cumulative, low + uniform * (high - low))
        return module.clip(row.astype(np.int32) - 1, first, last)


@dataclasses.dataclass(frozen=True, eq=False)
class Plan:
    """Windows and covariates, as tables and as arrays."""

    model: Model
    windows: Histories
    """A cohort that gives the windows and the covariates of the rates."""
    table: pd.DataFrame
    """The pool's rows."""
    batch: Batch
    """Of `windows`: each subject's tail is its whole window."""
    pool: Pool
    encoding: Encoding
    starts_at_visit: bool
    recorded: Bool[np.ndarray, " subjects"]
    """Whose death is recorded."""
    scheduled: Moments | None = None
    exact: bool = False
    limits: Mapping[str, tuple[float, float]] = dataclasses.field(default_factory=dict)

    @property
    def moving(self) -> list[str]:
        """The outcomes with a covariate that depends on the visit's time."""
        families = self.model.outcomes.items()
        return [
            name
            for name, family in families
            if moving(self.windows, self.encoding, family.covariates)
        ]

    def exit_recorded(self, final: Int[Leaf, " subjects"]) -> Int[Leaf, " subjects"]:
        """`Subjects.exit`, from each subject's last state."""
        module, exit = module_of(final), final - len(self.model.states.names)
        silent = unrecorded(self.model, np.where(self.recorded, Fate.ALIVE, Fate.UNKNOWN))
        seen = (exit[None] == np.arange(len(silent))[:, None]) & ~silent
        return module.where(seen.any(axis=0), exit, -1).astype(np.int8)


def without_outcomes(model: Model) -> Model:
    """The chain and the visits alone."""
    return model.replace(
        outcomes={}, priors={}, tied={}, frailty=model.multipliers, autoregressive=()
    )


def read_windows(
    subjects: int | pd.DataFrame,
    end: ArrayLike | Time,
    start: ArrayLike | Time | None,
    changes: TableSource | list[TableSource] | None,
    unit: str | None,
    exposure: str | None,
    ageing: Ageing,
) -> Histories:
    """A cohort with no visits, from a number of subjects or a table of them."""
    if isinstance(subjects, pd.DataFrame):
        table = subjects.reset_index() if subjects.index.name == "subject" else subjects.copy()
    else:
        table = pd.DataFrame(index=range(whole_number("subjects", subjects, 1)))
    if "subject" not in table:
        table.insert(0, "subject", np.arange(1, len(table) + 1))
    given: Any
    for name, given in (("start", 0.0 if start is None else start), ("end", end)):
        if isinstance(given, str) and given not in table:
            raise InputError(
                f"`{name}=` names the column {given!r}, which `subjects=` does not have."
            )
        if isinstance(given, datetime.date | np.datetime64):
            table[name] = pd.Timestamp(given)
            continue
        numeric = isinstance(given, str) or hasattr(given, "__float__")
        if np.shape(given) not in ((), (len(table),)) or not (numeric or np.ndim(given)):
            raise InputError(
                f"`{name}=` must be one number, or one for each of the {len(table)} subjects."
            )
        table[name] = (
            table[given]
            if isinstance(given, str)
            else np.broadcast_to(np.asarray(given, float), len(table))
        )
    nobody = pd.DataFrame({"subject": table["subject"][:0], "time": np.zeros(0)})
    cohort = read_cohort(
        nobody,
        subject="subject",
        time="time",
        start="start",
        end="end",
        subjects=table,
        changes=changes,
        unit=unit,
        exposure=exposure,
        ageing=ageing,
        dates="number",
    )
    return histories_of(cohort)


def _pool_table(
    model: Model, params: Params, windows: Histories, covariates: Any
) -> tuple[pd.DataFrame, np.ndarray]:
    """The visit-level covariates, and each row's chance."""
    if isinstance(covariates, pd.DataFrame):
        parts = [(covariates.reset_index(drop=True), np.ones(len(covariates)))]
    else:
        parts = []
        if not isinstance(covariates or {}, Mapping) or not all(
            isinstance(values, Sized) for values in (covariates or {}).values()
        ):
            raise ArgumentError(
                "`covariates=` must be a data frame, or a mapping from columns to their values."
            )
        for name, values in (covariates or {}).items():
            weights = (
                np.array(list(values.values()), float)
                if isinstance(values, Mapping)
                else np.ones(len(values))
            )
            parts.append((pd.DataFrame({name: list(values)}), weights))
    assert windows.baseline is not None
    for column, family in model.outcomes.items():
        for name in family.covariates:
            if (
                name in windows.baseline.frame
                or follows_clock(model, windows, name)
                or moving(windows, Encoding(), [name])
                or any(name in frame for frame, _ in parts)
            ):
                continue
            if name != family.by:
                raise InputError(
                    f"The outcome {column!r} needs {name!r}. Give its values in `covariates=` or "
                    "`subjects=`."
                )
            simplex = family.values == "label"
            shapes = [
                params[f"{column}_{suffix}"].shape[: -1 if simplex else None]
                for suffix in family.free_parameters()
            ]
            levels = max((shape[1] for shape in shapes if len(shape) > 1), default=1)
            parts.append((pd.DataFrame({name: range(levels)}), np.ones(levels)))
    if any(
        not len(weights) or not (weights >= 0).all() or not weights.sum() > 0
        for _, weights in parts
    ):
        raise InputError(
            "Each of `covariates=` needs at least one value, and chances that are not negative."
        )
    limits.require_memory(
        200.0 * math.prod(len(w) for _, w in parts),
        "Every combination of `covariates=`",
        "Give a data frame of rows instead.",
    )
    table, chance = pd.DataFrame(index=range(1)), np.ones(1)
    for frame, weights in parts:
        table = table.merge(frame, how="cross")
        chance = np.outer(chance, weights / weights.sum()).ravel()
    return table, chance


def make_plan(
    model: Model,
    params: Params,
    windows: Histories,
    covariates: Any,
    *,
    starts_at_visit: bool,
    record_deaths: bool,
) -> Plan:
    """A plan in which every visit draws its covariates from the same law."""
    table, chance = _pool_table(model, params, windows, covariates)
    count, size = len(windows.ids), len(table)
    needed = {name for family in model.outcomes.values() for name in family.covariates}
    # An outcome that reads a subject's own covariates needs a copy of the pool per subject.
    copies = 1 if needed <= set(table.columns) else count
    limits.require_memory(
        200.0 * copies * size, "A copy of `covariates=` for each subject", "Give fewer rows."
    )
    owner = np.repeat(np.arange(copies), size)
    first = np.arange(count) % copies * size
    encoding = Encoding()
    for column, family in model.outcomes.items():
        if family.values == "label":
            encoding = learn(
                encoding, "categories", column, tuple(range(params[f"{column}_prob"].shape[-1]))
            )
    rows = Table.from_frame(
        table.iloc[np.tile(np.arange(size), copies)].assign(subject=owner), "`covariates=`", {}
    )
    events = Events(rows, owner, np.zeros(len(owner)))
    return plan_from(
        model,
        windows,
        events,
        (np.tile(chance, copies), first, first + size - 1),
        encoding,
        starts_at_visit,
        np.full(count, record_deaths),
        list(table.columns),
    )


def plan_from(
    model: Model,
    windows: Histories,
    rows: Events,
    ranges: tuple[np.ndarray, np.ndarray, np.ndarray],
    encoding: Encoding,
    starts_at_visit: bool,
    recorded: np.ndarray,
    kept: list[Hashable],
) -> Plan:
    """Encode a pool. `ranges` holds each row's chance, and each subject's first and last row."""
    chance, first, last = ranges
    windows = dataclasses.replace(windows, exit=np.full(len(windows.ids), -1))
    encoding = learn_bands(model, windows, encoding)
    batch = pack_histories(without_outcomes(model), windows, encoding, in_lanes="first").batch
    histories, encoding, outcomes = dataclasses.replace(windows, visits=rows), batch.encoding, {}
    points = Points(rows.subject, rows.time, np.arange(len(rows.time)))
    for column, family in model.outcomes.items():
        outcomes[column], encoding = with_covariates(
            histories, column, family, points, np.ones(len(rows.time)), encoding
        )
    pool = Pool(
        outcomes, np.append(0, np.cumsum(chance)), first.astype(np.int32), last.astype(np.int32)
    )
    return Plan(
        model, windows, rows.table.frame[kept], batch, pool, encoding, starts_at_visit, recorded
    )
