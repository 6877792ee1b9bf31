"""Lay a batch out for passes in which the frailties' nodes run side by side.

Subjects with a like number of visits form a *tier*, which shares its nodes and a table of
interval matrices. A tier is cut into *blocks* of subjects, one to a lane.
"""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import equinox as eqx
import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from .._backend import widths
from ..arrays import Leaf, module_of
from ..model.model import Model
from ..outcomes.design import Design
from . import tails
from .batch import Batch, Groups
from .recipes import PRODUCTS, Intervals, Recipe, recipe_for

_TABLE = 2**23
"""Numbers in a tier's table, past which the tier is split."""


class Tiers(eqx.Module):
    """The arrays that a pass over the nodes reads. Each `*_from` holds running totals, from 0."""

    batch: Batch
    """Its groups need no longer set subjects apart."""
    cells: Batch
    """The same, with its rows in the order (step, lane)."""
    row: Int[Leaf, " cells"]
    """The batch's row in each cell, or -1."""
    subject: Int[Leaf, "block lane"]
    place: Int[Leaf, " subjects"]
    """Each subject's flat place in `subject`, which it may share with one of the same records."""
    tier: Int[Leaf, " subjects"]
    entry: Int[Leaf, "step lane"]
    """The place of each cell's matrix in its tier's table."""
    tail_entry: Int[Leaf, "tail_step lane"]
    steps_from: Int[Leaf, " block+1"]
    tail_steps_from: Int[Leaf, " block+1"]
    blocks_from: Int[Leaf, " tier+1"]
    direct: Intervals
    direct_from: Int[Leaf, " tier+1"]
    factors: Int[Leaf, "run product 2"]
    factors_from: Int[Leaf, " tier+1"]
    visits: Float[Leaf, " subjects"]
    """Those that count towards the visit rate."""
    last_visit: Float[Leaf, " subjects"]
    work: Float[Leaf, " tier"]
    """Nanoseconds for one node, by a rough count that does not read the clock."""
    table_size: int = eqx.field(static=True)
    most_steps: int = eqx.field(static=True)
    most_tail_steps: int = eqx.field(static=True)
    """Of a block."""
    tail_missed: Bool[Leaf, "tail_step lane"] | None = None


class _Runs(NamedTuple):
    """Each subject's intervals, in order and end to end."""

    intervals: Intervals
    first: Int[np.ndarray, " subjects"]
    count: Int[np.ndarray, " subjects"]  # type: ignore[assignment]

    def side_by_side(self, blocks: Int[np.ndarray, "block lane"]) -> tuple[np.ndarray, np.ndarray]:
        """The interval in each (step, lane), or -1, and each block's steps. A subject may be -1."""
        count = np.where(blocks < 0, 0, self.count[blocks])
        steps = count.max(axis=1, initial=1)
        block = np.repeat(np.arange(len(blocks)), steps)
        step = (np.arange(len(block)) - (np.cumsum(steps) - steps)[block])[:, None]
        return np.where(step < count[block], self.first[blocks][block] + step, -1), steps


def _merged_groups(batch: Batch) -> Batch:
    """Groups that differ only in whose frailty applies become one."""
    groups = batch.groups._replace(subject=None)
    keys = [x.traits for x in groups[:2] if x is not None]
    keys += [x[None] for x in groups[2:] if x is not None]
    rows, subjects = batch.rows._replace(group=None), batch.subjects._replace(tail_group=None)
    if keys and batch.rows.group is not None:
        frame = pd.DataFrame(np.concatenate(keys).T)
        kind = frame.groupby(list(frame.columns), sort=False).ngroup().to_numpy(np.int32)
        example = np.unique(kind, return_index=True)[1]

        def design(old: Design | None) -> Design | None:
            return old and old.map_rows(lambda x: x[:, example])

        others = (None if x is None else x[example] for x in groups[2:])
        groups = Groups(design(groups.transition), design(groups.visit), *others)
        rows = rows._replace(group=kind[batch.rows.group])
        subjects = subjects._replace(tail_group=kind[batch.subjects.tail_group])
    return dataclasses.replace(batch, rows=rows, subjects=subjects, groups=groups)


def _runs(owner: np.ndarray, count: int, *fields: np.ndarray | None) -> _Runs:
    sizes = np.bincount(owner, minlength=count)
    kinds = (float, np.int32, bool)
    full = (
        np.zeros(len(owner), kind) if x is None else x
        for x, kind in zip(fields, kinds, strict=True)
    )
    return _Runs(Intervals(*full), np.cumsum(sizes) - sizes, sizes)


