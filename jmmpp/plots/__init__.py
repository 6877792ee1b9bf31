"""Matplotlib pictures of a fit. Each draws on `ax`, or on a new figure, and returns its axes."""

from .backtests import backtest_by_frequency, backtest_over_time
from .checks import priors, residuals, traces
from .curves import mean_outcome, prevalence, survival
from .diagram import diagram
from .effects import groups, smooths
from .predictions import calibration, predicted_survival
from .timeline import timeline

__all__ = [
    "backtest_by_frequency",
    "backtest_over_time",
    "calibration",
    "diagram",
    "groups",
    "mean_outcome",
    "predicted_survival",
    "prevalence",
    "priors",
    "residuals",
    "smooths",
    "survival",
    "timeline",
    "traces",
]
