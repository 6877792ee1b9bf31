"""`backtest`: fit on what was known at some time, and score what followed."""

import warnings
from collections.abc import Hashable, Mapping
from typing import Any

import pandas as pd

from ..aliases import Duration, Time
from ..analysis.holdout import Holdout, gathered, scores
from ..analysis.posterior import posterior_of
from ..arguments import checked
from ..batch.packing import pack_histories
from ..data.cohort import Cohort, histories_of
from ..errors import InputError
from ..model.model import Model, check_model
from .fit import fit


@checked
def backtest(
    model: Model | Mapping[Any, Model],
    cohort: Cohort,
    at: Time,
    horizon: Duration | None = None,
    **fit_arguments: Any,
) -> pd.DataFrame:
    """Fit on ``cohort.until(at)``, and score the `horizon` after it, or all that follows.

    `model` may map names to several models. The result has a row for each: the `log_score`,
    which is the later records' log predictive density summed over subjects; the `rmse` and
    `mae` of the subjects' visit counts; their `expected` and `observed` totals; the `coverage`
    of their 95% intervals; and the fit's largest `r_hat`. Subjects who start after `at` are
    left out. Each outcome that a forecast adds up has the same for its totals, as `spend_rmse`.

    The result also holds the `fits` by name, and the frames `by_subject` and `over_time`, which
    `jm.plots.backtest_by_frequency` and `jm.plots.backtest_over_time` draw.
    """
    models: dict[Hashable, Model] = dict(model) if isinstance(model, Mapping) else {"model": model}
    if not models:
        raise InputError("backtest needs a model, or a mapping from names to models.")
    if len(models) > 1 and fit_arguments.get("checkpoint") is not None:
        raise InputError("A `checkpoint=` holds one run. Backtest one model at a time with it.")
    holdout = Holdout.of(histories_of(cohort), at, horizon)
    with warnings.catch_warnings(action="ignore"):  # Each fit will give its own.
        for one in models.values():  # The last model's refusal must not cost the first one's fit.
            check_model(one)
            pack_histories(one, holdout.past)
    fits = {name: fit(one, Cohort(holdout.past), **fit_arguments) for name, one in models.items()}
    found = {name: scores(posterior_of(one), holdout, name) for name, one in fits.items()}
    return gathered(found, fits, holdout.past.clock.unit)
