"""The exact Gibbs sweep of Luo and Sherlock (2025), and `gibbs`, which offers it."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from .._backend.logspace import exact_infinity
from .._backend.manual import unchecked, varying
from ..arguments import checked
from ..arrays import Leaf, cast, is_traced, module_of
from ..batch.batch import Batch
from ..core import random
from ..errors import whole_number
from ..model.model import Model
from ..model.params import Params
from ..model.rates import neutral_frailty
from ..outcomes.pooled import pays_to_pool, pool_rows
from . import conditionals, levels, nuts
from .default_priors import PriorTables, resolve_priors
from .dynamics import outcome_values, with_earlier_states
from .imputation import Imputed, impute
from .inputs import check_batch, conform
from .linear_mixed import LinearMixed, is_linear
from .nuts import Report, Tuning
from .nuts_directions import Block
from .shards import ALONE, Shards


class GibbsState(NamedTuple):
    """Where a chain is."""

    position: Params
    frailty: dict[str, Float[Leaf, " subjects"]]
    """Each subject's multipliers and levels, for a model that has them."""
    tuning: Tuning | None


class GibbsInfo(NamedTuple):
    """What a sweep saw."""

    log_likelihood: Float[Array, ""]
    """Of the parameters, and given the frailties, that the paths were drawn under."""
    visits: Float[Array, " state"]
    """This and the next two are the paths' statistics, summed over subjects."""
    dwell: Float[Array, " state"]
    jumps: Float[Array, " transition"]
    nuts: Report | None


class Sampler(NamedTuple):
    """BlackJAX's protocol: ``state = init(params)`` and ``state, info = step(key, state)``."""

    init: Callable[..., GibbsState]
    step: Callable[[PRNGKeyArray, GibbsState], tuple[GibbsState, GibbsInfo]]


@checked
def gibbs(model: Model, batch: Batch, *, warmup: int = 500) -> Sampler:
    """The paper's sampler, under the model's priors. Each step is one sweep.

    It works under `jit`, `vmap`, `shard_map` and `lax.scan`, in the precision of the
    parameters given to `init`. If the model has a NUTS step, that adapts during
    the first `warmup` sweeps, which should then be discarded.
    """
    model = check_batch(model, batch)
    prior_tables, warmup = resolve_priors(model, batch), whole_number("warmup", warmup, 0)

    @functools.cache
    def on_device(dtype: jnp.dtype) -> tuple[Batch, PriorTables]:
        with jax.ensure_compile_time_eval():
            return cast((batch, prior_tables), dtype)

    def inputs(dtype: jnp.dtype) -> tuple[Batch, PriorTables]:
        afresh = is_traced(batch) or jax.sharding.get_abstract_mesh().manual_axes
        return cast((batch, prior_tables), dtype) if afresh else on_device(dtype)

    def init(position: Params, rng_key: PRNGKeyArray | None = None) -> GibbsState:
        position = conform(model, position, batch.encoding)
        return varying(start(model, position, *inputs(position.dtype), warmup))

    def step(rng_key: PRNGKeyArray, state: GibbsState) -> tuple[GibbsState, GibbsInfo]:
        return unchecked(_step, random.stream(rng_key), model, state, *inputs(state.position.dtype))

    return Sampler(init, step)


@jax.jit
def _step(
    source: random.Stream, model: Model, state: GibbsState, batch: Batch, prior_tables: PriorTables
) -> tuple[GibbsState, GibbsInfo]:
    # Under a caller's jit the batch is a constant, which XLA would spend minutes folding.
    return sweep(source, model, state, *lax.optimization_barrier((batch, prior_tables)))


def start(
    model: Model, position: Params, batch: Batch, prior_tables: PriorTables, warmup: int | None
) -> GibbsState:
    """A state at `position`, with its fixed elements at their values.

    With a `warmup` of None its sweeps leave out the NUTS step.
    """
    module = module_of(*jax.tree.leaves(position))
    values = {
        name: module.broadcast_to(
            prior_tables[name].hold(value[:1] if model.parameters[name].shared else value),
            value.shape,
        )
        for name, value in position.items()
    }
    frailty = {
        kind: module.full(batch.n_subjects, neutral_frailty(kind), position.dtype)
        for kind in model.frailty
    }
    if warmup is None:
        return GibbsState(Params(values), frailty, None)
    block = Block(model, batch, prior_tables)
    return GibbsState(Params(values), frailty, nuts.start_tuning(block, warmup, position.dtype))


