"""The compiler's options on a CPU. They apply to one program, and change no global setting."""

from collections.abc import Callable
from typing import Any

import jax

from . import fusing
from .target import accepted

_ON_CPU = {
    "xla_backend_optimization_level": 3,
    # XLA's default of 256 bits is a fifth slower where the processor has more.
    "xla_cpu_prefer_vector_width": 512,
    # A sweep's kernels are too short to gain from threads, and chains already fill the cores.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}
BRIEFLY = fusing.with_options(
    {
        "xla_backend_optimization_level": 2,
        "xla_llvm_disable_expensive_passes": True,
        "xla_disable_hlo_passes": (
            "cpu-parallel-task-assigner,simplify-while-loops,while-loop-invariant-code-motion"
        ),
    }
)
"""For a program that will not run for long: it compiles sooner, and runs slower.

Turning `xla_cpu_use_fusion_emitters` off would save more, but gives wrong numbers under JAX 0.10:
it seems that a kernel may then overwrite an input whose transpose it is still reading.
"""
UNOPTIMISED = BRIEFLY | {"xla_backend_optimization_level": 0}
"""For one whose arithmetic is on the parameters alone."""


def for_answers(size: int) -> dict[str, object]:
    """For a program that runs for a few hundred draws, on arrays of at most this size."""
    return BRIEFLY if size < 2**15 else {}


def for_sweeps(brief: bool = False) -> dict[str, object]:
    """They allow fused loops."""
    return fusing.with_options(_ON_CPU | BRIEFLY if brief else _ON_CPU)


def compiled(function: Callable[..., Any], cpu: bool) -> Any:
    """`jax.jit`, with the options of a sweep."""
    return jax.jit(function, compiler_options=accepted(for_sweeps()) if cpu else None)
