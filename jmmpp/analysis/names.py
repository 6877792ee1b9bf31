"""Keep the names of users' states and columns from overwriting an answer's own."""

from collections.abc import Iterable, Sequence


def apart_from(taken: Iterable[str], names: Sequence[str], form: str = "state_{}") -> list[str]:
    """The names, with any that is `taken` put into `form` until it is free."""
    taken = set(taken)
    used, found = taken | set(names), []
    for name in names:
        if name in taken:
            while name in used:
                name = form.format(name)
            used.add(name)
        found.append(name)
    return found