def sweep(
    key: random.Stream,
    model: Model,
    state: GibbsState,
    batch: Batch,
    prior_tables: PriorTables,
    shards: Shards = ALONE,
    recorded: Imputed | None = None,
) -> tuple[GibbsState, GibbsInfo]:
    """Draw the paths given the parameters, and then the parameters given the paths.

    The steps are numbered as in Luo and Sherlock (2025), §4.2. Those with letters are ours.

    Parameters
    ----------
    key
        The same on every device.
    state
        From `start`, or from the last sweep.
    batch, shards
        This device's share of the records, and how to add up over all devices.
    recorded
        The paths, where they `are_recorded` and need not be drawn again.

    Returns
    -------
    The next state, and what the sweep saw.
    """
    params = state.position
    frailty = state.frailty
    # Every device updates the parameters with the same numbers, and its subjects with its own.
    salt = jnp.asarray([0, 0, 1, 1, 1, 1], jnp.int32) * shards.place()
    keys = random.split(key, 6, salt)
    for_nuts, for_conjugate, for_paths, for_frailty = keys[0], keys[1], keys[2:5], keys[5]

    # a. Let each subject's levels jump, with its path summed out.
    if model.levels:
        for_frailty, for_jumps, for_levels, for_linear = random.split(for_frailty, 4)
        frailty = levels.jump(for_jumps, model, params, batch, frailty)

    # 1 and 2. Draw the states at the visits and at the window's end, and the path between them.
    imputed = recorded or impute(for_paths, model, params, batch, frailty)
    statistics, states = imputed[:2]
    batch = with_earlier_states(model, batch, imputed.memory)
    paths = conditionals.Augmented(statistics, states, states[batch.subjects.first_row])
    log_likelihood = imputed.log_likelihood
    if recorded:
        log_likelihood = conditionals.log_likelihood(model, params, batch, paths)

    # b. Given the states, integrate out the levels that have a closed form, and draw the others.
    linear = [column for column in model.levels if is_linear(model, batch, column)]
    paths = paths._replace(linear={x: LinearMixed(model, params, batch, states, x) for x in linear})
    if others := {column: frailty[column] for column in model.levels if column not in linear}:
        own = levels.draw(for_levels, model, params, batch, states, others)
        paths = paths._replace(levels=levels.Anchored(model, params, batch, states, own))

    # c. Move what has no conjugate update by NUTS, with the frailties on rates integrated out.
    tuning = state.tuning
    report = None
    if tuning is not None:
        block = Block(model, batch, prior_tables)
        count = len(model.states.names)
        pooled = {
            column: pool_rows(
                family, outcome_values(model, params, column), batch.outcomes[column], states
            )
            for column, family in model.outcomes.items()
            if column in block.owners and pays_to_pool(family, batch.outcomes[column], count)
        }
        paths = paths._replace(pooled=pooled)
        params, tuning, report = nuts.transition(
            for_nuts, model, params, batch, block, paths, tuning, shards.pool
        )

    # d. Draw those frailties and levels.
    frailty = conditionals.draw_frailty(for_frailty, model, params, batch, statistics)
    if paths.levels is not None:
        frailty |= paths.levels.at(params)[0]
    for place, (column, outcome) in enumerate(paths.linear.items()):
        frailty[column] = outcome.draw(random.split(for_linear, 1, place)[0], params)

    # 3 to 6. Draw the initial law, the moves' rates, the visit rates and the outcomes' parameters.
    params = conditionals.draw_conjugate(
        for_conjugate, model, params, batch, prior_tables, frailty, paths, shards.pool
    )

    log_likelihood, visits, dwell, jumps = shards.pool(
        (log_likelihood, *(x.sum(axis=1) for x in statistics[:3]))
    )
    info = GibbsInfo(exact_infinity(log_likelihood), visits, dwell, jumps, report)
    return GibbsState(params, frailty, tuning), info
