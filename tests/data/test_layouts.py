"""Ids that begin afresh at each site, and rows that are not visits."""

import itertools
import re
import warnings

import numpy as np
import pandas as pd
import pytest

import jmmpp as jm

from ..helpers import cohort_of, command, fit_at

pytestmark = pytest.mark.filterwarnings("error::jmmpp.DataWarning", "ignore::jmmpp.ModelWarning")
RANDOM = np.random.default_rng(0)
SITES = pd.DataFrame(
    {
        "site": RANDOM.choice(list("ABC"), 400),
        "id": RANDOM.integers(1, 13, 400),
        "t": RANDOM.random(400),
    }
)
VISITS = jm.Model(jm.progressive(1))


def by_site(rows, **options):
    return jm.read_cohort(rows, subject=["site", "id"], time="t", **{"end": 1} | options)


def test_several_columns_name_a_subject_in_every_table(tmp_path):
    people = SITES[["id", "site"]].drop_duplicates().assign(end=lambda x: 1 + x.id / 10)
    changes = people[["site", "id"]].assign(t=0, x=lambda x: 1.0 * (x.site == "B"))
    people.astype({"id": float}).to_csv(tmp_path / "people.csv", index=False)
    cohort = by_site(SITES, start=0, end="end", subjects=tmp_path / "people.csv", changes=changes)
    assert cohort.ids.name == "site:id" and len(cohort) == 36
    assert list(cohort.ids[[0, 1, 11, 12]]) == ["A:1", "A:2", "A:12", "B:1"]
    counts = SITES.groupby(["site", "id"]).size()
    np.testing.assert_array_equal(cohort.windows().visits, counts)
    assert list(cohort.select([("B", 2), "A:3"]).ids) == ["A:3", "B:2"]

    fit = fit_at(VISITS.replace(visit_covariates="x"), cohort, visit_rate=1, visit_coef=np.log(2))
    fit.save(tmp_path / "fit.nc")
    loaded = jm.load(tmp_path / "fit.nc")
    site, number = (counts.index.get_level_values(k) for k in (0, 1))
    rate = 1 + (site == "B")
    wanted = counts * np.log(rate) - rate * (1 + number / 10)
    np.testing.assert_allclose(loaded.log_likelihood()[0, 0], wanted)
    assert by_site(loaded.cohort.to_frame()).ids.equals(cohort.ids)


def test_a_site_that_is_spelt_two_ways_is_pointed_out():
    with pytest.warns(jm.DataWarning, match="differ only in spelling.*'A', 'a'"):
        by_site(SITES.assign(site=SITES.site.mask(SITES.index == 0, "a")))


def test_ids_with_the_separator_in_them_stay_apart():
    rows = {"site": ["a:b", "a", "a\\"], "id": ["c", "b:c", "b:c"], "t": 0}
    assert len(by_site(pd.DataFrame(rows))) == 3


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("site", lambda rows: rows),
        ("StudyCentre", lambda rows: rows[(rows.site == "A") | (rows.id < 5)]),
        ("ort", lambda rows: rows.sort_values(["site", "id"])),
        ("ort", lambda rows: rows.assign(born=1900 + rows.id * rows.site.map(ord) % 97)),
    ],
)
def test_ids_that_begin_afresh_are_noticed(name, change):
    with pytest.warns(jm.DataWarning, match=rf'flips back and forth.*subject=\["{name}", "id"\]'):
        cohort_of(change(SITES).rename(columns={"site": name}), end=1)


def test_a_column_that_an_option_names_is_no_site():
    rows = SITES.assign(site=SITES.site == "A").sort_values(["site", "id"])
    assert len(cohort_of(rows, end=1, scheduled="site")) == 12


def test_a_setting_that_flips_and_a_move_to_another_site_are_left_in_peace():
    assert len(cohort_of(SITES.rename(columns={"site": "setting"}), end=1)) == 12
    assert len(cohort_of(SITES.assign(site=np.where(SITES.t < 0.5, "A", "B")), end=1)) == 12


def intervals():
    """Counting-process rows, with a dose that holds over each. Some subjects have no event."""
    random, rows = np.random.default_rng(1), []
    for subject in range(12):
        times = np.r_[subject % 2, np.sort(random.uniform(1, 3, subject % 5)), 3 + subject / 9]
        for start, stop in itertools.pairwise(times):
            event = stop < 3 and random.random() < 0.8
            rows.append((subject, start, stop, int(event), random.integers(3), subject % 3))
    return pd.DataFrame(rows, columns=["id", "from", "t", "status", "dose", "arm"])


ROWS = intervals()


