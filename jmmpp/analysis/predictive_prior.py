"""Draws from the prior, and the prior beside the posterior."""

import numpy as np
import pandas as pd

from ..inference.default_priors import PriorTables
from ..inference.tables import free_columns, interval_columns, to_dataset, without_scores
from ..model.model import Model
from .advice_priors import intercept_shift
from .posterior import Posterior

_OVERLAP = 0.35
"""Above this, a parameter counts as weakly informed (Garrett and Zeger 2000)."""


def draw_prior(
    model: Model,
    prior_tables: PriorTables,
    centres: dict[str, list[float]],
    count: int,
    random: np.random.Generator,
    scores: bool = True,
) -> dict[str, np.ndarray]:
    """Draws along a leading axis.

    `centres` moves priors that are at the covariates' means back to 0. Without `scores`, the
    standard scores of groups and splines are left out.
    """
    parameters = {name: x for name, x in model.parameters.items() if scores or not x.is_score}
    draws: dict[str, np.ndarray] = {}
    for name in sorted(parameters, key=lambda name: "term" not in parameters[name].dims):
        prior_table, parameter = prior_tables[name], parameters[name]
        x = np.zeros((count, *prior_table.value.shape))
        if not prior_table.fixed.all():
            x = prior_table.sample(random, count)
            x = x if parameter.support == "real" else np.maximum(x, 1e-300)
        if prior_table.at_means.any() and parameter.owner in centres:
            centre = np.array(centres[parameter.owner])
            if "term" in parameter.dims:
                x[..., 0] -= prior_table.at_means[..., 0] * intercept_shift(
                    prior_table, prior_table.hold(x), centre
                )
            elif parameter.owner not in model.outcomes and parameter.dims:
                x = x * np.exp(
                    -prior_table.at_means.astype(float)
                    * prior_table.averaged(
                        (draws[f"{parameter.owner}_coef"] @ centre).reshape(count, -1)
                    )
                )
        x = np.asarray(prior_table.hold(x))
        draws[name] = np.repeat(x, len(model.states.names), axis=1) if parameter.shared else x
    return {name: draws[name] for name in parameters}


def side_by_side(posterior: Posterior) -> tuple[list[str], np.ndarray, np.ndarray]:
    """Each sampled element's name, its prior draws and its posterior draws. Scores are left out."""
    spec = posterior.spec
    drawn = draw_prior(
        posterior.model, spec.prior_tables, spec.centres, 20_000, np.random.default_rng(0), False
    )
    prior = to_dataset(posterior.model, spec.encoding, {name: x[None] for name, x in drawn.items()})
    names, draws = free_columns(without_scores(posterior.model, posterior.draws), spec.prior_tables)
    return names, free_columns(prior, spec.prior_tables)[1][0], np.concatenate(draws)


def prior_posterior(posterior: Posterior, interval: float) -> pd.DataFrame:
    """See `Fit.prior_posterior`."""
    names, prior, draws = side_by_side(posterior)
    bins, overlap = 40, np.zeros(len(names))
    for element, edges in enumerate(np.quantile(prior, np.arange(1, bins) / bins, axis=0).T):
        shares = np.bincount(np.searchsorted(edges, draws[:, element]), minlength=bins) / len(draws)
        overlap[element] = np.minimum(shares, 1 / bins).sum()
    columns = {
        f"prior_{name}": x for name, x in interval_columns(prior, interval).items()
    } | interval_columns(draws, interval)
    pull, conflict = (
        posterior.prior_influence.loc[names, name].to_numpy() for name in ("pull", "conflict")
    )
    informed = (overlap <= _OVERLAP) & (pull <= 1) & ~conflict
    return pd.DataFrame(
        columns | {"overlap": overlap, "informed": informed, "pull": pull, "conflict": conflict},
        index=pd.Index(names, name="parameter"),
    )
