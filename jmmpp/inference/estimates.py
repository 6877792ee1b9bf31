"""What a maximum found, as plain data."""

from typing import Any, NamedTuple, Self

REGULAR, LOWEST, HIGHEST, FLAT, WEAK, RISING = "", "lowest", "highest", "flat", "weak", "rising"
"""An element's status. Only one that is regular has an interval.

`LOWEST` and `HIGHEST` are the ends of its range. The likelihood does not change along a `FLAT` one,
and is far from quadratic along a `WEAK` one. One that is `RISING` kept the climb from converging.
"""


class Estimates(NamedTuple):
    """The lists have an entry for each element that is neither fixed nor a standard score."""

    linked: list[float]
    """The estimates, on their links' scales."""
    se: list[float]
    robust_se: list[float]
    """Those two are on that scale too, and NaN where they would mean nothing."""
    status: list[str]
    log_likelihood: float
    with_priors: bool
    """Whether it is the posterior that was maximised."""
    states_seen: bool
    """Whether the state at every visit is known, so that `initial` is only the subjects' shares."""
    starts: int
    agreed: int
    """The starts that led to this maximum."""
    rivals: list[float]
    """How far below it are the other maxima that come near."""

    @classmethod
    def read(cls, saved: list[Any] | None) -> Self | None:
        """From JSON. A fit has none."""
        return None if saved is None else cls(*saved)
