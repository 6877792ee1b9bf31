"""The GPU's program on a machine with no GPU: run on the CPU, or compiled for an NVIDIA T4.

Compiling needs JAX's CUDA plugin, which `make` installs, and no device.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from pathlib import Path
from unittest import mock

import jax
import numpy as np
from jax import lax

import jmmpp as jm
from jmmpp.arrays import stack
from jmmpp.chains import programs
from jmmpp.chains.engine import SWEEPS, Engine
from jmmpp.chains.programs import Route
from jmmpp.devices.placement import Placement
from jmmpp.mcmc.cycle import GIBBS
from jmmpp.sampler.default_priors import resolve_priors


@contextlib.contextmanager
def as_on_a_gpu() -> Iterator[None]:
    """`jmmpp` lays out and traces all as it would for a GPU."""

    def elsewhere(*arguments: object, default: Callable[..., object], **_: object) -> object:
        return default(*arguments)

    jax.clear_caches()
    with (
        mock.patch.object(jax, "default_backend", lambda: "gpu"),
        mock.patch.object(lax, "platform_dependent", elsewhere),
    ):
        yield
    jax.clear_caches()


def sweeps(
    model: jm.Model,
    cohort: jm.Cohort,
    values: dict,
    count: int,
    precision: str = "float64",
    route: Route = SWEEPS,
) -> tuple[Callable[..., object], tuple]:
    """The program that `jm.fit` runs for four chains on a route, and its arguments."""
    batch = jm.pack(model, cohort)
    placement = Placement(model, batch, np.dtype(precision))
    engine = Engine(model, placement, resolve_priors(model, batch))
    state = engine.start(values, 50)
    state = state if GIBBS in route.kernels else state._replace(frailty={}, tuning=None)
    request = engine.request(route, np.arange(8, dtype=np.uint32).reshape(4, 2), 0, count)
    data = placement.batch(route.quadrature is not None)
    program = functools.partial(programs.chunk, engine.program(route))
    return program, (data, placement.widened(stack([state] * 4)), request)


def for_a_t4(function: Callable[..., object], *arguments: object) -> jax.stages.Compiled:
    from jax.experimental import topologies

    target = Path(__file__).with_name("t4.txtpb").read_text()
    found = topologies.get_topology_desc(platform="cuda", target_config=target, topology="1x1x1")
    there = jax.sharding.SingleDeviceSharding(found.devices[0])
    shapes = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=there), arguments
    )
    return jax.jit(function).lower(*shapes).compile()
