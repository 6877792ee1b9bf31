"""A subject's record as a NumPyro distribution. It needs ``pip install numpyro``."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Inexact, PRNGKeyArray, PyTree

from . import core
from .arrays import is_traced
from .errors import InputError, whole_number

try:
    from numpyro.distributions import Distribution, constraints
except ImportError as error:
    raise ImportError("jmmpp.numpyro needs NumPyro: pip install numpyro") from error

__all__ = ["MMPP", "records"]


def records(
    events: core.Events, *outcomes: Float[ArrayLike, "*subjects T"]
) -> Inexact[Array, "*subjects T 1+outcome"]:
    """Observed values for `MMPP`, from what `cohort.to_arrays` gives.

    Parameters
    ----------
    events
        With no recorded exits and no scheduled visits. For those, give `core.log_likelihood` to
        `numpyro.factor`.
    outcomes
        One array for each of the distribution's `emissions`, with NaN where a value is missing.

    Returns
    -------
    A row for each slot, with its time and then its outcomes. If the events have a `start`, the
    array is complex, and the start is the imaginary part of the times. NumPyro lets an observed
    value be nothing but an array of the distribution's own shape, which has no other room for it.
    """
    for name in ("scheduled", "exit", "recorded"):
        if getattr(events, name) is not None:
            raise InputError(
                f"`MMPP` cannot describe `events.{name}`. Give core.log_likelihood to "
                "numpyro.factor instead."
            )
    columns = jnp.stack([events.time, *map(jnp.asarray, outcomes)], axis=-1)
    found = jnp.where(events.mask[..., None], columns, jnp.nan)
    if events.start is None:
        return found
    start = jnp.asarray(events.start, found.dtype)[..., None]
    return lax.complex(found, jnp.zeros_like(found).at[..., 0].set(start))


def _agreed(
    recorded: Float[Array, " subjects"], given: Float[Array, " subjects"] | None
) -> Float[Array, " subjects"]:
    """The records' starts. Where the distribution has others, they are NaN."""
    if given is None:
        return recorded
    differs = recorded != given.astype(recorded.dtype)
    if not is_traced(differs) and np.any(differs):
        raise InputError("`start=` is not that of the events from which these records were made.")
    return jnp.where(differs, jnp.nan, recorded)


def _log_density(emission: Distribution, y: Float[Array, "... T K"]) -> Float[Array, "... T K"]:
    """It is 0 where a value is missing."""
    # Records are floats, but a category is an index, which past its range would be clamped.
    kind = jax.eval_shape(emission.sample, jax.random.key(0)).dtype
    value = y if jnp.issubdtype(kind, jnp.floating) else jnp.nan_to_num(y).astype(kind)
    is_possible = (value == y) & emission.support.check(value)
    # A NaN would reach the gradient even where it is not chosen.
    safe = jnp.where(is_possible, value, emission.support.feasible_like(y).astype(value.dtype))
    return jnp.where(jnp.isnan(y), 0, jnp.where(is_possible, emission.log_prob(safe), -jnp.inf))


