"""A formula means what it says, runs no Python, and cannot ask for too much."""

import builtins
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import jmmpp as jm
from jmmpp.formula import columns_of, evaluate, factors_of

from ..helpers import cohort_of, fit_at

pytestmark = pytest.mark.filterwarnings("ignore::jmmpp.DataWarning")
SEEDED = settings(max_examples=150, derandomize=True, deadline=None, database=None)
AWKWARD = st.text("ab1 _`'\"\\(){}[]+-:|~%#,.é\n", min_size=1, max_size=5)
NAMES = AWKWARD.filter(lambda name: name != "1")
X = np.array([1.0, 2, 4, 8])


def with_formula(formula):
    return jm.Model(jm.progressive(1), visit_covariates=formula)


def one_visit_each(**columns):
    """A subject's log-likelihood is then minus its visit rate."""
    rows = pd.DataFrame(columns)
    return cohort_of(rows.assign(id=rows.index, t=0), end=1)


def quoted(name):
    return "`" + name.replace("`", "``") + "`"


def as_text(text, quote):
    escaped = text.replace("\\", "\\\\").replace(quote, f"\\{quote}").replace("\n", "\\n")
    return quote + escaped + quote


@SEEDED
@given(
    st.lists(NAMES, min_size=3, max_size=3, unique=True),
    st.lists(AWKWARD, min_size=3, max_size=3, unique=True),
    st.lists(st.sampled_from("'\""), min_size=3, max_size=3),
)
@example(["dose mg", "dose-mg", "a"], ["\\", "`", "a`"], list('"""'))
def test_any_name_and_any_text_mean_themselves(names, texts, quotes):
    first, second, code = map(quoted, names)
    tests = (f"{k + 1} * ({code} == {as_text(texts[k], quotes[k])})" for k in range(3))
    formula = f"I({' + '.join(tests)}) + center({first}) + center({second}) + {first} + (1|{code})"
    frame = pd.DataFrame(dict(zip(names, (X, X**2, pd.Categorical(["x", *texts])), strict=True)))
    assert set(columns_of(formula)) == set(names)
    terms, matrix = evaluate(formula, frame)
    wanted = np.array([[1] * 4, range(4), X - X.mean(), X**2 - np.mean(X**2), X])
    np.testing.assert_allclose(matrix, wanted)
    np.testing.assert_allclose(evaluate(formula, frame[2:], terms)[1], wanted[:, 2:])
    for alone, row in zip(factors_of(formula), wanted[1:], strict=True):
        np.testing.assert_allclose(evaluate(alone, frame)[1][0], row)


PIECES = [
    *(
        "I(",
        ")",
        "{",
        "}",
        "`",
        "'",
        '"',
        "\\",
        '"\\\\"',
        "'`'",
        '"`"',
        "x",
        " + ",
        " == ",
        ",",
        "~",
    ),
    *("marked()", "`marked()`", "'marked()'", "x.marked", "Q(marked()) ~ ", "center(", "#", "\n"),
]


@pytest.fixture(scope="module")
def imported():
    """Imports compile, so they must all have happened."""
    evaluate("x", pd.DataFrame({"x": X}))


@settings(SEEDED, max_examples=1500)
@given(st.lists(st.sampled_from(PIECES), max_size=12).map("".join))
@example("""I((x == "\\\\") + (x == "`") + marked() + (x == "`"))""")
@example("""I((x == "\\\\") + (x == "` + marked() + `"))""")
@example("center(marked()) ~ x")
def test_no_text_is_run_as_python(imported, formula):
    """It is refused, or else worked out with no compiler in reach."""
    calls = []
    with pytest.MonkeyPatch.context() as patch:
        for name in ("marked", "eval", "exec"):
            patch.setattr(builtins, name, lambda *given, **_: calls.append(given), raising=False)
        try:
            evaluate(formula, pd.DataFrame(dict.fromkeys(columns_of(formula), X)))
        except jm.InputError as error:
            assert "formula" in str(error)
    assert not calls


@pytest.mark.parametrize(
    ("formula", "cause"),
    [
        ("I(x.__class__)", "may not use 'x.__class__'"),
        ("I(`log`(x))", "may not use"),
        ("center(x, _state=1)", "may not use"),
        ("I(f'{x}')", "cannot be read"),
        ("I(1 in x)", "may not use"),
        ("I((x > 1) + (x > 2))", "adds two conditions"),
        ("log(x, x)", "too many arguments"),
        ("s(poly(x, 2))", r"poly\(x, 2\) gives several"),
        ("bs(bs(x, df=9), df=9)", "gives several"),
        ("I(poly(x, 1) * center(x))", "cannot be mixed"),
        ("log(x) + `log(x)`", r"two different terms would be named 'log\(x\)'"),
        ("x:y + `x:y`", "two different terms"),
        ("x + `1`", "two different terms"),
        ("x + 'y'", "back-ticks"),
    ],
)
def test_what_a_formula_cannot_mean_is_refused(formula, cause):
    with pytest.raises(jm.InputError, match=cause):
        model = with_formula(formula)
        jm.pack(model, one_visit_each(**dict.fromkeys(model.covariates, X)))


