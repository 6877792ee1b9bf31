"""Tell chains that are in separate modes from chains that are only slow.

More draws would mend the second, and never the first.
"""

import itertools
from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float

from .convergence import convergence
from .plan import METROPOLIS, Plan

_NAMED = 3
_LEAST_CROSSING = 0.01
"""Of the changes of mode that independent draws would make, under which chains do not cross."""
_STEADY = 15
"""The ESS of its own from which a chain has settled where it is."""


def most_different(
    names: Sequence[str], groups: Sequence[Float[np.ndarray, "_draw element"]]
) -> list[dict[str, float]]:
    """Each group's medians of the few elements that best tell the groups apart."""
    lower, medians, upper = np.stack([np.quantile(x, [0.16, 0.5, 0.84], axis=0) for x in groups], 1)
    width = upper - lower + 1e-300
    pairs = itertools.combinations(range(len(groups)), 2)
    apart = [np.abs(medians[a] - medians[b]) / (width[a] + width[b]) for a, b in pairs]
    ranked = [*(x.argmax() for x in apart), *np.argsort(-np.max(apart, axis=0))]
    chosen = list(dict.fromkeys(ranked))[: max(_NAMED, len(groups))]
    return [{names[k]: float(row[k]) for k in chosen} for row in medians]


def problem(
    plan: Plan,
    stats: xr.Dataset,
    summary: pd.DataFrame,
    draws: Float[np.ndarray, "chain draw element"],
    may_drop_state: bool = False,
) -> str | None:
    """A warning, if the chains are in modes that they do not cross between."""
    remedy = "More draws will not mend this. Read each mode apart, or choose between them with "
    remedy += f"`priors=`{', or use fewer states' * may_drop_state}."
    known = _of_known_modes(plan, stats, remedy)
    return known or _of_other_modes(summary, draws, bool(plan.kernels), remedy)


def _of_known_modes(plan: Plan, stats: xr.Dataset, remedy: str) -> str | None:
    if "mode" not in stats:
        return None
    mode = stats["mode"].to_numpy()
    weights = np.array([found.weight for found in plan.modes])
    is_in = mode[None] == 1 + np.arange(len(weights))[:, None, None]
    changes = (is_in[..., 1:] != is_in[..., :-1]).sum(axis=(1, 2))
    independent = 2 * weights * (1 - weights) * mode.size
    if not (changes < _LEAST_CROSSING * independent - 1).any():
        return None
    listed = " ".join(
        f"Mode {number} has {share:.0%} of the draws and {found}."
        for number, (found, share) in enumerate(zip(plan.modes, is_in.mean((1, 2)), strict=True), 1)
    )
    crossing = "" if METROPOLIS in plan.kernels else " `fit.plan` says why no kernel leaps."
    return (
        f"The posterior has {len(weights)} separate modes, and the chains seldom or never cross "
        f"between them, so the draws are not in the right proportions.{crossing} {listed} "
        f"{remedy} `fit.sample_stats.mode` gives each draw's."
    )


def _of_other_modes(
    summary: pd.DataFrame,
    draws: Float[np.ndarray, "chain draw element"],
    is_ours: bool,
    remedy: str,
) -> str | None:
    """Modes that the search missed, in which whole chains have settled."""
    if len(draws) < 2 or draws.shape[1] < 100 or not summary["r_hat"].max() > 1.2:
        return None
    lower, upper = np.quantile(draws, [0.01, 0.99], axis=1)
    own = np.array([convergence(chain[None])["ess"] for chain in draws])
    is_steady = (own >= _STEADY) & (upper > lower)
    is_below = (upper[:, None] < lower[None]) & is_steady[:, None] & is_steady[None]
    is_apart = (is_below | is_below.swapaxes(0, 1)).any(axis=-1)
    if not is_apart.any():
        return None
    groups: list[list[int]] = []
    for chain in range(len(draws)):
        home = next((group for group in groups if not is_apart[chain, group].any()), None)
        if home is None:
            groups.append(home := [])
        home.append(chain)
    medians = most_different(summary.index, [np.concatenate(draws[group]) for group in groups])
    listed = " ".join(
        f"Chain{'s' * (len(group) > 1)} {', '.join(map(str, group))}: "
        + ", ".join(f"{name} = {x:.3g}" for name, x in values.items())
        + "."
        for group, values in zip(groups, medians, strict=True)
    )
    if not is_ours:
        return (
            f"The chains disagree (R-hat {summary['r_hat'].max():.2f}) because they are in "
            f"separate modes. {listed} {remedy} `jm.fit` searches for modes and weighs them."
        )
    return (
        f"The chains disagree (R-hat {summary['r_hat'].max():.2f}) because they are in separate "
        f"modes, which warm-up did not find and so could not weigh. {listed} {remedy} A longer "
        "`warmup=` or another `seed=` may find and weigh them."
    )
