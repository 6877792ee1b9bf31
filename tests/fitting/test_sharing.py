"""What is passed on with a fit's file, a checkpoint or a report: nothing of any individual."""

import re
import shutil

import h5py
import numpy as np
import pandas as pd
import pytest

import jmmpp as jm
from jmmpp.fitting import cli_commands

from ..helpers import cohort_of, command, fit_at, quiet_fit

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
RANDOM = np.random.default_rng(0)
PEOPLE = pd.DataFrame(
    {
        "id": [f"NHS-{k:03d}" for k in range(30)],
        "centre": ["Leeds", "York"] * 14 + ["Leeds", "Lonely"],
        "age": RANDOM.uniform(40, 90, 30),
        "end": RANDOM.uniform(3, 5, 30),
    }
).assign(chart=lambda x: "J." + x.id)
ROWS = pd.DataFrame(
    {"id": PEOPLE.id.repeat(4), "t": RANDOM.uniform(0, 3, 120), "y": RANDOM.normal(size=120)}
)
COHORT = cohort_of(ROWS, start=0, end="end", subjects=PEOPLE, ageing="age")
ONE = jm.Model(jm.progressive(1))
GROUPED = ONE.replace(visit_covariates="(1|id) + (1|centre)")


def given(model, cohort=COHORT):
    """A fit whose draws come from the prior's bulk, so that nothing need be sampled."""
    size = jm.log_density(model, cohort).size
    draws = 0.3 * np.random.default_rng(0).normal(size=(2, 20, size))
    return jm.from_draws(model, cohort, draws)


def all_text(path):
    """The bytes, and every number as it would be printed."""
    found = [path.read_bytes().decode("latin-1")]
    with h5py.File(path) as file:
        file.visititems(
            lambda _, x: found.append(str(x[()].tolist())) if hasattr(x, "dtype") else None
        )
    return " ".join(found)


def assert_holds_nobody(text):
    assert "NHS-" not in text and "Lonely" not in text
    exact = np.concatenate([PEOPLE.age, PEOPLE.end, PEOPLE.age + PEOPLE.end, ROWS.t, ROWS.y])
    numbers = np.array(re.findall(r"\d+\.\d{5,}", text), float)
    assert not np.isclose(numbers[:, None], np.abs(exact), rtol=1e-9, atol=0).any()


@pytest.fixture(scope="module")
def fit():
    return given(GROUPED)