def test_a_level_that_is_worked_out_and_was_never_fitted_is_refused():
    fit = fit_at(with_formula("C(floor(x / 3))"), one_visit_each(x=X), visit_rate=1, visit_coef=0)
    with pytest.raises(jm.InputError, match=r"the level 9\.0, which the fit never saw"):
        fit.log_likelihood(cohort=one_visit_each(x=[2.0, 27])).load()


def test_a_column_may_be_named_like_a_function():
    model = with_formula("log(log) + scale(`s`) + I(np * np.pi) + sqrt(`class`)")
    batch = jm.pack(model, one_visit_each(**{"log": X, "s": X**2, "np": -X, "class": 2 * X}))
    each_alone = (model.params(visit_rate=1, visit_coef=unit) for unit in np.eye(4))
    found = [np.log(-jm.log_likelihood(model, params, batch)) for params in each_alone]
    scaled = (X**2 - np.mean(X**2)) / np.std(X**2, ddof=1)
    wanted = [np.log(X), scaled, -X * np.pi, np.sqrt(2 * X)]
    np.testing.assert_allclose(found, wanted, atol=1e-12)


def test_a_transform_keeps_its_centre_when_it_is_used_twice_or_in_an_offset():
    rows = pd.DataFrame({"id": range(4), "t": 0, "x": X, "y": 0.0})
    family = jm.outcomes.Normal(offset="center(x)", sd=1.0)
    model = jm.Model(jm.progressive(1), {"y": family}, visit_covariates="I(center(x) * center(x))")
    fit = fit_at(model, cohort_of(rows, end=1), visit_rate=1, visit_coef=0.1, y_mean=0)
    found = fit.log_likelihood(cohort=cohort_of(rows[:2], end=1))[0, 0]
    squares = (X[:2] - X.mean()) ** 2
    np.testing.assert_allclose(found, -np.exp(0.1 * squares) - (squares + np.log(2 * np.pi)) / 2)


CAPPED = """
import resource, sys
import numpy as np, pandas as pd
import jmmpp as jm

x = np.arange(100_000.0)
columns = dict.fromkeys(["id", "x", "y", "z", *(f"x{k}" for k in range(40))], x)
cohort = jm.read_cohort(pd.DataFrame(columns).assign(t=0, w=1), subject="id", time="t", end=1)

def pack(formula, cohort):
    jm.pack(jm.Model(jm.progressive(1), visit_covariates=formula), cohort)

pack("bs(x, df=4) + C(x > 1)", cohort.select(range(9)))
pages = int(open("/proc/self/statm").read().split()[0])
resource.setrlimit(resource.RLIMIT_AS, (pages * resource.getpagesize() + 2**30,) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (60, 60))
for formula in sys.argv[1:]:
    try:
        pack(formula, cohort)
    except jm.InputError as error:
        print(str(error)[-500:])
"""
GREEDY = {
    "I(x + 9**9**9)": "limit is 100",
    "I(x**1e9)": "limit is 100",
    "I(x + (1 << 10**12))": "the functions",
    "I(x == 'a' * 99999999999)": "arithmetic",
    "C(w, levels=[1] * 99999999999)": "arithmetic",
    "I(x == '%99999999999d' % 1)": "arithmetic",
    "poly(x, 100000)": "limit is 30",
    "poly(x, degree=x)": "given in numbers",
    "bs(x, df=1000000)": "limit is 500",
    "bs(x, degree=999 * 999)": "limit is 30",
    "cr(x, 1000000)": "limit is 500",
    "cc(x, df=10**6)": "limit is 500",
    "C(x + 1)": "limit is 500",
    "poly(x, 30):poly(y, 30):poly(z, 30)": "limit is 500",
    "(x + y)**99999999999": "limit is 500",
    "(x)**99999999999": "limit is 500",
    "*".join(f"x{k}" for k in range(40)): "limit is 500",
    ":".join(f"C(x > -{k})" for k in range(40)): "limit is 500",
    "I(" + "(" * 9999 + "x" + ")" * 10000: "cannot be read",
    "x + " * 20_000 + "x": "limit is 50,000",
}


@pytest.mark.skipif(sys.platform != "linux", reason="it caps a process as Linux does")
def test_a_greedy_formula_is_refused_within_a_cap_on_memory_and_time():
    done = subprocess.run([sys.executable, "-c", CAPPED, *GREEDY], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    for said, cause in zip(done.stdout.splitlines(), GREEDY.values(), strict=True):
        assert cause in said