class MMPP(Distribution):
    """The visits and outcomes of a subject, with its hidden path summed out.

    A value has a row for each of `max_visits` slots, with the visit's time and then its outcomes.
    Rows past the last visit are NaN. Any absorbing state is silent.

    Parameters
    ----------
    process
        A `core.Process` with a `visit_rate`. Leading axes are subjects.
    end, start
        Each subject's window, as in `core.Events`. Observed `records` bring their own start, so it
        is needed here only to draw records whose windows open before their first visits.
    max_visits
        The number of slots. A draw that needs more is an error or, under a transformation, has
        infinite times, whose `log_prob` is NaN.
    emissions
        A NumPyro distribution for each outcome. Its batch shape must broadcast to (subjects,
        slots, living states).
    """

    arg_constraints: dict[str, constraints.Constraint] = {}  # noqa: RUF012
    support = constraints.dependent(is_discrete=False, event_dim=2)
    pytree_data_fields = ("process", "end", "start", "emissions")

    def __init__(
        self,
        process: core.Process,
        end: Float[ArrayLike, "*subjects"],
        max_visits: int,
        emissions: Distribution | Sequence[Distribution] = (),
        *,
        start: Float[ArrayLike, "*subjects"] | None = None,
    ) -> None:
        if not isinstance(process, core.Process) or process.visit_rate is None:
            raise InputError("`process` must be a core.Process with a `visit_rate`.")
        self.process = core.Process(*map(jnp.asarray, process))
        self.end = jnp.asarray(end)
        self.start = None if start is None else jnp.asarray(start)
        self.emissions = (emissions,) if isinstance(emissions, Distribution) else tuple(emissions)
        slots = whole_number("max_visits", max_visits, 1)
        leading = [
            x.shape[:-rank]
            for x, rank in zip(jax.tree.leaves(self.process), (1, 2, 1), strict=True)
        ]
        leading += [x.shape for x in (self.end, self.start) if x is not None]
        for one in self.emissions:
            last = (1, 1, *one.batch_shape)[-2:]
            if one.event_shape or last[0] not in (1, slots) or last[1] not in (1, self._living):
                raise InputError(
                    f"Each of `emissions` must be of one number, with a batch shape that "
                    f"broadcasts to (subjects, {slots}, {self._living}), and not {one.shape()}."
                )
            leading.append(one.batch_shape[:-2])
        super().__init__(jnp.broadcast_shapes(*leading), (slots, 1 + len(self.emissions)))

    @property
    def _living(self) -> int:
        return self.process.initial.shape[-1]

    def _by_subject(self, shape: tuple[int, ...]) -> tuple[core.Process, Array, Array | None]:
        """The process and the window, with one leading axis for all of `shape`."""

        def flat(x: Array, rank: int) -> Array:
            own = x.shape[x.ndim - rank :]
            return jnp.broadcast_to(x, shape + own).reshape(math.prod(shape), *own)

        start = None if self.start is None else flat(self.start, 0)
        return jax.tree.map(flat, self.process, core.Process(1, 2, 1)), flat(self.end, 0), start

    def _by_state(self, emission: Distribution, shape: tuple[int, ...]) -> Distribution:
        return emission.expand((*shape, self.event_shape[0], self._living))

    def log_prob(self, value: Inexact[ArrayLike, "*subjects T 1+outcome"]) -> Float[Array, "..."]:
        """`core.log_likelihood` of each record."""
        value = jnp.asarray(value)
        if value.shape[-2:] != self.event_shape:
            raise InputError(
                f"A record has shape {value.shape[-2:]}, where `max_visits` and `emissions` need "
                f"{self.event_shape}. Make them with jmmpp.numpyro.records."
            )
        shape = jnp.broadcast_shapes(self.batch_shape, value.shape[:-2])
        value = jnp.broadcast_to(value, shape + self.event_shape)
        time, *outcomes = jnp.moveaxis(value.real, -1, 0)
        log_emission = jnp.zeros((*time.shape, self._living), time.dtype)
        for emission, y in zip(self.emissions, outcomes, strict=True):
            log_emission += _log_density(
                emission, jnp.broadcast_to(y[..., None], log_emission.shape)
            )
        process, end, start = self._by_subject(shape)
        if jnp.iscomplexobj(value):
            start = _agreed(value[..., 0, 0].imag.ravel(), start)
        time = time.reshape(len(end), -1)
        events = core.Events(time, ~jnp.isnan(time), end, start)
        log_emission = log_emission.reshape(*time.shape, self._living)
        return jax.vmap(core.log_likelihood)(process, events, log_emission).reshape(shape)

    def sample(
        self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()
    ) -> Float[Array, "*subjects T 1+outcome"]:
        """Records from `core.simulate`, with outcomes at their visits."""
        shape, slots = (*sample_shape, *self.batch_shape), self.event_shape[0]
        for_visits, *for_outcomes = jax.random.split(key, 1 + len(self.emissions))

        def one(
            key: PRNGKeyArray, process: core.Process, end: Array, start: Array | None
        ) -> PyTree:
            return core.simulate(key, process, end, slots, start=start)

        keys = jax.random.split(for_visits, math.prod(shape))
        drawn = jax.vmap(one)(keys, *self._by_subject(shape))
        events, states = jax.tree.map(lambda x: x.reshape(*shape, *x.shape[1:]), drawn)
        outcomes = []
        for emission, own in zip(self.emissions, for_outcomes, strict=True):
            in_every_state = self._by_state(emission, shape).sample(own)
            outcomes.append(jnp.take_along_axis(in_every_state, states.clip(0)[..., None], -1))
        is_broken = jnp.isnan(events.end)
        if not is_traced(is_broken) and is_broken.any():
            raise InputError(
                f"A subject has more visits than `max_visits`, which is {slots}, or `process` or "
                "the window is not valid."
            )
        found = records(events._replace(start=None), *(y[..., 0] for y in outcomes))
        return jnp.where(is_broken[..., None, None], jnp.inf, found)
