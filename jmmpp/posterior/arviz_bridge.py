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
    """In a `DataTree` a slash separates groups, so the division sign stands in for it."""
    names = [str(name) for name in group.variables if "/" in str(name)]
    return group.rename({name: name.replace("/", "\u2215") for name in names})


def to_arviz(groups: dict[str, xr.Dataset]) -> Any:
    """A `DataTree` for ArviZ 1.x, and an `InferenceData` before it."""
    arviz = load()
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**groups)
    return xr.DataTree.from_dict({name: _without_slashes(x) for name, x in groups.items()})


def convergence(
    draws: Float[np.ndarray, "chain draw element"],
) -> dict[str, Float[np.ndarray, " element"]]:
    """Bulk and tail ESS, and rank-normalised split R-hat (Vehtari et al.

    2021). NaN under 8 draws.
    """
    if draws.shape[1] < 8 or not draws.shape[2]:
        return {name: np.full(draws.shape[2], np.nan) for name in ("ess", "ess_tail", "r_hat")}
    arviz, dims = load(), ("chain", "draw", "element")
    whole = xr.Dataset({"x": (dims, draws)})
    # ArviZ gives no R-hat for one chain, so its halves stand in for two.
    halves = (
        draws
        if len(draws) > 1
        else draws[:, : draws.shape[1] // 2 * 2].reshape(2, -1, draws.shape[2])
    )
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        found = {
            "ess": arviz.ess(whole, method="bulk"),
            "ess_tail": arviz.ess(whole, method="tail", prob=(0.05, 0.95)),
            "r_hat": arviz.rhat(xr.Dataset({"x": (dims, halves)})),
        }
    return {name: np.asarray(result["x"]) for name, result in found.items()}


def loo(
    log_likelihood: Float[np.ndarray, "draw subjects"],
) -> tuple[Float[np.ndarray, " subjects"], Float[np.ndarray, " subjects"]]:
    """Each subject's PSIS-LOO log predictive density, and its Pareto k, from thinned draws."""
    groups = {
        "posterior": xr.Dataset({"total": (("chain", "draw"), log_likelihood.sum(axis=1)[None])}),
        "log_likelihood": xr.Dataset(
            {"records": (("chain", "draw", "subject"), log_likelihood[None])}
        ),
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # The caller reports high k for all subjects at once.
        result = load().loo(to_arviz(groups), pointwise=True, reff=1.0)
    pointwise = result.elpd_i if hasattr(result, "elpd_i") else result.loo_i
    return np.asarray(pointwise), np.asarray(result.pareto_k)
