"""Export to ArviZ, whose 0.x and 1.x interfaces differ, and its Pareto smoothing."""

import contextlib
import importlib
import os
import tempfile
import warnings
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Float

_HOMES = ("XDG_CACHE_HOME", "HOME", "WIN_PD_OVERRIDE_LOCAL_APPDATA")


def load() -> Any:
    """The module. On import, 0.23 fails if it cannot write a note in the user's cache."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # 0.23 announces 1.0 on import.
        try:
            return importlib.import_module("arviz")
        except OSError:
            before = {name: os.environ[name] for name in _HOMES if name in os.environ}
        with tempfile.TemporaryDirectory() as folder:
            os.environ.update(dict.fromkeys(_HOMES, folder))
            try:
                return importlib.import_module("arviz")
            finally:
                for name in _HOMES:
                    del os.environ[name]
                os.environ.update(before)


def _without_slashes(group: xr.Dataset) -> xr.Dataset:
    """A slash separates groups in netCDF and a `DataTree`, so the division sign stands for it."""
    names = [str(name) for name in {*group.variables, *group.dims} if "/" in str(name)]
    return group.rename({name: name.replace("/", "\u2215") for name in names})


def to_arviz(groups: dict[str, xr.Dataset]) -> Any:
    """A `DataTree` for ArviZ 1.x, and an `InferenceData` before it."""
    arviz = load()
    groups = {name: _without_slashes(x) for name, x in groups.items()}
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**groups)
    return xr.DataTree.from_dict(groups)


def loo(
    log_likelihood: Float[np.ndarray, "draw subjects"],
) -> tuple[Float[np.ndarray, " subjects"], Float[np.ndarray, " subjects"]]:
    """Each subject's PSIS-LOO log predictive density, and its Pareto k, from thinned draws.

    Where no tail can be fitted, as when the largest weights are all equal, the weights stay as
    they are and k is infinite. It is never NaN.
    """
    from arviz_stats.base import array_stats
    from scipy.special import logsumexp

    log_weight = -log_likelihood - logsumexp(-log_likelihood, axis=0)
    k = np.full(log_likelihood.shape[1], np.inf)
    for subject, own in enumerate(log_likelihood.T):
        # ArviZ raises for a tail that is flat, or that has under five draws.
        with np.errstate(all="ignore"), contextlib.suppress(ValueError):
            smoothed, shape = array_stats.psislw(own)
            if np.isfinite(smoothed).all() and np.isfinite(shape):
                log_weight[:, subject] = smoothed
                k[subject] = shape
    return logsumexp(log_weight + log_likelihood, axis=0), k


def pareto_k(log_weight: Float[np.ndarray, " draw"]) -> float:
    """The shape of the tail of some importance weights. Infinite if it cannot be told."""
    if not np.isfinite(log_weight).any():
        return np.inf
    _, (k,) = loo(np.minimum(log_weight.max() - log_weight, 500)[:, None])
    return float(k)
