"""What future visits will add up to: how many values each gives, and draws of their sum."""

import numpy as np
from jaxtyping import Float, Int

from ..data.histories import Histories
from ..inference.dynamics import outcome_values
from ..model.params import Params
from ..outcomes import memory
from ..outcomes.observations import Observations, RowParameters
from .forecast_paths import Futures
from .simulate_values import Ragged, Sampler

_VISITS, _FEWEST = 2**17, 32
"""Visits whose values are drawn for one posterior draw, and for one future at least."""


def values_per_visit(histories: Histories, column: str) -> Ragged:
    """In a reduced cohort. A visit that opens a window is left out, unless all do."""
    visit = np.cumsum(histories.new_visit) - 1
    values = np.bincount(visit, histories.visits.table.frame[column].notna()).astype(int)
    kept = histories.counts[histories.new_visit] | ~histories.counts.any()
    subject = histories.visits.subject[histories.new_visit][kept]
    return Ragged(values[kept], np.bincount(subject, minlength=len(histories.ids)))


class Sizes:
    """A future visit gives as many values as one of its subject's did, or one of the cohort's.

    Its own count for as much as subjects truly differ, by a one-way analysis of variance.
    """

    def __init__(self, own: Ragged, cohort: Ragged) -> None:
        self._own, self._pool = own, cohort.items if len(cohort.items) else np.ones(1, int)
        count, overall = cohort.count[cohort.count > 0], self._pool.mean()
        means = cohort.totals()[cohort.count > 0] / count
        among = (count * (means - overall) ** 2).sum()
        within = max(((self._pool - overall) ** 2).sum() - among, 0) / max((count - 1).sum(), 1)
        between = max(among - (len(count) - 1) * within, 0) / max(
            count.sum() - (count**2).sum() / len(self._pool), 1
        )
        self._trust = own.count * between / (own.count * between + within + 1e-300)
        self.mean: Float[np.ndarray, " subjects"] = overall + self._trust * (
            own.totals() / np.maximum(own.count, 1) - overall
        )

    def draw(self, random: np.random.Generator, subject: np.ndarray) -> np.ndarray:
        if self._pool.min() == self._pool.max():
            return np.full(len(subject), self._pool[0])
        drawn = random.choice(self._pool, len(subject))
        own = random.random(len(subject)) < self._trust[subject]
        drawn[own] = self._own.pick(random, subject[own])
        return drawn


