"""Interval matrices against 80-digit arithmetic, entry by entry, by each of the three methods."""

import functools

import jax
import numpy as np
import pytest

import jmmpp as jm
from jmmpp.core import transition
from jmmpp.core.generator import uniformize

from .. import oracles

GAPS = np.array([0, 1e-9, 1e-3, 0.3, 2.0, 11.0, 700.0])
LINE = jm.States(list("abcde"), ["a->b", "b->c", "c->d", "d->e", "e->death"])
CASES = {
    "one state": (jm.progressive(1, death=True), [0.3], [4.0]),
    "reversible": (jm.reversible(2, death=True), [1, 0.1, 3, 0.4], [4, 12]),
    "a rate of zero": (jm.reversible(2, death=True), [1, 0.1, 0, 0.4], [12, 4]),
    "defective": (jm.progressive(2, death=True), [0.5, 0.25, 0.75], [3, 3]),
    "no visits": (jm.progressive(2, death=True), [0.5, 0.1, 0], [0, 0]),
    "three states": (jm.reversible(3), [1, 2, 0.1, 3, 0.5, 0.01], [1, 30, 8]),
    "a defective line": (LINE, [1.0] * 5, [2.0] * 5),
    "a fast state behind a slow one": (jm.progressive(3, death=True), [0.2] * 6, [0.1, 9, 1]),
}


@functools.partial(jax.jit, static_argnums=(0, 1))
def log_matrices(chain, shared, rates, visits):
    rows = 1 if shared else len(GAPS)
    moves, killing = chain.off_diagonal(rates[:, None]), chain.per_phase(visits[:, None], gone=0)
    generator = uniformize(moves.repeat(rows, -1), killing.repeat(rows, -1), chain.graph)
    generator = transition.tabulated(generator) if shared else generator
    return transition.log_matrix(generator, GAPS * generator.rate)


@pytest.mark.parametrize("case", CASES)
def test_every_entry_is_right_however_small(case):
    states, rates, visits = CASES[case]
    chain, q = jm.Model(states).chain, oracles.generator(states, rates)
    a = q - np.diag(oracles.padded(visits, len(q)))
    exact = np.stack([oracles.log_expm(a * gap, precise=True) for gap in GAPS], axis=-1)
    for shared in (True, False) if chain.living > 2 else (True,):
        found = np.asarray(
            log_matrices(chain, shared, np.array(rates, float), np.array(visits, float))
        )
        assert (found[np.isinf(exact)] < -1e300).all()
        np.testing.assert_allclose(
            found[np.isfinite(exact)], exact[np.isfinite(exact)], rtol=1e-11, atol=1e-10
        )
