"""Whom a cohort-level answer describes: one profile of covariates, or the cohort's own."""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..batch.calendar_end import warn_past_calendar
from ..batch.clocks import Reading
from ..batch.encoding import Encoding
from ..batch.moments import changes_between, moving, side_by_side, with_starts
from ..batch.sources import Points
from ..data.cohort import Cohort
from ..data.histories import Histories
from ..errors import InputError, listing, suggest, warn
from ..formula import columns_of
from ..formula.time_terms import ELAPSED
from .posterior import Posterior
from .profile_groups import codes_of, with_implied
from .profile_terms import band_steps, columns_in, past_at, terms_at, with_dates, without_records
from .scoring import records_for

Profile = Mapping[str, object] | str | None

OWNERS = ("initial", "transition")
"""Of the formulas that say where a cohort is."""
_MOST_POINTS = 2_000_000
"""Subjects times changes of covariates, past which a random part stands for a cohort."""


class Patterns(NamedTuple):
    """Kinds of subject, each with a share of the cohort and its terms over time."""

    weight: Float[np.ndarray, " pattern"]
    begins: Float[np.ndarray, "pattern segment"]
    """When each segment's terms come into force. The last holds for ever."""
    transition: Float[np.ndarray, "pattern segment term"]
    initial: Float[np.ndarray, "pattern term"]
    visit: Float[np.ndarray, "pattern term"]
    """At the start."""
    past: Float[np.ndarray, "pattern segment spline"]
    """1 where a spline of the `OWNERS` is read past its range."""
    member: Int[np.ndarray, " subjects"] | None = None
    """Each subject's pattern."""

    def take(self, chosen: np.ndarray, weight: Float[np.ndarray, " chosen"]) -> "Patterns":
        return Patterns(weight / weight.sum(), *(x[chosen] for x in self[1:-1]))


def _covariates(posterior: Posterior, outcome: str | None = None) -> list[str]:
    model = posterior.model
    own = () if outcome is None else model.outcomes[outcome].covariates
    return list(dict.fromkeys([*(x for text in model.formulas for x in columns_of(text)), *own]))


def _read(
    posterior: Posterior, profile: Profile, usual: str, outcome: str | None = None
) -> tuple[dict[str, object], str]:
    """The covariates that are given, and what becomes of the rest."""
    if profile is None or (isinstance(profile, str) and profile in ("cohort", "means")):
        return {}, profile or usual
    if not hasattr(profile, "keys"):
        raise InputError(
            '`profile=` must be "cohort", "means" or a mapping from covariates to values, not '
            f"{profile!r}."
        )
    needed = _covariates(posterior, outcome)
    given = with_dates(posterior, dict(profile), needed)  # type: ignore[arg-type]
    for name in given:
        if name not in needed:
            raise InputError(
                f"`profile=` names {name!r}, which is not a covariate of the rates"
                f"{f' or of {outcome!r}' if outcome else ''}. {suggest(name, needed)}"
            )
    return with_implied(posterior, given, (*OWNERS, "visit")), usual


def of_others(
    posterior: Posterior, profile: Profile, usual: str, outcome: str | None = None
) -> str:
    """What becomes of the covariates that are not given. It is empty where there are none."""
    given, rest = _read(posterior, profile, usual, outcome)
    if not set(_covariates(posterior, outcome)) - {*given, ELAPSED}:
        return ""
    which = "other covariates" if given else "covariates"
    return f"{which} at their means" if rest == "means" else f"averaged over the cohort's {which}"


def describe(posterior: Posterior, profile: Profile, usual: str, outcome: str | None = None) -> str:
    """For a title. It is empty where the rates, and any `outcome`, have no covariates."""
    asked: Any = profile if _read(posterior, profile, usual, outcome)[0] else {}
    words = [f"{name} = {asked[name]}" for name in asked.keys()]  # noqa: SIM118
    return ", ".join(filter(None, [*words, of_others(posterior, profile, usual, outcome)]))


def divided(
    posterior: Posterior, profile: Profile, usual: str, outcome: str
) -> tuple[dict[str, object], dict[str, object], str]:
    """What a profile gives the rates and an `outcome`, and what becomes of the rest."""
    given, rest = _read(posterior, profile, usual, outcome)
    readers = (_covariates(posterior), posterior.model.outcomes[outcome].covariates)
    of_rates, own = ({name: given[name] for name in names if name in given} for names in readers)
    return of_rates, own, rest


def is_whole_cohort(posterior: Posterior, profile: Profile) -> bool:
    """Whether a curve with this profile averages over the cohort's own covariates."""
    return describe(posterior, profile, "cohort") == describe(posterior, "cohort", "cohort")


def _change_points(
    encoding: Encoding,
    histories: Histories,
    names: Collection[str],
    until: Float[np.ndarray, " subjects"],
    steps: Float[np.ndarray, " step"],
) -> Points:
    """Each subject's start, the `steps`, and each time at which one of these columns may change."""
    everyone, start, visits = np.arange(len(until)), np.zeros(len(until)), histories.visits
    found = [
        changes_between(histories, names, encoding, start, until),
        (np.repeat(everyone, len(steps)), np.tile(steps, len(until))),
    ]
    if any(n not in encoding.bands and histories.home_of(n)[0] is visits.table for n in names):
        found.append(visits[1:])
    subject, time = (np.concatenate(parts) for parts in zip(*found, strict=True))
    kept = time < until[subject]
    return Points.at(histories, *with_starts((subject[kept], time[kept]), start))


