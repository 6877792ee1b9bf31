"""The likelihood against other software, a plain recursion and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.flatten_util import ravel_pytree
from scipy import integrate, linalg, special, stats

import jmmpp as jm

from .. import oracles
from ..helpers import cohort_of

pytestmark = pytest.mark.filterwarnings("ignore::jmmpp.DataWarning")
FEV = {"fev_mean": [100, 54], "fev_sd": [16, 18]}


def total(model, cohort, **values):
    return float(jm.log_likelihood(model, model.params(**values), jm.pack(model, cohort)).sum())


def test_coal_matches_hiddenmarkov(shared):
    cohort = jm.read_cohort(shared / "data/coal.csv", time="year", end="last_visit", ties="keep")
    model = jm.Model(jm.reversible(2))
    assert total(
        model, cohort, initial=[0.5, 0.5], transition_rate=[0.03, 0.01], visit_rate=[3, 1]
    ) == pytest.approx(-58.3517343135, abs=1e-6)
    assert total(
        model,
        cohort,
        initial=[1, 0],
        transition_rate=[0.025440, 0],
        visit_rate=[3.135099, 0.931061],
    ) == pytest.approx(-56.7795416708, abs=1e-6)


def test_cdnow_matches_the_reference(shared):
    cohort = jm.read_cohort(
        shared / "data/cdnow.csv", subject="customer", time="date", end="1998-06-30", unit="years"
    )
    model = jm.Model(jm.reversible(2, death=True), {"cds": jm.outcomes.Poisson()})
    found = total(
        model,
        cohort,
        initial=[0.8, 0.2],
        transition_rate=[0.5, 1, 0.8, 0.3],
        visit_rate=[1.5, 8],
        cds_mean=[1.8, 3.5],
    )
    assert found == pytest.approx(-13854.8667723, abs=1e-6)


def test_fev_matches_msm(shared):
    frame, outcomes = pd.read_csv(shared / "data/fev.csv"), {"fev": jm.outcomes.Normal()}
    alive = jm.read_cohort(frame[frame.died == 0], subject="patient", time="days", end="last_visit")
    found = total(
        jm.Model(jm.reversible(2), outcomes, "ignored"),
        alive,
        initial=[0.8, 0.2],
        transition_rate=[0.002, 0.0005],
        **FEV,
    )
    assert found == pytest.approx(-25174.1068042, abs=1e-6)

    cohort = jm.read_cohort(frame, subject="patient", time="days", end="last_visit", died="died")
    model = jm.Model(jm.progressive(2, death=True), outcomes, "ignored")
    values = {"initial": [1, 0], "transition_rate": np.exp([-6, -9, -6]), **FEV}
    assert total(model, cohort, **values) == pytest.approx(-26194.3690971, abs=1e-6)
    found = total(
        model.replace(transition_covariates="acute"),
        cohort,
        transition_coef=[[0.5], [0.2], [-0.3]],
        **values,
    )
    assert found == pytest.approx(-26193.2980061, abs=1e-6)
    # msm's maximum is quoted to four or five digits.
    found = total(
        model,
        cohort,
        initial=[1, 0],
        transition_rate=[5.654e-4, 7.428e-5, 8.878e-4],
        fev_mean=[97.358, 49.424],
        fev_sd=[17.198, 16.819],
    )
    assert found == pytest.approx(-25907.90628, abs=1e-4)


def random_records(random, counts=(1, 2, 5, 9)):
    frame = pd.DataFrame(
        {"id": np.repeat(np.arange(len(counts)), counts), "t": random.uniform(0, 4, sum(counts))}
    )
    frame = frame.assign(
        y=random.normal(0, 2, len(frame)), n=random.poisson(3, len(frame)), end=4 + frame.id / 2
    )
    frame.loc[[2, 6], "y"] = np.nan
    return frame.sort_values(["id", "t"])


def plain_recursion(model, values, frame, start):
    q, found = oracles.generator(model.states, values["transition_rate"]), []
    for _, rows in frame.groupby("id"):
        origin = rows.t.iloc[0] if start is None else start
        weights = np.nan_to_num(
            stats.norm.logpdf(rows.y.to_numpy()[:, None], values["y_mean"], values["y_sd"])
        )
        weights += stats.poisson.logpmf(rows.n.to_numpy()[:, None], values["n_mean"])
        timed = model.visits != "ignored"
        counted = [timed and (index > 0 or start is not None) for index in range(len(rows))]
        rates = values["visit_rate"] if timed else 0 * values["initial"]
        found.append(
            oracles.log_likelihood(
                q,
                rates,
                values["initial"],
                rows.t - origin,
                weights,
                rows.end.iloc[0] - origin,
                counted,
            )
        )
    return np.array(found)


def random_values(random, model, scale=1.0):
    states, moves = len(model.states.names), len(model.states.pairs)
    values = {
        "initial": random.dirichlet(np.ones(states)),
        "transition_rate": random.exponential(1, moves),
        "visit_rate": scale
        * random.exponential(3, 1 if model.visits == "shared" else states)
        * np.ones(states),
        "y_mean": random.normal(0, 2, states),
        "y_sd": random.uniform(0.5, 2, states),
        "n_mean": random.uniform(1, 6, states),
    }
    return {name: values[name] for name in model.parameters}


OUTCOMES = {"y": jm.outcomes.Normal(), "n": jm.outcomes.Poisson()}
RING = jm.States(["a", "b", "c", "d"], ["a->b", "b->c", "c->a", "c->d", "d->death"])
GRAPHS = [
    (jm.progressive(1, death=True), "by_state", None),
    (jm.progressive(2, death=True), "by_state", None),
    (jm.reversible(2), "ignored", -0.5),
    (jm.progressive(3, death=True), "shared", -0.5),
    (RING, "by_state", None),
]


@pytest.mark.parametrize(("states", "visits", "start"), GRAPHS)
def test_it_matches_a_plain_recursion_at_ordinary_defective_and_underflowing_rates(
    states, visits, start
):
    model = jm.Model(states, OUTCOMES, visits)
    for seed, scale in enumerate((1, 1, 0.01, 1, 1000)):
        random = np.random.default_rng(seed)
        frame, values = random_records(random), random_values(random, model, scale)
        if (
            seed == 3 and visits == "by_state"
        ):  # Equal rates of leaving make a triangular generator defective.
            values["visit_rate"] = (
                20
                + np.diag(oracles.generator(states, values["transition_rate"]))[: len(states.names)]
            )
        found = jm.log_likelihood(
            model, model.params(**values), jm.pack(model, cohort_of(frame, end="end", start=start))
        )
        np.testing.assert_allclose(found, plain_recursion(model, values, frame, start), rtol=1e-10)


def test_a_state_that_the_data_all_but_ruled_out_can_return():
    """State 1 falls 20,000 log units behind, cannot be re-entered, and then proves to be right."""
    model = jm.Model(jm.progressive(2, death=True), OUTCOMES)
    values = random_values(
        np.random.default_rng(0), jm.Model(jm.progressive(2, death=True), OUTCOMES)
    )
    values |= {"y_mean": np.array([-1.0, 1.0]), "y_sd": np.ones(2)}
    frame = random_records(np.random.default_rng(0))
    frame.loc[frame.index[-3:], "y"] = [1e4, 0, -3e4]
    found = jm.log_likelihood(
        model, model.params(**values), jm.pack(model, cohort_of(frame, end="end"))
    )
    np.testing.assert_allclose(found, plain_recursion(model, values, frame, None), rtol=1e-12)


@pytest.mark.heavy
@pytest.mark.parametrize(
    ("states", "scale", "counts"),
    [
        (jm.progressive(2, death=True), 0, (1, 2, 5, 9)),
        (jm.reversible(2, death=True), 300, (1, 2, 5, 9)),
        pytest.param(RING, 30, (1, 2, 5, 9), marks=pytest.mark.slow),
        (jm.reversible(2, death=True), 1, (3, 530, 40)),  # Cut across lanes.
    ],
)
def test_gradients_match_finite_differences(states, scale, counts):
    random, model = np.random.default_rng(1), jm.Model(states, OUTCOMES)
    batch = jm.pack(model, cohort_of(random_records(random, counts), end="end"))
    values = random_values(random, model, scale)
    if not scale:  # Exactly defective, where the closed form changes branch.
        values |= {"transition_rate": [0.5, 0.25, 0.75], "visit_rate": [3.0, 3.0]}
    point, unravel = ravel_pytree(model.params(**values))

    def function(x):
        return jm.log_likelihood(model, unravel(x), batch).sum()

    steps = 1e-5 * np.diag(np.abs(point))
    ahead, behind = np.asarray(
        jax.jit(jax.vmap(function))(
            np.concatenate([np.asarray(point) + steps, np.asarray(point) - steps])
        )
    ).reshape(2, -1)
    np.testing.assert_allclose(
        jax.jit(jax.grad(function))(point),
        (ahead - behind) / 2 / np.diag(steps),
        rtol=2e-5,
        atol=1e-5,
    )


@pytest.mark.heavy
@pytest.mark.parametrize(
    "states",
    [jm.progressive(2, death=True), pytest.param(jm.reversible(3), marks=pytest.mark.slow)],
)
def test_forward_mode_and_second_derivatives_match_finite_differences(states):
    """Each subject has a weight of its own, and the outcome a value for each level."""
    random, model = np.random.default_rng(2), jm.Model(states, {"n": jm.outcomes.Poisson(by="g")})
    frame = random_records(random)
    batch = jm.pack(model, cohort_of(frame.assign(g=random.integers(3, size=17)), end="end"))
    values = random_values(random, model) | {"n_mean": random.uniform(1, 6, (len(states.names), 3))}
    point, unravel = ravel_pytree(model.params(**values))
    direction, weights = point * random.normal(size=len(point)), random.normal(size=4)

    def function(x):
        return weights @ jm.log_likelihood(model, unravel(x), batch)

    along = jax.jit(lambda x: jax.jvp(jax.value_and_grad(function), (x,), (direction,)))
    (_, gradient), (slope, curvature) = along(point)
    ahead, behind = (along(point + step * direction)[0] for step in (1e-5, -1e-5))
    np.testing.assert_allclose([slope, gradient @ direction], (ahead[0] - behind[0]) / 2e-5, 1e-7)
    np.testing.assert_allclose(curvature, (ahead[1] - behind[1]) / 2e-5, rtol=1e-5, atol=1e-7)


def test_it_takes_traced_values_and_follows_their_precision():
    model, random = jm.Model(jm.progressive(2, death=True), OUTCOMES), np.random.default_rng(0)
    batch = jm.pack(model, cohort_of(random_records(random), end="end"))
    values = random_values(random, model)

    @jax.jit
    def at_rates(model, batch, values):
        return jm.log_likelihood(model, model.params(**values), batch)

    single = at_rates(
        model, batch, {name: jnp.asarray(x, jnp.float32) for name, x in values.items()}
    )
    assert single.dtype == np.float32
    np.testing.assert_allclose(
        single, jm.log_likelihood(model, model.params(**values), batch), rtol=1e-5
    )


def test_impossible_records_give_minus_infinity_and_leave_their_neighbours_alone():
    model, random = jm.Model(jm.progressive(2, death=True), OUTCOMES), np.random.default_rng(0)
    frame, values = random_records(random), random_values(random, model) | {"n_mean": np.zeros(2)}
    frame["n"] = np.where(frame.id == 1, 2, 0)
    found = np.asarray(
        jm.log_likelihood(
            model, model.params(**values), jm.pack(model, cohort_of(frame, end="end"))
        )
    )
    assert found[1] == -np.inf
    np.testing.assert_allclose(
        found[[0, 2, 3]], plain_recursion(model, values, frame[frame.id != 1], None), rtol=1e-10
    )


def test_covariates_known_states_and_partly_recorded_deaths_match_a_plain_recursion():
    visits = {
        "id": [1, 1, 1, 2, 2, 2, 3, 3],
        "t": [0, 1, 2.5, 0, 0.7, 3.2, 0, 1.1],
        "x": [0, 1, 2, 1, 0, 0, 2, 1.0],
    }
    visits |= {
        "s": [None, "2|3", None, "1", None, None, None, "3"],
        "died": [0, 0, 0, 0, 0, 1, None, None],
    }
    changes = pd.DataFrame(
        {
            "id": [1, 1, 1, 2, 3, 3, 3],
            "t": [-1, 0.4, 3, 0, 0, 2, 3.5],
            "band": [0, 1, 2, 1, 0, 1, 2.0],
        }
    )
    cohort = cohort_of(
        visits,
        end=4.0,
        state="s",
        died="died",
        changes=changes,
        subjects=pd.DataFrame({"id": [3, 1, 2], "age": [7.0, 5, 6]}),
    )
    states = jm.reversible(3, death=True)
    model = jm.Model(
        states,
        transition_covariates={"1->2": "x", "3->death": "x + band"},
        visit_covariates="band",
        initial_covariates="age",
    )
    rates, coef = np.linspace(0.1, 0.9, 9), np.zeros((9, 2))
    coef[0, 0], coef[8] = 0.4, [-0.3, 0.6]
    values = {
        "initial": [0.5, 0.3, 0.2],
        "initial_coef": [[0], [0.1], [-0.2]],
        "visit_rate": np.array([1.0, 2, 3]),
        "visit_coef": [0.25],
    }
    found = jm.log_likelihood(
        model,
        model.params(transition_rate=rates, transition_coef=coef, **values),
        jm.pack(model, cohort),
    )

    frame, expected = pd.DataFrame(visits), []
    for subject, age in ((1, 5), (2, 6), (3, 7)):
        rows = frame[(frame.id == subject) & (frame.died != 1)]
        bands = changes[changes.id == subject]
        points = sorted({*rows.t, *bands.t.clip(lower=0)})
        x = [[rows.x[rows.t <= t].iloc[-1], bands.band[bands.t <= t].iloc[-1]] for t in points]
        q = [
            (t, oracles.generator(states, rates * np.exp(coef @ row)))
            for t, row in zip(points, x, strict=True)
        ]
        seen = [
            (t, values["visit_rate"] * np.exp(0.25 * row[1]))
            for t, row in zip(points, x, strict=True)
        ]
        known = [
            [0 if pd.isna(cell) or name in cell else -np.inf for name in "123"] for cell in rows.s
        ]
        closing = {1: [1, 1, 1, 0], 2: np.append(q[-1][1][:3, 3], 0), 3: None}[subject]
        initial = special.softmax(np.log(values["initial"]) + np.array([0, 0.1, -0.2]) * age)
        expected.append(
            oracles.log_likelihood(
                q, seen, initial, rows.t, known, 3.2 if subject == 2 else 4, rows.t > 0, closing
            )
        )
    np.testing.assert_allclose(found, expected, rtol=1e-10)


def test_one_state_with_both_frailties_is_pareto_nbd():
    """Against the closed form of Schmittlein et al. (1987), with its one integral done by SciPy."""
    r, alpha, s, beta, end = 0.55, 10.6, 0.6, 11.7, 39.0
    times = [[0.0], [0, 3.0], [0, 1, 2, 38.5], list(np.linspace(0, 20, 30))]
    cohort = cohort_of(
        {"id": np.repeat(range(4), list(map(len, times))), "t": np.concatenate(times)}, end=end
    )
    model = jm.Model(jm.progressive(1, death=True), frailty=("visits", "death"))
    params = model.params(
        transition_rate=s / beta, visit_rate=r / alpha, visit_frailty_shape=r, death_frailty_shape=s
    )
    expected = []
    for row in times:
        x = len(row) - 1
        dying = integrate.quad(
            lambda t, x=x: s * (1 + t / alpha) ** -(r + x) * (beta + t) ** -(s + 1),
            row[-1],
            end,
            epsabs=0,
        )[0]
        surviving = (1 + end / alpha) ** -(r + x) * (beta + end) ** -s
        expected.append(
            special.gammaln(r + x)
            - special.gammaln(r)
            - x * np.log(alpha)
            + s * np.log(beta)
            + np.log(dying + surviving)
        )
    np.testing.assert_allclose(
        jm.log_likelihood(model, params, jm.pack(model, cohort)), expected, atol=2e-4
    )


def test_mismatched_inputs_are_refused_by_name():
    model, random = jm.Model(jm.reversible(2), OUTCOMES), np.random.default_rng(0)
    cohort = cohort_of(random_records(random), end="end")
    params = model.params(**random_values(random, model))
    with pytest.raises(jm.InputError, match=r"jm\.pack"):
        jm.log_likelihood(model, params, cohort)
    with pytest.raises(jm.InputError, match="another model"):
        jm.log_likelihood(model, params, jm.pack(jm.Model(jm.reversible(2)), cohort))
    with pytest.raises(jm.InputError, match="y_mean"):
        jm.log_likelihood(model, params.replace(y_mean=[1, 2, 3]), jm.pack(model, cohort))


@pytest.mark.parametrize("timed", [True, False])
def test_three_states_whose_moves_are_all_timed_or_all_but_one(timed):
    """With every move timed the interval matrices are diagonal, and are made without a series."""
    rows = {"id": [1, 1, 1, 1, 2, 2], "t": [0, 1, 1.5, 4, 0, 2], "s": list("123312")}
    cohort = cohort_of(rows | {"x": [True] * 5 + [timed]}, state="s", exact="x", end="last_visit")
    model = jm.Model(jm.States(list("123"), ["1->2", "2->3", "3->1"]), visits="ignored")
    a, b, c = rates = [0.3, 0.7, 0.2]
    generator = np.array([[-a, a, 0], [0, -b, b], [c, 0, -c]])
    first = np.log(a * b) - a - 0.5 * b - 2.5 * c
    second = np.log(a) - 2 * a if timed else np.log(linalg.expm(2 * generator)[0, 1])
    found = total(model, cohort, initial=[1.0, 0, 0], transition_rate=rates)
    assert found == pytest.approx(first + second, abs=1e-9)
