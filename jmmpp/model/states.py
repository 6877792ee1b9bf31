"""The hidden states and the moves between them."""

import numbers
import re
from collections.abc import Iterable, Mapping
from typing import Any

import equinox as eqx
import numpy as np

from .. import limits
from ..arguments import checked
from ..errors import Finding, InputError, ModelWarning, choose, listing, suggest, warn, whole_number
from ..frozen import Frozen

DEATH = "death"
_LIKE_DEATH = {"death", "deaths", "dead", "died", "dies", "deceased", "decease", "mortality"}


class States(eqx.Module):
    """Any graph of moves between named states.

    Parameters
    ----------
    names
        The states. ``"death"`` is absorbing, has no visits, and need not be listed.
    transitions
        The allowed moves: pairs, strings such as ``"1->2"``, a mapping from each
        state to where it may go, or a matrix that is non-zero where a move is
        allowed. They are kept in row order, whatever order they come in.
    phases
        Each move waits for this many exponential stages, so that its waiting time
        is Erlang. `transition_rate` is then the rate of one stage.
    exits
        Further absorbing states with no visits, each ``"recorded"`` in the cohort's
        `exit` column or ``"silent"``. Like death, they need not be listed in `names`.
    """

    names: tuple[str, ...] = eqx.field(static=True)
    """The living states."""
    pairs: tuple[tuple[int, int], ...] = eqx.field(static=True)
    """Each move's source and target. Death and the other exits follow the living states."""
    phases: int = eqx.field(static=True)
    exits: Frozen[str, str] = eqx.field(static=True)
    absorbing: tuple[str, ...] = eqx.field(static=True)
    """Death, if a move leads to it, and then the other exits."""

    @checked
    def __init__(
        self,
        names: Iterable[object],
        transitions: Iterable[Any],
        phases: int = 1,
        *,
        exits: Mapping[str, str] | None = None,
    ) -> None:
        if isinstance(names, str | int):
            raise InputError(f"States needs a list of names, not {names!r}.")
        given = [str(name) for name in names]
        self.exits = _exits(exits)
        living = [name for name in given if name != DEATH and name not in self.exits]
        if (
            not living
            or len(set(given)) < len(given)
            or any("->" in n or not n.strip() for n in given)
        ):
            raise InputError(
                f"States need distinct names without '->', and one living state; got {given}."
            )
        _check_count(len(living))
        moves, pairs = _moves(transitions, given, [*given, DEATH, *self.exits]), set()
        dying = any(target == DEATH for _, target in moves)
        self.absorbing = (*[DEATH] * dying, *self.exits)
        order = [*living, *self.absorbing, *[DEATH] * (not dying)]
        for move in moves:
            for name in move:
                if name not in order:
                    raise InputError(
                        f"The move {'->'.join(move)} names no state {name!r}. "
                        f"{suggest(name, order)}"
                    )
            if move[0] == move[1] or move[0] not in living:
                raise InputError(
                    f"The move {'->'.join(move)} must go from a living state to another state."
                )
            pairs.add((order.index(move[0]), order.index(move[1])))
        self.names, self.pairs = tuple(living), tuple(sorted(pairs))
        self.phases = whole_number("phases", phases, 1)
        for name in (*[DEATH] * (DEATH in given), *self.exits):
            if not any(target == name for _, target in moves):
                raise InputError(f"No move leads to {name}. Add one, or leave that state out.")
        hidden = sum(
            self.phases ** sum(s == state for s, _ in pairs) for state in range(len(living))
        )
        if hidden > limits.PHASES:
            raise InputError(
                f"With `phases={self.phases}` these states expand to {hidden:,} hidden ones, and "
                f"the limit is {limits.PHASES}. A state with m moves takes phases^m: use fewer "
                "phases, states or moves."
            )
        if finding := misnamed_death(self):
            warn(finding.text, ModelWarning)

    @property
    def death(self) -> bool:
        """Whether a move leads to death."""
        return DEATH in self.absorbing

    @property
    def all_names(self) -> tuple[str, ...]:
        """The living states, then death if there is one, and then the other exits."""
        return (*self.names, *self.absorbing)

    @property
    def transitions(self) -> tuple[str, ...]:
        """The allowed moves' labels, in row order."""
        return tuple(f"{self.all_names[a]}->{self.all_names[b]}" for a, b in self.pairs)

    def __repr__(self) -> str:
        phases = f", phases={self.phases}" if self.phases > 1 else ""
        exits = f", exits={self.exits}" if self.exits else ""
        return f"States({list(self.all_names)}, {list(self.transitions)}{phases}{exits})"


