"""The model of Luo & Sherlock (2025) for one subject, as pure functions of arrays.

A hidden Markov chain with generator Q moves among K living states, and perhaps into absorbing
ones. While it is in the living state k, visits come at the rate lambda_k, and each visit gives an
outcome whose log density there is ``log_emission[t, k]``. A batch is `jax.vmap` of these functions.

Beside the paper, read `inputs` for §2, `terms` and `recursion` for §3, `inference` for what
follows from them, and `paths` for step 2 of §4.2.
"""

from .inference import Marginals, filter, log_likelihood, most_likely_states, sample_states, smooth
from .inputs import Events, Process
from .paths import Path, sample_path, simulate

__all__ = [
    "Events",
    "Marginals",
    "Path",
    "Process",
    "filter",
    "log_likelihood",
    "most_likely_states",
    "sample_path",
    "sample_states",
    "simulate",
    "smooth",
]
