"""Dynamic predictions read nothing after their landmark, and are scored as others score them."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, special, stats
from sksurv import metrics
from sksurv.util import Surv

import jmmpp as jm
from jmmpp.analysis.accuracy import Task
from jmmpp.analysis.risk import Predictor
from jmmpp.data.cohort import histories_of
from jmmpp.fitting.job import Job
from jmmpp.priors import Fixed

from ..helpers import cohort_of, command, fit_at

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
STATES = jm.progressive(2, death=True, exits={"graft": "recorded"})
MODEL = jm.Model(STATES, {"y": jm.outcomes.Normal(sd=1.0)}, transition_covariates={"2->death": "x"})
RATES = {"1->2": 0.3, "1->death": 0.05, "1->graft": 0.04, "2->death": 0.3, "2->graft": 0.1}


def tables(count=120):
    """Times are whole quarters, so exits, censoring, landmarks and horizons often coincide."""
    random = np.random.default_rng(0)
    last = random.integers(1, 25, count)
    how = random.choice(["death", "graft", ""], count, p=[0.4, 0.15, 0.45])
    people = pd.DataFrame({"id": range(count), "last": last / 4, "how": how})
    subject = np.repeat(people.id, (last + 1) // 2).to_numpy()
    rows = pd.DataFrame({"id": subject, "x": random.normal(size=len(subject))})
    rows["t"] = rows.groupby("id").cumcount() / 2
    rows["y"] = random.normal(size=len(rows)) + 2 * (last[subject] / 4 - rows.t < 2)
    return rows, people


def read(rows, people):
    return cohort_of(rows, end="last", exit="how", subjects=people)


@pytest.fixture(scope="module")
def fit():
    rates = [RATES[move] for move in STATES.transitions]
    coef = [[0.5 * (move == "2->death")] for move in STATES.transitions]
    values = {"initial": [0.7, 0.3], "visit_rate": [1.5, 2.5], "y_mean": [0, 2]}
    return fit_at(MODEL, read(*tables()), transition_rate=rates, transition_coef=coef, **values)


def generator(x):
    """Over 1, 2, death and graft."""
    first, second = [0, 0.3, 0.05, 0.04], [0, 0, 0.3 * np.exp(0.5 * x), 0.1]
    moves = np.array([first, second, [0] * 4, [0] * 4])
    return moves - np.diag(moves.sum(axis=1))


def test_a_risk_is_that_of_a_plain_filter(fit):
    rows, people = tables()
    subject = people.id[people["last"] > 3].iloc[0]
    own = rows[(rows.id == subject) & (rows.t <= 1.2)]
    visit_rate, chance = np.array([1.5, 2.5]), np.array([0.7, 0.3])
    for row, gap in zip(own.itertuples(), np.diff(own.t, append=1.2), strict=True):
        chance *= stats.norm.pdf(row.y, [0, 2]) * visit_rate ** (row.t > 0)
        chance = chance @ linalg.expm((generator(row.x)[:2, :2] - np.diag(visit_rate)) * gap)
    later = chance / chance.sum() @ linalg.expm(2 * generator(own.x.iloc[-1]))[:2]
    for exit, wanted in (("death", later[2]), ("graft", later[3]), (None, later[2:].sum())):
        assert fit.risk(1.2, 2, exit=exit).risk[1.2, subject] == pytest.approx(wanted)


def test_changing_what_follows_the_landmark_changes_no_prediction(fit):
    rows, people = tables()
    before = fit.risk(2, 1.5)
    is_later, goes_on = rows.t > 2, people["last"] > 2
    changed = rows.assign(y=rows.y + 9 * is_later, x=rows.x - 5 * is_later, t=rows.t + is_later)
    others = people.assign(last=people["last"] + 3 * goes_on, how=people.how.mask(goes_on, "graft"))
    for later in (changed, rows[~is_later]):
        pd.testing.assert_frame_equal(fit.risk(2, 1.5, read(later, others)), before, rtol=1e-12)
    at_the_landmark = read(rows.assign(y=rows.y + (rows.t == 2)), people)
    assert (fit.risk(2, 1.5, at_the_landmark).risk - before.risk).abs().max() > 0.01


@pytest.mark.parametrize("landmark", [0, 2])
def test_the_scores_are_those_of_scikit_survival(fit, landmark):
    """Each censoring is put off a little, so that it follows the exits and the horizon of its time.

    scikit-survival takes the censoring to come first, which the next test shows to be wrong.
    """
    result = fit.accuracy([0, 2], 2.5)
    risk = result.by_subject.risk[landmark]
    people = tables()[1].loc[risk.index]
    assert len(people) == (tables()[1]["last"] > landmark).sum()
    seen = Surv.from_arrays(people.how != "", people["last"] + 0.01 * (people.how == ""))
    until = landmark + 2.5
    found = result.loc[landmark]
    auc = metrics.cumulative_dynamic_auc(seen, seen, risk, until)[0][0]
    assert found.auc == pytest.approx(auc, abs=1e-6) and auc > 0.55
    for name, given in (("brier", risk), ("brier_constant", 0 * risk + found.observed)):
        brier = metrics.brier_score(seen, seen, 1 - given.to_numpy(), until)[1][0]
        assert found[name] == pytest.approx(brier, abs=1e-6)


def lives(life, follow, **columns):
    """With dates, so that equal times are equal only to within rounding."""
    start = pd.Timestamp("2001-01-01") + pd.to_timedelta(np.arange(len(life)) % 997, "D")
    end = start + pd.to_timedelta(np.minimum(life, follow) * 365.25, "D")
    people = pd.DataFrame({"id": range(len(life)), "end": end, "died": life <= follow} | columns)
    rows = {"id": people.id, "t": start}
    return cohort_of(rows, end="end", died="died", subjects=people, unit="years")


LIVES = jm.Model(jm.progressive(1, death=True), visits="ignored", transition_covariates="x")


@pytest.mark.parametrize("closing", [(1, 2, 3, 6), (3, 3, 3, 6), (3,) * 999 + (4,)])
def test_with_tied_times_the_scores_are_those_of_the_whole_lives(closing):
    """Lives and follow-up are in whole years. The bounds are over 4 standard errors."""
    random = np.random.default_rng(0)
    x = random.normal(size=20_000).round(1)
    life = np.ceil(random.exponential(8 * np.exp(-0.7 * x))).clip(max=50)
    cohort = lives(life, random.choice(closing, len(x)), x=x)
    result = fit_at(LIVES, cohort, transition_rate=1 / 8, transition_coef=0.7).accuracy(0, 3)
    found, risk, died = result.iloc[0], result.by_subject.risk.to_numpy(), life <= 3
    assert found.observed == pytest.approx(died.mean(), abs=0.012)
    assert found.brier == pytest.approx(np.mean((risk - died) ** 2), abs=0.006)
    pairs = stats.mannwhitneyu(x[died], x[~died]).statistic / died.sum() / (~died).sum()
    assert found.auc == pytest.approx(pairs, abs=0.015)


def test_a_cross_validation_ranks_a_subject_only_within_its_fold(monkeypatch):
    """Leaving a centre out moves the baseline the other way, so pooled risks would rank badly."""
    random = np.random.default_rng(0)
    centre, x = random.integers(3, size=600), random.normal(size=600)
    life = random.exponential(8 * np.exp(-0.5 * x - 1.2 * (centre - 1))).clip(max=50)
    shifts = iter([1.0, 0, -1])
    monkeypatch.setattr(Predictor, "risk", lambda *_: special.expit(x + 9 * next(shifts)))
    model = LIVES.replace(priors={"transition_rate": Fixed(0.1), "transition_coef": Fixed(1)})
    found = jm.cross_validate(model, lives(life, 6, x=x), 0, 3, centre, draws=2, progress=False)
    sides = [(x[(centre == c) & (life <= 3)], x[(centre == c) & (life > 3)]) for c in range(3)]
    ranked = sum((cases[:, None] > controls).sum() for cases, controls in sides)
    assert found.auc.item() == pytest.approx(ranked / sum(len(a) * len(b) for a, b in sides), 1e-4)


def test_the_exits_shares_add_up_and_are_drawn(fit):
    death, graft, both = (fit.accuracy(2, 2.5, exit=x) for x in ("death", "graft", None))
    shares = ["observed", "expected", "events"]
    pd.testing.assert_frame_equal(pd.DataFrame(death + graft)[shares], pd.DataFrame(both)[shares])
    (point,) = jm.plots.calibration(death, 1).lines[0].get_xydata()
    np.testing.assert_allclose(point, death[["expected", "observed"]].iloc[0])


def test_the_picture_of_one_subject_ends_at_its_risk(fit):
    risk = fit.risk(2, 2.5).risk[2]
    (ax,) = jm.plots.predicted_survival(fit, risk.index[0], 2, 2.5)
    np.testing.assert_allclose(ax.lines[0].get_xydata()[[0, -1]], [[2, 1], [4.5, 1 - risk.iloc[0]]])


def test_first_passage_is_the_chance_of_absorption_were_the_state_absorbing(fit):
    stopped = generator(0) * np.array([1, 0, 1, 1])[:, None]
    found = fit.first_passage("2", [1, 4])["median"]
    wanted = np.array([linalg.expm(time * stopped)[0, 1] for time in (1, 4)])
    np.testing.assert_allclose(found["1"], wanted)
    np.testing.assert_allclose(found["initial"], 0.3 + 0.7 * wanted)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"landmark": 7}, "No subject is followed past"),
        ({"horizon": 5}, "at most 4"),
        ({"horizon": 0}, "above 0"),
        ({"landmark": -1}, "landmark"),
        ({"exit": "1"}, "death"),
    ],
)
def test_what_cannot_be_scored_is_refused(fit, arguments, cause):
    with pytest.raises(jm.InputError, match=cause):
        fit.accuracy(**{"landmark": 2, "horizon": 1} | arguments)


@pytest.mark.parametrize(
    ("folds", "cause"), [(5, "not recorded.*silence"), (1, "from 2"), ([1, 2], "each of the")]
)
def test_a_cross_validation_refuses_before_it_fits(folds, cause):
    rows, people = tables()
    cohort = cohort_of(rows, end=6) if folds == 5 else read(rows, people)
    with pytest.raises(jm.InputError, match=cause):
        jm.cross_validate(
            jm.Model(jm.progressive(2, True)) if folds == 5 else MODEL, cohort, 2, 1, folds
        )


@pytest.mark.slow
@pytest.mark.parametrize("frailty", [(), "visits"])
def test_folds_share_their_programs_and_never_see_their_own_subjects(
    compilations, monkeypatch, frailty
):
    counts, finish = [], Job.finish

    def counted(*arguments):
        found = finish(*arguments)
        counts.append(compilations.count("jit(sweeps)") + compilations.count("jit(likelihoods)"))
        return found

    monkeypatch.setattr(Job, "finish", counted)
    rows, people = tables()
    model = MODEL.replace(frailty=frailty)
    options = {"draws": 100, "warmup": 50, "chains": 1, "progress": False}
    before = jm.cross_validate(model, read(rows, people), 2, 2, people.id % 4, **options)
    assert counts == [counts[0]] * 4 and counts[0]
    assert (before.by_subject.fold == before.by_subject.index.get_level_values(1) % 4).all()
    swapped = people.how.replace({"death": "graft", "graft": "death"})
    others = people.assign(how=people.how.mask(people.id % 4 == 0, swapped))
    after = jm.cross_validate(model, read(rows, others), 2, 2, people.id % 4, **options)
    moved = (after.by_subject.risk - before.by_subject.risk).abs().groupby(before.by_subject.fold)
    assert moved.max()[0] < 1e-9 < moved.max()[1:].min()


@pytest.mark.slow
def test_the_commands_give_the_librarys_scores(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows, people = tables()
    rows.to_csv("rows.csv", index=False)
    people.assign(centre=people.id % 3).to_csv("people.csv", index=False)
    flags = "rows.csv --subjects people.csv --subject id --time t --end last --exit how --states 2"
    flags += " --progressive --death --exits graft=recorded --quiet --draws 60 --warmup 40"
    flags += " --outcome y:normal:formula=s(x,k=4) --transition-covariates (1|centre) --out ."
    flags += " --tied transition_coef:(1|centre)=1->death,2->death --sampler gibbs"
    asked = "--landmark 1 --landmark 2 --horizon 2 --risk-of death"
    assert command(*f"validate {flags} {asked} --folds centre".split()) == 0
    assert pd.read_csv("accuracy.csv").auc.between(0.5, 1).tolist() == [True, True]
    assert set(pd.read_csv("risk.csv").fold) == {0, 1, 2}
    assert command(*f"fit {flags}".split()) == 0
    page = (tmp_path / "report.html").read_text()
    assert "shrunk towards" in page and "Smooth effects" in page
    assert command(*f"predict fit.nc {asked} --accuracy --first-passage 2 --out new".split()) == 0
    wanted = jm.load("fit.nc").accuracy([1, 2], 2, exit="death")
    np.testing.assert_allclose(pd.read_csv("new/accuracy.csv", index_col=0), wanted, rtol=1e-4)
    assert len(pd.read_csv("new/first-passage.csv")) == 30


@pytest.mark.parametrize("count", [60, 400])
def test_the_intervals_cover_the_scores_of_the_population(count):
    """Each is to cover 95% of 400 censored samples: under 91.5% is 3.2 errors off, 1 in 1,400."""
    random = np.random.default_rng(0)
    model = jm.Model(jm.progressive(1, death=True), visits="ignored")

    def scored(count, censoring):
        rate = 0.2 * np.exp(random.normal(size=count))
        death, seen = random.exponential(1 / rate), random.exponential(censoring, count)
        people = {"id": range(count), "last": np.minimum(death, seen), "died": death < seen}
        people = pd.DataFrame(people)
        cohort = cohort_of(people[["id"]].assign(t=0), end="last", died="died", subjects=people)
        risk = pd.DataFrame({"risk": -np.expm1(-rate)}, cohort.ids)
        return Task.of(model, histories_of(cohort), 0, 1, None).scored(lambda *_: risk).iloc[0]

    truth = scored(200_000, 1e9)
    samples = pd.DataFrame([scored(count, 4) for _ in range(400)])
    for name in ("auc", "brier"):
        lower, upper = samples[f"{name}_lower"], samples[f"{name}_upper"]
        assert ((lower <= truth[name]) & (truth[name] <= upper)).mean() > 0.915
        assert (upper - lower).mean() < 1.25 * 3.92 * samples[name].std()
