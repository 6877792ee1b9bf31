"""What `selftest` compares. Each check runs on the default device, in the set precision."""

import functools
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .. import core
from ..batch.packing import pack
from ..inference import tables
from ..inference.convergence import convergence
from ..inference.evaluation import Density
from ..inference.likelihood import log_likelihood
from ..inference.paths import sample_paths
from ..model.model import Model
from ..model.params import Params, Values
from .fit import settings_of
from .job import Job, prepare
from .selftest_cases import Case
from .selftest_reference import log_emission

_PATHS, _DRAWS, _WARMUP = 200, 300, 100
_STANDARD_ERRORS = 5.0
"""Of the largest of some 300 means, which passes it by chance in about 1 run in 3,000."""
_LEAST_ESS = 100
"""A chain that mixes worse than this gets no wider a margin."""


class Result(NamedTuple):
    """One line of the table."""

    check: str
    error: float
    limit: float
    again: float | None = None
    """The seconds of a call that compiles nothing."""


Check = Callable[[], Iterator[Result]]


def _timed(function: Callable[..., Any], *arguments: object) -> tuple[Any, float]:
    """Its result, and the seconds of its second call."""
    jax.block_until_ready(function(*arguments))
    began = time.perf_counter()
    return jax.device_get(function(*arguments)), time.perf_counter() - began


def _of_likelihood(check: str, case: Case, found: np.ndarray, again: float) -> Result:
    """Each subject's, relative to its size. A frailty's quadrature keeps about six digits."""
    wanted = case.reference.log_likelihood
    limit = 1e-6 if "visit_frailty_shape" in case.truth else 1e-10
    error = np.max(np.abs(found - wanted) / (1 + np.abs(wanted)))
    return Result(check, error, limit if jnp.result_type(float) == np.float64 else 5e-5, again)


def _of_gradient(check: str, case: Case, found: Values, again: float) -> Result:
    """For the logarithms of the parameters, relative to the largest slope."""
    wanted = case.reference.gradient
    error = max(np.abs(x * case.values[name] - wanted[name]).max() for name, x in found.items())
    error /= max(np.abs(wanted[name]).max() for name in found)
    is_finite = all(np.isfinite(x).all() for x in found.values())
    limit = 1e-5 if jnp.result_type(float) == np.float64 else 1e-3
    return Result(check, error if is_finite else np.nan, limit, again)


def _likelihood(case: Case, model: Model) -> Iterator[Result]:
    def total(params: Params, batch: Any) -> tuple[Array, Array]:
        each = log_likelihood(model, params, batch)
        return each.sum(), each

    given = (model.params(**case.values), jax.device_put(pack(model, case.cohort)))
    (gradient, each), again = _timed(jax.jit(jax.grad(total, has_aux=True)), *given)
    yield _of_likelihood("likelihood", case, each, again)
    yield _of_gradient("gradient", case, dict(gradient.items()), again)


def _in_core(case: Case, parallel: bool) -> Iterator[Result]:
    records = case.records
    events = core.Events(records.time[0], records.mask[0], records.end)
    emission = log_emission(case.process, case.values, records.y[0])
    size = len(case.truth["initial"])

    def total(values: Values) -> Array:
        moves = jnp.zeros((size, size)).at[*np.transpose(case.process.moves)]
        generator = moves.set(values["transition_rate"])
        generator -= jnp.diag(generator.sum(axis=1))
        process = core.Process(values["initial"], generator, values["visit_rate"])
        return core.log_likelihood(process, events, emission, parallel=parallel)

    rates = {name: x for name, x in case.values.items() if name != "y_mean"}
    (value, gradient), again = _timed(jax.jit(jax.value_and_grad(total)), rates)
    where = "in parallel" if parallel else "in core"
    yield _of_likelihood(f"likelihood {where}", case, value, again)
    yield _of_gradient(f"gradient {where}", case, gradient, again)


def _paths(case: Case, model: Model) -> Iterator[Result]:
    """By Fisher's identity, the mean score of whole paths is the likelihood's gradient."""
    values = case.values
    given = (model, model.params(**values), jax.device_put(pack(model, case.cohort)))
    source = np.array(case.process.moves)[:, 0]
    again = _timed(sample_paths, jax.random.key(0), *given)[1]
    scores = []
    for key in jax.random.split(jax.random.key(0), _PATHS):
        drawn = sample_paths(key, *given)
        dwell, jumps, visits = (
            np.asarray(x, float).sum(axis=0) for x in (drawn.dwell, drawn.jumps, drawn.visits)
        )
        of_moves = jumps - values["transition_rate"] * dwell[source]
        scores.append(np.append(of_moves, visits - values["visit_rate"] * dwell))
    wanted = np.append(*map(case.reference.gradient.__getitem__, ("transition_rate", "visit_rate")))
    errors = (np.mean(scores, axis=0) - wanted) / (np.std(scores, axis=0) / _PATHS**0.5)
    yield Result("paths", np.abs(errors).max(), _STANDARD_ERRORS, again)


def _job(case: Case, model: Model, sampler: str, precision: str, seed: int) -> Job:
    settings = settings_of(_DRAWS, None, _WARMUP, 4, seed, sampler, precision)
    return prepare(model, case.cohort, settings, None)


def _draws(job: Job) -> Float[np.ndarray, "chain draw element"]:
    return tables.free_columns(job.finish(False, None).draws, job.spec.prior_tables)[1]


def _fit(case: Case, model: Model, on_a_cpu: Callable[[], np.ndarray]) -> Iterator[Result]:
    """The fit's own likelihood, and then each parameter's mean and its mean absolute deviation."""
    job = _job(case, model, case.sampler, jnp.result_type(float).name, 0)
    each, again = _timed(Density.of(job.engine()).by_subject, case.values)
    yield _of_likelihood("fit's likelihood", case, each, again)
    found, wanted = _draws(job), on_a_cpu()
    centre = np.median(wanted, axis=(0, 1))
    means, variances = [], []
    for draws in (found, wanted):
        both = np.concatenate([draws, np.abs(draws - centre)], axis=-1)
        means.append(both.mean(axis=(0, 1)))
        variances.append(both.var(axis=(0, 1)) / np.fmax(convergence(both)["ess"], _LEAST_ESS))
    error = np.max(np.abs(means[0] - means[1]) / np.sqrt(variances[0] + variances[1]))
    yield Result("fit", error, _STANDARD_ERRORS)


def checks_of(case: Case, cpu: jax.Device) -> dict[str, Check]:
    """By what they try. Fits are held to a CPU's, in float64, by importance sampling."""
    if (model := case.model) is None:
        return {"core": functools.partial(_in_core, case, False)}

    @functools.cache
    def on_a_cpu() -> np.ndarray:
        with jax.default_device(cpu):
            return _draws(_job(case, model, "laplace", "float64", 1))

    found: dict[str, Check] = {"likelihood": functools.partial(_likelihood, case, model)}
    if case.subjects == 1:
        found["core"] = functools.partial(_in_core, case, True)
    if not model.frailty:
        found["paths"] = functools.partial(_paths, case, model)
    return found | {"fit": functools.partial(_fit, case, model, on_a_cpu)}