def _records(
    posterior: Posterior, cohort: Cohort | None, given: Mapping[str, object], rest: str
) -> Histories:
    if cohort is None and posterior.saved_cohort is None:
        others = listing([name for name in _covariates(posterior) if name not in given], 20)
        means = ', or ask for `profile="means"`' if rest == "cohort" else ""
        raise InputError(
            "This fit was opened without its records, so it cannot average over the cohort's "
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


def _distinct(points: Points, terms: dict[str, np.ndarray]) -> Patterns:
    """One pattern for all subjects whose terms take the same course."""
    first = np.diff(points.subject, prepend=-1) != 0
    moves = terms["transition"]
    course = np.hstack([moves, terms["past"]])
    kept = np.flatnonzero(first | (course != np.roll(course, 1, axis=0)).any(axis=1))
    point = kept[side_by_side(points.subject[kept])].T
    every = Patterns(
        np.ones(len(point)),
        points.time[point],
        moves[point],
        terms["initial"][first],
        terms.get("visit", moves[:, :0])[first],
        terms["past"][point],
    )
    keys = np.concatenate([x.reshape(len(x), -1) for x in every[1:-1]], axis=1)
    _, example, member, count = np.unique(keys, True, True, True, axis=0)
    return every.take(example, count)._replace(member=member.ravel())


def some_of(histories: Histories, count: int) -> Histories:
    """So many of the subjects at random, and always the same."""
    return histories.subset(
        np.sort(np.random.default_rng(0).permutation(len(histories.ids))[:count])
    )


def _of_cohort(
    posterior: Posterior,
    histories: Histories,
    given: Mapping[str, object],
    owners: Collection[str],
    until: float,
) -> Patterns:
    encoding = posterior.spec.encoding
    names, steps = (
        columns_in(encoding, ["transition"]) - set(given),
        band_steps(encoding, given, until),
    )

    def points_of(histories: Histories, limit: np.ndarray | float) -> Points:
        return _change_points(encoding, histories, names, limit + 0 * histories.length, steps)

    if len(steps) > 1 or moving(histories, encoding, names):
        segments = np.bincount(points_of(some_of(histories, 100), until).subject).max()
        histories = some_of(histories, max(_MOST_POINTS // segments, 100))

    def follow(limit: np.ndarray | float) -> Patterns:
        points = points_of(histories, limit)
        terms = {o: terms_at(posterior, o, histories, points, given, points.time) for o in owners}
        past = past_at(encoding, OWNERS, histories, points, given)
        return _distinct(points, terms | {"past": past})

    warn_past_calendar(histories, names, encoding, np.full(len(histories.ids), until))
    try:
        return follow(until)
    except InputError as error:  # Later rows were not fitted, and may have new levels.
        found = follow(np.minimum(histories.length, until))
        warn(f"The covariates after the windows cannot be followed, so they are held. {error}")
        return found


def _at_means(
    posterior: Posterior,
    histories: Histories,
    given: Mapping[str, object],
    owner: str,
    steps: np.ndarray,
) -> Float[np.ndarray, "step term"]:
    """As in the fit: over time at risk for a rate, and over subjects for the initial state."""
    encoding = posterior.spec.encoding
    names = set() if owner == "initial" else columns_in(encoding, [owner]) - set(given)
    if len(steps) > 1:
        histories = some_of(
            histories,
            _MOST_POINTS // (len(steps) * (1 + len(histories.new_visit) // len(histories.ids))) + 1,
        )
    points = _change_points(encoding, histories, names, histories.length, steps[:1])
    last = np.diff(points.subject, append=-1) != 0
    at_risk = (
        np.where(last, histories.length[points.subject], np.roll(points.time, -1)) - points.time
    )
    weight = 1 + 0 * at_risk if owner == "initial" else at_risk + 1e-300
    every = Points(*(np.tile(x, len(steps)) for x in points[:3]))
    terms = terms_at(posterior, owner, histories, every, given, np.repeat(steps, len(weight)))
    means = weight / weight.sum() @ terms.reshape(len(steps), len(weight), terms.shape[1])
    return means[:, : len(encoding.term_names(posterior.model, owner))]


def patterns_for(
    posterior: Posterior,
    profile: Profile,
    cohort: Cohort | None,
    usual: str,
    visits: bool = False,
    until: float = np.inf,
) -> Patterns:
    """`usual` is "cohort" or "means": what becomes of the covariates that are not given.

    They are followed up to the time `until`. Those of the visit rate matter only with `visits`.
    """
    given, rest = _read(posterior, profile, usual)
    encoding = posterior.spec.encoding
    owners = (*OWNERS, "visit") if visits else OWNERS
    needed = columns_in(encoding, owners)
    if ELAPSED in needed:
        given.setdefault(ELAPSED, 0.0)
    if rest == "means":  # Someone of the mean age at the start, who then grows older.
        for name in needed & set(encoding.bands) - set(given):
            given[name] = encoding.bands[name].mean
            if cohort is not None:
                given[name] = Reading.of(
                    records_for(posterior, cohort), name, encoding
                ).start.mean()
    steps = band_steps(encoding, given, until)
    terms: dict[str, Any] = dict.fromkeys(owners)
    if needed <= set(given) or (rest == "means" and cohort is None):
        terms = {owner: without_records(posterior, given, owner, steps) for owner in owners}
    if any(x is None for x in terms.values()):
        histories = _records(posterior, cohort, given, rest)
        if rest == "cohort":
            return _of_cohort(posterior, histories, given, owners, until)
        terms = {owner: _at_means(posterior, histories, given, owner, steps) for owner in owners}
    for owner in owners:
        codes = np.tile(np.array(codes_of(encoding, owner, given), float), (len(steps), 1))
        terms[owner] = np.hstack([terms[owner], codes])
    points = Points.first(len(steps))._replace(time=steps)
    return _distinct(points, terms | {"past": past_at(encoding, OWNERS, None, points, given)})
