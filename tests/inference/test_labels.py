import numpy as np
import pytest

import jmmpp as jm
from jmmpp.inference.default_priors import resolve_priors
from jmmpp.inference.labels import Symmetry, permuted

from ..helpers import cohort_of

Y = {"y": jm.outcomes.Normal(sd=1.0)}


def symmetry_of(model, known=False):
    batch = jm.pack(model, cohort_of({"id": [1, 1], "t": [0, 1], "y": [0, 1]}, end=2))
    return Symmetry(model, resolve_priors(model, batch), known)


@pytest.mark.parametrize(
    ("model", "count"),
    [
        (jm.Model(jm.reversible(3, death=True), Y), 6),
        (jm.Model(jm.progressive(3, death=True), Y), 1),
        (jm.Model(jm.States(list("abc"), ["a->b", "b->c", "c->a"]), Y), 3),
        (jm.Model(jm.States(list("abcd"), ["a->b", "b->a", "b->c", "c->b", "c->d", "d->c"]), Y), 2),
        (jm.Model(jm.reversible(3), Y, priors={"y_mean": jm.priors.Normal([0, 0, 5], 1)}), 2),
        (jm.Model(jm.reversible(2), {"y": jm.outcomes.Normal(sd=[1, 2])}), 1),
    ],
)
def test_only_states_that_graph_and_priors_treat_alike_are_exchangeable(model, count):
    assert len(symmetry_of(model).orders) == count
    assert len(symmetry_of(model, known=True).orders) == 1


@pytest.mark.parametrize(
    ("rates", "means", "order"),
    [
        ([9, 1, 4], [0, 1, 2], [1, 2, 0]),  # Visit rates decide.
        ([5, 5, 5], [2, 0, 1], [1, 2, 0]),  # They cannot, so the outcome does.
        (np.arange(8, 0, -1), np.zeros(8), np.arange(7, -1, -1)),  # Too many orders to list.
    ],
)
def test_shuffled_labels_are_put_back_by_the_rule(rates, means, order):
    count, random = len(rates), np.random.default_rng(0)
    model = jm.Model(jm.reversible(count), Y)
    draws = {
        "initial": random.dirichlet(np.ones(count), 200),
        "transition_rate": random.exponential(size=(200, count * (count - 1))),
        "visit_rate": rates * np.exp(random.normal(0, 0.005, (200, count))),
        "y_mean": means + random.normal(0, 0.05, (200, count)),
    }
    parts = [
        permuted(
            model, {name: x[i : i + 1] for name, x in draws.items()}, random.permutation(count)
        )
        for i in range(200)
    ]
    restored = symmetry_of(model).relabel(
        {name: np.concatenate([part[name] for part in parts]) for name in draws}
    )
    for name in ("initial", "visit_rate", "y_mean"):
        np.testing.assert_array_equal(restored[name], draws[name][:, order])
    first = model.states.transitions.index(f"{order[0] + 1}->{order[1] + 1}")
    np.testing.assert_array_equal(
        restored["transition_rate"][:, 0], draws["transition_rate"][:, first]
    )


def test_states_are_exchangeable_only_where_the_ties_are_too():
    def orders(*groups):
        model = jm.Model(jm.reversible(3), tied={"visit_rate": list(groups)})
        return len(symmetry_of(model).orders)

    assert (orders(("1", "2", "3")), orders(("1", "2"))) == (6, 2)
