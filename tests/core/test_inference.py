"""`core`'s likelihood and states, against SciPy, enumeration and finite differences."""

import itertools
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from scipy import linalg, special

import jmmpp as jm
from jmmpp import core

from .. import oracles
from ..inference.test_protocol import lowered_for_cuda

slow = pytest.mark.slow


def generators(random, living, size, *lead):
    q = random.exponential(0.7, (*lead, size, size)) * (np.arange(size) < living)[:, None]
    q *= 1 - np.eye(size)
    return q - q.sum(axis=-1)[..., None] * np.eye(size)


def subjects(living, size, counts, slots, *, start=False, changing=False, marks=False, seed=0):
    """Each has rates of its own, and NaN in every masked slot."""
    random, n = np.random.default_rng(seed), len(counts)
    mask = np.arange(slots) < np.array(counts)[:, None]
    lead = (n, slots + start) if changing else (n,)
    q, rate = generators(random, living, size, *lead), random.uniform(0.5, 3, (*lead, living))
    if changing:
        unused = ~np.pad(mask, ((0, 0), (int(start), 0)), constant_values=True)
        q[unused], rate[unused] = np.nan, np.nan
    time = 5 + np.cumsum(random.exponential(0.4, (n, slots)), axis=1)
    end = np.where(mask, time, 5).max(axis=1) + random.exponential(1, n)
    events = core.Events(
        np.where(mask, time, np.nan), mask, end, np.full(n, 4.7) if start else None
    )
    if marks:
        events = events._replace(
            scheduled=random.random((n, slots)) < 0.4,
            exit=np.resize([-1, 0, size - living - 1], n),
            recorded=np.resize([[True], [True], [False], [False]], (n, 1)),
        )
    emission = np.where(mask[..., None], random.normal(0, 1, (n, slots, living)), np.nan)
    return core.Process(random.dirichlet([2] * living, n), q, rate), events, emission


def one(tree, index):
    return jax.tree.map(lambda x: x[index], tree)


def enumerated(process, events, emission, upto=None):
    """Every sequence of states at the visits and the end, with its weight. With `upto`, the
    record stops at that visit."""
    count, living = events.mask.sum(), len(process.initial)
    size, opens = process.generator.shape[-1], events.start is None

    def rates(gap):
        at = gap - opens if process.generator.ndim == 3 else ...
        return process.generator[at], oracles.padded(process.visit_rate[at], size)

    times = [events.time[0] if opens else events.start, *events.time[:count], events.end]
    steps = []
    for t in range(count + 1):
        if t == 0 and opens:
            steps.append(np.eye(size) * oracles.padded(np.exp(emission[0]), size))
            continue
        q, rate = rates(t)
        step = linalg.expm((q - np.diag(rate)) * (times[t + 1] - times[t]))
        if t < count:
            counted = events.scheduled is None or not events.scheduled[t]
            step = step * oracles.padded(np.exp(emission[t]), size) * (rate if counted else 1)
        elif events.exit is not None and events.exit >= 0:
            exit = np.arange(size) == living + events.exit
            step = step[:, :living] @ (q[:living] * exit)
        elif events.exit is not None and events.recorded[0]:
            step[:, living] = 0
        steps.append(step)
    steps = steps if upto is None else steps[: upto + 1]
    sequences = list(itertools.product(*[range(living)] * (len(steps) - 1), range(size)))
    weights = [
        (process.initial @ steps[0][:living, x[0]])
        * np.prod(
            [step[a, b] for step, (a, b) in zip(steps[1:], itertools.pairwise(x), strict=True)]
        )
        for x in sequences
    ]
    return np.array(sequences), np.array(weights)


CASES = [
    pytest.param(2, 3, {}, id="plain"),
    pytest.param(3, 5, {"start": True, "changing": True, "marks": True}, id="everything"),
    pytest.param(1, 2, {"start": True}, id="one state", marks=slow),
    pytest.param(2, 2, {"changing": True}, id="changing", marks=slow),
    pytest.param(4, 4, {}, id="four states", marks=slow),
]


@pytest.mark.parametrize(("living", "size", "options"), CASES)
def test_every_answer_is_that_of_enumeration(living, size, options):
    counts = [4, 1, 3, 2, 4, 0 if "start" in options else 2]
    inputs = subjects(living, size, counts, 5, **options)
    functions = (core.log_likelihood, core.filter, core.smooth, core.most_likely_states)
    found = jax.device_get(jax.jit(jax.vmap(lambda *x: [f(*x) for f in functions]))(*inputs))
    for index, count in enumerate(counts):
        total, filtered, smoothed, best = one(found, index)
        sequences, weights = enumerated(*one(inputs, index))
        law = [np.bincount(x, weights, size) / weights.sum() for x in sequences.T]
        for value in (total, filtered.log_likelihood, smoothed.log_likelihood):
            assert value == pytest.approx(np.log(weights.sum()), abs=1e-9)
        np.testing.assert_allclose([filtered.at_end, smoothed.at_end], [law[-1]] * 2, 0, 1e-9)
        for t in range(count):
            np.testing.assert_allclose(smoothed.states[t], law[t][:living], 0, 1e-9)
            early, own = enumerated(*one(inputs, index), upto=t)
            wanted = np.bincount(early[:, -1], own)[:living] / own.sum()
            np.testing.assert_allclose(filtered.states[t], wanted, 0, 1e-9)
        top = weights.reshape(-1, size).sum(axis=1).argmax()
        assert best.tolist() == [*sequences[top * size, :-1], *[-1] * (5 - count)]
        assert not filtered.states[count:].any() and not smoothed.states[count:].any()


