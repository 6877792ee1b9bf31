"""Compare the posterior's variances with the sandwich's, from the subjects' scores (White 1982).

For each estimate, all parameters are moved along their regression on it, in its own sds. Along that
line a subject's log-likelihood has a slope s and a second derivative h. Under the model s^2 + h has
a mean of 0. Its sum over the subjects is what the estimate's sampling variance exceeds the
posterior's by. Differences give both, so nothing is compiled.
"""

import itertools

import numpy as np
import xarray as xr

from ..errors import Finding
from ..inference import tables
from ..inference.default_priors import PriorTables
from ..inference.evaluation import Density
from ..model.model import Model
from ..model.params import Values

CAUSE = "intervals that are too narrow"
FEWEST = 20
"""Subjects, and draws."""
_WIDER, _SURE = 1.3, 3.0
"""The ratio of the sds that counts, and the standard errors by which its excess must be sure."""
_STEP = 0.2
_MOST, _NAMED = 100, 6
"""Estimates that are checked, and that a warning names."""


def _linked(support: str, x: np.ndarray) -> np.ndarray:
    if support == "real":
        return x
    return np.log(np.maximum(x, 1e-300)) - (
        np.log(np.maximum(1 - x, 1e-16)) if support == "unit" else 0
    )


def _moved(model: Model, values: Values, steps: Values) -> Values:
    """By steps along a leading axis, on the links' scales. What is 0 or 1 stays so."""
    found = {}
    for name, step in steps.items():
        x, support = np.asarray(values[name], float), model.parameters[name].support
        moved = x + step if support == "real" else x * np.exp(step)
        if support in ("unit", "simplex"):
            moved = moved / (moved + 1 - x if support == "unit" else moved.sum(-1, keepdims=True))
        found[name] = moved
    return found


def too_narrow(
    density: Density, prior_tables: PriorTables, posterior: xr.Dataset, values: Values
) -> dict[str, float]:
    """How many times as wide each interval should be, where that counts. The worst is first.

    The scores are taken at these `values`.
    """
    model, peers = density.engine.model, density.engine.placement.peers
    draws = tables.flattened(posterior, 2000)
    draws = {name: _linked(model.parameters[name].support, x) for name, x in draws.items()}
    draws = {name: x - x.mean(axis=0) for name, x in draws.items()}
    shown = tables.without_scores(model, posterior.isel(chain=[0], draw=[0]))
    labels = tables.free_columns(shown, prior_tables)[0]
    free = (
        draws[str(name)].reshape(len(draws["initial"]), -1)[
            :, np.flatnonzero(~prior_tables[str(name)].fixed)
        ]
        for name in shown.data_vars
    )
    estimates = np.hstack([*free])
    checked = np.flatnonzero(estimates.std(axis=0) > 1e-9)[:_MOST]
    if not len(checked):
        return {}
    weights = _STEP * estimates[:, checked].T / estimates[:, checked].std(axis=0)[:, None]
    weights = np.stack([weights, -weights], axis=1).reshape(-1, len(estimates)) / len(estimates)
    weights = np.vstack([0 * weights[0], weights])
    steps = {name: np.tensordot(weights, x, 1) for name, x in draws.items()}
    each = density.each(peers.agree(_moved(model, values, steps)))
    here, sums = next(each), []
    with np.errstate(all="ignore"):
        for ahead, behind in zip(each, each, strict=True):
            slope, bend = (ahead - behind) / (2 * _STEP), (ahead + behind - 2 * here) / _STEP**2
            excess = (slope - slope.mean()) ** 2 + bend
            sums.append([excess.sum(), len(excess) * excess.var(), -bend.sum()])
        excess, variance, curvature = peers.total(np.array(sums)).T
        # A line that is not quite the regression has more curvature than 1.
        ratio = np.sqrt(1 + excess / np.maximum(curvature, 1))
        counts = (ratio >= _WIDER) & (excess >= _SURE * np.sqrt(variance))
    order = np.argsort(-np.where(counts, ratio, 0))[: counts.sum()]
    return {labels[checked[place]]: float(ratio[place]) for place in order}


def finding(ratios: dict[str, float], has_remedy: bool) -> Finding | None:
    """`has_remedy` says whether another warning offers one."""
    if not ratios:
        return None
    named = ", ".join(f"{k!r} ({x:.1f})" for k, x in itertools.islice(ratios.items(), _NAMED))
    if rest := [*ratios.values()][_NAMED:]:
        named += f", and {len(rest)} more ({rest[-1]:.1f} to {rest[0]:.1f})"
    advice = "jm.search may find a better model. Until then, widen them by those factors."
    return Finding(
        CAUSE,
        "Subjects differ more than this model allows, so by the sandwich of their scores some "
        f"intervals should be so many times as wide: {named}. "
        + ("Mend what the other warnings name first." if has_remedy else advice),
    )
