"""Small cohorts and fits that several tests use."""

import gc
import html
import re
import runpy
import sys
import tempfile
import warnings
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from arviz_stats.base import array_stats

import jmmpp as jm

CASES = Path(__file__).parent / "cases"


def cohort_of(rows, **options):
    """From a mapping of columns, with the subject in `id` and the time in `t`."""
    return jm.read_cohort(pd.DataFrame(rows), subject="id", time="t", **options)


def case(name, **options):
    """A made-up file from `tests/cases`."""
    path = CASES / (name if "." in name else f"{name}.csv")
    return jm.read_cohort(path, **{"subject": "id", "time": "t", "end": 100} | options)


def copies(count, **columns):
    """One subject's rows, repeated for `count` subjects."""
    size = len(columns["t"])
    return {"id": np.repeat(np.arange(count), size)} | {
        name: np.tile(x, count) for name, x in columns.items()
    }


def quiet_fit(model, cohort, **options):
    """A fit with no bar, for tests that do not care whether so short a run converged."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jm.ConvergenceWarning)
        return jm.fit(model, cohort, progress=False, **options)


def fit_at(model, cohort, **values):
    """A fit whose every parameter is fixed, so that its answers can be checked exactly."""
    fixed = model.replace(priors={name: jm.priors.Fixed(value) for name, value in values.items()})
    return quiet_fit(fixed, cohort, draws=2, warmup=0, chains=1)


def any_fit(model, cohort):
    """A fit of made-up draws, for what does not depend on them, such as its priors."""
    size = jm.log_density(model, cohort).size
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return jm.from_draws(model, cohort, np.random.default_rng(0).normal(0, 0.1, (1, 8, size)))


def warned_at(model, cohort, **values):
    """A fit whose draws all have these values, and the text of its warnings about the model."""
    position = jm.log_density(model, cohort).position(model.params(**{"initial": [1]} | values))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = jm.from_draws(model, cohort, np.tile(position, (1, 8, 1)))
    return fit, " ".join(str(x.message) for x in caught if x.category is jm.ModelWarning)


def moments_of(draws, names=None):
    """Of draws of shape (chain, draw, element)."""
    ess = [float(array_stats.ess(x)) for x in np.moveaxis(draws, -1, 0)]
    return pd.DataFrame({"mean": draws.mean((0, 1)), "sd": draws.std((0, 1)), "ess": ess}, names)


def observed_shares(model, cohort, times):
    """The records' own prevalence, with a row for each time and a column for each state."""
    table = any_fit(model, cohort).prevalence(times, observed=True)
    return table.observed.to_numpy().reshape(len(times), -1)


def verdict_on(fit):
    """What its report says of the model: whether it is `good`, a `headline` and `reasons`."""
    with tempfile.TemporaryDirectory() as folder:
        fit.report(path := Path(folder) / "report.html")
        page = path.read_text(encoding="utf-8")
    kind, section = re.findall(r'<section class="(verdict.*?)">(.*?)</section>', page, re.S)[1]
    headline, *reasons = map(html.unescape, re.findall(r"<(?:h3|p)>(.*?)</", section, re.S))
    headline = headline.split(": ", 1)[1]
    return SimpleNamespace(good=kind == "verdict", headline=headline, reasons=reasons)


def all_residuals(fit):
    """The gaps' under None, and each outcome's under its name."""
    names = [None] * (fit.model.visits != "ignored") + [*fit.model.outcomes]
    return {name: fit.residuals(name) for name in names}


def assert_recovers(fit, truth, sigmas=4.5):
    """Each true value lies within `sigmas` posterior sds of the mean: 7e-6 false alarms each."""
    for name, value in truth.items():
        draws = fit.posterior[name]
        mean, sd = (
            x.to_numpy() for x in (draws.mean(("chain", "draw")), draws.std(("chain", "draw")))
        )
        assert (np.abs(mean - np.asarray(value)) <= sigmas * sd + 1e-9).all(), (
            name,
            mean,
            sd,
            value,
        )


def errors_from(draws, wanted):
    """How many Monte Carlo errors the mean of draws of shape (chain, draw) is from `wanted`.

    Tests allow 4.5: 7e-6 false alarms each.
    """
    draws = np.asarray(draws, float)
    return abs(draws.mean() - wanted) / draws.std() * np.sqrt(array_stats.ess(draws))


def command(*arguments):
    """The exit status of ``python -m jmmpp``, run in this process."""
    argv = ["jmmpp", *map(str, arguments)]
    with mock.patch.object(sys, "argv", argv), pytest.raises(SystemExit) as ended:
        runpy.run_module("jmmpp", run_name="__main__")
    gc.unfreeze()  # The program freezes the collector, since it expects its process to end.
    return ended.value.code
