"""Compile a loop into one CPU kernel.

XLA runs a loop by dispatching each of its small kernels in turn, which takes longer
than a small cohort's arithmetic, and it compiles each apart. It turns the very
smallest loops into single kernels by giving them an attribute. `fused` gives larger
ones the same attribute.

Such a kernel cannot hold a scatter, a collective or a library call, and `vmap` and
`grad` can make those. So nothing is fused unless the caller, who knows that neither
will be applied, says `fusing()`, and no loop that `fused` is given holds users' code.
"""

import contextlib
import contextvars
import functools
import os
from collections.abc import Callable, Iterator
from typing import TypeVar

import jax
from jax import lax
from jaxtyping import Array, PyTree

from .target import accepted

T = TypeVar("T")

_WANTED = contextvars.ContextVar("fusing", default=False)
TESTED = (0, 10) <= jax.__version_info__ < (0, 13)
"""The attribute is XLA's own, so other versions do without."""
_NEEDED = {
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
    "xla_disable_hlo_passes": "constant_folding",
}


def with_options(options: dict[str, object]) -> dict[str, object]:
    """These compiler options, and those that any program with a fused loop must have.

    XLA may hand a library only matrix products, which no fused loop has. It must not fold
    a constant input into the kernel, which would leave that input unread: see `fused`.
    """
    if not TESTED:
        return options
    passes = {*str(options.get("xla_disable_hlo_passes", "")).split(","), "constant_folding"}
    return options | _NEEDED | {"xla_disable_hlo_passes": ",".join(sorted(passes - {""}))}


def may_fuse() -> bool:
    """Whether ``JMMPP_FUSE=0`` does not forbid it."""
    return os.environ.get("JMMPP_FUSE") != "0"


def can_fuse() -> bool:
    """Whether XLA also takes the options for it. Finding out compiles a little."""
    return TESTED and may_fuse() and accepted(_NEEDED) == _NEEDED


@contextlib.contextmanager
def fusing(wanted: bool = True) -> Iterator[None]:
    """Trace with or without fused loops. The program must be compiled for a CPU, `with_options`."""
    token = _WANTED.set(wanted and can_fuse())
    try:
        yield
    finally:
        _WANTED.reset(token)


def is_fusing() -> bool:
    return _WANTED.get()


def fused(loop: Callable[[], T]) -> T:
    """``loop()``, as one kernel if fusing."""
    if not is_fusing():
        return loop()
    traced, shapes = jax.make_jaxpr(loop, return_shape=True)()
    outputs = as_kernel(functools.partial(jax.core.eval_jaxpr, traced.jaxpr), traced.consts)
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def as_kernel(function: Callable[[list[Array]], list[Array]], inputs: list[Array]) -> list[Array]:
    """``function(inputs)``, as one kernel."""
    from jax.experimental.xla_metadata import set_xla_metadata

    @jax.jit
    def kernel(inputs: list[Array]) -> PyTree:
        # XLA aborts on an input that the kernel turns out not to read, so all are handed back.
        return lax.optimization_barrier((function(inputs), inputs))

    (first, *others), inputs = kernel(inputs)
    first = set_xla_metadata(first, xla_cpu_small_call="true", inlineable="false")
    return lax.optimization_barrier(([first, *others], inputs))[0]
