"""Whom a cohort-level answer describes: one profile of covariates, or the cohort's own."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from ..batch import columns
from ..data.cohort import Cohort, Histories, histories_of
from ..data.reader import read_cohort
from ..errors import InputError, listing, suggest, warn
from ..formula import columns_by_term, columns_of
from ..posterior.posterior import Posterior
from .scoring import records_for

Profile = Mapping[str, object] | str | None

_OWNERS = ("initial", "transition", "visit")


class Patterns(NamedTuple):
    """Kinds of subject, each with a share of the cohort and its terms over time."""

    weight: Float[np.ndarray, " pattern"]
    begins: Float[np.ndarray, "pattern segment"]
    """When each segment's terms come into force. The last holds for ever."""
    transition: Float[np.ndarray, "pattern segment term"]
    initial: Float[np.ndarray, "pattern term"]
    visit: Float[np.ndarray, "pattern term"]
    """At the start."""

    def take(self, chosen: np.ndarray, weight: Float[np.ndarray, " chosen"]) -> "Patterns":
        return Patterns(weight / weight.sum(), *(x[chosen] for x in self[1:]))


def _covariates(posterior: Posterior) -> list[str]:
    return list(
        dict.fromkeys(name for text in posterior.model.formulas for name in columns_of(text))
    )


def _read(posterior: Posterior, profile: Profile, usual: str) -> tuple[dict[str, object], str]:
    """The covariates that are given, and what becomes of the rest."""
    if profile is None or (isinstance(profile, str) and profile in ("cohort", "means")):
        return {}, profile or usual
    if not hasattr(profile, "keys"):
        raise InputError(
            '`profile=` must be "cohort", "means" or a mapping from covariates to values, not '
            f"{profile!r}."
        )
    given, needed = dict(profile), _covariates(posterior)  # type: ignore[arg-type]
    for name in given:
        if name not in needed:
            raise InputError(
                f"`profile=` names {name!r}, which is not a covariate of the rates. "
                f"{suggest(name, needed)}"
            )
    return given, usual


def describe(posterior: Posterior, profile: Profile, usual: str) -> str:
    """For a title. It is empty where the model has no covariates."""
    given, rest = _read(posterior, profile, usual)
    words = [f"{name} = {value}" for name, value in given.items()]
    if set(_covariates(posterior)) - set(given):
        which = "other covariates" if given else "covariates"
        words.append(
            f"{which} at their means" if rest == "means" else f"averaged over the cohort's {which}"
        )
    return ", ".join(words)


def _one_subject(values: Mapping[str, object]) -> Histories:
    return histories_of(read_cohort(pd.DataFrame([{**values, "(time)": 0}]), time="(time)", end=0))


def _terms(
    posterior: Posterior,
    owner: str,
    histories: Histories,
    points: columns.Points,
    given: Mapping[str, object],
) -> Float[np.ndarray, "points term"]:
    encoding = posterior.spec.encoding
    found: dict[str, np.ndarray] = {}
    instead = _one_subject(given) if given else None
    for (own, formula), terms in encoding.terms.items():
        if own == owner:
            matrix = columns.design(histories, formula, points, terms, instead)[1]
            found |= dict(zip(terms.names, matrix, strict=True))
    names = encoding.term_names(posterior.model, owner)
    return np.array([found[name] for name in names]).reshape(len(names), len(points.subject)).T


def _without_records(
    posterior: Posterior, given: Mapping[str, object], owner: str
) -> np.ndarray | None:
    """The terms, with the other covariates at their means. None if that needs the records."""
    encoding = posterior.spec.encoding
    names = encoding.term_names(posterior.model, owner)
    found = dict(zip(names, posterior.spec.centres.get(owner, []), strict=True))
    for (own, formula), terms in encoding.terms.items():
        if own != owner or not set(columns_of(formula)) & set(given):
            continue
        stand_ins = dict.fromkeys(columns_of(formula), 1.0) | {
            name: levels[0] for name, levels in terms.levels
        }
        frame = columns.frame_for(
            _one_subject(stand_ins | dict(given)), formula, columns.Points.first(), terms
        )[0]
        for name, (value, used) in columns_by_term(terms, frame).items():
            if used & set(given):
                if used - set(given):
                    return None
                if not np.isfinite(value):
                    raise InputError(f"`profile=` makes the term {name!r} infinite or undefined.")
                found[name] = value
    return np.array(list(found.values()))


