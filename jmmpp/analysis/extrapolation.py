"""Say how much of an answer reads a spline past the range over which it was fitted."""

import contextlib
import warnings
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from ..batch.encoding import Encoding
from ..batch.reach import lies_past, ranges_of, share_of
from ..batch.sources import Points
from ..data.histories import Histories
from ..errors import InputError, warn
from .posterior import Posterior
from .profile import OWNERS, Patterns
from .propagation import capped_rates
from .rates import at_mean, rates_of, sample_of
from .stays import generators

_LEAST = 0.01
"""The share of an answer that is worth a word."""
_PATTERNS, _TIMES = 256, 32


def _time_alive(
    posterior: Posterior, patterns: Patterns, until: float, discount: float, is_stay: bool
) -> Float[np.ndarray, "pattern segment"]:
    """The expected time in each segment, at the posterior mean and a frailty of 1."""
    from scipy.linalg import expm

    spec, chain = posterior.spec, posterior.model.move_chain
    rates = rates_of(spec, at_mean(posterior), patterns)
    moves = capped_rates(chain, rates.moves.T, spec.encoding.instant_rate).T[0]
    living, state = chain.living, chain.state[: chain.living]
    law = np.zeros((len(moves), living + 1))
    law[:, chain.opening] = 1 if is_stay else rates.initial[0]
    end = min(until, 1e3 * max(patterns.begins.max(), spec.longest_window))
    lengths = np.diff(patterns.begins, axis=1, append=end).clip(0)
    spent = np.zeros(lengths.shape)
    for segment in np.flatnonzero(lengths.any(axis=0)):
        own = generators(chain, moves[None, :, segment])[:, :living, :living]
        own = own * (state[:, None] == state) if is_stay else own
        # A last phase that all the living feed, and that nobody leaves, adds their time up.
        counting = np.pad(own - discount * np.eye(living), ((0, 0), (0, 1), (0, 1)))
        counting[:, :living, living] = 1
        law = np.einsum("pi,pij->pj", law, expm(counting * lengths[:, segment, None, None]))
        spent[:, segment], law[:, living] = np.nan_to_num(law[:, living]), 0
    return spent


def warn_for_cohort(
    posterior: Posterior, patterns: Patterns, until: float, discount: float, is_stay: bool
) -> None:
    """By the share of the time alive, or of the stay, up to `until`."""
    if not patterns.past.any():
        return
    some = sample_of(posterior, patterns, _PATTERNS)
    spent = some.weight[:, None] * _time_alive(posterior, some, until, discount, is_stay)
    if not spent.any():  # An answer at the very start.
        spent[:, 0] = some.weight
    shares = np.tensordot(spent / spent.sum(), some.past, 2)
    for fitted, share in zip(ranges_of(posterior.spec.encoding, OWNERS), shares, strict=True):
        if share >= _LEAST:
            warn(
                f"About {share:.0%} of the time that this answer covers lies past the data: "
                f"{fitted}. That part is extrapolated."
            )


def warn_for_subjects(
    encoding: Encoding,
    owners: Sequence[str],
    histories: Histories,
    start: Float[np.ndarray, " subjects"],
    horizon: float,
) -> None:
    """By the subjects who go past a range in the `horizon` after their `start`, and how soon."""
    if not (ranges := ranges_of(encoding, owners)):
        return
    shares = np.linspace(0, 1, _TIMES) ** 3
    later = np.tile(horizon * shares, len(start))
    subject = np.arange(len(start)).repeat(_TIMES)
    points = Points.at(histories, subject, start[subject] + later)
    for fitted in ranges:
        past = np.zeros(len(later), bool)
        # The answer itself tells of covariates that cannot be followed.
        with contextlib.suppress(InputError), warnings.catch_warnings(action="ignore"):
            past = lies_past(fitted, histories, points, encoding)
        past &= (past.reshape(-1, _TIMES) @ np.diff(shares, prepend=0) >= _LEAST)[subject]
        if past.any():
            first = np.unique(subject[past], return_index=True)[1]
            soon = float(f"{np.median(later[past][first]):.2g}")
            unit = histories.clock.unit or "time units"
            warn(
                f"The future of {share_of(histories, subject[past])} goes past the data, typically "
                f"{f'after about {soon:,g} {unit}' if soon else 'from its start'}: {fitted}. "
                "That part is extrapolated."
            )
