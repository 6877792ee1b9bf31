"""The covariates after each subject's window, as far as they are known."""

import dataclasses
from collections.abc import Iterable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..arrays import Leaf
from ..batch import moments, padding, tails
from ..batch.batch import Batch, Groups
from ..batch.calendar_end import warn_past_calendar
from ..batch.covariates import groups_at
from ..batch.lanes import rounded_size
from ..batch.outcomes import with_covariates
from ..batch.rounding import Rounded
from ..batch.sources import Points
from ..data.histories import Histories
from ..errors import InputError, warn
from ..inference.dynamics import Dynamics, in_groups
from ..model.model import Model
from ..outcomes.observations import Observations

_LIKE_VISITS = 8
"""Past visits of a subject that lend their other covariates to its future ones."""
_MOST_PATTERNS, _MOST_KINDS = 64, 1024


class FutureCovariates(NamedTuple):
    """Segments of constant covariates, from each window's end to its horizon."""

    gap: Float[Leaf, "segment #subjects"]
    group: Int[Leaf, "segment #subjects"]
    groups: Groups
    outcomes: dict[str, Observations]
    """For outcomes whose covariates move on. The rows are (segment and then horizon, subject,
    like visit).
    """

    def rates(
        self, dynamics: Dynamics
    ) -> tuple[Float[Array, "transition groups"], Float[Array, "state groups"]]:
        """Of the moves and the visits, at frailties of 1. The moves are not yet capped."""
        model, batch = dynamics.model, dataclasses.replace(dynamics.batch, groups=self.groups)
        moves, visits = (in_groups(r, dynamics.params, batch, None) for r in model.rates)
        return jnp.minimum(moves, 1e150), jnp.minimum(visits, 1e100)

    def for_rounded(self, rounded: Rounded) -> "FutureCovariates":
        """The same, for that form of the batch."""
        lead = (len(self.gap) + 1, rounded.subjects, -1)

        def rows(x: np.ndarray) -> np.ndarray:
            wide = padding.widen(x.reshape(*x.shape[:-1], *lead), rounded.batch.n_subjects, axis=-2)
            return wide.reshape(*x.shape[:-1], -1)

        return FutureCovariates(
            rounded.by_subject(self.gap),
            rounded.by_subject(self.group),
            padding.widened_groups(self.groups, rounded_size(self.groups.size)),
            {column: data.map_rows(rows) for column, data in self.outcomes.items()},
        )


class Sequences(NamedTuple):
    """The few sequences of segments that a cohort's subjects have ahead of them."""

    pattern: Int[Leaf, " #subjects"]
    kind: Int[Leaf, "segment pattern"]
    gap: Float[Leaf, " kind"]
    group: Int[Leaf, " kind"]
    """Those two are of each kind of segment, such as a whole Monday."""

    @classmethod
    def of(cls, ahead: FutureCovariates) -> "Sequences | None":
        """None where there are so many that each subject is better followed by itself."""
        gap, group = np.broadcast_arrays(ahead.gap, ahead.group)
        # Days that differ only by rounding are one kind.
        keys = (group + 1j * np.round(gap / (gap.max() or 1), 11)).ravel()
        _, example, kind = np.unique(keys, return_index=True, return_inverse=True)
        kind, pattern = np.unique(kind.reshape(gap.shape), axis=1, return_inverse=True)
        count = kind.shape[1]
        is_few = count <= min(_MOST_PATTERNS, gap.shape[1] / 8) and len(example) <= _MOST_KINDS
        if count > 1 and not (is_few and len(gap) > 1):
            return None
        example = padding.widen(example, 1 << (len(example) - 1).bit_length())
        kind = padding.widen(kind, 1 << (count - 1).bit_length()).astype(np.int32)
        pattern = pattern.ravel()[: None if count > 1 else 1].astype(np.int32)
        return cls(pattern, kind, gap.ravel()[example], group.ravel()[example])


def _outcome_rows(
    model: Model,
    column: str,
    histories: Histories,
    batch: Batch,
    times: Float[np.ndarray, "point subjects"],
) -> Observations:
    family, count = model.outcomes[column], len(histories.ids)
    others = set(family.covariates) - set(
        moments.moving(histories, batch.encoding, family.covariates)
    )
    like = _LIKE_VISITS if any(histories.visits.table.find(n) is not None for n in others) else 1
    seen = np.flatnonzero(batch.outcomes[column].observed[batch.record_row])
    own = np.bincount(histories.visits.subject[seen], minlength=count)
    first, size = np.where(own > 0, np.cumsum(own) - own, 0), np.where(own > 0, own, len(seen))
    place = (first[:, None] + size[:, None] * (np.arange(like) + 0.5) / like).astype(int)
    arrays = np.broadcast_arrays(
        np.arange(count)[:, None], times[..., None], np.append(seen, -1)[place]
    )
    points = Points(*(x.ravel() for x in arrays))
    return with_covariates(
        histories, column, family, points, np.ones(len(points.time)), batch.encoding
    )[0]


def outlook(
    model: Model,
    histories: Histories,
    batch: Batch,
    horizon: Float[np.ndarray, " #subjects"],
    outcomes: Iterable[str] = (),
    start: Float[np.ndarray, " subjects"] | None = None,
) -> FutureCovariates:
    """Follow `changes=`, the calendar and the clock. Other covariates keep their last values.

    It begins at each window's end, or at `start`.
    """
    on_rates, end = (
        moments.rate_columns(model, histories),
        histories.length if start is None else start,
    )
    moving = {
        name: moments.moving(histories, batch.encoding, model.outcomes[name].covariates)
        for name in outcomes
    }
    names = [*on_rates, *(name for own in moving.values() for name in own)]
    last = tails.last_group(batch.subjects)
    standing = FutureCovariates(
        horizon[None], np.zeros((1, 1), np.int32) if last is None else last[None], batch.groups, {}
    )
    # Past rows will not do where a subject's level acts on its covariates.
    rowed = [
        k
        for k, own in moving.items()
        if own or (k in model.levels and model.outcomes[k].covariates)
    ]
    if not names and not rowed:
        return standing
    changes = moments.changes_between(histories, names, batch.encoding, end, end + horizon)
    warn_past_calendar(histories, names, batch.encoding, end + horizon)
    subject, time = moments.with_starts(changes, end)
    point = moments.side_by_side(subject)
    repeats = np.diff(point, axis=0, append=point[-1:]) == 0
    stops = np.where(repeats, horizon, np.roll(time[point], -1, axis=0) - end)
    gap = np.maximum(np.diff(stops, axis=0, prepend=0), 0)
    try:
        points = Points.at(histories, subject, time)
        group, groups, _ = groups_at(
            model.replace(frailty=(), priors={}),
            histories,
            points,
            1 + 0 * time,
            None,
            batch.encoding,
        )
        times = end + np.vstack([stops - gap / 2, stops[-1:]])
        rows = {name: _outcome_rows(model, name, histories, batch, times) for name in rowed}
    except InputError as error:
        warn(
            "The covariates after the windows cannot be followed, so all keep the values that "
            f"they had just before each window ended. {error}"
        )
        return standing
    return FutureCovariates(gap, group[point], groups, rows)