def _first_of_its_like(
    batch: Batch, row: np.ndarray, body: _Runs, tail: _Runs, missed: np.ndarray
) -> np.ndarray:
    """For each subject, the first whose records are the same."""
    traits = [np.round(body.intervals.gap / batch.time_scales.mean_gap, 10), *body.intervals[1:]]
    marks = (batch.rows.counted, batch.rows.allowed, batch.rows.planned)
    traits += [x[..., row] for x in marks if x is not None]
    for data in batch.outcomes.values():
        traits += [x[row] for x in (data.value, data.observed, data.side) if x is not None]
    rows = np.vstack(traits).T.copy()
    gap = np.round(tail.intervals.gap / batch.time_scales.mean_gap, 10)
    ends = np.vstack([gap, tail.intervals.group, missed]).T
    seen: dict[tuple[bytes, bytes, int, int], int] = {}
    places = zip(*body[1:], *tail[1:], batch.subjects.fate, batch.subjects.exit, strict=True)
    return np.array(
        [
            seen.setdefault((rows[a : a + n].tobytes(), ends[b : b + m].tobytes(), fate, exit), who)
            for who, (a, n, b, m, fate, exit) in enumerate(places)
        ]
    )


def _tiers(
    band: Int[np.ndarray, " subjects"], chosen: np.ndarray, body: _Runs, tail: _Runs, most: int
) -> list[np.ndarray]:
    """Longest first. One with over `most` distinct intervals is split."""
    found, sizes = [], body.count + tail.count
    for own in (chosen[band[chosen] == value] for value in np.unique(band[chosen])):
        own = own[np.lexsort((-tail.count[own], -body.count[own]))]
        taken = [runs.side_by_side(own[:, None])[0].ravel() for runs in (body, tail)]
        keys = [
            runs.intervals.group[at] + 1j * runs.intervals.gap[at].astype(np.float32)
            for runs, at in zip((body, tail), (x[x >= 0] for x in taken), strict=True)
        ]
        few = len(np.unique(np.concatenate(keys))) <= most
        part = np.cumsum(sizes[own]) // (np.inf if few else most)
        found += np.split(own, 1 + np.flatnonzero(np.diff(part)))
    return found


def _lanes(tiers: list[np.ndarray], steps: np.ndarray, size: int, fused: bool) -> int:
    """More lanes need fewer steps, but pad more."""

    def cost(lanes: int) -> float:
        total = sum(int((3 + steps[own[::lanes]]).sum()) for own in tiers)
        return total * (lanes * size + widths.step_overhead(fused))

    return min((2**power for power in range(13)), key=cost)


def _from(sizes: Iterable[int]) -> np.ndarray:
    return np.cumsum([0, *sizes], dtype=np.int32)


def _intervals(
    batch: Batch,
) -> tuple[Int[np.ndarray, " rows"], _Runs, _Runs, Bool[np.ndarray, " segments"]]:
    """The rows in each subject's order, their intervals, the tails', and which end at a miss."""
    rows, subjects, count = batch.rows, batch.subjects, batch.n_subjects
    row = np.flatnonzero(rows.subject < count)
    row = row[np.lexsort((row, row % batch.grid.lanes, rows.subject[row]))]
    fields = (None if x is None else x[row] for x in (rows.gap, rows.group, rows.jumps))
    body = _runs(rows.subject[row], count, *fields)
    owner = tails.owners(subjects).ravel()
    missed = np.zeros(len(owner), bool) if subjects.tail_missed is None else subjects.tail_missed
    segment = np.flatnonzero((subjects.tail_gap > 0).ravel() | missed.ravel())
    segment = segment[np.argsort(owner[segment], kind="stable")]
    own = (subjects.tail_gap, subjects.tail_group, None)
    tail = _runs(owner[segment], count, *(None if x is None else x.ravel()[segment] for x in own))
    return row, body, tail, missed.ravel()[segment]


def _recipe(
    blocks: Int[np.ndarray, "block lane"], body: _Runs, tail: _Runs, dearer: float
) -> Recipe:
    """Of a tier's cells, and then of its tails' cells. Padding takes no time."""
    parts = []
    for runs in (body, tail):
        cell = runs.side_by_side(blocks)[0].ravel()
        parts.append([np.pad(x, (0, 1))[cell] for x in runs.intervals])
    return recipe_for(Intervals(*map(np.append, *parts)), dearer)


def with_tiers(model: Model, batch: Batch, merged: bool = False) -> Batch:
    """A batch on the host, made ready for the integral over the model's frailties, if any."""
    if not model.frailty:
        return batch
    return dataclasses.replace(batch, tiers=tiers_of(model, batch, merged))


