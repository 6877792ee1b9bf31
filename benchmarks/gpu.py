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
from jmmpp.arrays import on_host, stack
from jmmpp.inference import programs
from jmmpp.inference.default_priors import resolve_priors
from jmmpp.inference.engine import Engine
from jmmpp.inference.evaluation import Density
from jmmpp.inference.placement import Placement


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


def engine_for(model: jm.Model, cohort: jm.Cohort, precision: str = "float64") -> Engine:
    """As `jm.fit` makes it."""
    batch = jm.pack(model, cohort)
    return Engine(model, Placement(model, batch, np.dtype(precision)), resolve_priors(model, batch))


def sweeps(
    model: jm.Model, cohort: jm.Cohort, values: dict, count: int, precision: str = "float64"
) -> tuple[Callable[..., object], tuple]:
    """The program by which `jm.fit` sweeps four chains, and its arguments."""
    engine = engine_for(model, cohort, precision)
    states = engine.placement.widened(stack([engine.start(values, 50)] * 4))
    sources = np.arange(8, dtype=np.uint32).reshape(4, 2)
    arguments = (engine.placement.for_sweeps(), engine.prior_tables, states, sources)
    program = functools.partial(programs.sweeps.__wrapped__, engine.program)
    return program, (*arguments, np.int32(0), np.int32(count))


def likelihoods(
    model: jm.Model, cohort: jm.Cohort, draws: dict
) -> tuple[Callable[..., object], tuple]:
    """The same for the density, at as many of these draws as one call takes."""
    engine = engine_for(model, cohort)
    quadrature = on_host(Density.of(engine).quadrature, float)
    program = functools.partial(programs.likelihoods.__wrapped__, engine.program)
    count = engine.points_at_once
    draws = {name: x[np.arange(count) % len(x)] for name, x in draws.items()}
    return program, (engine.density, quadrature, draws, np.int32(count))


@contextlib.contextmanager
def counting_calls(points: int) -> Iterator[list[int]]:
    """The calls of a fit's density, for each of which the host waits, if one takes so many points.

    The host asks for them as it would of a GPU, and the CPU's own quicker program answers.
    """
    calls, evaluate, program = [], Engine.log_likelihoods, Engine.program.fget

    def counted(engine: Engine, quadrature: object, draws: dict) -> object:
        calls.extend(range(0, len(draws["initial"]), points))
        return evaluate(engine, quadrature, draws)

    with (
        mock.patch.object(Placement, "side_by_side", True),
        mock.patch.multiple(
            Engine,
            log_likelihoods=counted,
            points_at_once=32,
            program=property(lambda engine: program(engine)._replace(side_by_side=False)),
        ),
    ):
        yield calls


def for_a_t4(function: Callable[..., object], *arguments: object) -> jax.stages.Compiled:
    from jax.experimental import topologies

    target = Path(__file__).with_name("t4.txtpb").read_text()
    found = topologies.get_topology_desc(platform="cuda", target_config=target, topology="1x1x1")
    there = jax.sharding.SingleDeviceSharding(found.devices[0])
    shapes = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=there), arguments
    )
    return jax.jit(function).lower(*shapes).compile()
