"""Pack a simulated cohort without leaving `jit`: each subject takes a lane of its own."""

import dataclasses

import jax.numpy as jnp

from .._backend import logspace
from ..arrays import cast
from ..batch.batch import Batch, Rows, TimeScales, signature
from ..batch.memory import linked, slots_of
from ..batch.summaries import summary_of
from ..core.lanes import Grid
from ..data.histories import Fate
from ..errors import InputError
from ..model.model import Model
from .simulate_draw import Drawn
from .simulate_plan import Plan
from .simulate_tiers import dense_tiers


def pack_drawn(model: Model, plan: Plan, drawn: Drawn) -> Batch:
    """A subject with more events than slots gets a NaN likelihood, and never a truncated one."""
    on_host = plan.scheduled is not None or plan.exact or plan.limits or plan.moving
    if (
        signature(model) != signature(plan.model)
        or len(plan.batch.subjects.tail_gap) > 1
        or on_host
    ):
        raise InputError(
            "Under jit, a simulated cohort can be packed only for a model with the states, "
            "outcomes and covariates that simulated it, and only without `changes=`, "
            "`ageing=`, `scheduled=`, `exact=`, `limits=` and terms in time. Pack it outside jit."
        )
    dtype, (slots, count) = drawn.visits.time.dtype, drawn.visits.time.shape
    template, pool = cast((plan.batch, plan.pool), dtype)
    everyone = jnp.arange(count, dtype=jnp.int32)
    # Step 0 is the window's start, and step s + 1 the visit in slot s.
    step = jnp.broadcast_to(jnp.arange(slots + 1, dtype=jnp.int32)[:, None], (slots + 1, count))
    visits = jnp.minimum(drawn.visits.count, slots)
    real, slot = step <= visits[None], jnp.maximum(step - 1, 0)
    time = jnp.where(real & (step > 0), jnp.take_along_axis(drawn.visits.time, slot, axis=0), 0)
    gap = jnp.where(real, jnp.diff(time, axis=0, prepend=time[:1]), 0)
    counted = real & (step > plan.starts_at_visit)
    observed = (real & (step > 0)).ravel()
    follows = (real & (step > 1)).ravel()

    outcomes = {}
    log_constant = jnp.where(drawn.visits.count > slots, jnp.nan, jnp.zeros(count, dtype))
    for column, family in model.outcomes.items():
        row, value = (
            jnp.take_along_axis(x, slot, axis=0).ravel()
            for x in (drawn.pool_row, drawn.outcomes[column])
        )
        data = pool.outcomes[column].map_rows(lambda x, row=row: x[..., row])
        summary = summary_of(family, value, data.offset, observed)
        outcomes[column] = dataclasses.replace(
            data, value=value, observed=observed, summary=cast(summary, dtype)
        )
        if column in model.autoregressive:
            before = jnp.maximum(jnp.arange(step.size, dtype=jnp.int32) - count, 0)
            outcomes[column] = linked(outcomes[column], before, follows, gap.ravel())
        log_constant += (
            jnp.where(observed, family.log_constant(value, data.trials), 0)
            .reshape(step.shape)
            .sum(axis=0)
        )

    subjects, last_visit = template.subjects, time.max(axis=0)
    length, fate, exit = subjects.tail_gap[0], subjects.fate, subjects.exit
    if plan.recorded.any() or "recorded" in model.states.exits.values():
        final = jnp.minimum(drawn.path.count, len(drawn.path.time)) - 1
        exit = plan.exit_recorded(logspace.select(drawn.path.state, final))
        length = jnp.where(exit >= 0, logspace.select(drawn.path.time, final), length)
        known = jnp.where(model.states.death & (exit == 0), int(Fate.DIED), int(Fate.ALIVE))
        fate = jnp.where(plan.recorded, known, fate).astype(fate.dtype)
        log_constant = jnp.where(drawn.path.count > len(drawn.path.time), jnp.nan, log_constant)
    group = None if subjects.tail_group is None else jnp.tile(subjects.tail_group[0], slots + 1)
    owner = jnp.where(real, everyone[None], count)
    rows = Rows(
        gap.ravel(), time.ravel(), (step == 0).ravel(), counted.ravel(), owner.ravel(), group, None
    )
    if slots_of(model, plan.encoding):
        rows = rows._replace(renewed=follows[None])
    subjects = subjects._replace(
        first_row=everyone,
        last_row=visits * count + everyone,
        fate=fate,
        exit=exit,
        tail_gap=(length - last_visit)[None],
        log_constant=log_constant,
    )
    mean_gap = jnp.where(
        counted.any(), last_visit.sum() / jnp.maximum(counted.sum().astype(dtype), 1), length.mean()
    )
    batch = Batch(
        rows,
        outcomes,
        subjects,
        template.groups,
        (step * count + everyone[None])[1:].T.ravel(),
        TimeScales.of(
            mean_gap, jnp.append(gap, subjects.tail_gap), jnp.append(counted, exit >= 0)
        )._replace(exposure=template.time_scales.exposure),
        Grid(1, slots + 1, count),
        plan.encoding,
        signature(model),
        slots if "visits" in model.frailty else 0,
        plan.starts_at_visit,
    )
    return dataclasses.replace(batch, tiers=dense_tiers(batch)) if model.frailty else batch
