"""The time of a warm sweep, and of a gradient."""

import functools
import multiprocessing
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np

import jmmpp as jm

from . import cohorts
from .timing import Row, Sweeper, interleaved, seconds_of, sweeps_for, under_plain_jit
from .yardstick import Yardstick

FULL = 76_888


def _timer(case: cohorts.Case, **options: object) -> functools.partial:
    sweeper = Sweeper(case.model, case.cohort, case.start, **options)
    count = sweeps_for(len(case.frame), case.living)
    sweeper.seconds(20)  # Away from the start, where far more intervals hold a move.
    return functools.partial(sweeper.seconds, count)


def _against_yardstick(label: str, case: cohorts.Case, *targets: str) -> Iterator[Row]:
    """A second target is for `jm.gibbs` under a plain `jit`."""
    # The yardstick starts afresh in each round, so it gets enough sweeps to leave its start behind.
    count = max(sweeps_for(len(case.frame), case.living), 8 if len(case.frame) > 10**6 else 50)
    visits = len(case.frame)
    timers = [functools.partial(Yardstick(case).seconds, count), _timer(case)]
    timers += [under_plain_jit(case.model, case.cohort, case.start, count) for _ in targets[1:]]
    theirs, *ours = interleaved(*timers)
    suffixes = ("", ", `jm.gibbs` under a plain `jit`")
    for times, target, suffix in zip(ours, targets, suffixes, strict=False):
        detail = (
            f"{np.median(times) / visits * 1e9:.0f} against "
            f"{np.median(theirs) / visits * 1e9:.0f} ns per visit"
        )
        yield Row(
            f"Sweep over the yardstick's: {label}{suffix}", list(times / theirs), target, detail
        )


def yardstick() -> Iterator[Row]:
    """Sweep time over the C++ yardstick's, on copd and ex1."""
    yield from _against_yardstick("copd", cohorts.named("copd"), "<= 0.28", "<= 0.5")
    yield from _against_yardstick("ex1", cohorts.named("ex1"), "<= 1", "<= 2")


def full_cohort() -> Iterator[Row]:
    """The same on 76,888 subjects, and a visit's cost there over its cost among 1,000."""
    cases = [cohorts.named("copd", FULL), cohorts.named("copd")]
    yield from _against_yardstick("copd, 76,888 subjects", cases[0], "<= 0.4")
    full, few = interleaved(*map(_timer, cases)) / np.array([[len(x.frame)] for x in cases])
    yield Row("Time per visit over copd's: 76,888 subjects", list(full / few), "<= 1.1")


def gradient() -> Iterator[Row]:
    """`value_and_grad` of the likelihood under a caller's `jit`, over its value."""
    case = cohorts.named("copd")

    def total(params: jm.Params, batch: jm.Batch) -> jax.Array:
        return jm.log_likelihood(case.model, params, batch).sum()

    def timer(function: Callable[..., object]) -> float:
        return seconds_of(lambda: [jax.block_until_ready(function(*inputs)) for _ in range(30)])

    with jax.enable_x64(True):
        inputs = case.model.params(**case.start), jax.device_put(jm.pack(case.model, case.cohort))
        functions = jax.jit(total), jax.jit(jax.value_and_grad(total))
        value, both = interleaved(*(functools.partial(timer, f) for f in functions), rounds=21)
    yield Row(
        "`value_and_grad` of `log_likelihood` over its value, copd", list(both / value), "<= 2.5"
    )


def states() -> Iterator[Row]:
    """The same with 3, 5 and 10 living states."""
    for living in (3, 5, 10):
        yield from _against_yardstick(
            f"{living} living states", cohorts.with_states(living), "<= 1"
        )


def shapes() -> Iterator[Row]:
    """Time per visit with heavy-tailed visit counts, and for one long series."""
    cases = {
        "copd": cohorts.named("copd"),
        "heavy-tailed counts": cohorts.heavy_tailed(),
        "one series of a million": cohorts.one_series(),
    }
    per_visit = interleaved(*map(_timer, cases.values())) / np.array(
        [[len(case.frame)] for case in cases.values()]
    )
    for (label, case), times in list(zip(cases.items(), per_visit, strict=True))[1:]:
        detail = (
            f"{len(case.frame):,} visits, {case.frame.id.value_counts().max():,} of them one "
            "subject's"
        )
        yield Row(
            f"Time per visit over copd's: {label}", list(times / per_visit[0]), "<= 3", detail
        )


def generators() -> Iterator[Row]:
    """Sweeps with a generator per subject, and in float32, over plain ones."""
    case = cohorts.named("copd")
    ages = np.random.default_rng(0).uniform(65, 90, 1000)
    cohort = jm.read_cohort(
        case.frame.assign(age=ages[case.frame.id - case.frame.id.min()]),
        subject="id",
        time="time",
        end="end",
    )
    variants = {
        "a covariate on every move and on visits": (
            {"transition_covariates": "age", "visit_covariates": "age"},
            {"transition_coef": np.zeros((3, 1)), "visit_coef": np.zeros(1)},
        ),
        "both frailties": (
            {"frailty": ("visits", "death")},
            {"visit_frailty_shape": 20.0, "death_frailty_shape": 5.0},
        ),
    }
    sweepers = [
        Sweeper(case.model.replace(**change), cohort, case.start | more)
        for change, more in variants.values()
    ]
    plain, single, *others = interleaved(
        _timer(case),
        _timer(case, precision="float32"),
        *(functools.partial(s.seconds, 60) for s in sweepers),
    )
    for label, times in zip(variants, others, strict=True):
        yield Row(f"Sweep over a plain one, copd: {label}", list(times / plain), "<= 5")
    yield Row("Sweep in float32 over float64, copd", list(single / plain))


@functools.cache
def _pinned_timer() -> functools.partial:
    return _timer(cohorts.named("copd"))


def _one_pinned_chain() -> float:
    return _pinned_timer()()


def two_chains() -> Iterator[Row]:
    """Throughput of two chains on two cores over one chain, in a process pinned to one."""
    case, core = cohorts.named("copd"), min(os.sched_getaffinity(0))
    theirs = Yardstick(case)

    def both_yardsticks() -> float:
        with ThreadPoolExecutor(2) as threads:
            return max(threads.map(theirs.seconds, [100, 100]))

    with multiprocessing.get_context("spawn").Pool(1, os.sched_setaffinity, (0, [core])) as pinned:
        timers = (
            functools.partial(pinned.apply, _one_pinned_chain),
            _timer(case),
            _timer(case, chains=2),
        )
        one, free, two, cpp_one, cpp_two = interleaved(
            *timers, functools.partial(theirs.seconds, 100), both_yardsticks
        )
    detail = f"two copies of the yardstick gain {np.median(2 * cpp_one / cpp_two):.2f}"
    yield Row(
        "Throughput of two chains on two cores over one pinned to one, copd",
        list(2 * one / two),
        ">= 1.7",
        detail,
    )
    yield Row("The same over one chain that has both cores", list(2 * free / two))
