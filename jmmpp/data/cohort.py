"""`Cohort`: visit records, checked and sorted, with each subject's window."""

import dataclasses
from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from ..aliases import Time
from ..arguments import checked_methods
from ..display import Displayed
from ..errors import InputError, counted
from . import cells, cutting, numerals
from .histories import Fate, Histories
from .ids import parts_of


@checked_methods
class Cohort(Displayed):
    """Visit records with a window per subject. Made by `read_cohort` or `simulate`."""

    def __init__(self, histories: Histories) -> None:
        self._histories = histories

    @property
    def ids(self) -> pd.Index:
        """The subjects' ids, sorted. Every per-subject array is in this order."""
        return self._histories.ids

    @property
    def unit(self) -> str | None:
        """The unit of time, if one was given."""
        return self._histories.clock.unit

    @property
    def n_subjects(self) -> int:
        return len(self.ids)

    @property
    def n_visits(self) -> int:
        """Visits, counting merged ties once."""
        return int(self._histories.new_visit.sum())

    def __len__(self) -> int:
        return self.n_subjects

    def select(self, ids: Hashable | Iterable[Hashable]) -> "Cohort":
        """The cohort of these subjects alone."""
        chosen = np.unique(self._histories.positions(ids))
        if not len(chosen):
            raise InputError("Select at least one subject.")
        return Cohort(self._histories.subset(chosen))

    def until(self, time: Time) -> "Cohort":
        """The cohort as it was known at `time`, which is on the records' own clock.

        Later visits, deaths and exits go, and so do subjects whose window opens later. The
        later rows of `changes=` stay, to drive forecasts.
        """
        return Cohort(cutting.until(self._histories, time))

    def to_frame(self) -> pd.DataFrame:
        """The visit rows as they were read, sorted by subject and time."""
        histories = self._histories
        frame, visits = histories.visits.table.shown(), histories.visits
        # A saved fit keeps ids and times apart from the table.
        time, subject = (histories.arguments.get(x) for x in ("time", "subject"))
        if time is not None and visits.table.find(time) is None:
            frame.insert(0, time, histories.when(visits.subject, visits.time))
        columns = (
            {subject: histories.ids}
            if not isinstance(subject, list)
            else pd.DataFrame(map(parts_of, histories.ids), columns=subject)
        )
        for name, ids in reversed([*columns.items()]):
            if name is not None and visits.table.find(name) is None:
                frame.insert(0, name, np.asarray(ids)[visits.subject])
        return frame

    def to_arrays(self, *columns: str, max_visits: int | None = None) -> tuple[Any, ...]:
        """Padded JAX arrays for `jmmpp.core`, with a leading axis of subjects.

        Parameters
        ----------
        columns
            Each gives an array of (subject, slot) with 0 as padding or, if it is a column of
            `subjects=`, one value for each subject. Missing numbers are NaN. Labels become their
            places in sorted order, or in a categorical's own, with -1 where they are missing.
            A column that changes between visits adds a slot at each change, and one where a window
            opens before its first visit. Those are `Events.unobserved`.
        max_visits
            The number of slots, by default the most that any subject needs. Too few is an error.

        Returns
        -------
        The `core.Events`, and then one array for each column. Times are since each window opened.
        The absorbing states that are recorded come first: death, and then the categories of
        ``cohort.windows().exit``.
        """
        from ..batch.to_arrays import to_arrays  # Reading records does not wait for JAX.

        return to_arrays(self._histories, columns, max_visits)

    def windows(self) -> pd.DataFrame:
        """Per subject: `start`, `end`, `follow_up`, `visits`, and `died` (missing if not known).

        A cohort with recorded exits has their names in `exit`.
        """
        histories, everyone = self._histories, slice(None)
        died = pd.array(histories.fate == Fate.DIED, dtype="boolean")
        died[histories.fate == Fate.UNKNOWN] = pd.NA
        columns = {
            "start": histories.when(everyone, 0 * histories.length),
            "end": histories.when(everyone, histories.length),
            "follow_up": histories.length,
            "visits": np.bincount(
                histories.visits.subject[histories.new_visit], minlength=len(self)
            ),
            "died": died,
        }
        if histories.exit is not None:
            columns["exit"] = pd.Categorical.from_codes(histories.exit, list(histories.exit_names))
        return pd.DataFrame(columns, index=histories.ids)

    def _facts(self, extremes: bool = True) -> tuple[str, dict[str, str]]:
        """The `extremes` are each one subject's own. Without them the period is rounded."""
        histories = self._histories
        visits, unit = self.windows()["visits"], self.unit or "time units"
        bounds = histories.origin.min(), histories.ticks(slice(None), histories.length).max()
        first, last = map(histories.clock.text if extremes else histories.clock.roughly, bounds)
        table = histories.visits.table
        missing = {}
        for position, name in enumerate(table.frame.columns):
            column = table.frame.iloc[:, position]
            if cells.is_text(column):
                column = _with_missing(column, table.spelling)
            missing[name] = int(column.isna().sum())
            if table.spelling.codes(column):
                try:
                    values, words = numerals.parse(column, table.spelling)
                except InputError:  # The mark is in doubt, which matters only if a model reads it.
                    lenient = dataclasses.replace(table.spelling, decimal=".")
                    values, words = numerals.parse(column, lenient)
                missing[name] = int((np.isnan(values) & ~words).sum())
        once, never = ((visits == count).sum() for count in (1, 0))
        usual, watched = visits.median(), np.median(histories.length)
        total = float(f"{histories.length.sum():.6g}")
        most = f", most {visits.max():,}" if extremes else ""
        facts = {
            "Subjects": f"{len(self):,} ({once:,} with one visit, {never:,} with none)",
            "Visits": f"{self.n_visits:,} (median {usual:g} per subject{most})",
            "Follow-up": f"{total:,.12g} {unit} (median {watched:.4g} per subject)",
            "Period": f"{first} to {last}",
            "Clock starts": "at the first visit"
            if histories.starts_at_visit
            else "at the given start",
            "Ties merged": counted(int((~histories.new_visit).sum()), "row"),
            "Exact duplicates": counted(histories.duplicates, "row"),
            "Values missing": ", ".join(f"{k}: {n:,}" for k, n in missing.items() if n) or "none",
            "Columns": ", ".join(map(str, table.frame.columns)),
        }
        if (histories.fate != Fate.UNKNOWN).any():
            died, unknown = ((histories.fate == fate).sum() for fate in (Fate.DIED, Fate.UNKNOWN))
            facts["Recorded deaths"] = f"{died:,} (fate unknown for {counted(unknown, 'subject')})"
        return "Cohort", facts | _how_observed(histories)


