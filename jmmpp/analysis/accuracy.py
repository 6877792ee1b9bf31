"""Score dynamic predictions against the recorded exits, with weights for censoring.

The Brier score is that of Graf et al. (1999), and the AUC that of Uno et al. (2007). A subject
who takes another exit is a control (Blanche, Dartigues and Jacqmin-Gadda 2013).
"""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from ..aliases import Duration, Durations
from ..batch.endings import exits_taken, unrecorded
from ..data.cohort import Cohort
from ..data.histories import Histories
from ..errors import InputError, listing, warn
from ..model.model import Model
from .population import StateNames
from .posterior import Posterior
from .risk import ROUNDING, Predictor, exits_of, followed_to, read_times
from .scoring import records_for

_TIED = 1e-8
"""Risks that differ by no more count as equal."""


class Accuracy(pd.DataFrame):
    """A table of scores, which also holds the frame `by_subject`."""

    _metadata: ClassVar = ["by_subject"]

    by_subject: pd.DataFrame


class Task(NamedTuple):
    """What is to be predicted, and for whom."""

    model: Model
    exits: Int[np.ndarray, " chosen"]
    horizon: float
    followed: dict[float, Histories]
    """The whole records of those who are still followed at each landmark."""

    @classmethod
    def of(
        cls,
        model: Model,
        histories: Histories,
        landmark: Durations,
        horizon: Duration,
        exit: StateNames | None,
    ) -> "Task":
        """Whatever cannot be scored is refused here."""
        exits = exits_of(model, exit)
        landmarks, length = read_times(landmark, horizon, histories.clock.unit)
        followed = {time: followed_to(histories, time, beyond=True) for time in landmarks}
        for time, own in followed.items():
            _require_records(model, own, exits)
            if own.length.max() * (1 + ROUNDING) < time + length and not own.ended.all():
                raise InputError(
                    f"No subject is followed to {time + length:g}, the landmark plus the horizon. "
                    f"At `landmark={time:g}`, give a `horizon=` of at most "
                    f"{own.length.max() - time:g}."
                )
        return cls(model, exits, length, followed)

    def scored(self, predict: Callable[[float, Histories], pd.DataFrame]) -> Accuracy:
        """``predict(landmark, records)`` gives each subject's `risk`, and any other columns."""
        tables = {}
        for time, own in self.followed.items():
            is_case = np.isin(exits_taken(self.model, own), self.exits)
            event, weight = _outcomes(own.length, own.ended, is_case, time + self.horizon)
            tables[time] = predict(time, own).assign(event=event, weight=weight)
        landmarks = pd.Index(list(tables), name="landmark")
        result = Accuracy([_scores(time, x) for time, x in tables.items()], landmarks)
        result.by_subject = pd.concat(tables, names=["landmark"])
        names = [self.model.states.absorbing[place] for place in self.exits]
        unit = next(iter(self.followed.values())).clock.unit
        result.attrs = {"horizon": self.horizon, "exit": " or ".join(names), "unit": unit}
        return result


def _require_records(model: Model, histories: Histories, exits: Int[np.ndarray, " chosen"]) -> None:
    names = np.array(model.states.absorbing)
    is_hidden = unrecorded(model, histories.fate) & ~histories.ended
    if not is_hidden[exits].any():
        return
    hidden = [name for name in names[exits] if is_hidden[names == name].any()]
    who = is_hidden[exits].any(axis=0)
    whom = "" if who[~histories.ended].all() else f" for {histories.subjects_named(who)}"
    recorded = names[~is_hidden.any(axis=1)].tolist()
    advice = "Read the records with `died=` or `exit=`, or score the later visits with jm.backtest."
    if recorded:
        advice = f"Score an exit that is recorded, as with `exit={recorded[0]!r}`."
    raise InputError(
        f"The exit {listing(hidden)} is not recorded{whom}, so there is nothing to score its "
        f"predictions against: silence may be an exit, or may not. {advice}"
    )


def _outcomes(
    time: Float[np.ndarray, " subjects"],
    ended: Bool[np.ndarray, " subjects"],
    is_case: Bool[np.ndarray, " subjects"],
    until: float,
) -> tuple[Float[np.ndarray, " subjects"], Float[np.ndarray, " subjects"]]:
    """Whether each had the event by `until`, or NaN; and one over the chance of being seen to.

    An exit comes before a censoring at the same time, and a window that closes at `until` has been
    seen to the end. So the chance is Kaplan-Meier's for the censoring, just before that time.
    """
    time = _with_ties(np.append(time, until))
    time, until = time[:-1], time[-1]
    moments, counts = np.unique(time[~ended], return_counts=True)
    later = len(time) - np.searchsorted(np.sort(time), moments, side="right")
    uncensored = np.append(1, np.cumprod(later / (later + counts)))
    chance = uncensored[np.searchsorted(moments, np.minimum(time, until))]
    is_known = ended | (time >= until)
    event = np.where(is_known, is_case & (time <= until), np.nan)
    return event, np.where(is_known, 1 / chance, 0)