def _exits(given: Mapping[str, str] | None) -> Frozen[str, str]:
    if not isinstance(given or {}, Mapping):
        raise InputError(
            f'`exits=` maps each name to "recorded" or "silent", as in {{"moved": "silent"}}, '
            f"not {given!r}."
        )
    exits = {str(name): kind for name, kind in (given or {}).items()}
    for name, kind in exits.items():
        choose("exits", kind, ("recorded", "silent"))
        if name.lower() == DEATH:
            raise InputError(
                "Leave death out of `exits=`. It is recorded if the cohort has `died=`, and "
                "otherwise silent."
            )
        if "->" in name or not name.strip():
            raise InputError(f"An exit needs a name without '->', not {name!r}.")
    if len(exits) > limits.EXITS:
        raise InputError(f"The limit is {limits.EXITS} exits, not {len(exits):,}. Group some.")
    return Frozen(exits)


def misnamed_death(states: States) -> Finding | None:
    """Living states that cannot be left, and whose names say that death was meant."""
    left = {source for source, _ in states.pairs}
    named = [
        name
        for place, name in enumerate(states.names)
        if place not in left
        and _LIKE_DEATH & {word.lower() for word in re.findall("[A-Z]?[a-z]+|[A-Z]+", name)}
    ]
    if not named:
        return None
    return Finding(
        "a living state named like death",
        f"The state {listing(named)} cannot be left, but is a living state: it has visits and "
        f'outcomes, and counts as alive. If it is death, name it "{DEATH}".',
    )


def _check_count(living: int) -> None:
    if living > limits.STATES:
        raise InputError(f"The limit is {limits.STATES} living states, not {living:,}. Use fewer.")


def _moves(transitions: Any, names: list[str], known: list[str]) -> list[tuple[str, str]]:
    if isinstance(transitions, Mapping):
        lists = {
            a: b if isinstance(b, Iterable) and not isinstance(b, str) else [b]
            for a, b in transitions.items()
        }
        return [(str(a), str(b)) for a, targets in lists.items() for b in targets]
    moves: list[Any] = [transitions] if isinstance(transitions, str) else list(transitions)
    moves = [
        [s.strip() for s in m.split("->")]
        if isinstance(m, str)
        else list(np.atleast_1d(np.asarray(m, object)))
        for m in moves
    ]
    square = len(moves) == len(names) and all(len(move) == len(names) for move in moves)
    named = all(str(name) in known for move in moves for name in move)
    numeric = all(isinstance(cell, numbers.Real | np.bool_) for move in moves for cell in move)
    if square and not named and numeric:
        return [(names[a], names[b]) for a, b in np.argwhere(np.array(moves, float)) if a != b]
    for move in moves:
        if len(move) != 2:
            raise InputError(f"A move is a pair of states or a string like '1->2', not {move!r}.")
    return [(str(a), str(b)) for a, b in moves]


def _numbered(
    n: int, death: bool, phases: int, exits: Mapping[str, str] | None, backwards: bool
) -> States:
    _check_count(whole_number("states", n, 1))
    names = [str(state) for state in range(1, n + 1)]
    moves = [
        (names[a], names[b]) for a in range(n) for b in range(n) if b > a or (backwards and b < a)
    ]
    ends = [*[DEATH] * bool(death), *_exits(exits)]
    moves += [(name, end) for name in names for end in ends]
    return States(names, moves, phases, exits=exits)


@checked
def progressive(
    n: int, death: bool = False, phases: int = 1, *, exits: Mapping[str, str] | None = None
) -> States:
    """`n` living states, named "1", "2", ..., with any move to a higher one or to an exit."""
    return _numbered(n, death, phases, exits, backwards=False)


@checked
def reversible(
    n: int, death: bool = False, phases: int = 1, *, exits: Mapping[str, str] | None = None
) -> States:
    """`n` living states, named "1", "2", ..., with every move between them or to an exit."""
    return _numbered(n, death, phases, exits, backwards=True)
