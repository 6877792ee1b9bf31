"""Agreement with the C++ sampler, and effective draws per second."""

import functools
import itertools
from collections.abc import Iterator

import jax
import numpy as np
import pandas as pd

import jmmpp as jm
from jmmpp.inference.tables import summarise

from . import cohorts
from .timing import Row, interleaved, seconds_of
from .yardstick import Yardstick


def _summary(draws: pd.DataFrame, swap: bool) -> pd.DataFrame:
    """Of one chain after 500 sweeps.

    With `swap`, state 1 becomes the one with the lower visit rate.
    """
    draws = draws[500:].copy()
    if swap:
        mirrored = draws[[name.translate(str.maketrans("12", "21")) for name in draws]].to_numpy()
        draws[:] = np.where(
            (draws["visit_rate[1]"] > draws["visit_rate[2]"]).to_numpy()[:, None], mirrored, draws
        )
    return summarise(list(draws), draws.to_numpy()[None])


def with_yardstick(name: str, draws: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Our plain sampler's summary of the cohort `name`, and the yardstick's, from `draws` each."""
    case = cohorts.named(name)
    ours = jm.fit(
        case.model, case.cohort, draws=draws // 2, chains=2, sampler="gibbs", progress=False
    ).summary()
    theirs = _summary(Yardstick(case).draws(draws + 500), swap=not case.death)
    return ours, theirs.loc[ours.index]


def against_yardstick(name: str, draws: int = 10_000) -> tuple[pd.Series, pd.Series]:
    """Each parameter's difference of means in Monte Carlo errors, and its ratio of sds."""
    ours, theirs = with_yardstick(name, draws)
    error = np.sqrt(ours.sd**2 / ours.ess + theirs.sd**2 / theirs.ess)
    return (ours["mean"] - theirs["mean"]) / error, ours.sd / theirs.sd


def agreement() -> Iterator[Row]:
    """Posterior means and sds against the C++ sampler's."""
    for name in ("ex1", "ex2", "copd"):
        errors, ratios = against_yardstick(name, 40_000 if name == "ex1" else 8000)
        detail = (
            f"the largest of {len(errors)}; sds are {ratios.min():.2f} to {ratios.max():.2f} of "
            "the yardstick's"
        )
        yield Row(
            f"Monte Carlo errors between our means and the yardstick's: {name}",
            [errors.abs().max()],
            "<= 4",
            detail,
        )


class _Ours:
    """Least ESS per second of whole calls of `jm.fit`, with the search for modes and warm-up."""

    def __init__(self, case: cohorts.Case, draws: int) -> None:
        self._fit = functools.partial(
            jm.fit, case.model, case.cohort, draws=draws, chains=1, progress=False
        )
        self._seeds = itertools.count()
        self.times, self.iacts = [], []

    def __call__(self) -> float:
        fits = []
        self.times.append(seconds_of(lambda: fits.append(self._fit(seed=next(self._seeds)))))
        self.iacts.append(fits[0].summary().iact.max())
        return fits[0].summary().ess.min() / self.times[-1]

    @property
    def compiling(self) -> float:
        return self.times[0] - np.median(self.times[1:])


def hard_example() -> Iterator[Row]:
    """Where states overlap: a run of 100,000 draws against the yardstick's plain sweeps."""
    case = cohorts.named("ex1-hard")
    yardstick, ours = Yardstick(case), _Ours(case, 100_000)
    theirs = _summary(yardstick.draws(100_500), swap=True)
    per_second, seconds = interleaved(ours, functools.partial(yardstick.seconds, 5000), rounds=5)
    detail = f"the yardstick needs {theirs.iact.max():.0f} sweeps per independent draw"
    yield Row(
        "Least ESS per second over the yardstick's: ex1-hard",
        list(per_second * seconds * theirs.iact.max()),
        ">= 10",
        detail,
    )
    yield Row("Longest autocorrelation time: ex1-hard", ours.iacts[1:], "<= 10")


def _against_nuts(name: str, draws: int, short: int) -> Iterator[Row]:
    """NUTS is tuned, and its ESS per gradient found, with the fast formula.

    Both ways then run with that tuning.
    """
    from . import nuts

    case = cohorts.named(name)
    tuned = nuts.sampler(case, "by hand", 1000, 300)
    tuned.run(jax.random.key(0), extra_fields=("num_steps",))
    samples, adapted = tuned.get_samples(), tuned.last_state.adapt_state
    flat = np.concatenate([np.reshape(x, (1000, -1)) for x in samples.values()], axis=1)
    per_gradient = (
        summarise(range(flat.shape[1]), flat[None]).ess.min()
        / tuned.get_extra_fields()["num_steps"].sum()
    )
    tuning = {
        "step_size": float(adapted.step_size),
        "inverse_mass_matrix": adapted.inverse_mass_matrix,
        "start": {name: x[-1] for name, x in samples.items()},
    }
    timers, compiling = [], []
    for method, count in (("expm", short), ("by hand", 30 * short)):
        chain = nuts.sampler(case, method, 1, 0, **tuning).sampler
        state = chain.init(jax.random.key(1), 0, model_args=(), model_kwargs={})

        def one(state: object, _: None, chain: object = chain) -> tuple[object, jax.Array]:
            return (state := chain.sample(state, (), {})), state.num_steps

        run = jax.jit(functools.partial(jax.lax.scan, one, length=count))
        first = seconds_of(lambda run=run, state=state: jax.block_until_ready(run(state)))
        gradients = int(run(state)[1].sum())
        timers.append(
            lambda run=run, state=state, n=gradients: (
                per_gradient * n / seconds_of(lambda: jax.block_until_ready(run(state)))
            )
        )
        compiling.append(first - per_gradient * gradients / timers[-1]())
    ours = _Ours(case, draws)
    mine, *theirs = interleaved(ours, *timers, rounds=3)
    for method, rates, seconds in zip(
        ("`expm`", "a formula derived by hand"), theirs, compiling, strict=True
    ):
        detail = (
            f"{np.median(mine):.0f} against {np.median(rates):.3g}; compiling "
            f"{ours.compiling:.0f} s against {seconds:.0f} s"
        )
        yield Row(
            f"Least ESS per second over NumPyro's NUTS with {method}: {name}",
            list(mine / rates),
            ">= 30",
            detail,
        )


def against_nuts() -> Iterator[Row]:
    """Least ESS per second against NumPyro's NUTS on the marginal likelihood."""
    jax.config.update("jax_enable_x64", True)
    yield from _against_nuts("ex1", 10_000, 20)
    yield from _against_nuts("copd", 3000, 1)
