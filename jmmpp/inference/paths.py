"""`sample_paths`: exact draws of the hidden paths."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .._backend.cache import cached_jit
from ..arguments import checked
from ..arrays import is_traced
from ..batch import tails
from ..batch.batch import Batch
from ..core import bridge, random
from ..errors import InputError, whole_number
from ..model.model import Model
from ..model.params import Params
from .augmentation import Tallies, buffer_width, draw_skeleton, fold_moves, of_interval
from .dynamics import Dynamics, Frailty
from .filtering import run_filter
from .frailty import given_frailty
from .inputs import prepare


class Moves(NamedTuple):
    """Changes of state, sorted by subject and time. Entries past `count` are padding."""

    subject: Int[Array, " capacity"]
    """Position in `cohort.ids`; the number of subjects on padding."""
    time: Float[Array, " capacity"]
    """Since the subject's start."""
    state: Int[Array, " capacity"]
    """The state entered."""
    count: Int[Array, ""]  # type: ignore[assignment]
    """How many moves the paths hold. Under `jit` this can exceed the capacity."""


class Paths(NamedTuple):
    """One draw of every subject's path. States are positions in `model.states.all_names`."""

    initial: Int[Array, " subjects"]
    final: Int[Array, " subjects"]
    """At the window's end."""
    states: Int[Array, " records"]
    """At each row of `cohort.to_frame()`."""
    moves: Moves
    visits: Float[Array, "subjects state"]
    """N_i: the visits that count towards each state's rate."""
    dwell: Float[Array, "subjects state"]
    """R_l: the time in each living state."""
    jumps: Float[Array, "subjects transition"]
    """N_lm: the moves of each kind. With Erlang waits, each completed stage counts."""


@checked
def sample_paths(
    key: PRNGKeyArray,
    model: Model,
    params: Params,
    batch: Batch,
    *,
    frailty: Frailty | None = None,
    max_moves: int | None = None,
    buffer: int | None = None,
) -> Paths:
    """Draw the hidden paths given the parameters and the data (paper §4.2, steps 1 and 2).

    Parameters
    ----------
    frailty
        Each subject's frailties, if the model has any.
    max_moves
        The capacity of `Paths.moves`, by default the batch's number of intervals.
        Outside `jit` it grows as needed. The statistics are complete whatever it is.
    buffer
        How many intervals are bridged at once. It changes the speed, not the paths.
    """
    params, batch = prepare(model, params, batch)
    if model.frailty and frailty is None:
        raise InputError("Paths depend on the frailties. Give `frailty=`, such as a Gibbs state's.")
    frailty = given_frailty(model, frailty or {}, params, batch)
    capacity = (
        batch.grid.size + 4 * batch.subjects.tail_gap.size
        if max_moves is None
        else whole_number("max_moves", max_moves, 1)
    )
    draw = functools.partial(
        _draw,
        key,
        model,
        params,
        batch,
        frailty,
        width=buffer_width(batch) if buffer is None else whole_number("buffer", buffer, 1),
    )
    paths = draw(capacity=capacity)
    if not is_traced(paths) and paths.moves.count > capacity:
        return draw(capacity=1 << int(paths.moves.count).bit_length())
    return paths


@cached_jit("capacity", "width")
def _draw(
    key: PRNGKeyArray,
    model: Model,
    params: Params,
    batch: Batch,
    frailty: Frailty,
    *,
    capacity: int,
    width: int,
) -> Paths:
    for_rows, for_ends, for_bridges = random.split(random.stream(key), 3)
    dynamics = Dynamics(model, params, batch, frailty)
    chain = model.chain
    rows = batch.rows
    subjects = batch.subjects
    skeleton = draw_skeleton(for_ends, dynamics, run_filter(dynamics, for_rows))
    tallies = Tallies(dynamics, skeleton, by_subject=True)
    everyone = jnp.arange(batch.n_subjects, dtype=jnp.int32)
    owners = tails.owners(subjects)
    tail_starts = rows.time[subjects.last_row][owners] + tails.begins(subjects)

    def record(kept: Moves, real: Array, *fields: Array) -> Moves:
        place = jnp.where(real, kept.count + jnp.cumsum(real, dtype=jnp.int32) - 1, capacity)
        subject, time, state = (
            old.at[place].set(new, mode="drop") for old, new in zip(kept[:3], fields, strict=True)
        )
        return Moves(subject, time, state, kept.count + real.sum(dtype=jnp.int32))

    def fold(carry: tuple[list[Array], Moves], moves: bridge.Moves) -> tuple[list[Array], Moves]:
        entered = chain.state_of(moves.target)
        subject = of_interval(moves.interval, rows.subject, owners)
        time = of_interval(moves.interval, rows.time - rows.gap, tail_starts) + moves.elapsed
        real = moves.real & (entered != chain.state_of(moves.source))
        return tallies.add(carry[0], moves), record(carry[1], real, subject, time, entered)

    padding = jnp.full(capacity, batch.n_subjects, jnp.int32)
    empty = Moves(
        padding, jnp.full(capacity, jnp.inf, params.dtype), jnp.full_like(padding, -1), jnp.int32(0)
    )
    sums, moves = fold_moves(
        for_bridges, dynamics, skeleton, fold, (tallies.empty(width), empty), width
    )
    ended, exit = subjects.exit >= 0, len(model.states.names) + subjects.exit.astype(jnp.int32)
    final = jnp.where(ended, exit, chain.state_of(skeleton.final))
    ends = tails.at_end(subjects, tail_starts + subjects.tail_gap)
    moves = record(moves, ended, everyone, ends, final)
    subject, time, state = jax.lax.sort(moves[:3], num_keys=2)
    return Paths(
        chain.state_of(skeleton.row[subjects.first_row]),
        final,
        chain.state_of(skeleton.row[batch.record_row]),
        Moves(subject, time, state, moves.count),
        *(statistic.T for statistic in tallies.finish(sums)[:3]),
    )
