"""The process and one subject's record of it (paper §2)."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from ..arrays import Leaf, module_of


class Process(NamedTuple):
    """A Markov-modulated Poisson process. The first K of its S states are living.

    Rates that change take a leading axis of T, whose entry t holds from slot t until the next
    slot or the end. A window with a `start` needs T + 1, with one more entry in front that holds
    until the first slot.
    """

    initial: Float[Leaf, " K"]
    """The paper's nu: the chance of each living state when the window opens."""
    generator: Float[Leaf, "*T S S"]
    """Q: the rate of each move, with rows that add up to 0. Those of absorbing states are 0."""
    visit_rate: Float[Leaf, "*T K"] | None = None
    """The paper's lambda. None ignores the timing of the visits."""


class Events(NamedTuple):
    """When one subject was watched and seen, in T slots."""

    time: Float[Leaf, " T"]
    """Of each slot, in order."""
    mask: Bool[Leaf, " T"]
    """True for the real slots. What the others hold changes no value and no gradient."""
    end: Float[Leaf, ""]
    """When the window closes."""
    start: Float[Leaf, ""] | None = None
    """When it opens. None opens it at the first visit, which is then not counted (paper §2.2)."""
    scheduled: Bool[Leaf, " T"] | None = None
    """True for a visit whose timing says nothing but that the subject is alive."""
    exit: Int[Leaf, ""] | None = None
    """The absorbing state that is entered at `end`, counted from 0 among those, or -1 for none."""
    recorded: Bool[Leaf, "*exits"] | None = None
    """Whether entering each absorbing state would have been recorded. Any that it leaves out are
    silent, and one value stands for all. By default all are if `exit` is given, and else none."""
    remainder: Float[Leaf, " T+1"] | None = None
    """What float32 loses of each `time` and of the `end`, so that the gaps keep their digits. It is
    filled in for you from NumPy's times, and by `cohort.to_arrays` for a long series."""
    unobserved: Bool[Leaf, " T"] | None = None
    """True for a slot that is no visit, and at which only the rates change. Its emission is not
    read, and the subject may be in an absorbing state by then."""
    exact: Bool[Leaf, " T+1"] | None = None
    """True where no move was made since the slot before, except perhaps at the very time of this
    one's visit. A further entry, which may be left out, says so of the time until the `end`."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Record:
    """What the functions of `core` are given, once it is checked."""

    process: Process
    events: Events
    log_emission: Float[Leaf, "T *K"]
    distinct: tuple[Int[Leaf, " distinct"], Int[Leaf, " T+1"]] | None
    """Where many gaps are equal: one of each length, and each gap's place among those."""
    parallel: bool = dataclasses.field(metadata={"static": True})


def times_of(events: Events) -> tuple[Float[Leaf, " T"], Float[Leaf, ""], Float[Leaf, ""] | None]:
    """The `time`, `end` and `start`, in the most precise of their types."""
    times = (events.time, events.end, events.start)
    with jax.numpy_dtype_promotion("standard"):
        precise = module_of(*times).result_type(*jax.tree.leaves(times))
    return jax.tree.map(lambda x: x.astype(precise), times)


def distinct_gaps(events: Events) -> tuple[np.ndarray, np.ndarray] | None:
    """`Record.distinct`, from known times. It has one of a few sizes, to compile seldom."""
    gap = np.diff(np.asarray(np.where(events.mask, events.time, events.end), float), prepend=np.nan)
    gap = np.where(events.mask, gap, 0)
    # The gap that opens the window is one of its own, and so is the tail.
    _, chosen, place = np.unique(np.append(gap, -1), return_index=True, return_inverse=True)
    size = 4 ** max((len(chosen) - 1).bit_length() + 1 >> 1, 2)
    if 2 * size > len(gap):
        return None
    return np.resize(np.asarray(chosen, np.int32), size), np.asarray(place, np.int32)


def with_remainder(events: Events) -> Events:
    """NumPy's events, with any leading axes, ready to be rounded to the precision that JAX has."""
    dtype = jax.dtypes.canonicalize_dtype(float)
    time, end = np.asarray(events.time, float), np.asarray(events.end, float)
    start = None if events.start is None else np.asarray(events.start, float)
    events = events._replace(time=time, end=end, start=start)
    if dtype == np.float64 or events.remainder is not None:
        return events
    every = np.concatenate([np.where(events.mask, time, end[..., None]), end[..., None]], axis=-1)
    lost = every - every.astype(dtype)
    return events._replace(
        remainder=lost - (0 if start is None else (start - start.astype(dtype))[..., None])
    )
