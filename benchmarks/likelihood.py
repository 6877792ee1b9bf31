"""The likelihood and its gradient under a caller's plain `jit`."""

import functools
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy.special import gammaln

import jmmpp as jm
from jmmpp import core as arrays
from jmmpp.analysis.scorer import Scorer

from . import cohorts, first_gradient, nuts
from .data import DATA
from .timing import Row, Timer, interleaved, seconds_of


def _timer(function: Callable[..., object], *inputs: object, calls: int = 5) -> Timer:
    compiled = jax.jit(function)
    return lambda: (
        seconds_of(lambda: [jax.block_until_ready(compiled(*inputs)) for _ in range(calls)]) / calls
    )


def _by_core(values: dict, events: arrays.Events, y: jax.Array, level: jax.Array) -> jax.Array:
    q, mean = values["transition_rate"], values["y_mean"].T
    generator = jnp.array([[-q[0] - q[1], q[0], q[1]], [0, -q[2], q[2]], [0, 0, 0]])
    process = arrays.Process(values["initial"], generator, values["visit_rate"])
    log_emission = y[..., None] * jnp.log(mean)[level] - mean[level]
    return jax.vmap(functools.partial(arrays.log_likelihood, process))(events, log_emission).sum()


def core() -> Iterator[Row]:
    """`core.log_likelihood` with its gradient on copd, beside the other ways to have them."""
    case = cohorts.named("copd")
    with jax.enable_x64(True):
        values = jax.tree.map(jnp.asarray, case.start)
        events, y, level = case.cohort.to_arrays("y", "level")
        batch, constant = jax.device_put(jm.pack(case.model, case.cohort)), gammaln(y + 1).sum()

        def in_lanes(values: dict, batch: jm.Batch) -> jax.Array:
            return jm.log_likelihood(case.model, jm.Params(values), batch).sum() + constant

        ways = {
            "core": (_by_core, events, y, level.astype(int)),
            "expm": (nuts.log_likelihood(case, "expm"),),
            "by hand": (nuts.log_likelihood(case, "by hand"),),
            "lanes": (in_lanes, batch),
        }
        totals = [jax.jit(function)(values, *rest) for function, *rest in ways.values()]
        np.testing.assert_allclose(totals, totals[0], rtol=1e-9)
        for label, change in (("value", lambda f: f), ("value and gradient", jax.value_and_grad)):
            timers = (_timer(change(f), values, *rest) for f, *rest in ways.values())
            ours, expm, by_hand, lanes = interleaved(*timers)
            detail = f"{1e3 * np.median(ours):.1f} ms; {1 - events.mask.mean():.0%} is padding"
            title = f"`core.log_likelihood`, {label}, copd: speed over"
            yield Row(f"{title} `expm`'s", list(expm / ours), ">= 10", detail)
            yield Row(f"{title} that by hand", list(by_hand / ours), ">= 1")
            yield Row(f"{title} `jm.log_likelihood`'s", list(lanes / ours))


def nafld() -> tuple[jm.Model, jm.Cohort]:
    return first_gradient.nafld(DATA)


def cdnow() -> tuple[jm.Model, jm.Cohort]:
    end = "1997-09-30"
    rows = pd.read_csv(DATA / "cdnow.csv").query("date <= @end")
    cohort = jm.read_cohort(rows, subject="customer", time="date", end=end, unit="weeks")
    return jm.Model(jm.reversible(2, death=True), frailty=("visits", "death")), cohort


def _integral(title: str, model: jm.Model, cohort: jm.Cohort, target: str) -> Iterator[Row]:
    density = jm.log_density(model, cohort)
    position = density.init(jax.random.key(0))
    params, batch = density.params(position), jax.device_put(jm.pack(model, cohort))
    scorer = Scorer(model, batch, merged=True)
    nodes = int(scorer.nodes(params).per_tier()[scorer.tiers.tier].mean())

    def node_by_node(params: jm.Params, batch: jm.Batch) -> jax.Array:
        frailties = dict.fromkeys(model.frailty, jnp.linspace(0.1, 4, nodes)[:, None])
        return jax.lax.map(functools.partial(jm.log_likelihood, model, params, batch), frailties)

    value, both, apart, plain = interleaved(
        _timer(density, position),
        _timer(jax.value_and_grad(density), position),
        _timer(node_by_node, params, batch, calls=1),
        lambda: seconds_of(lambda: scorer.log_likelihood(params)),
    )
    detail = f"a value takes {1e3 * np.median(value):.0f} ms"
    yield Row(f"{title}: value and gradient, in values", list(both / value), target, detail)
    yield Row(f"{title}: the lanes' filter at {nodes} nodes, in values", list(apart / value))
    yield Row(f"{title}: the fit's pass in ordinary numbers, in values", list(plain / value))


def frailties() -> Iterator[Row]:
    """The density with frailties, and what its layout gains."""
    with jax.enable_x64(True):
        yield from _integral("The density on nafld with a visit frailty", *nafld(), "<= 5")
        yield from _integral("The density on cdnow with both frailties", *cdnow(), "")
