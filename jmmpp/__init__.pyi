from . import core, examples, outcomes, plots, priors
from ._version import __version__
from .analysis.predictive import prior_predictive
from .analysis.simulate import simulate
from .batch.batch import Batch
from .batch.packing import pack
from .data.cohort import Cohort
from .data.reader import read_cohort
from .errors import ConvergenceWarning, DataWarning, InputError, ModelWarning
from .fitting.backtest import backtest
from .fitting.external import from_draws, log_density
from .fitting.fit import compare, fit, load
from .fitting.maximize import maximize
from .fitting.maximum import Maximum
from .fitting.result import Fit
from .fitting.search import search
from .fitting.search_result import Search
from .fitting.validation import cross_validate
from .inference.density import LogDensity
from .inference.gibbs import gibbs
from .inference.likelihood import log_likelihood
from .inference.paths import Paths, sample_paths
from .model.model import Model
from .model.params import Params
from .model.states import States, progressive, reversible

__all__ = [
    "Batch",
    "Cohort",
    "ConvergenceWarning",
    "DataWarning",
    "Fit",
    "InputError",
    "LogDensity",
    "Maximum",
    "Model",
    "ModelWarning",
    "Params",
    "Paths",
    "Search",
    "States",
    "__version__",
    "backtest",
    "compare",
    "core",
    "cross_validate",
    "examples",
    "fit",
    "from_draws",
    "gibbs",
    "load",
    "log_density",
    "log_likelihood",
    "maximize",
    "outcomes",
    "pack",
    "plots",
    "prior_predictive",
    "priors",
    "progressive",
    "read_cohort",
    "reversible",
    "sample_paths",
    "search",
    "simulate",
]