@pytest.fixture
def alone(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    (tmp_path / "sent").mkdir()
    return shutil.copy(tmp_path / "fit.nc", tmp_path / "sent/fit.nc")


def test_the_two_files_are_the_whole_fit(fit, alone, tmp_path):
    loaded = jm.load(tmp_path / "fit.nc")
    assert loaded.posterior.identical(fit.posterior) and loaded.cohort.ids.equals(COHORT.ids)
    assert loaded.warnings == fit.warnings
    assert (tmp_path / "fit.records.nc").stat().st_mode & 0o077 == 0
    with pytest.raises(jm.InputError, match="Open the fit's own file"):
        jm.load(tmp_path / "fit.records.nc")


def test_the_fits_file_has_neither_the_ids_nor_their_order(fit, alone):
    assert_holds_nobody(all_text(alone))
    sent = jm.load(alone)
    assert not hasattr(sent, "cohort")
    ours, theirs = (x.ratios().loc["visits", "median"] for x in (fit, sent))
    assert theirs["centre[York]"] == ours["centre[York]"]
    np.testing.assert_array_equal(np.sort(theirs), np.sort(ours))
    assert np.sum(theirs[:30].to_numpy() == ours[:30].to_numpy()) < 6


def test_the_fitted_records_bring_the_labels_back_and_no_others_do(fit, alone):
    sent = jm.load(alone)
    np.testing.assert_allclose(sent.log_likelihood(cohort=COHORT)[0, 0], fit.log_likelihood()[0, 0])
    others = cohort_of(ROWS.assign(t=ROWS.t / 2), start=0, end="end", subjects=PEOPLE)
    with pytest.warns(jm.DataWarning, match=r"\(1\|id\) has 30 groups that the fit never saw"):
        sent.log_likelihood(cohort=others)


@pytest.mark.parametrize(
    ("model", "values"),
    [
        (ONE.replace(visit_covariates="chart + C(id, contr.sum)"), {"visit_coef": 0}),
        (ONE.replace(visit_covariates="0 + chart:age"), {"visit_coef": 0}),
        (ONE.replace(outcomes={"y": jm.outcomes.Normal(by="id", sd=1.0)}), {"y_mean": 0}),
        (
            ONE.replace(visit_covariates="(1|centre/chart)"),
            {"visit_group_sd": 1, "visit_group_z": 0},
        ),
        (
            ONE.replace(visit_covariates="bs(end, df=5) + cr(age, df=3) + cc(end, df=3)"),
            {"visit_coef": 0},
        ),
        (ONE.replace(visit_covariates="C(floor(age / 20))"), {"visit_coef": 0}),
        (
            ONE.replace(visit_covariates="s(age) + s(end) + s(elapsed())"),
            {"visit_coef": 0, "visit_smooth_sd": 1, "visit_smooth_z": 0},
        ),
    ],
)
def test_no_label_knot_band_or_warning_is_anyones_own(model, values, tmp_path):
    fit = fit_at(model, COHORT, visit_rate=1, **values)
    fit.save(tmp_path / "fit.nc")
    assert_holds_nobody(all_text(tmp_path / "fit.nc"))
    assert jm.load(tmp_path / "fit.nc").posterior.identical(fit.posterior)


def test_a_stored_warning_names_nobody(tmp_path):
    model = ONE.replace(visit_covariates="id + chart", priors={"visit_rate": jm.priors.Fixed(1)})
    fit = given(model)
    assert any("NHS-" in text for text in fit.warnings)
    fit.save(tmp_path / "fit.nc")
    assert_holds_nobody(all_text(tmp_path / "fit.nc"))
    assert jm.load(tmp_path / "fit.nc").warnings == fit.warnings


def test_records_true_makes_one_file_and_false_leaves_no_records_behind(fit, alone, tmp_path):
    path = tmp_path / "fit.nc"
    for records in (True, False):
        fit.save(path)
        fit.save(path, records=records)
        assert [x.name for x in tmp_path.glob("*.nc")] == ["fit.nc"]
        assert hasattr(jm.load(path), "cohort") == records == (b"NHS-" in path.read_bytes())


def test_another_fits_records_are_not_read_and_another_file_is_not_replaced(fit, alone, tmp_path):
    beside = tmp_path / "fit.records.nc"
    fit_at(ONE, COHORT, visit_rate=1).save(tmp_path / "other.nc")
    (tmp_path / "other.records.nc").replace(beside)
    with pytest.warns(jm.DataWarning, match="saved with another fit"):
        assert not hasattr(jm.load(tmp_path / "fit.nc"), "cohort")
    beside.write_text("my own notes")
    with pytest.raises(jm.InputError, match="not a file of a fit's records"):
        fit.save(tmp_path / "fit.nc")
    fit.save(tmp_path / "fit.nc", records=False)
    assert beside.read_text() == "my own notes"


@pytest.mark.heavy
def test_a_report_shows_an_individual_only_when_asked(fit, tmp_path, monkeypatch):
    """The pictures are read through the texts that are drawn in them."""
    from matplotlib.text import Text

    drawn, set_text = [], Text.set_text
    monkeypatch.setattr(Text, "set_text", lambda x, s: (drawn.append(str(s)), set_text(x, s))[1])
    fit.report(tmp_path / "report.html")
    page = re.sub('base64,[^"]*', "", (tmp_path / "report.html").read_text())
    assert_holds_nobody(page + " ".join(drawn))
    assert "York" in drawn and "ne subject" not in page
    fit.report(tmp_path / "report.html", subject="NHS-007")
    assert any("NHS-007" in text for text in drawn)
    assert "shows one subject" in (tmp_path / "report.html").read_text()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "sampler"),
    [(GROUPED, "gibbs"), (GROUPED, "marginal"), (ONE.replace(frailty="visits"), "gibbs")],
)
def test_a_checkpoint_holds_nobody_and_goes_on_as_an_unbroken_run(model, sampler, tmp_path):
    path, options = tmp_path / "run.nc", {"warmup": 40, "chains": 2, "sampler": sampler}
    quiet_fit(model, COHORT, draws=30, checkpoint=path, **options)
    assert_holds_nobody(all_text(path))
    assert list(tmp_path.iterdir()) == [path]
    whole = quiet_fit(model, COHORT, draws=50, **options)
    extended = jm.load(path).extend(20, cohort=COHORT, progress=False)
    resumed = quiet_fit(model, COHORT, draws=50, checkpoint=path, **options)
    assert resumed.posterior.identical(whole.posterior)
    assert extended.posterior.identical(whole.posterior)


def test_the_command_line_saves_as_the_library_does(fit, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(cli_commands, "sample", lambda *_, **__: fit)
    ROWS.to_csv(tmp_path / "rows.csv", index=False)
    flags = f"fit {tmp_path}/rows.csv --subject id --time t --end 5 --states 1 --no-report --out"
    for flag, private in (("", "fit.records.nc"), ("--records", "fit.nc"), ("--no-records", None)):
        assert command(*f"{flags} {tmp_path}/out {flag}".split()) == 0
        named = [x.name for x in (tmp_path / "out").iterdir() if b"NHS-" in x.read_bytes()]
        assert named == re.findall("as the data: (.*)", capsys.readouterr().out)
        assert named == ([private] if private else [])