def _how_observed(histories: Histories) -> dict[str, str]:
    facts = {}
    if histories.exit is not None:
        taken = np.bincount(histories.exit + 1, minlength=1 + len(histories.exit_names))[1:]
        each = (f"{name}: {n:,}" for name, n in zip(histories.exit_names, taken, strict=True))
        facts["Recorded exits"] = ", ".join(each) or "none"
    for label, flags in (("Scheduled", histories.scheduled), ("Exactly timed", histories.exact)):
        if flags is not None:
            facts[label] = counted(int((flags & histories.new_visit).sum()), "visit")
    if histories.missed is not None and histories.attended is not None:
        made, missed = int(histories.attended.sum()), len(histories.missed[0])
        facts["Planned visits"] = f"{made:,} made and {missed:,} missed"
        facts["Planned visits"] += f", besides {int(histories.counts.sum()):,} unplanned"
    if histories.grace:
        facts["Timetable"] = f"a time counts if its window lasts {histories.grace:.3g} longer"
    if event := histories.arguments.get("event"):
        facts["Visits are"] = f"the rows on which {event} is true"
    if histories.exposure is not None:
        facts["Exposure"] = histories.exposure
    if histories.ageing:
        units = {name: f" (in {unit})" for name, unit in histories.ageing_units}
        facts["Ageing"] = ", ".join(name + units.get(name, "") for name in histories.ageing)
    if histories.calendar is not None:
        facts["Calendar"] = f"{counted(len(histories.calendar.ticks), 'row')}, for all subjects"
    if histories.dropped:
        facts["Left out"] = f"{counted(histories.dropped, 'row')} outside a window"
    return facts


def _with_missing(column: pd.Series, spelling: cells.Spelling) -> pd.Series:
    text = cells.tidy(column)
    numeric = cells.holds(text.iloc[:1000].str.fullmatch(r"[-+]?[\d.,]*\d")).any()
    return cells.without_missing(
        text, spelling, cells.MISSING_NUMBERS if numeric else cells.MISSING_LABELS
    )


def histories_of(cohort: object) -> Histories:
    """What a cohort holds, or an error if this is no cohort."""
    if not isinstance(cohort, Cohort):
        kind = type(cohort).__name__
        raise InputError(f"Expected a Cohort, not a {kind}. Make one with jm.read_cohort(...).")
    return cohort._histories