def total_of(inputs):
    """As a function of one vector: the free rates' logarithms, the emissions and the times."""
    process, events, emission = inputs
    size = process.generator.shape[-1]
    moves = np.where(process.generator > 0, process.generator, 1)
    logs = jax.tree.map(np.log, (process.initial, moves, process.visit_rate))
    point, unravel = ravel_pytree((logs, np.zeros_like(emission), 0 * events.end))
    weight = np.linspace(0.5, 2, len(emission))

    def total(x):
        (initial, moves, rate), shift, longer = unravel(x)
        q = jnp.where(process.generator > 0, jnp.exp(moves), 0)
        q -= q.sum(axis=-1)[..., None] * np.broadcast_to(np.eye(size), q.shape)
        q = jnp.where(np.isnan(process.generator), np.nan, q)
        own = core.Process(jnp.exp(initial), q, jnp.exp(rate) + 0 * process.visit_rate)
        later = events._replace(end=events.end + longer)
        return weight @ jax.vmap(core.log_likelihood)(own, later, emission + shift)

    return total, np.nan_to_num(point)


@pytest.mark.heavy
@pytest.mark.parametrize(
    ("living", "size", "options"),
    [CASES[0], *(pytest.param(*case.values, marks=slow) for case in CASES[1:])],
)
def test_gradients_match_finite_differences_over_several_blocks_and_groups(living, size, options):
    total, point = total_of(subjects(living, size, 1 + np.arange(70) * 7 % 19, 21, **options))
    both = jax.jit(jax.value_and_grad(total))
    gradient = np.asarray(both(point)[1])
    for direction in np.random.default_rng(1).normal(size=(3, len(point))):
        ahead, behind = (both(point + step * direction)[0] for step in (1e-6, -1e-6))
        np.testing.assert_allclose(gradient @ direction, (ahead - behind) / 2e-6, rtol=1e-6)


@slow
def test_forward_mode_and_both_kinds_of_second_derivative_match_finite_differences():
    total, point = total_of(subjects(2, 3, [3, 9, 1], 10))
    direction, gradient = np.random.default_rng(1).normal(size=len(point)), jax.jit(jax.grad(total))
    np.testing.assert_allclose(
        jax.jvp(total, (point,), (direction,))[1], gradient(point) @ direction
    )
    wanted = (gradient(point + 1e-6 * direction) - gradient(point - 1e-6 * direction)) / 2e-6
    np.testing.assert_allclose(jax.jvp(gradient, (point,), (direction,))[1], wanted, 1e-5, 1e-6)
    np.testing.assert_allclose(
        jax.grad(lambda x: gradient(x) @ direction)(point), wanted, 1e-5, 1e-6
    )


PLAIN = core.Events(np.array([0, 0.5, 0.6, 2.0]), np.ones(4, bool), 3.0)


def progressive(a, b, c):
    return np.array([[-a - b, a, b], [0, -c, c], [0, 0, 0]], float)


@pytest.mark.parametrize(
    ("q", "rate", "scale"),
    [
        (progressive(0.5, 0.25, 0.75), [3.0, 3.0], 1),  # Defective.
        (progressive(0.5, 0.25, 0.75), [3000.0, 9000.0], 1),
        (progressive(1, 1, 1), [1.0, 2.0], 1e4),  # State 1 falls far behind, and returns.
        (progressive(0, 0, 0), [0.5, 0.0], 1),
    ],
)
def test_nothing_underflows_and_defective_generators_are_ordinary(q, rate, scale):
    emission = scale * np.array([[0, 0.1], [-2, 0], [0, 0], [0, -7]])
    process, counted = core.Process([0.6, 0.4], q, rate), np.arange(4) > 0
    wanted = oracles.log_likelihood(
        q, np.array(rate), process.initial, PLAIN.time, emission, 3.0, counted
    )
    assert core.log_likelihood(process, PLAIN, emission) == pytest.approx(wanted, rel=1e-11)
    single = jax.tree.map(np.float32, (core.Process(*map(np.array, process)), emission))
    found = core.log_likelihood(single[0], PLAIN, single[1])
    assert found.dtype == np.float32 and found == pytest.approx(wanted, rel=2e-6)


