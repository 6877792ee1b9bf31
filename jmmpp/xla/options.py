"""The compiler options of a sweep."""

from collections.abc import Callable
from typing import Any

import jax

from . import fusing

_ON_CPU = {
    # XLA's default of 256 bits is a fifth slower where the processor has more.
    "xla_cpu_prefer_vector_width": 512,
    # A sweep's kernels are too short to gain from threads, and chains already fill the cores.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}


def compiled(function: Callable[..., Any], cpu: bool, **options: Any) -> Any:
    """`jax.jit`, with the compiler options that suit a sweep. They apply to this function alone."""
    return jax.jit(
        function, compiler_options=fusing.with_options(_ON_CPU) if cpu else None, **options
    )
