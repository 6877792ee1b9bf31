"""Geweke's (2004) joint-distribution test.

Drawing data given the parameters and then sweeping leaves the prior invariant,
if and only if every conditional is right. Chains start from the prior and are
independent, so their time averages give honest standard errors.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import jmmpp as jm
from benchmarks.on_host import Batches
from jmmpp.arrays import stack, unstack


def stacked(draw_prior, random, count):
    draws = [draw_prior(random) for _ in range(count)]
    return {name: np.array([draw[name] for draw in draws], float) for name in draws[0]}


def moments(values):
    flat = jnp.concatenate([jnp.arctan(values[name]).ravel() for name in sorted(values)])
    return jnp.concatenate([flat, flat**2])


def scores(model, draw_prior, *, chains=400, sweeps=60, before=None, **simulation):
    """z-scores of each parameter's first two moments, after bounding it by arctan."""
    random = np.random.default_rng(0)

    def step(params, key):
        for_data, for_sweep = jax.random.split(key)
        cohort = jm.simulate(for_data, model, params, **simulation)
        batch = jm.pack(model, cohort)
        sampler = jm.gibbs(model, batch, warmup=0)
        state = sampler.init(params)._replace(frailty=cohort._drawn.frailty)
        if before is not None:
            state = before(jax.random.fold_in(for_sweep, 1), state, batch)
        state, info = sampler.step(for_sweep, state)
        return state.position, (moments(dict(state.position.items())), info.log_likelihood)

    def chain(start):
        key, values = start
        _, (seen, log_likelihood) = lax.scan(
            step, model.params(**values), jax.random.split(key, sweeps)
        )
        return seen.mean(axis=0), log_likelihood.sum()

    keys = jax.random.split(jax.random.key(0), chains)
    means, log_likelihood = map(
        np.asarray,
        jax.jit(lambda starts: lax.map(chain, starts))((keys, stacked(draw_prior, random, chains))),
    )
    assert np.isfinite(log_likelihood).all(), "a simulated subject overflowed its slots"
    return against_the_prior(means, draw_prior, random)


def scores_on_host(model, draw_prior, design, chains=100, rounds=16):
    """The same for records that cannot be made under `jit`, with three sweeps to each cohort."""
    random = np.random.default_rng(0)

    @jax.jit
    def step(key, params, batch):
        init, sweep = jm.gibbs(model, batch, warmup=0)
        return lax.scan(lambda s, k: sweep(k, s), init(params), jax.random.split(key, 3))[
            0
        ].position

    params = [model.params(**draw_prior(random)) for _ in range(chains)]
    batches, seen = Batches(model, params[0], design), []
    for for_data, for_sweeps in jax.random.split(jax.random.key(0), (rounds, 2, chains)):
        each = zip(for_sweeps, params, batches.draw(for_data, params), strict=True)
        reached = stack([step(*arguments) for arguments in each])
        params = unstack(reached)
        seen.append(jax.vmap(moments)(dict(reached.items())))
    return against_the_prior(np.mean(seen, axis=0), draw_prior, random)


def against_the_prior(means, draw_prior, random):
    prior = np.asarray(jax.vmap(moments)(stacked(draw_prior, random, 40_000)))
    error = np.sqrt(means.var(axis=0) / len(means) + prior.var(axis=0) / len(prior))
    return (means.mean(axis=0) - prior.mean(axis=0)) / np.maximum(error, 1e-12)
