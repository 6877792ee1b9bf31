"""The model of Luo & Sherlock (2025) for one subject, as pure functions of arrays.

A hidden Markov chain with generator Q moves among K living states, and perhaps into absorbing
ones. While it is in the living state k, visits come at the rate lambda_k, and each visit gives an
outcome whose log density there is ``log_emission[t, k]``. A batch is `jax.vmap` of these functions.

Beside the paper, read `inputs` for §2, `terms`, `series` and `recursion` for §3, `inference`
and `statistics` for what follows from them, and `paths` for step 2 of §4.2. A fit runs the same
`recursion` over a whole cohort, through `lanes`.
"""

from jax import export as _export

from .inference import (
    Marginals,
    filter,
    log_likelihood,
    most_likely_states,
    one_step_ahead,
    pairwise,
    sample_states,
    smooth,
)
from .inputs import Events, Process
from .paths import Path, sample_path, simulate
from .statistics import Statistics, expected_statistics

# A program that `jax.export` serialises refers to these types by name.
for _kind in (Events, Marginals, Path, Process, Statistics):
    _export.register_namedtuple_serialization(_kind, serialized_name=f"jmmpp.core.{_kind.__name__}")

__all__ = [
    "Events",
    "Marginals",
    "Path",
    "Process",
    "Statistics",
    "expected_statistics",
    "filter",
    "log_likelihood",
    "most_likely_states",
    "one_step_ahead",
    "pairwise",
    "sample_path",
    "sample_states",
    "simulate",
    "smooth",
]
