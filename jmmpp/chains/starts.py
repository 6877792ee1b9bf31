"""Find where chains should start.

Gibbs sweeps cannot leave a mode in which the states are mirrored or one is empty.
So short trial chains set out from different guesses at the states. The best is
then challenged with its states swapped, and with one state split in place of
another. Chains start from the trials that tie for best, spread out further.
"""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from ..arrays import unstack
from ..model.model import Model
from ..sampler.default_priors import resolve_priors
from ..sampler.sweep import GibbsState
from ..sampler.trace import Trace, Values
from .engine import Engine
from .hints import Hints
from .labels import Symmetry, permuted
from .settings import Settings

_HINTED, _FREE, _SCORED = 5, 35, 15
"""Sweeps of a trial: under its hints, free of them, and counted in its score."""
_TIE = 3.0
"""Log posterior within which trials tie. A score's own noise is about half this."""
_SPREAD = 3.0


class Trial(NamedTuple):
    """A short chain's end."""

    score: float
    state: GibbsState
    recent: Values


def neutral_values(engine: Engine, mean_window: float) -> Values:
    """Values at which all states look alike, so that only hints tell them apart."""
    defaults = resolve_priors(engine.model, engine.placement.scales)
    values = {}
    for name, prior_table in defaults.items():
        value = prior_table.typical()
        values[name] = (
            np.broadcast_to(value, (len(engine.model.states.names),))
            if engine.model.parameters[name].shared
            else prior_table.hold(value)
        )
    if "transition_rate" in values:
        leaving = np.bincount(engine.model.chain.source)[engine.model.chain.source]
        values["transition_rate"] = engine.model.states.phases / (leaving * mean_window)
    return values


def scores(engine: Engine, trace: Trace) -> Float[np.ndarray, " chain"]:
    """Each chain's mean log posterior over these sweeps."""
    chains, sweeps = trace.stats["log_likelihood"].shape
    points, log_prior = engine.coordinates(
        {name: x.reshape(-1, *x.shape[2:]) for name, x in trace.draws.items()}
    )
    if engine.model.frailty:
        # A sweep's own likelihood is given the frailties, and so favours whatever spreads them.
        fixed = {name: x[0, 0] for name, x in trace.draws.items()}
        found = engine.log_posterior(points.reshape(chains, sweeps, -1).mean(axis=1), fixed)
    else:
        found = trace.stats["log_likelihood"].mean(axis=1, dtype=float) + log_prior.reshape(
            chains, sweeps
        ).mean(axis=1)
    return engine.placement.peers.agree(np.where(np.isnan(found), -np.inf, found))


