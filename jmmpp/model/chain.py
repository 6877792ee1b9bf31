"""The Markov chain behind the states: each state is one or more hidden phases.

Following the paper's supplement, a state keeps one count of completed stages per
move out of it. The move whose count reaches `phases` first is made. The count
towards death carries over to the next state; the others start again. With one
phase, this is the states' own chain.

Regular visits add one more count, of the stages completed towards the next visit. A visit
comes from the last stage only, and puts the count back to 0.
"""

import dataclasses
import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..core.generator import Graph
from .states import States

_FEW = 8


@dataclasses.dataclass(frozen=True, eq=False)
class Chain:
    """Index maps from phases to states, and from generator entries to parameters."""

    names: tuple[str, ...]
    """Of the phases, then of the absorbing states."""
    state: Int[np.ndarray, " phase"]
    """The state that each belongs to."""
    opening: Int[np.ndarray, " living"]
    """The phase in which a window opens, for each living state."""
    move: Int[np.ndarray, "phase phase"]
    """The transition that drives each entry, or the number of transitions where none does."""
    source: Int[np.ndarray, " transition"]
    target: Int[np.ndarray, " transition"]
    fatal: Bool[np.ndarray, " transition"]
    living: int
    """Phases that are not absorbing."""
    diameter: int
    """The most moves needed to get from a phase to any that it can reach."""
    cyclic: bool
    stages: Int[np.ndarray, " states"]
    """Of a visit, in each living state."""
    stage: Int[np.ndarray, " living"]
    """Those that each living phase has completed."""

    @property
    def staged(self) -> bool:
        return bool(self.stage.any())

    @property
    def ready(self) -> Bool[np.ndarray, " living"]:
        """The phases from which a visit can come."""
        return self.stage == self.stages[self.state[: self.living]] - 1

    @property
    def advances(self) -> Bool[np.ndarray, "phase phase"]:
        """The entries of the generator that complete a stage, but not a visit."""
        return np.eye(self.size, k=1, dtype=bool) & np.pad(~self.ready, (0, self.exits))[:, None]

    @property
    def allowed(self) -> Bool[np.ndarray, "phase phase"]:
        """The entries off the diagonal that can be non-zero."""
        return (self.move < len(self.source)) | self.advances

    @property
    def swap(self) -> Int[np.ndarray, " phase"]:
        """Exchanges each first stage with its last, which is what a visit does to a filter."""
        last = self.stages[self.state[: self.living]] - 1
        step = last * ((self.stage == 0) * 1 - self.ready)
        return (np.arange(self.size) + np.pad(step, (0, self.exits))).astype(np.int32)

    def opening_law(self, at_visit: bool) -> Float[np.ndarray, " living"]:
        """The chance of each phase when a window opens, given its state."""
        opens = np.isin(np.arange(self.living) - self.stage, self.opening)
        return opens * (self.stage == 0 if at_visit else 1 / self.stages[self.state[: self.living]])

    @property
    def size(self) -> int:
        return len(self.names)

    @property
    def exits(self) -> int:
        """How many states are absorbing, death included."""
        return self.size - self.living

    @property
    def between(self) -> Bool[np.ndarray, "phase phase"]:
        """The entries of the generator that change the state, and not only the phase."""
        return self.state[:, None] != self.state[None]

    @property
    def graph(self) -> Graph:
        return Graph(self.living, self.diameter, self.cyclic)

    @property
    def entries(self) -> int:
        """How many are `allowed`."""
        return int(self.allowed.sum())

    def entry_of(
        self, source: Int[Array, " rows"], target: Int[Array, " rows"]
    ) -> Int[Array, " rows"]:
        """The place of a move among those entries, in row order."""
        allowed = self.allowed
        if self.entries <= _FEW:
            return sum(
                (
                    (source * self.size + target > cell).astype(jnp.int32)
                    for cell in np.flatnonzero(allowed).tolist()
                ),
                0 * source,
            )
        places = np.cumsum(allowed, dtype=np.int32) - 1
        return jnp.take(places, source * self.size + target, mode="clip")

    def off_diagonal(
        self,
        rates: Float[Array, "transition *rows"],
        visits: Float[Array, "state *rows"] | None = None,
    ) -> Float[Array, "phase phase *rows"]:
        """The generator, less its diagonal. Without the `visits`' rates, no stage is completed."""
        if len(rates) <= _FEW:
            found = _by_masks(self, rates)
        else:
            found = jnp.concatenate([rates, jnp.zeros_like(rates[:1])])[self.move]
        if visits is None or not self.staged:
            return found
        advances = jnp.expand_dims(self.advances, range(2, found.ndim))
        return jnp.where(advances, self._per_stage(visits, 1)[:, None], found)

    def visiting(self, visits: Float[Array, "state *rows"]) -> Float[Array, "phase *rows"]:
        """The rate at which a visit comes in each phase, from the visits per unit of time."""
        return (
            self._per_stage(visits, self.ready) if self.staged else self.per_phase(visits, gone=0)
        )

    def _per_stage(self, visits: Array, kept: np.ndarray | int) -> Array:
        factor = np.pad(self.stages[self.state[: self.living]] * kept, (0, self.exits))
        factor = np.expand_dims(factor, tuple(range(1, visits.ndim)))
        return self.per_phase(visits, gone=0) * jnp.asarray(factor, visits.dtype)

    def per_phase(self, x: Float[Array, "living *rows"], gone: float | None = None) -> Array:
        """A value per living state, for each phase. With `gone`, for the absorbing states too."""
        x = x if len(x) == self.living else x[self.state[: self.living]]
        if gone is None or not self.exits:
            return x
        return jnp.concatenate([x, jnp.full((self.exits, *x.shape[1:]), gone, x.dtype)])

    def state_of(self, phase: Int[Array, "*rows"]) -> Int[Array, "*rows"]:
        """The state that each phase belongs to."""
        phase = phase.astype(jnp.int32)
        return phase if len(self.opening) == self.living else jnp.asarray(self.state)[phase]

    def per_state(self, x: Float[Array, "phase *rows"]) -> Float[Array, "state *rows"]:
        """Add up each state's phases."""
        if len(self.opening) == self.living:
            return x
        owners = self.state[: len(x)]
        return jnp.stack([x[owners == state].sum(axis=0) for state in range(owners.max() + 1)])


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _by_masks(chain: Chain, rates: Float[Array, "transition *rows"]) -> Array:
    """Each rate in the entries that it drives. For a few, masks take fewer kernels than indices."""
    found = jnp.zeros((*chain.move.shape, *rates.shape[1:]), rates.dtype)
    for drives, rate in zip(_masks(chain, rates.ndim), rates, strict=True):
        found = jnp.where(drives, rate[None, None], found)
    return found


