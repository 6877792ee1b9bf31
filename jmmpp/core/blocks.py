"""How `log_likelihood` is run: in blocks of slots, with the smoother for its gradient.

The steps are those of `recursion`. Only the order of the work differs. Under `jax.vmap`, subjects
of like length run side by side, and stop after their last real block, so that padding costs
almost nothing. On records that are 71% padding, the gradient is then about 4 times as quick as the
plain recursion's.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from .._backend import logspace, loops, manual
from .._backend.derivatives import dot
from .._backend.target import on_cpu
from . import recursion, series
from .inputs import Record
from .terms import Slots, Terms, log_matrix

_STEPS, _LANES = 8, 64
"""A block's slots, and on a CPU its subjects."""


def total(record: Record, terms: Terms) -> Float[Array, ""]:
    """The log-likelihood of one subject, from its terms.

    With many states the matrices are the work, and under `jax.vmap` they are best made all at once.
    """
    if record.parallel or terms.log_between is not None:
        return series.total(terms.series(record.parallel))
    return _in_blocks(terms, record.events.mask.sum(dtype=jnp.int32))


@jax.custom_jvp
def _in_blocks(terms: Terms, count: Int[Array, ""]) -> Float[Array, ""]:
    """The first `count` slots are real."""
    return _side_by_side(False)(terms, count)[0]


