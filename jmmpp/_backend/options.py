"""The compiler's options on a CPU. They apply to one program, and change no global setting."""

from collections.abc import Callable
from typing import Any

import jax

from . import fusing
from .target import accepted

ON_CPU = fusing.with_options(
    {
        # It compiles sooner than level 3, though a few loops then need `store_apart` to vectorise.
        # At level 1 the LLVM of JAX 0.12 aborts on some kernels for AVX-512.
        "xla_backend_optimization_level": 2,
        # XLA's default of 256 bits is a fifth slower where the processor has more.
        "xla_cpu_prefer_vector_width": 512,
        # Kernels are too short to gain from threads, and chains already fill the cores.
        "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    }
)
"""They allow fused loops.

Turning `xla_cpu_use_fusion_emitters` off would compile sooner still, but gives wrong numbers under
JAX 0.10: it seems that a kernel may then overwrite an input whose transpose it is still reading.
"""


def for_size(size: int) -> dict[str, object]:
    """For a program whose largest array has this size.

    On large records a sweep repays level 3, under which a few more of its loops vectorise.
    """
    return ON_CPU | {"xla_backend_optimization_level": 3} if size >= 2**15 else ON_CPU


def compiled(function: Callable[..., Any], cpu: bool) -> Any:
    """`jax.jit`, with these options if it is for a CPU."""
    return jax.jit(function, compiler_options=accepted(ON_CPU) if cpu else None)
