"""All use of ArviZ, whose 0.x and 1.x interfaces differ."""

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

    No tail can be fitted where the largest weights are all equal: that gives NaN and an infinite k.
    """
    draws, subjects = log_likelihood.shape
    tail = np.sort(log_likelihood, axis=0)[: max(int(min(draws / 5, 3 * draws**0.5)), 1)]
    has_tail = np.ptp(tail, axis=0) > 1e-12
    elpd, k = np.full(subjects, np.nan), np.full(subjects, np.inf)
    if not has_tail.any():
        return elpd, k
    log_likelihood = log_likelihood[:, has_tail]
    groups = {
        "posterior": xr.Dataset({"total": (("chain", "draw"), log_likelihood.sum(axis=1)[None])}),
        "log_likelihood": xr.Dataset(
            {"records": (("chain", "draw", "subject"), log_likelihood[None])}
        ),
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # The caller reports high k for all subjects at once.
        result = load().loo(to_arviz(groups), pointwise=True, reff=1.0)
    elpd[has_tail] = result.elpd_i if hasattr(result, "elpd_i") else result.loo_i
    k[has_tail] = result.pareto_k
    return elpd, k


def pareto_k(log_weight: Float[np.ndarray, " draw"]) -> float:
    """The shape of the tail of some importance weights. Infinite if it cannot be told."""
    if not np.isfinite(log_weight).any():
        return np.inf
    shape = loo(np.minimum(log_weight.max() - log_weight, 500)[:, None])[1][0]
    return float(np.nan_to_num(shape, nan=np.inf, posinf=np.inf))