def _change_points(
    posterior: Posterior, histories: Histories, given: Mapping[str, object], later: bool
) -> columns.Points:
    """Each subject's start, and each time at which a covariate of its rates may change."""
    homes = [histories.home_of(name)[0] for name in _covariates(posterior) if name not in given]
    moments = [np.arange(len(histories.ids)) + 0j]
    for events in filter(None, (histories.visits, histories.changes)):
        if any(home is events.table for home in homes):
            kept = (events.time > 0) & (later | (events.time <= histories.length[events.subject]))
            moments.append((events.subject + 1j * events.time)[kept])
    both = np.unique(np.concatenate(moments))
    return columns.Points.at(histories, both.real.astype(int), both.imag)


def _records(
    posterior: Posterior, cohort: Cohort | None, given: Mapping[str, object], rest: str
) -> Histories:
    if cohort is None and posterior.saved_cohort is None:
        others = listing([name for name in _covariates(posterior) if name not in given], 20)
        means = ', or ask for `profile="means"`' if rest == "cohort" else ""
        raise InputError(
            "This fit was saved without its records, so it cannot average over the cohort's "
            f"covariates. Pass the records as `cohort=`, or give `profile=` a value for {others}"
            f"{means}."
        )
    histories = records_for(posterior, cohort)
    if cohort is None and len(histories.ids) != posterior.spec.subjects:
        warn(
            f"The average is over this process's {len(histories.ids):,} subjects of "
            f"{posterior.spec.subjects:,}. For another, pass `cohort=`."
        )
    return histories


def _distinct(points: columns.Points, terms: dict[str, np.ndarray]) -> Patterns:
    """One pattern for all subjects whose terms take the same course."""
    first = np.diff(points.subject, prepend=-1) != 0
    moves = terms["transition"]
    kept = np.flatnonzero(first | (moves != np.roll(moves, 1, axis=0)).any(axis=1))
    starts = np.flatnonzero(first[kept])
    counts = np.diff(starts, append=len(kept))
    point = kept[starts[:, None] + np.minimum(np.arange(counts.max()), counts[:, None] - 1)]
    every = Patterns(
        np.ones(len(starts)),
        points.time[point],
        moves[point],
        terms["initial"][first],
        terms["visit"][first],
    )
    keys = np.concatenate([x.reshape(len(x), -1) for x in every[1:]], axis=1)
    _, example, count = np.unique(keys, axis=0, return_index=True, return_counts=True)
    return every.take(example, count)


def patterns_for(
    posterior: Posterior, profile: Profile, cohort: Cohort | None, usual: str, visits: bool = False
) -> Patterns:
    """`usual` is "cohort" or "means": what becomes of the covariates that are not given.

    Those of the visit rate matter only with `visits`.
    """
    given, rest = _read(posterior, profile, usual)
    encoding = posterior.spec.encoding
    owners = _OWNERS if visits else _OWNERS[:2]
    needed = {
        name for owner, formula in encoding.terms if owner in owners for name in columns_of(formula)
    }
    terms: dict[str, Any] = {owner: np.zeros(0) for owner in _OWNERS}
    if needed <= set(given) or (rest == "means" and cohort is None):
        terms |= {owner: _without_records(posterior, given, owner) for owner in owners}
        if all(x is not None for x in terms.values()):
            return _distinct(columns.Points.first(), {k: x[None] for k, x in terms.items()})

    histories = _records(posterior, cohort, given, rest)

    def read(later: bool) -> tuple[columns.Points, dict[str, np.ndarray]]:
        points = _change_points(posterior, histories, given, later)
        unused = {"visit": np.zeros((len(points.subject), 0))}
        return points, unused | {
            owner: _terms(posterior, owner, histories, points, given) for owner in owners
        }

    try:
        points, terms = read(later=True)
    except InputError:  # Rows after a window's end were not fitted, and may have new levels.
        points, terms = read(later=False)
    if rest == "cohort":
        return _distinct(points, terms)
    # As in the fit, a rate's means are over time at risk, and the initial state's over subjects.
    last = np.diff(points.subject, append=-1) != 0
    ends = np.minimum(
        np.where(last, np.inf, np.roll(points.time, -1)), histories.length[points.subject]
    )
    at_risk = np.maximum(ends - points.time, 0) + 1e-300
    means = {
        owner: np.average(x, 0, points.time == 0 if owner == "initial" else at_risk)[None]
        if x.size
        else x[:1]
        for owner, x in terms.items()
    }
    return _distinct(columns.Points.first(), means)
