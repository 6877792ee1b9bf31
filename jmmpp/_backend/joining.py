"""Join a program's small CPU kernels into a few large ones.

XLA spends some 20 ms on compiling each kernel, however small, and a sweep has hundreds. Here
every run of plain operations becomes one kernel, as `fused` makes of a loop. Whatever is not
known to be plain, such as a scatter, a matrix product or a callback, is left between the runs.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
from jax.extend import core
from jaxtyping import Array

from .fusing import as_kernel

T = TypeVar("T")

_PLAIN = frozenset(
    """
    abs add add_any and bitcast_convert_type broadcast_in_dim ceil clamp concatenate
    convert_element_type copy cumsum div dynamic_slice dynamic_update_slice eq erf erf_inv erfc
    exp expm1 floor gather ge gt integer_pow iota is_finite le lgamma log log1p logistic lt max
    min mul ne neg not optimization_barrier or pad platform_index pow reduce_and reduce_max
    reduce_min reduce_or reduce_sum rem reshape rev round rsqrt select_n shift_left
    shift_right_arithmetic shift_right_logical sign slice split sqrt square squeeze stack
    stop_gradient sub tanh tile transpose unstack xla_metadata_value xor
    closed_call cond custom_jvp_call jit remat2 scan while
    """.split()  # noqa: SIM905
)
HELPS = jax.__version_info__ < (0, 11)
"""Under JAX 0.12 a joined program compiles no sooner."""
_BODIES = {
    "while": "body_jaxpr",
    "scan": "jaxpr",
    "cond": "branches",
    "jit": "jaxpr",
    "custom_jvp_call": "call_jaxpr",
}
_SHORTEST = 12
"""The fewest operations that are worth a kernel."""


def joined(task: Callable[[], T]) -> T:
    """``task()``. The program must be compiled for a CPU, under `fusing.with_options`."""
    traced, shapes = jax.make_jaxpr(task, return_shape=True)()
    return jax.tree.unflatten(jax.tree.structure(shapes), _Joiner().evaluate(traced, []))


def _variables(atoms: Sequence[Any]) -> list[Any]:
    return [x for x in atoms if not isinstance(x, core.Literal)]


def _run(piece: core.Jaxpr, inputs: list[Array]) -> list[Array]:
    return jax.core.eval_jaxpr(piece, [], *inputs)


class _Joiner:
    """It remembers the size of each function that it has looked into."""

    def __init__(self) -> None:
        self._sizes: dict[Any, int] = {}

    def _size(self, operation: Any) -> int:
        """The operations in it, or 0 unless all are plain."""
        arrays = (*operation.invars, *operation.outvars)
        if operation.primitive.name not in _PLAIN or any(
            jax.dtypes.issubdtype(x.aval.dtype, jax.dtypes.extended) for x in arrays
        ):
            return 0
        inner = [*core.jaxprs_in_params(operation.params)]
        for body in inner:
            if body not in self._sizes:
                sizes = [*map(self._size, body.eqns)]
                self._sizes[body] = 1 + sum(sizes) if all(sizes) else 0
        sizes = [self._sizes[body] for body in inner]
        return 1 + sum(sizes) if all(sizes) else 0

    def _within(self, operation: Any) -> Any:
        """The same loop, branch or call, with its own runs joined."""
        if (name := _BODIES.get(operation.primitive.name)) is None:
            return operation

        def rebuilt(body: Any) -> Any:
            return jax.make_jaxpr(lambda *inputs: self.evaluate(body, inputs))(*body.in_avals)

        old = operation.params[name]
        new = tuple(map(rebuilt, old)) if isinstance(old, tuple) else rebuilt(old)
        return operation.replace(params=operation.params | {name: new})

    def evaluate(self, traced: Any, inputs: Sequence[Array]) -> list[Array]:
        whole = traced.jaxpr
        known = dict(zip((*whole.constvars, *whole.invars), (*traced.consts, *inputs), strict=True))
        needed, live = set(_variables(whole.outvars)), []
        for operation in reversed(whole.eqns):
            if operation.effects or not needed.isdisjoint(operation.outvars):
                live.append((operation, self._size(operation)))
                needed.update(_variables(operation.invars))
        runs = [[*run] for _, run in itertools.groupby(live[::-1], lambda x: x[1] > 0)]
        last_use = {
            x: k for k, run in enumerate(runs) for y, _ in run for x in _variables(y.invars)
        }
        last_use |= dict.fromkeys(_variables(whole.outvars), len(runs))

        def part(operations: list[Any], results: list[Any]) -> tuple[Any, list[Array]]:
            used = [x for y in operations for x in y.invars] if operations else results
            given = [x for x in dict.fromkeys(_variables(used)) if x in known]
            piece = core.Jaxpr([], given, results, operations, debug_info=names)
            return piece, [known[x] for x in given]

        names = whole.debug_info.with_unknown_names()
        for k, run in enumerate(runs):
            operations = [x if size else self._within(x) for x, size in run]
            results = [x for y in operations for x in y.outvars if last_use.get(x, 0) > k]
            piece, given = part(operations, results)
            if sum(size for _, size in run) >= _SHORTEST:
                made = as_kernel(functools.partial(_run, piece), given)
            else:
                made = _run(piece, given)
            known.update(zip(results, made, strict=True))
        return _run(*part([], whole.outvars))