@_by_masks.defjvp
def _as_one_sum(chain: Chain, rates: tuple[Array], change: tuple[Array]) -> tuple[Array, Array]:
    terms = jnp.where(_masks(chain, change[0].ndim), change[0][:, None, None], 0)
    return _by_masks(chain, *rates), terms.sum(axis=0)


def _masks(chain: Chain, axes: int) -> Bool[np.ndarray, "transition phase phase *rows"]:
    drives = chain.move == np.arange(len(chain.source))[:, None, None]
    return np.expand_dims(drives, tuple(range(3, 2 + axes)))


@functools.cache
def chain_of(states: States) -> Chain:
    """Expand the states."""
    count, stages = len(states.names), states.phases
    targets = [[b for a, b in states.pairs if a == state] for state in range(count)]
    phases = [
        (state, counts[::-1])
        for state in range(count)
        for counts in itertools.product(range(stages), repeat=len(targets[state]))
    ]
    living = len(phases)
    death = count if states.death else -1
    for place in range(len(states.absorbing)):
        phases.append((count + place, ()))
        targets.append([])
    position = {phase: index for index, phase in enumerate(phases)}
    move = np.full((len(phases), len(phases)), len(states.pairs), np.int32)
    names = []
    for index, (state, counts) in enumerate(phases):
        done = dict(zip(targets[state], counts, strict=True))
        for target in done:
            if done[target] + 1 < stages:
                after = (state, tuple(n + (t == target) for t, n in done.items()))
            else:
                after = (
                    target,
                    tuple(done.get(t, 0) if t == death else 0 for t in targets[target]),
                )
            move[index, position[after]] = states.pairs.index((state, target))
        partial = ",".join(states.all_names[t] for t, n in done.items() for _ in range(n))
        names.append(states.all_names[state] + (f"({partial})" if partial else ""))

    diameter, cyclic = _reach(move < len(states.pairs))
    return Chain(
        names=tuple(names),
        state=np.array([state for state, _ in phases], np.int32),
        opening=np.array([position[s, (0,) * len(targets[s])] for s in range(count)], np.int32),
        move=move,
        source=np.array([a for a, _ in states.pairs], np.int32),
        target=np.array([b for _, b in states.pairs], np.int32),
        fatal=np.array([b == death for _, b in states.pairs], bool),
        living=living,
        diameter=diameter,
        cyclic=cyclic,
        stages=np.ones(count, np.int32),
        stage=np.zeros(living, np.int32),
    )


def _reach(adjacent: Bool[np.ndarray, "phase phase"]) -> tuple[int, bool]:
    """A graph's diameter, and whether it has a cycle."""
    reach, diameter = np.eye(len(adjacent), dtype=bool), 0
    while (further := reach | (reach @ adjacent)).sum() > reach.sum():
        reach, diameter = further, diameter + 1
    return diameter, bool((reach @ adjacent).diagonal().any())


@functools.cache
def staged_chain(states: States, visit_stages: int | tuple[int, ...]) -> Chain:
    """Expand each phase by its visit stages. A move keeps the share of them that is done."""
    plain = chain_of(states)
    if visit_stages == 1:
        return plain
    stages = np.broadcast_to(np.array(visit_stages, np.int32), len(states.names))
    own = np.append(stages, np.ones(plain.exits, np.int32))[plain.state]
    first, phase = np.cumsum(own) - own, np.repeat(np.arange(plain.size), own)
    stage = np.arange(len(phase)) - first[phase]
    move = np.full((len(phase), len(phase)), len(states.pairs), np.int32)
    source, target = np.nonzero(plain.allowed[phase])
    landing = first[target] + stage[source] * own[target] // own[phase[source]]
    move[source, landing] = plain.move[phase[source], target]
    living = len(phase) - plain.exits
    chain = dataclasses.replace(
        plain,
        names=tuple(
            plain.names[i] + f"[{j}]" * int(own[i] > 1) for i, j in zip(phase, stage, strict=True)
        ),
        state=plain.state[phase],
        opening=first[plain.opening].astype(np.int32),
        move=move,
        living=living,
        stages=stages,
        stage=stage[:living],
    )
    return dataclasses.replace(chain, diameter=_reach(chain.allowed)[0])
