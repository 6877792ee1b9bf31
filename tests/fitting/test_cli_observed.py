"""The flags that say how records were observed."""

import jax
import numpy as np
import pandas as pd
import pytest

import jmmpp as jm
from jmmpp.fitting.cli_arguments import parser
from jmmpp.fitting.cli_models import model_of

from ..helpers import command

MODEL = ["--states", 2, "--moves", "1->2,1->death,2->death,2->graft", "--exits", "graft=recorded"]
MODEL += ["--outcome", "y:lognormal:zeros=true", "--visit-covariates", "2=age"]
MODEL += ["--tied", "transition_rate=1->death,2->death"]
WANTED = jm.Model(
    jm.States([1, 2], ["1->2", "1->death", "2->death", "2->graft"], exits={"graft": "recorded"}),
    {"y": jm.outcomes.LogNormal(zeros=True)},
    visit_covariates={"2": "age"},
    tied={"transition_rate": [("1->death", "2->death")]},
)


def parsed(*flags):
    return model_of(
        parser().parse_args(["check", "f", "--time", "t", "--end", "1", *map(str, flags)])
    )


def test_the_flags_give_the_librarys_model():
    assert parsed(*MODEL) == WANTED
    flags = ["--states", 2, "--transition-covariates", "a", "--tied", "transition_coef:a=1->2,2->1"]
    assert parsed(*flags).tied == {"transition_coef": {"a": (("1->2", "2->1"),)}}
    for flag, text in (("--exits", "graft"), ("--tied", "1,2"), ("--exits", "graft=seen")):
        with pytest.raises(jm.InputError, match=flag[2:]):
            parsed(flag, text)


@pytest.mark.slow
def test_a_fit_remembers_how_its_records_were_observed(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    values = {"initial": [0.7, 0.3], "transition_rate": [0.4, 0.1, 0.1, 0.3], "visit_rate": [2, 5]}
    params = WANTED.params(**values, visit_coef=[[0], [0.02]], y_mean=[0, 2], y_sd=0.5, y_zero=0.1)
    subjects = pd.DataFrame({"subject": range(60), "age": np.linspace(0, 30, 60)})
    calendar = pd.DataFrame({"time": [0, 1, 1.2, 4.5], "open": [1, 0, 1, 0]})
    design = {"changes": calendar, "exposure": "open", "ageing": "age", "limits": {"y": (None, 12)}}
    cohort = jm.simulate(
        jax.random.key(0),
        WANTED,
        params,
        subjects=subjects,
        end=5,
        scheduled=[2],
        record_deaths=True,
        **design,
    )
    windows = cohort.windows()
    how = windows.exit.astype(object).mask(windows.died, "death")
    subjects.assign(last=windows.end.to_numpy(), how=how.to_numpy()).to_csv("subjects.csv")
    cohort.to_frame().to_csv("visits.csv")
    calendar.to_csv("calendar.csv")
    tables = ["--subjects", "subjects.csv", "--changes", "calendar.csv"]
    records = ["--subject", "subject", "--time", "time", "--end", "last", "--exit", "how", *tables]
    records += ["--scheduled", "scheduled", "--exposure", "open", "--ageing", "age", "--until", 4]
    assert command("check", "visits.csv", *records, "--outcome", "y:gamma:zeros=true") == 0
    assert "at their limits" in capsys.readouterr().out
    assert (
        command(
            "fit",
            "visits.csv",
            *records,
            *MODEL,
            "--out",
            "out",
            "--draws",
            200,
            "--warmup",
            100,
            "--chains",
            1,
        )
        == 0
    )
    assert "p_graft" in pd.read_csv("out/subjects.csv")
    assert (
        command(
            "predict",
            "out/fit.nc",
            "visits.csv",
            *tables,
            "--until",
            4,
            "--horizon",
            1,
            "--out",
            "new",
        )
        == 0
    )
    found, wanted = pd.read_csv("new/forecast.csv"), jm.load("out/fit.nc").forecast(1)
    np.testing.assert_allclose(found.expected_visits, wanted.expected_visits)
