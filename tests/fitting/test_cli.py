"""The command line, on real data where it is present."""

import html.parser
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import jmmpp as jm
from jmmpp.fitting.cli_arguments import parser
from jmmpp.fitting.cli_models import model_of

from ..helpers import command

CDNOW = ["--subject", "customer", "--time", "date", "--end", "1998-06-30", "--unit", "years"]


def assert_converged(folder):
    summary = pd.read_csv(folder / "summary.csv", index_col=0)
    assert summary.r_hat.max() <= 1.01 and summary.ess.min() >= 400
    np.testing.assert_allclose(jm.load(folder / "fit.nc").summary(), summary)
    return summary


@pytest.mark.slow
def test_cdnow_converges_on_its_defaults(shared, tmp_path, capsys):
    assert (
        command(
            "fit",
            shared / "data/cdnow.csv",
            *CDNOW,
            "--outcome",
            "cds:poisson",
            "--states",
            2,
            "--death",
            "--out",
            tmp_path,
            "--no-report",
        )
        == 0
    )
    assert assert_converged(tmp_path)["median"].filter(like="visit_rate").is_monotonic_increasing
    assert "transition_rate[1->death]" in capsys.readouterr().out


def test_coal_converges_on_its_defaults_about_the_known_maximum(shared, tmp_path):
    assert (
        command(
            "fit",
            shared / "data/coal.csv",
            "--time",
            "year",
            "--end",
            "last_visit",
            "--ties",
            "keep",
            "--states",
            2,
            "--out",
            tmp_path,
            "--no-report",
        )
        == 0
    )
    rates = assert_converged(tmp_path).filter(like="visit_rate", axis=0)
    assert (rates.lower < [0.931061, 3.135099]).all() and (rates.upper > [0.931061, 3.135099]).all()


class Page(html.parser.HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.sources, self.text = [], [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data if self.lasttag != "style" else ""


@pytest.mark.heavy
def test_fit_writes_a_report_in_which_text_stays_text_and_predict_reads_it(tmp_path, capsys):
    frame, column = jm.examples.copd(subjects=120).cohort.to_frame(), "=<script>$x_$"
    frame = frame.assign(
        subject="=1+" + frame.subject.map("{:03}<b>".format), setting="@" + frame.setting
    ).rename(columns={"drugs": column})
    frame.to_csv(tmp_path / "visits.csv", index=False)
    out = tmp_path / "out"
    flags = [
        "--subject",
        "subject",
        "--time",
        "time",
        "--end",
        "end",
        "--states",
        2,
        "--progressive",
        "--death",
    ]
    assert (
        command(
            "fit",
            tmp_path / "visits.csv",
            *flags,
            "--outcome",
            f"{column}:poisson:by=setting",
            "--sampler",
            "gibbs",
            "--out",
            out,
        )
        == 0
    )

    page = Page(out / "report.html")
    assert not {"script", "b", "link"} & set(page.tags) and f"{column}_mean[1, @ED]" in page.text
    assert len(page.sources) == 7 and all(
        source.startswith("data:image/png") for source in page.sources
    )
    assert "=1+0" not in page.text  # no subject is named or drawn unless one is asked for
    assert (
        page.text.index("The chains converged")
        < page.text.index("no sign of misfit")
        < page.text.index("Estimates")
    )
    subjects = pd.read_csv(out / "subjects.csv")
    assert subjects.subject[0] == "'=1+001<b>" and subjects.p_alive.between(0, 1).all()
    assert pd.read_csv(out / "summary.csv").parameter.iloc[-1] == f"'{column}_mean[2, @SPEC]"

    assert (
        command(
            "predict",
            out / "fit.nc",
            tmp_path / "visits.csv",
            "--horizon",
            1,
            "--out",
            tmp_path / "new",
        )
        == 0
    )
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "new/subjects.csv"), subjects)
    assert len(pd.read_csv(tmp_path / "new/states.csv")) == len(frame)
    assert (pd.read_csv(tmp_path / "new/forecast.csv").p_alive <= subjects.p_alive).all()