def search(
    engine: Engine,
    hints: Hints,
    symmetry: Symmetry,
    neutral: Values,
    settings: Settings,
    tick: Callable[[], None],
) -> list[GibbsState] | None:
    """A state for each chain, or None if no trial found the data possible."""
    model, random = engine.model, np.random.default_rng(settings.seed_for(1))
    chains, warmup = settings.chains, settings.warmup
    count = len(model.states.names)

    def guess(numbers: np.ndarray, seeds: np.ndarray, chain: int) -> np.ndarray:
        return hints.guess(numbers[chain], np.random.default_rng(seeds[numbers[chain]]))

    def try_out(starts: list[Values], guesses: np.ndarray | None = None) -> list[Trial]:
        trials: list[Trial] = []
        sources = random.integers(2**32, size=(len(starts), 2), dtype=np.uint32)
        # In groups as large as the run's own, so that vectorised chains compile only once.
        # On a large cohort too, so that the search needs no more memory than the run.
        own_size = engine.placement.vectorised or engine.placement.rows > 2**20
        size = chains if own_size else max(chains, 4)
        for first in range(0, len(starts), size):
            group = np.arange(
                first,
                first + size if engine.placement.vectorised else min(first + size, len(starts)),
            ) % len(starts)
            states = [engine.start(starts[index], 2 * (_HINTED + _FREE)) for index in group]
            if guesses is not None:
                states, _ = engine.advance(
                    states,
                    sources[group],
                    0,
                    _HINTED,
                    hints=functools.partial(guess, group, guesses),
                )
            states, trace = engine.advance(states, sources[group], _HINTED, _FREE)
            trace = jax.tree.map(lambda x: x[:, -_SCORED:], trace)
            trials += map(Trial, scores(engine, trace), states, unstack(trace.draws))
            tick()
        return trials[: len(starts)]

    number = chains if count == 1 else max(chains, 4 * count)
    trials = try_out([neutral] * number, random.integers(2**63, size=number))
    best = max(trials, key=lambda trial: trial.score)
    if not np.isfinite(best.score):
        return None
    for _ in range(count if count > 1 else 0):
        last = {name: x[-1:] for name, x in best.recent.items()}
        trials += try_out(
            [
                {name: x[0] for name, x in values.items()}
                for values in [last, *_challengers(model, symmetry, last, random)]
            ]
        )
        best, before = max(trials, key=lambda trial: trial.score), best
        if best.score < before.score + _TIE:
            break

    # With odds against the first state, labels that are not quite exchangeable would tie.
    mixable = not (model.initial_covariates and count > 2)
    tied = sorted(
        (t for t in trials if t is best or (mixable and t.score > best.score - _TIE)),
        key=lambda t: -t.score,
    )
    starts = []
    for trial, _ in zip(itertools.cycle(tied), range(chains), strict=False):
        fresh = engine.start(_spread_out(model, trial.recent, random), warmup)
        starts.append(fresh._replace(frailty=trial.state.frailty))
    return starts


def _challengers(
    model: Model, symmetry: Symmetry, values: Values, random: np.random.Generator
) -> list[Values]:
    """The same values with two states swapped, and with one state split in place of another."""
    count = len(model.states.names)
    identity, swaps, splits = np.arange(count), [], []
    for a, b in itertools.combinations(range(count), 2):
        order = identity.copy()
        order[[a, b]] = b, a
        if not symmetry.holds(order):
            swaps.append(order)
    for dropped, split in itertools.permutations(range(count), 2) if count > 2 else ():
        order = np.sort(np.append(np.delete(identity, dropped), split))
        splits.append(
            order if not model.chain.cyclic else np.where(identity == dropped, split, identity)
        )
    chosen = [
        orders[index]
        for orders in (swaps, splits)
        for index in random.permutation(len(orders))[: 2 * count]
    ]
    challengers = []
    for order in chosen:
        changed = permuted(model, values, order)
        twins = np.flatnonzero(np.bincount(order, minlength=count)[order] > 1)
        for name, parameter in model.parameters.items():
            if (
                len(twins)
                and parameter.dims[:1] == ("state",)
                and parameter.support in ("real", "positive")
                and not parameter.shared
            ):
                x = changed[name] = changed[name].copy()
                nudge = np.array([-0.15, 0.15]).reshape(2, *[1] * (x.ndim - 2))
                x[0, twins] += nudge * (
                    x[0, twins]
                    if parameter.support == "positive"
                    else np.ptp(x[0], axis=0) * ("term" not in parameter.dims)
                )
        challengers.append(changed)
    return challengers


def _spread_out(model: Model, recent: Values, random: np.random.Generator) -> Values:
    """A recent draw, pushed away from their mean, so that R-hat has something to detect."""
    index, spread = random.integers(_SCORED), {}
    for name, parameter in model.parameters.items():
        x = recent[name].astype(float)
        if parameter.support == "real":
            spread[name] = x.mean(axis=0) + _SPREAD * (x[index] - x.mean(axis=0))
            continue
        logs = np.log(np.maximum(x, 1e-300))
        # Baselines and their coefficients move together, so only those without are capped.
        reach = (
            np.inf
            if f"{parameter.owner}_coef" in recent and parameter.owner not in model.outcomes
            else 1
        )
        factor = np.exp(np.clip((_SPREAD - 1) * (logs[index] - logs.mean(axis=0)), -reach, reach))
        spread[name] = x[index] if parameter.support == "unit" else x[index] * factor
    return spread
