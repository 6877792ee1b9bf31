import subprocess
import sys

import numpy as np
import pytest

import jmmpp as jm
from jmmpp.priors import Dirichlet, Fixed, Gamma, Normal

from ..helpers import cohort_of

POISSON = {"y": jm.outcomes.Poisson()}


def test_graphs_keep_their_moves_in_row_order_however_they_are_given():
    wanted = ("1->2", "1->death", "2->death")
    assert jm.progressive(2, death=True).transitions == wanted
    assert jm.reversible(2, death=True).transitions == ("1->2", "1->death", "2->1", "2->death")
    for moves in (
        wanted[::-1],
        [(2, "death"), (1, 2), (1, "death")],
        {1: [2, "death"], 2: "death"},
        [[0, 1, 1], [0, 0, 1], [0, 0, 0]],
    ):
        assert jm.States([1, 2, "death"], moves) == jm.progressive(2, death=True)


def test_two_states_and_two_phases_give_the_supplements_generator():
    model = jm.Model(jm.progressive(2, death=True, phases=2))
    a, b, c = 0.2, 0.03, 0.5  # q12, q13 and q23. The supplement's row "2" has q13 by a slip.
    off = np.array(
        [
            [0, a, b, 0, 0, 0, 0],
            [0, 0, 0, b, a, 0, 0],
            [0, 0, 0, a, 0, 0, b],
            [0, 0, 0, 0, 0, a, b],
            [0, 0, 0, 0, 0, c, 0],
            [0, 0, 0, 0, 0, 0, c],
            [0] * 7,
        ]
    )
    found = model.generator(
        model.params(initial=[0.5, 0.5], transition_rate=[a, b, c], visit_rate=[1, 2])
    )
    np.testing.assert_allclose(found, off - np.diag(off.sum(axis=1)))
    assert model.chain.names == ("1", "1(2)", "1(death)", "1(2,death)", "2", "2(death)", "death")


def test_params_take_labels_numbers_and_fixed_values():
    model = jm.Model(
        jm.progressive(2, death=True), visits="shared", priors={"initial": Fixed([1, 0])}
    )
    params = model.params(transition_rate={"2->death": 3, "1->2": 1, "1->death": 2}, visit_rate=4)
    assert {name: x.tolist() for name, x in params.items()} == {
        "initial": [1, 0],
        "transition_rate": [1, 2, 3],
        "visit_rate": [4, 4],
    }
    assert params.visit_rate is params["visit_rate"] and hash(model) == hash(model.replace())


TWO = jm.Model(jm.reversible(2))
GOOD = {"initial": [0.5, 0.5], "transition_rate": 1, "visit_rate": 1}


@pytest.mark.parametrize(
    ("make", "said"),
    [
        (lambda: jm.progressive(0), "at least 1"),
        (lambda: jm.reversible(33), "limit is 32 living states"),
        (lambda: jm.reversible(4, death=True, phases=3), "324 hidden ones, and the limit is 64"),
        (lambda: jm.States(["well", "ill"], ["well->il"]), "Did you mean 'ill'"),
        (lambda: jm.States(["a", "death"], ["death->a"]), "from a living state"),
        (lambda: jm.Model(2), "jm.progressive"),
        (lambda: jm.Model(TWO.states, {"y": jm.outcomes.Poisson}), r"Poisson\(\)"),
        (lambda: jm.Model(TWO.states, visits="share"), "Did you mean 'shared'"),
        (
            lambda: jm.Model(TWO.states, priors={"visit_rates": Gamma(1, 1)}),
            "Did you mean 'visit_rate'",
        ),
        (lambda: jm.Model(TWO.states, priors={"visit_rate": Normal(0, 1)}), "Gamma or Fixed"),
        (lambda: jm.Model(TWO.states, priors={"visit_rate": 3}), "made of jm.priors"),
        (lambda: jm.Model(TWO.states, frailty="death"), "death=True"),
        (lambda: jm.Model(TWO.states, visits="ignored", visit_covariates="x"), "no visit rate"),
        (lambda: jm.Model(TWO.states, transition_covariates={"1->3": "x"}), "no transition '1->3'"),
        (lambda: Gamma(0, 1), "shape of a Gamma prior must be positive"),
        (lambda: jm.outcomes.Poisson(by="a", formula="b"), "either"),
        (lambda: jm.outcomes.Poisson(formula="y ~ x"), "right-hand side"),
        (lambda: jm.outcomes.Categorical(formula="x"), "no formula"),
        (lambda: TWO.params(initial=[0.5, 0.5]), "'transition_rate', 'visit_rate'"),
        (lambda: TWO.params(**GOOD | {"initial": [0.5, 0.6]}), "add up to 1"),
        (lambda: TWO.params(**GOOD | {"visit_rate": [1, -1]}), "not be negative"),
        (lambda: TWO.params(**GOOD | {"transition_rate": [1, 2, 3]}), "'1->2', '2->1'"),
    ],
)
def test_a_bad_model_is_refused_with_its_cause(make, said):
    with pytest.raises(jm.InputError, match=said):
        make()


@pytest.mark.parametrize(
    ("priors", "said"),
    [
        ({"visit_rate": Gamma([1, 2, 3], 1)}, r"shape \(3,\), where \(2,\)"),
        ({"transition_rate": {"1->3": Fixed(0)}}, "no element '1->3'"),
        ({"initial": Fixed([0.5, 0.6])}, "add up to 1"),
        ({"initial": [Dirichlet(1)]}, "1 priors for 2 elements"),
        ({"y_mean": Fixed(-1)}, "not be negative"),
    ],
)
def test_priors_that_do_not_fit_their_parameter_are_refused(priors, said):
    model = jm.Model(TWO.states, POISSON, priors=priors)
    with pytest.raises(jm.InputError, match=said):
        jm.gibbs(model, jm.pack(model, cohort_of({"id": [1], "t": [0], "y": [1]}, end=1)))


@pytest.mark.parametrize(
    "formula",
    [
        "I(open('marker', 'w'))",
        "I(x.__class__)",
        "np.load(x)",
        "{[y for y in x]}",
        "I((lambda: 1)())",
        "C(x, eval('1'))",
    ],
)
def test_a_formula_cannot_hold_code(formula):
    with pytest.raises(jm.InputError, match="may not use"):
        jm.outcomes.Normal(formula=formula)


IMPORTING = """
import os, sys, warnings, jax, numpy, pandas, xarray, equinox
def settings():
    return dict(jax.config.values), dict(os.environ), list(warnings.filters), numpy.geterr()
before = settings()
import jmmpp as jm
from jmmpp import *
assert settings() == before
jax.config.update("jax_num_cpu_devices", 2)  # This fails once a backend has started.
assert not {"blackjax", "arviz", "matplotlib"} & set(sys.modules)
example = jm.examples.copd(subjects=5)
sampler = jm.gibbs(example.model, jm.pack(example.model, example.cohort))
jax.eval_shape(sampler.step, jax.random.key(0), sampler.init(example.params))
assert "blackjax" not in sys.modules and not jax.config.jax_enable_x64
"""


@pytest.mark.heavy
def test_importing_changes_nothing_and_a_conjugate_model_never_imports_blackjax():
    assert subprocess.run([sys.executable, "-c", IMPORTING], check=False).returncode == 0
