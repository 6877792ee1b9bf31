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
_BRIEFLY = {
    "xla_backend_optimization_level": 1,
    "xla_cpu_use_fusion_emitters": False,
    "xla_llvm_disable_expensive_passes": True,
}


def compiled(function: Callable[..., Any], cpu: bool, brief: bool = False, **options: Any) -> Any:
    """`jax.jit`, with the compiler options that suit a sweep. They apply to this function alone.

    What will run only for a `brief` time is compiled sooner and less well. It must not be fused.
    """
    wanted = _ON_CPU | _BRIEFLY if brief else _ON_CPU
    return jax.jit(
        function, compiler_options=fusing.with_options(wanted) if cpu else None, **options
    )