def tiers_of(
    model: Model, batch: Batch, merged: bool, like: Sequence[int] = (), fused: bool = False
) -> Tiers:
    """Lay out a batch that is on the host.

    Parameters
    ----------
    merged
        Whether subjects with the same records share a lane.
    like
        The lanes, and the length of a run of direct matrices, if they must match other tiers'.
    fused
        Whether the passes will be fused loops, whose steps cost little to set off.
    """
    batch = _merged_groups(dataclasses.replace(batch, tiers=None))
    chain = model.chain
    everyone = np.arange(batch.n_subjects)
    row, body, tail, missed = _intervals(batch)
    merged &= not model.covariates
    twin = _first_of_its_like(batch, row, body, tail, missed) if merged else everyone
    visits = np.bincount(batch.rows.subject[row], batch.rows.counted[row], len(everyone))
    last_visit = np.zeros(len(everyone))
    np.maximum.at(last_visit, batch.rows.subject[row], (batch.rows.time * batch.rows.counted)[row])
    band = (np.log2(visits.clip(1)) // 2).astype(int) * ("visits" in model.frailty)
    size = chain.living * chain.size * widths.nodes(bool(model.multipliers))
    tiers = _tiers(band, np.unique(twin), body, tail, _TABLE // size)
    lanes = like[0] if like else _lanes(tiers, body.count + tail.count, size, fused)
    blocks = [np.pad(x, (0, -len(x) % lanes), constant_values=-1).reshape(-1, lanes) for x in tiers]
    subject, blocks_from = np.concatenate(blocks), _from(map(len, blocks))
    (cell, steps), (segment, tail_steps) = (runs.side_by_side(subject) for runs in (body, tail))
    in_body, row = lanes * np.diff(_from(steps)[blocks_from]), np.append(row, -1)[cell.ravel()]

    dearer = 2 if chain.living <= 2 else 30
    recipes = [_recipe(own, body, tail, dearer) for own in blocks]
    width = int(np.clip(max(len(x.direct.gap) for x in recipes), 1, widths.table_run(size)))
    width = like[1] if like else width
    recipes = [recipe.padded(width) for recipe in recipes]
    places = zip(
        *(np.split(x.place, [n]) for x, n in zip(recipes, in_body, strict=True)), strict=True
    )
    entry, tail_entry = (np.concatenate(x, dtype=np.int32).reshape(-1, lanes) for x in places)
    # Each ends with a spare run, so that no array is empty.
    direct = (np.concatenate(x) for x in zip(*(one.direct for one in recipes), strict=True))
    factors = np.pad(np.concatenate([x.factors for x in recipes]), ((0, PRODUCTS), (0, 0)))
    place = np.zeros(len(everyone), np.int32)
    place[subject[subject >= 0]] = np.flatnonzero(subject >= 0)
    products = np.array([dearer * len(x.direct.gap) + len(x.factors) for x in recipes])
    cells = in_body + 3 * lanes * np.diff(blocks_from)
    memories = batch.recall(model).size
    entries = max(len(x.direct.gap) + len(x.factors) for x in recipes)
    return Tiers(
        batch=batch,
        cells=in_cells(batch, row),
        row=row.astype(np.int32),
        subject=subject.clip(0).astype(np.int32),
        place=place[twin],
        tier=np.digitize(place[twin] // lanes, blocks_from[1:]).astype(np.int32),
        entry=entry,
        tail_entry=tail_entry,
        steps_from=_from(steps),
        tail_steps_from=_from(tail_steps),
        blocks_from=blocks_from,
        direct=Intervals(*(np.pad(x, (0, width)).reshape(-1, width) for x in direct)),
        direct_from=_from(len(x.direct.gap) // width for x in recipes),
        factors=factors.reshape(-1, PRODUCTS, 2).astype(np.int32),
        factors_from=_from(len(x.factors) // PRODUCTS for x in recipes),
        visits=visits,
        last_visit=last_visit,
        work=0.25 * chain.living * chain.size * (memories**2 * cells + chain.living * products),
        table_size=1 + max(width + PRODUCTS, entries),
        most_steps=int(steps.max()),
        most_tail_steps=int(tail_steps.max()),
        tail_missed=None if batch.rows.planned is None else np.append(missed, False)[segment],
    )


def in_cells(batch: Batch, row: Int[np.ndarray, " cells"]) -> Batch:
    """The batch with this `row` in each cell, and padding where that is -1."""
    cells = batch.map_rows(lambda x: x[..., row.clip(0)])
    owner = cells.rows.subject
    subject = module_of(owner).where(row >= 0, owner, np.int32(batch.n_subjects))
    rows = cells.rows._replace(subject=subject, counted=cells.rows.counted & (row >= 0))
    return dataclasses.replace(cells, rows=rows)