def _with_ties(time: Float[np.ndarray, " times"]) -> Float[np.ndarray, " times"]:
    """Times that differ only by rounding, as those worked out from dates do, made equal."""
    distinct = np.unique(time)
    leading = distinct[np.diff(distinct, prepend=-np.inf) > ROUNDING * distinct]
    return leading[np.searchsorted(leading, time, side="right") - 1]


def _scores(landmark: float, table: pd.DataFrame) -> dict[str, float]:
    known = table[table["weight"] > 0]
    risk, event, weight = (known[name].to_numpy() for name in ("risk", "event", "weight"))
    observed = weight @ event / weight.sum()
    # Two fits' risks differ by what each learnt of the baseline, so only one fit's are compared.
    folds = [own for _, own in known.groupby("fold")] if "fold" in known else [known]
    ranked, pairs = np.concatenate([_pairs(own) for own in folds], axis=1)
    if not 0 < event.sum() < len(event):
        who = "Everyone" if event.any() else "Nobody"
        warn(f"{who} who was scored from `landmark={landmark:g}` had the event, so it has no AUC.")
    elif not pairs.any():
        warn(
            f"From `landmark={landmark:g}` no fold holds both a subject who had the event and one "
            "who did not, so there is no AUC. Use fewer `folds=`."
        )
    # Each pair is counted by both of its subjects, whose parts give DeLong's variance.
    auc = ranked.sum() / pairs.sum() if pairs.any() else np.nan
    auc_variance = ((ranked - auc * pairs) ** 2).sum() / (pairs.sum() / 2 or 1) ** 2
    fewest = min(event.sum(), (1 - event).sum())
    brier = weight @ (risk - event) ** 2 / len(table)
    # With few events the errors' own spread can be far below what the risks imply.
    spreads = (((risk - event) ** 2 - brier) ** 2, risk * (1 - risk) * (1 - 2 * risk) ** 2)
    brier_variance = max(weight**2 @ x for x in spreads) / len(table) ** 2
    return {
        **_with_interval("auc", auc, auc_variance, fewest),
        **_with_interval("brier", brier, brier_variance, len(known)),
        "brier_constant": weight @ (observed - event) ** 2 / len(table),
        "expected": table["risk"].mean(),
        "observed": observed,
        "subjects": len(table),
        "events": int(event.sum()),
    }


def _with_interval(name: str, score: float, variance: float, count: float) -> dict[str, float]:
    """Wilson's 95% interval, as for a share with this variance, judged from `count` subjects."""
    from scipy.special import stdtrit

    share = min(score, 1.0)
    size = share * (1 - share)
    pull = stdtrit(max(count - 1, 1), 0.975) ** 2
    pull *= variance / size if size > 1e-12 else 1 / max(count, 1)
    ends = share + pull / 2 + np.array([-1, 1]) * np.sqrt(pull * size + pull**2 / 4)
    lower, upper = (ends / (1 + pull)).clip(0, 1)
    return {name: score, f"{name}_lower": lower, f"{name}_upper": upper}


def _pairs(known: pd.DataFrame) -> Float[np.ndarray, "2 subjects"]:
    """The weight of each subject's pairs in which the case has the higher risk, and that of all.

    A tie counts a half.
    """
    risk, event, weight = (known[name].to_numpy() for name in ("risk", "event", "weight"))
    order = np.argsort(risk)
    rank = np.empty(len(risk), int)
    rank[order] = np.append(0, np.cumsum(np.diff(risk[order]) > _TIED))
    cases, controls = (np.bincount(rank, weight * own) for own in (event, 1 - event))
    below, above = np.cumsum(controls) - controls / 2, cases.sum() - np.cumsum(cases) + cases / 2
    ranked = np.where(event > 0, below[rank], above[rank])
    return weight * np.array([ranked, np.where(event > 0, controls.sum(), cases.sum())])


def accuracy(
    posterior: Posterior,
    landmark: Durations,
    horizon: Duration,
    cohort: Cohort | None,
    exit: StateNames | None,
    draws: int | None,
) -> Accuracy:
    """See `Fit.accuracy`."""
    task = Task.of(posterior.model, records_for(posterior, cohort), landmark, horizon, exit)

    def predict(time: float, own: Histories) -> pd.DataFrame:
        predictor = Predictor(posterior, own, time, [task.horizon])
        return pd.DataFrame({"risk": predictor.risk(posterior, task.exits, draws)}, own.ids)

    return task.scored(predict)
