"""The statistics by which records are compared with their replicates."""

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from ..batch.batch import Batch
from ..batch.encoding import Encoding
from ..data.histories import Fate, Histories
from ..model.model import Model
from ..outcomes.family import Family
from ..outcomes.observations import Observations


def _correlation(x: np.ndarray, subject: np.ndarray) -> float:
    """Between neighbours within a subject, on ranks."""
    same, ranks = np.diff(subject) == 0, pd.Series(x).rank().to_numpy()
    return np.corrcoef(ranks[:-1][same], ranks[1:][same])[0, 1] if same.sum() > 2 else np.nan


def of_visits(model: Model, histories: Histories) -> dict[str, float]:
    """Of the unplanned visits, and of the recorded ends."""
    found, visits = {}, histories.visits
    if model.visits != "ignored":
        unplanned = histories.counts | (histories.new_visit & ~histories.follow_ups)
        subject, time = visits.subject[unplanned], visits.time[unplanned]
        counts, same = np.bincount(subject, minlength=len(histories.ids)), np.diff(subject) == 0
        gaps = np.diff(time)[same]
        found = {
            "visits per subject: mean": counts.mean(),
            "gap: median": np.median(gaps),
            "gap: sd / mean": gaps.std() / gaps.mean(),
        }
        found["gap: correlation with the next"] = _correlation(gaps, subject[1:][same])
        if len(counts) > 1:
            found |= {
                "visits per subject: sd": counts.std(),
                "share with at most one visit": (counts <= 1).mean(),
            }
        if not histories.ends_at_visit:
            last = np.zeros(len(counts))
            last[subject] = time
            found["silence after the last visit: mean"] = (histories.length - last).mean()
    if histories.missed is not None and histories.attended is not None:
        (subject, time), planned = histories.missed, histories.attended.sum()
        is_final, planned = time > histories.last_visit[subject], max(planned + len(time), 1)
        found["planned visits: share missed before a later visit"] = (~is_final).sum() / planned
        found["planned visits: share missed after the last visit"] = is_final.sum() / planned
    if model.states.death and (histories.fate != Fate.UNKNOWN).any():
        found["share recorded as dead"] = (histories.fate == Fate.DIED).mean()
    for name in (name for name, kind in model.states.exits.items() if kind == "recorded"):
        code = histories.exit_names.index(name) if name in histories.exit_names else -2
        found[f"share with the exit {name}"] = np.mean(histories.exit == code)
    return found


def of_outcome(
    name: str,
    family: Family,
    encoding: Encoding,
    subject: Int[np.ndarray, " visits"],
    visit: Int[np.ndarray, " values"],
    y: Float[np.ndarray, " values"],
    limits: tuple[float, float],
) -> dict[str, float]:
    """Values are pulled in to the `limits`, past which the records may not show them."""
    if not len(y):
        return {}
    if family.values == "label":
        labels = enumerate(encoding.categories[name])
        return {f"{name}: share {label}": (y == code).mean() for code, label in labels}
    y = y.clip(*limits)
    # By visit, since the values of one visit have no order.
    having, which, count = np.unique(visit, return_inverse=True, return_counts=True)
    found = {
        f"{name}: mean": y.mean(),
        f"{name}: correlation with the next": _correlation(
            np.bincount(which, y) / count, subject[having]
        ),
    }
    if family.values != "flag":
        found[f"{name}: sd"] = y.std()
    for side, limit in zip(("lower", "upper"), limits, strict=True):
        if np.isfinite(limit):
            found[f"{name}: share at the {side} limit"] = (y == limit).mean()
    if family.values in ("count", "real") or family.zeros_allowed:
        found[f"{name}: share of zeros"] = (y == 0).mean()
    return found


def _as_given(family: Family, data: Observations) -> Float[np.ndarray, " rows"]:
    """A count above y is at least y + 1."""
    return data.value + (0 if data.side is None or family.continuous else data.side > 0)


def limits_of(family: Family, data: Observations) -> tuple[float, float]:
    """The range in which every value of the records is known."""
    if data.side is None:
        return -np.inf, np.inf
    value = _as_given(family, data)
    return value[data.side < 0].max(initial=-np.inf), value[data.side > 0].min(initial=np.inf)


def of_records(model: Model, histories: Histories, batch: Batch) -> pd.Series:
    """All the statistics, of the real records."""
    found, visit = of_visits(model, histories), np.cumsum(histories.new_visit) - 1
    subject = histories.visits.subject[histories.new_visit]
    for name, family in model.outcomes.items():
        data = batch.outcomes[name]
        seen, y = data.observed[batch.record_row], _as_given(family, data)[batch.record_row]
        found |= of_outcome(
            name, family, batch.encoding, subject, visit[seen], y[seen], limits_of(family, data)
        )
        # A measurement that was rounded to 0 now and then is no sign of a mass there.
        zeros, others = (y[seen] == 0).sum(), np.unique(y[seen & (y != 0)], return_counts=True)[1]
        if family.values == "real" and zeros < 5 + 2 * others.max(initial=0):
            found.pop(f"{name}: share of zeros", None)
    return pd.Series(found, dtype=float).dropna()