def test_an_impossible_record_says_so_everywhere_and_timing_can_be_ignored():
    process = core.Process([0.6, 0.4], progressive(1, 0, 0))
    emission = np.array([[0, 0], [-np.inf, 0], [0, -np.inf], [0, 0]])
    assert core.log_likelihood(process, PLAIN, emission) == -np.inf
    assert np.isnan(core.smooth(process, PLAIN, emission).states).all()
    assert (core.most_likely_states(process, PLAIN, emission) == -1).all()
    assert core.log_likelihood(process, PLAIN, None) == pytest.approx(0, abs=1e-12)
    found = core.log_likelihood(process, PLAIN, emission[[2, 2, 0, 1]])
    assert found == pytest.approx(np.log(0.6) - 0.5 + special.log1p(-np.exp(-1.5)))


GOOD = core.Process(np.array([0.6, 0.4]), progressive(1, 1, 1), np.array([1.0, 2.0]))
WRONG_VALUES = [
    (GOOD, PLAIN._replace(time=PLAIN.time[::-1]), "must be in order"),
    (GOOD, PLAIN._replace(end=1.0), "must be in order"),
    (GOOD, PLAIN._replace(end=np.nan), "must be finite"),
    (GOOD, PLAIN._replace(mask=np.array([1, 0, 1, 1]) > 0), "must come first"),
    (GOOD._replace(generator=progressive(1, 1, 1).clip(0)), PLAIN, "add up to 0"),
    (GOOD._replace(generator=progressive(1, -0.1, 1)), PLAIN, "not negative"),
    (GOOD._replace(generator=progressive(1, 1, 1)[::-1, ::-1]), PLAIN, "absorbing"),
    (GOOD._replace(initial=np.ones(2)), PLAIN, "add up to 1"),
    (GOOD._replace(visit_rate=np.array([1.0, -2])), PLAIN, "process.visit_rate"),
]


@pytest.mark.parametrize(("process", "events", "message"), WRONG_VALUES)
def test_a_wrong_value_is_refused_or_under_jit_gives_nan(process, events, message):
    with pytest.raises(jm.InputError, match=message):
        core.log_likelihood(process, events)
    assert np.isnan(jax.jit(core.log_likelihood)(process, events))


@pytest.mark.parametrize(
    ("process", "events", "emission", "message"),
    [
        (GOOD, PLAIN, np.zeros((4, 3)), r"`log_emission` has shape \(4, 3\), where \(4, 2\)"),
        (GOOD, PLAIN._replace(time=np.zeros((9, 4))), None, "`events.time`.*jax.vmap"),
        (GOOD, PLAIN._replace(mask=np.ones(3)), None, "`events.mask`"),
        (GOOD, PLAIN._replace(end=np.ones(2)), None, "`events.end`"),
        (GOOD, PLAIN._replace(exit=0.0), None, "`events.exit` must hold whole numbers"),
        (GOOD, PLAIN._replace(recorded=np.ones(2)), None, "`events.recorded`"),
        (GOOD._replace(visit_rate=np.ones(3)), PLAIN, None, "`process.visit_rate`"),
        (GOOD._replace(generator=np.zeros((3, 2))), PLAIN, None, "`process.generator`"),
        (GOOD._replace(initial=np.ones(4)), PLAIN, None, "`process.generator`.*`process.initial`"),
        (GOOD._replace(visit_rate=np.ones((4, 2))), PLAIN._replace(start=0), None, r"\(5, 2\)"),
        (PLAIN, GOOD, None, "`events` must be a core.Events"),
    ],
)
def test_a_wrong_shape_is_refused_by_name_even_under_jit(process, events, emission, message):
    with pytest.raises(jm.InputError, match=message):
        jax.eval_shape(core.smooth, process, events, emission)


@pytest.mark.heavy
@pytest.mark.parametrize("dtype", [np.float32, pytest.param(np.float64, marks=slow)])
def test_everything_keeps_its_precision_and_lowers_for_cuda(dtype):
    inputs = subjects(2, 3, [3, 1], 4, marks=True)
    inputs = jax.tree.map(lambda x: x.astype(dtype) if x.dtype == float else x, inputs)

    def everything(key, process, events, emission):
        given = (process, events, emission)
        return (
            jax.value_and_grad(core.log_likelihood)(*given),
            [f(*given) for f in (core.filter, core.smooth, core.most_likely_states)],
            [f(key, *given) for f in (core.sample_states, core.sample_path)],
            core.simulate(key, process, events.end, 4),
        )

    text = lowered_for_cuda(jax.vmap(everything), jax.random.split(jax.random.key(0)), *inputs)
    assert "stablehlo.while" in text and ("xf64>" in text) == (dtype == np.float64)


def test_importing_it_does_not_import_pandas():
    code = "import sys; from jmmpp import core; core.Process; sys.exit('pandas' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
