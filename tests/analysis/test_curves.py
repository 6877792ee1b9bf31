"""The records' own curves, and the checks that set a fit beside them."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

import jmmpp as jm
from jmmpp.analysis import advice_curves
from jmmpp.batch.packing import pack_histories
from jmmpp.plots import report_verdict

from ..helpers import cohort_of, fit_at, observed_shares, verdict_on, warned_at

pytestmark = pytest.mark.filterwarnings("ignore::jmmpp.DataWarning")
DEATH = jm.Model(jm.progressive(1, death=True), visits="ignored")
ILLNESS = jm.Model(jm.progressive(2, death=True), visits="ignored")
RATES = {"initial": [1, 0], "transition_rate": [0.4, 0.1, 0.5]}


def at(check, model, cohort, **values):
    histories = cohort._histories
    values = {name: np.array(x, float) for name, x in ({"initial": [1]} | values).items()}
    return check(model, histories, pack_histories(model, histories).batch.encoding, values)


def lives(life, watched, entry=0.0):
    rows = {"id": range(len(life)), "t": entry, "end": entry + np.minimum(life, watched)}
    people = pd.DataFrame({"id": rows["id"], "died": life < watched})
    return cohort_of(rows, end="end", died="died", subjects=people)


def illness(seed, count=1500, exact=False, shape=1.0, late=0.0):
    """At `RATES`, seen yearly from a time up to `late`. The ill are lost sooner."""
    random = np.random.default_rng(seed)
    onset = random.weibull(shape, count) / 0.4
    early, later = (random.exponential(1 / rate, count) for rate in (0.1, 0.5))
    death = np.where(early < onset, early, onset + later)
    end = np.minimum(random.uniform(2, 8, count), onset + random.exponential(3, count))
    rows = []
    for i, first in enumerate(late * random.random(count)):
        last = min(end[i], death[i])
        times = [0, onset[i], last] if exact else np.arange(first, 9)
        rows += [(i, t, 1 + (t >= onset[i])) for t in times if t <= last and t < death[i]]
    people = pd.DataFrame({"id": range(count), "end": np.minimum(end, death), "died": death < end})
    options = {"subjects": people, "end": "end", "died": "died", "state": "s", "start": 0}
    return cohort_of(pd.DataFrame(rows, columns=["id", "t", "s"]), **options, exact=exact or None)


def test_with_hidden_states_survival_is_kaplan_meiers_and_the_states_are_missing():
    random = np.random.default_rng(0)
    life, watched = random.exponential(3, 200).round(), random.integers(1, 9, 200) + 0.0
    times, cohort = [0, 1, 2.5, 7, 9], lives(life, watched)
    data = stats.CensoredData.right_censored(np.minimum(life, watched), life >= watched)
    wanted = stats.ecdf(data).sf.evaluate(times[:-1])
    np.testing.assert_allclose(observed_shares(DEATH, cohort, times)[:, 0], [*wanted, np.nan])
    hidden = observed_shares(ILLNESS, cohort, times[:-1])
    np.testing.assert_allclose(hidden[:, 2], 1 - wanted, atol=1e-12)
    assert np.isnan(hidden[:, :2]).all()


def test_exact_moves_give_the_true_shares_though_the_ill_are_lost_sooner():
    """With 6,000 subjects a share has a standard error under 0.008."""
    generator = np.array([[-0.5, 0.4, 0.1], [0, -0.5, 0.5], [0, 0, 0]])
    wanted = [linalg.expm(generator * time)[0] for time in (1, 3)]
    np.testing.assert_allclose(
        observed_shares(ILLNESS, illness(0, 6000, True), [1, 3]), wanted, atol=0.03
    )


def test_snapshots_give_the_shares_last_seen_and_count_a_subject_from_its_first():
    rows = {"id": [1, 1, 2, 2, 3, 4], "t": [0, 2, 0, 3, 1, 2.5], "s": [1, 2, 1, 1, 2, 1]}
    model, cohort = jm.Model(jm.progressive(2)), cohort_of(rows, start=0, end=4, state="s")
    np.testing.assert_allclose(
        observed_shares(model, cohort, [0.5, 1, 2, 4])[:, 1], [0, 1 / 3, 2 / 3, 1 / 2]
    )


@pytest.mark.parametrize("design", [{"exact": True}, {}, {"late": 2.0}], ids=str)
def test_the_right_rates_leave_no_gap_and_rates_that_change_leave_one(design):
    right = at(advice_curves.largest_gap, ILLNESS, illness(1, **design), **RATES)
    assert not right.counts and abs(right.fitted - right.observed) < 0.06
    assert at(advice_curves.largest_gap, ILLNESS, illness(1, shape=3, **design), **RATES).counts


@pytest.mark.parametrize("kind", ["frailty", "erlang", "hidden", "silent"])
def test_the_expected_deaths_follow_each_kind_of_model(kind):
    """A constant rate with the same mean life is told from each."""
    random, count = np.random.default_rng(2), 3000
    first, second = random.exponential(size=(2, count))
    silent = jm.progressive(1, death=True, exits={"moved": "silent"})
    states, life, values = {
        "frailty": (DEATH.states, first / random.gamma(0.4, 2.5, count), {"transition_rate": [1]}),
        "erlang": (jm.progressive(1, True, phases=2), first + second, {"transition_rate": [1]}),
        "hidden": (ILLNESS.states, first + second, RATES | {"transition_rate": [1, 1e-9, 1]}),
        "silent": (silent, np.where(first < second, first, np.inf), {"transition_rate": [1, 1]}),
    }[kind]
    model = DEATH.replace(states=states, frailty="death" if kind == "frailty" else ())
    values |= {"death_frailty_shape": 0.4} if kind == "frailty" else {}
    cohort = lives(life, random.uniform(1, 6, count))
    found = at(advice_curves.largest_gap, model, cohort, **values)
    assert not found.counts and abs(found.fitted - found.observed) < 0.04
    windows = cohort.windows()
    constant = [windows.died.sum() / windows.follow_up.sum()]
    assert at(advice_curves.largest_gap, DEATH, cohort, transition_rate=constant).counts


def test_with_age_as_the_clock_late_entry_shows_a_gap_that_the_time_since_entry_hides():
    random = np.random.default_rng(3)
    age = random.uniform(50, 85, 3000)
    life = np.log1p(random.exponential(size=3000) * 9 * np.exp(-0.09 * (age - 60))) / 0.09
    cohort = lives(life, 3.0, entry=age)
    constant = [(life < 3).sum() / np.minimum(life, 3).sum()]
    text = warned_at(DEATH, cohort, transition_rate=constant)[1]
    assert "curves miss the records. At a 't' of" in text and 'transition_covariates="s(t)"' in text
    gompertz = {"transition_rate": [0.01 * np.exp(-5.4)], "transition_coef": [[0.09]]}
    model = DEATH.replace(transition_covariates="t")
    assert "curves miss" not in warned_at(model, cohort, **gompertz)[1]


def test_prevalence_the_plots_and_the_verdict_show_the_records_beside_the_fit():
    cohort = illness(1, 400, exact=True, shape=3)
    fit = fit_at(ILLNESS, cohort, **RATES)
    table = fit.prevalence([1, 3], observed=True)
    np.testing.assert_allclose(table.observed, observed_shares(ILLNESS, cohort, [1, 3]).ravel())
    assert "observed" not in fit.prevalence([1, 3])
    steps = [x for x in jm.plots.prevalence(fit).lines if x.get_drawstyle() == "steps-post"]
    assert np.interp(3, *steps[2].get_data()) == pytest.approx(table.observed[3, "death"], abs=0.01)
    judged = report_verdict.on_fit({}, None, fit._posterior)
    assert not judged.good and "rates that change over time" in judged.headline
    assert "Checks that ran: fitted curves beside the records' own." in judged.reasons
    assert "gaps between visits (the model ignores visit times)" in judged.reasons[-1]


def test_a_verdict_with_no_check_claims_nothing():
    cohort = cohort_of({"id": [1, 2], "t": 0}, end=3)
    fit = fit_at(
        jm.Model(jm.progressive(2), visits="ignored"), cohort, initial=[1, 0], transition_rate=1
    )
    judged = verdict_on(fit)
    assert not judged.good and judged.headline == "No check of the model could run."
    assert "beside the records' own (the records show no exit" in judged.reasons[-1]
    with pytest.warns(jm.DataWarning, match="`observed` is missing"):
        assert fit.prevalence([1], observed=True).observed.isna().all()


def visiting(stages, step=0.0, **options):
    """Subjects whose rates differ tenfold and more."""
    random = np.random.default_rng(4)
    gaps = random.gamma(stages, 1 / stages, (300, 80)) / random.gamma(2, 0.5, (300, 1))
    times = np.cumsum(gaps, axis=1)
    subject, visit = np.nonzero(times < 10)
    times = np.floor(times / step) * step if step else times
    return cohort_of({"id": subject, "t": times[subject, visit]}, end=10, **options)


def test_the_report_of_a_model_whose_effects_are_all_fixed_has_no_table_of_them(tmp_path):
    model = jm.Model(jm.progressive(1), visit_covariates="t")
    fit = fit_at(model, visiting(1), visit_rate=[1], visit_coef=[0.0])
    fit.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "Parameters." in page and "Effects of covariates" not in page
    with pytest.raises(jm.InputError, match="their effects are all fixed"):
        fit.ratios()