@pytest.mark.slow
def test_the_demo_says_that_it_is_simulated_and_shows_the_truth(tmp_path, capsys):
    assert (
        command("demo", "--subjects", 120, "--sampler", "gibbs", "--no-report", "--out", tmp_path)
        == 0
    )
    assert "simulated" in capsys.readouterr().out
    summary = pd.read_csv(tmp_path / "summary.csv", index_col=0)
    assert (
        summary.truth["drugs_mean[2, GP]"] == 7.28
        and ((summary["mean"] - summary.truth).abs() < 4.5 * summary.sd).all()
    )


@pytest.fixture
def visits(tmp_path):
    (tmp_path / "subjects.csv").write_text(
        "id,day,y\na,01/02/2020,1\na,01/02/2020,3\na,03/02/2020,\nb,05/02/2020,-2\n"
    )
    return tmp_path / "subjects.csv"


FLAGS = {
    "--subject": "id",
    "--time": "day",
    "--end": "2020-12-31",
    "--unit": "days",
    "--dates": "day-first",
}


def flags(**changes):
    merged = FLAGS | {f"--{name}": value for name, value in changes.items()}
    return [part for name, value in merged.items() if value is not None for part in (name, value)]


def test_check_says_what_was_read(visits, capsys):
    assert command("check", visits, *flags(outcome="y:normal")) == 0
    shown = " ".join(capsys.readouterr().out.split())
    for fact in (
        "Subjects 2",
        "Visits 3",
        "Follow-up 664 days",
        "Ties merged 1 row",
        "y: 1",
        "3 values, mean 0.666667",
    ):
        assert fact in shown


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"time": "days"}, "Did you mean 'day'"),
        ({"dates": None}, "--dates day-first or --dates month-first"),
        ({"unit": None}, "--unit years"),
        ({"end": "2020-02-04"}, "subject 'b', on line 5"),
        ({"outcome": "y:poisson"}, "'y' is a Poisson count, but is negative on line 5"),
        ({"outcome": "y:poison"}, "Did you mean 'poisson'"),
        ({"outcome": "y"}, "COLUMN:FAMILY"),
        ({"outcome": "y:normal:sd=wide"}, "'wide'"),
        ({"states": 0}, "--states must be"),
        ({"draws": -5}, "--draws must be"),
    ],
)
def test_bad_input_gets_one_message_and_leaves_earlier_output(
    changes, said, visits, tmp_path, capsys
):
    (tmp_path / "out").mkdir()
    (tmp_path / "out/fit.nc").write_text("earlier")
    assert command("fit", visits, *flags(**{"states": 2, "out": tmp_path / "out"} | changes)) == 2
    (message,) = capsys.readouterr().err.splitlines()
    assert message.startswith("jmmpp: error: ") and said in message
    assert [path.read_text() for path in (tmp_path / "out").iterdir()] == ["earlier"]


def test_output_never_replaces_an_input(visits, capsys):
    assert command("fit", visits, *flags(states=2, out=visits.parent)) == 2
    assert "would replace the input" in capsys.readouterr().err
    assert command("fit", visits, *flags(states=2, out=visits)) == 2
    assert "cannot be written" in capsys.readouterr().err


def test_flags_build_the_same_model_as_the_library():
    extra = [
        "--outcome",
        "a:b:normal:formula=age:sex:sd=2",
        "--outcome",
        "n:binomial:trials=5",
        "--frailty",
        "visits,death",
        "--visit-covariates",
        "age",
    ]
    extra += [
        "--transition-covariates",
        "1->2=age",
        "--transition-covariates",
        "2->death=sex",
        "--phases",
        "2",
        "--progressive",
        "--death",
    ]
    outcomes = {
        "a:b": jm.outcomes.Normal(formula="age:sex", sd=2),
        "n": jm.outcomes.Binomial(trials=5),
    }
    wanted = jm.Model(
        jm.progressive(2, True, 2),
        outcomes,
        transition_covariates={"1->2": "age", "2->death": "sex"},
        visit_covariates="age",
        frailty=("visits", "death"),
    )
    assert model_of(parser().parse_args(["check", "file", *flags(states="2"), *extra])) == wanted


def test_help_loads_no_numerical_library_and_names_every_family():
    words = [sys.executable, "-X", "importtime", "-m", "jmmpp", "fit", "--help"]
    done = subprocess.run(words, capture_output=True, text=True, check=True)
    assert "numpy" not in done.stderr and "jax" not in done.stderr
    families = [name.lower() for name in jm.outcomes.__all__ if name != "Family"]
    assert ", ".join(families) in " ".join(done.stdout.split())