class Totals:
    """Simulates one outcome's total. Each value takes the covariates of one of its subject's.

    Where they move on, `later` holds them as in `FutureCovariates.outcomes`.
    """

    def __init__(self, sampler: Sampler, sizes: Sizes, later: Observations | None = None) -> None:
        self._sampler, self._sizes, self._later = sampler, sizes, later

    def _segments(
        self,
        random: np.random.Generator,
        state: Int[np.ndarray, " values"],
        subject: Int[np.ndarray, " values"],
        share: Float[np.ndarray, "state segment subjects"],
    ) -> Int[np.ndarray, " values"]:
        if self._later is None:
            return 0 * subject
        _, segments, count = share.shape
        running, own = np.cumsum(np.swapaxes(share, 1, 2)), state * count + subject
        segment = np.searchsorted(running, own + random.random(len(own))) - own * segments
        return segment.clip(0, segments - 1)

    def _values(
        self,
        random: np.random.Generator,
        params: Params,
        where: tuple[np.ndarray, np.ndarray, np.ndarray],
        shape: tuple[int, ...],
        level: Float[np.ndarray, " subjects"] | None,
    ) -> tuple[Float[np.ndarray, " values"], RowParameters]:
        """Independent ones. `where` and `shape` are both of states, segments and subjects."""
        (state, segment, subject), (_, segments, count) = where, shape
        if self._later is None:
            rows = self._sampler.rows
            varies = self._sampler.family.covariates and len(rows.items)
            row = rows.pick(random, subject) if varies else 0 * subject
        else:
            like = len(self._later.value) // ((segments + 1) * count)
            row = (segment * count + subject) * like + random.integers(like, size=len(state))
        level = None if level is None else level[subject]
        return self._sampler.draw(random, params, row, state, self._later, level)

    def draw_series(
        self,
        random: np.random.Generator,
        params: Params,
        futures: Futures,
        last: tuple[Float[np.ndarray, " subjects"], Float[np.ndarray, " subjects"]],
        shape: tuple[int, ...],
        discount: float,
        level: Float[np.ndarray, " subjects"] | None = None,
    ) -> tuple[Float[np.ndarray, "repeat subjects"], Float[np.ndarray, " subjects"]]:
        """The totals of an outcome with memory, and what the `last` value adds to their mean.

        That is the time since it, and its departure. The `shape` is of (state, segment, subjects).
        """
        assert futures.visits is not None
        sampler, family, sizes = self._sampler, self._sampler.family, futures.worth.shape[1:]
        each = self._sizes.draw(random, futures.visits.subject)
        visits = futures.visits.take(np.repeat(np.arange(len(each)), each))
        where = (visits.state, visits.segment, visits.subject)
        alone, p = self._values(random, params, where, shape, level)

        # Each future's series is led by its subject's last value, which holds no noise.
        lane, (since, departure) = visits.repeat * sizes[1] + visits.subject, last
        is_first = np.diff(lane, prepend=-1) != 0
        gap = np.where(
            is_first, visits.time + since[visits.subject], np.diff(visits.time, prepend=0)
        )
        rho = memory.correlation(outcome_values(sampler.model, params, sampler.column), gap)
        left = memory.running(rho * ~is_first, rho * is_first)
        pulled = memory.given(p, str(family.spread), left, departure[visits.subject])
        size = getattr(p, str(family.spread))
        noise = memory.left_of(rho) * (family.transform(alone) - p.mean) / size
        values = family.untransform(pulled.mean + size * memory.running(rho * ~is_first, noise))
        worth = np.exp(-discount * visits.time)
        added = worth * np.subtract(family.expected(pulled), family.expected(p))  # type: ignore[arg-type]
        totals = np.bincount(lane, worth * values, np.prod(sizes)).reshape(sizes)
        return totals, np.bincount(visits.subject, added, sizes[1]) / sizes[0]

    def draw(
        self,
        random: np.random.Generator,
        params: Params,
        futures: Futures,
        mean: Float[np.ndarray, "state #segment+1 #subjects"],
        due: Float[np.ndarray, "state segment subjects"],
        level: Float[np.ndarray, " subjects"] | None = None,
    ) -> Float[np.ndarray, "repeat subjects"]:
        """Given the visits in each state, the mean of one value there, and when visits are `due`.

        Of very many visits only some are drawn, and their sum is given the right mean and variance.
        Visits with unlike discounts count as the fewer equal ones that would vary as much.
        """
        visits, squares, _ = futures
        equal = visits**2 / np.maximum(squares, 1e-300) + 1e-6
        drawn = np.minimum(equal, max(_FEWEST, _VISITS // visits.size)).astype(int)
        sums, family = np.zeros(visits.size), self._sampler.family
        share = (due + 1e-300) / (due + 1e-300).sum(axis=1, keepdims=True)
        mean = (share * mean[:, : share.shape[1]]).sum(axis=1)
        ends = np.cumsum(drawn.ravel())
        cuts = np.searchsorted(ends, np.arange(0, ends[-1], 8 * _VISITS), side="right")
        for part in np.split(np.arange(visits.size), cuts[1:]):
            cell = np.repeat(part, drawn.ravel()[part])
            cell = np.repeat(cell, self._sizes.draw(random, cell % visits.shape[-1]))
            state, subject = cell // visits[0].size, cell % visits.shape[-1]
            where = (state, self._segments(random, state, subject, share), subject)
            values = self._values(random, params, where, share.shape, level)[0]
            sums += np.bincount(cell, values, visits.size)
        each = (mean * self._sizes.mean)[:, None]
        error = (sums.reshape(visits.shape) - drawn * each) * np.sqrt(
            squares / np.maximum(drawn, 1)
        )
        total = np.where(visits != drawn, visits * each + error, sums.reshape(visits.shape)).sum(0)
        return total if family.continuous or (visits != squares).any() else total.round()


class Extremes:
    """Each subject's two quantiles among `count` futures, of which only the tails are kept."""

    def __init__(self, count: int, tail: float) -> None:
        self._rank = max(int(np.ceil(count * tail - 1e-9)), 1)
        self._kept: list[np.ndarray] = []

    def add(self, futures: Float[np.ndarray, "repeat subjects"]) -> None:
        self._kept.append(futures.T)
        if sum(x.shape[1] for x in self._kept) > 4 * self._rank:
            ranked = self._ranked()
            self._kept = [ranked[:, : self._rank].copy(), ranked[:, -self._rank :].copy()]

    def _ranked(self) -> np.ndarray:
        return np.sort(np.concatenate(self._kept, axis=1), axis=1)

    def interval(self) -> tuple[np.ndarray, np.ndarray]:
        """At least 1 - 2 tail of the futures lie between them."""
        ranked = self._ranked()
        return ranked[:, self._rank - 1], ranked[:, -self._rank]