@_in_blocks.defjvp
def _derivative(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    value, gradient = _with_gradient(*primals)
    return value, dot(gradient, tangents[0])


@jax.custom_jvp
def _with_gradient(terms: Terms, count: Int[Array, ""]) -> tuple[Float[Array, ""], Terms]:
    return _side_by_side(True)(terms, count)


@_with_gradient.defjvp
def _higher_derivative(primals: PyTree, tangents: PyTree) -> PyTree:
    """JAX differentiates the plain recursion."""
    plain = jax.value_and_grad(lambda terms: terms.series().forward().log_likelihood)
    return _with_gradient(*primals), jax.jvp(plain, primals[:1], tangents[:1])[1]


def _side_by_side(with_gradient: bool) -> PyTree:
    """`_in_lanes` for one subject. Its `jax.vmap` sorts the subjects and runs them in groups."""

    @jax.custom_batching.custom_vmap
    def one(terms: Terms, count: Array) -> PyTree:
        found = _in_lanes(with_gradient, *jax.tree.map(lambda x: x[..., None], (terms, count)))
        return jax.tree.map(lambda x: x[..., 0], found)

    @one.def_vmap
    def many(size: int, is_batched: PyTree, *inputs: PyTree) -> PyTree:
        groups = max(-(-size // _LANES), 1) if on_cpu() else 1
        lanes = -(-size // groups)
        order = jnp.argsort(jnp.broadcast_to(inputs[1], size)).astype(jnp.int32)

        def of_group(chosen: Int[Array, " lanes"]) -> PyTree:
            def in_lanes(x: Array, is_own: bool) -> Array:
                own = x[chosen] if is_own else jnp.broadcast_to(x, (lanes, *x.shape))
                return jnp.moveaxis(own, 0, -1)

            found = _in_lanes(with_gradient, *jax.tree.map(in_lanes, [*inputs], [*is_batched]))
            return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), found)

        padding = groups * lanes - size
        found = lax.map(of_group, jnp.pad(order, (padding, 0), mode="edge").reshape(groups, lanes))
        place = padding + jnp.argsort(order)
        found = jax.tree.map(lambda x: x.reshape(groups * lanes, *x.shape[2:])[place], found)
        return found, jax.tree.map(lambda _: True, found)

    return one


def _log_matrices(slots: Slots) -> Float[Array, "step W W lanes"]:
    """Those of `Terms.series`, for slots with a last axis of subjects."""
    axes = jax.tree.map(lambda x: 0 if len(x) > 1 else None, slots.between)
    between = jax.tree.map(lambda x: x if len(x) > 1 else x[0], slots.between)
    found = jax.vmap(log_matrix, (axes,))(between)
    return found if slots.log_pair is None else found + slots.log_pair


class _Sum(NamedTuple):
    """A running sum that keeps what each addition rounds away (Kahan 1965)."""

    value: Array
    excess: Array

    def plus(self, term: Array) -> "_Sum":
        term = logspace.clamp(term) - self.excess
        value = self.value + term
        return _Sum(logspace.clamp(value), (value - self.value) - term)


def _in_lanes(with_gradient: bool, terms: Terms, count: Int[Array, " lanes"]) -> PyTree:
    """The log-likelihoods, and perhaps their gradients, for terms with a last axis of subjects."""
    slots = len(terms.slots.log_weight)
    spare = -slots % _STEPS if slots else _STEPS
    rates = {x: len(getattr(terms.slots.between, x)) > 1 for x in ("generator", "visit_rate")}
    changing = jax.tree.map(lambda _: True, terms.slots)
    changing = changing._replace(between=changing.between._replace(**rates))

    def padded(x: Array, changes: bool) -> Array:
        return jnp.pad(x, [(0, spare), *[(0, 0)] * (x.ndim - 1)]) if changes else x

    whole = jax.tree.map(padded, terms.slots, changing)
    take = functools.partial(lax.dynamic_slice_in_dim, slice_size=_STEPS)

    def block(first: Array) -> Slots:
        return jax.tree.map(lambda x, changes: take(x, first) if changes else x, whole, changing)

    def ahead(index: Array, carry: tuple[Array, _Sum, Array]) -> tuple[Array, _Sum, Array]:
        log_filter, log_scale, kept = carry
        own = block(index * _STEPS)
        found = recursion.forward(recursion.summing, log_filter, _log_matrices(own), own.log_weight)
        before = recursion.before_each(log_filter, found.log_filter)
        kept = lax.dynamic_update_slice_in_dim(kept, before, index * _STEPS, 0)
        return found.log_filter[-1], log_scale.plus(found.log_scale.sum(axis=0)), kept

    def back(done: Array, carry: tuple[Array, Slots]) -> tuple[Array, Slots]:
        """Fisher's identity: a log term's slope is the chance that it is a factor of the path's."""
        first = (blocks - 1 - done) * _STEPS
        matrices, to_slots = manual.vjp(_log_matrices, block(first))
        before = recursion.each_look_back(take(kept, first), matrices)
        law, states = recursion.backward(before, carry[0])
        found = to_slots(before * states[:, None])[0]._replace(log_weight=states)

        def add(changes: bool, sofar: Any, new: Array) -> Array | _Sum:
            return (
                lax.dynamic_update_slice_in_dim(sofar, new, first, 0)
                if changes
                else sofar.plus(new)
            )

        return law, jax.tree.map(add, changing, carry[1], found)

    def nothing(changes: bool, like: Array) -> Any:
        return jnp.zeros_like(like) if changes else _Sum(*[jnp.zeros_like(like)] * 2)

    blocks = manual.like(-(-count.max() // _STEPS), terms)
    log_scale = nothing(False, terms.log_initial[0]).plus(logspace.largest(terms.log_initial))
    start = (terms.log_initial, log_scale, jnp.zeros_like(whole.log_weight))
    log_filter, log_scale, kept = loops.between(0, blocks, ahead, start)
    log_joint = logspace.scaled(log_filter)[:, None] + terms.log_tail
    log_joint = logspace.clamp(log_joint).reshape(-1, len(count))
    value = logspace.clamp(log_scale.value + logspace.log_total(log_joint))
    if not with_gradient:
        return value, None
    in_tail = logspace.normalise(log_joint).reshape(terms.log_tail.shape)
    start_back = (in_tail.sum(axis=1), jax.tree.map(nothing, changing, whole))
    law, slopes = loops.between(0, blocks, back, start_back)
    slopes = jax.tree.map(lambda changes, x: x[:slots] if changes else x.value, changing, slopes)
    return value, Terms(law, slopes, in_tail)