def likelihood(cohort, formula):
    fit = fit_at(VISITS.replace(visit_covariates=formula), cohort, visit_rate=1, visit_coef=0.3)
    return fit, fit.log_likelihood()[0, 0].to_numpy()


def poisson(rows, column):
    log_rate = 0.3 * rows[column]
    terms = rows.status * log_rate - np.exp(log_rate) * (rows.t - rows["from"])
    return terms.groupby(rows.id).sum()


def test_a_covariate_of_an_interval_holds_over_it(tmp_path):
    cohort = cohort_of(ROWS, start="from", end="last_visit", event="status")
    assert cohort.n_visits == ROWS.status.sum() and len(cohort) == 12
    fit, found = likelihood(cohort, "dose")
    np.testing.assert_allclose(found, poisson(ROWS, "dose"))
    fit.save(tmp_path / "fit.nc")
    loaded = jm.load(tmp_path / "fit.nc")
    cut = ROWS[ROWS["from"] < 2].assign(status=lambda x: x.status * (x.t <= 2))
    found = loaded.log_likelihood(cohort=loaded.cohort.until(2))[0, 0]
    np.testing.assert_allclose(found, poisson(cut.assign(t=cut.t.clip(upper=2)), "dose"))


def test_a_row_that_is_no_visit_changes_covariates_from_its_own_time_on():
    """So does each subject's first, which starts its clock."""
    later = ROWS.assign(dose=ROWS.groupby("id").dose.shift(-1))
    first = ROWS.groupby("id").head(1).assign(t=lambda x: x["from"], status=0)
    rows = pd.concat([first, later]).drop(columns="from")
    cohort = cohort_of(rows, end="last_visit", event="status")
    np.testing.assert_allclose(likelihood(cohort, "dose")[1], poisson(ROWS, "dose"))


def test_a_subject_with_no_event_has_its_covariates_and_may_have_died_unseen():
    rows = ROWS.drop(columns=["from", "dose"])
    cohort = cohort_of(rows, start=0, end="last_visit", event="status")
    from_0 = ROWS.assign(**{"from": ROWS.groupby("id").t.shift(fill_value=0)})
    np.testing.assert_allclose(likelihood(cohort, "arm")[1], poisson(from_0, "arm"))
    assert jm.pack(jm.Model(jm.progressive(1, death=True)), cohort).n_subjects == 12


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"start": 0}, 'last row of 12 subjects.*`event="status"`'),
        ({"start": 0, "event": "status"}, "'dose' was taken to hold.*`start=\"from\"`"),
        ({"start": "from", "event": "status", "end": 9}, '`end="last_visit"`'),
    ],
)
def test_a_likely_misreading_of_such_rows_is_noticed(options, said):
    with pytest.warns(jm.DataWarning, match=said):
        cohort_of(ROWS, **{"end": "last_visit"} | options)


def test_intervals_need_their_events_and_may_not_leave_breaks():
    with pytest.raises(jm.InputError, match="Give `event=`"):
        cohort_of(ROWS, start="from", end="last_visit")
    with pytest.raises(jm.InputError, match="not where the one before it ended"):
        cohort_of(ROWS.drop(index=7), start="from", end="last_visit", event="status")


@pytest.mark.parametrize(
    ("name", "subject", "time", "event"),
    [
        ("readmission", "id", "days", "event"),
        ("cgd", "id", "day", "infection"),
        ("aids", "id", "month", None),
        ("cdnow", "customer", "date", None),
        ("dipper", "bird", "year", None),
        ("fev", "patient", "days", None),
        ("myeloid", "id", "years", None),
        ("pbcseq", "id", "day", None),
        ("psor", "id", "time", None),
    ],
)
def test_real_tables_are_doubted_just_where_they_should_be(shared, name, subject, time, event):
    options = {"subject": subject, "time": time, "end": "last_visit", "unit": "days"}
    with warnings.catch_warnings(record=True, action="always") as caught:
        jm.read_cohort(shared / f"data/{name}.csv", **options)
    advised = re.findall(r"`(event|subject)=(.*?)`", " ".join(str(x.message) for x in caught))
    assert advised == ([("event", f'"{event}"')] if event else [])


def test_the_command_line_takes_both(tmp_path, capsys):
    rows = pd.concat([ROWS.assign(site=site) for site in "AB"])
    rows.to_csv(tmp_path / "rows.csv", index=False)
    flags = "--subject site --subject id --time t --start from --end last_visit --event status"
    assert command("check", str(tmp_path / "rows.csv"), *flags.split()) == 0
    assert re.search(rf"Subjects +24 .*Visits +{rows.status.sum()} ", capsys.readouterr().out, re.S)
