"""Judge a run, and say what to try when it falls short."""

import numpy as np
import pandas as pd
import xarray as xr

from ..errors import listing
from ..formula.predictor import scale_of
from ..model.model import Model
from ..model.rates import frailty_parameter

GOOD_R_HAT, GOOD_ESS = 1.01, 400
"""What a run with no set number of draws aims for."""
POOR_R_HAT, POOR_ESS = 1.05, 100
"""What earns a warning."""
_LOPSIDED = 1.25
"""An interval's upper arm over its lower, in logarithms, from which its tail counts as long."""
_LITTLE_TIME = 0.01
_SLOW, _MANY = 10, 10_000
"""Sweeps per independent draw, and draws a chain after which missing the aim earns a warning."""
_OPEN = 10
"""The ratio of an interval's ends from which a positive parameter is not pinned down."""
_MANY_DIVERGENCES = 0.1


def pareto_bound(draws: int) -> float:
    """The Pareto k past which so many weights cannot be trusted (Vehtari et al. 2024)."""
    return float(min(1 - 1 / np.log10(max(draws, 11)), 0.7))


def least_ess(summary: pd.DataFrame, ess: int | None) -> pd.Series:
    """Each element's. The tails' count only towards an `ess` that was asked for."""
    return summary[["ess"] if ess is None else ["ess", "ess_tail"]].fillna(0).min(axis=1)


def is_good(summary: pd.DataFrame, ess: int | None = None) -> bool:
    """Whether every parameter has reached the aim: this `ess`, or else the usual one."""
    is_enough = least_ess(summary, ess) >= (ess or GOOD_ESS)
    return bool(((summary["r_hat"] <= GOOD_R_HAT) & is_enough).all())


def share_of_aim(summary: pd.DataFrame, ess: int | None) -> float:
    """The draws so far over those that would reach it. R-hat's excess falls as ESS grows."""
    excess = np.nan_to_num(summary["r_hat"].max() - 1, nan=np.inf)
    by_r_hat = (GOOD_R_HAT - 1) / max(excess, 1e-9)
    return float(min(least_ess(summary, ess).min() / (ess or GOOD_ESS), by_r_hat))


def draws_needed(summary: pd.DataFrame, draws: int, ess: int | None = None) -> int:
    """A guess at the draws per chain that would reach the aim, at most four times those so far.

    Towards an `ess` that was asked for it guesses low, so that the run stops promptly.
    """
    if ess is not None:
        factor = np.clip(0.8 / max(share_of_aim(summary, ess), 0.1), 1.15, 2)
        return int(np.ceil(draws * factor / 10) * 10)
    factor = np.nan_to_num(1.25 * GOOD_ESS / summary["ess"].min(), nan=4)
    return int(np.ceil(draws * np.clip(factor, 1.5, 4) / 500) * 500)


def _of_resampling(
    summary: pd.DataFrame, pareto: tuple[float, float], ess: int | None
) -> list[str]:
    pareto_k, bound = pareto
    least = least_ess(summary, ess or GOOD_ESS)
    # Such a tail lies along a bent ridge, of which a t sees too little for its weights to tell.
    positive = summary[summary["lower"] > 0]
    below = positive["median"] / positive["lower"]
    above = positive["upper"] / positive["median"]
    drawn_out = positive.index[(above > 2) & (above > below**_LOPSIDED)]
    if not pareto_k <= bound:
        problem = f"its importance weights have a Pareto k of {pareto_k:.2f}, over {bound:.2g}"
    elif least.min() < min(ess or GOOD_ESS, GOOD_ESS):
        problem = f"its draws of {least.idxmin()} are worth only {least.min():.0f} independent ones"
    elif len(drawn_out):
        problem = f"{drawn_out[0]} has a long upper tail, of which it may have seen only a part"
    else:
        return []
    return [
        f"Laplace's approximation cannot be trusted here: {problem}, so medians and intervals may "
        'be wrong. Fit without `sampler="laplace"`, and with `ess=400` to save time.'
    ]


def _share_with_an_empty_state(stats: xr.Dataset) -> float:
    """A state that lasts but gives no visits is not empty."""
    if "idle_share" not in stats:
        return 0.0
    idle = stats["idle_share"]
    return float((idle < _LITTLE_TIME).sum() / max(int(idle.count()), 1))


def of_quadrature(error: float | None, summary: pd.DataFrame) -> list[str]:
    """Its error should be well under the least Monte Carlo error, in posterior sds."""
    if error is None or not error > 0.5 / np.sqrt(summary["ess"].max()):
        return []
    return [
        f"Integrating the frailties out may have moved the estimates by {error:.1g} posterior "
        'sds, which is not far below their Monte Carlo error. `sampler="gibbs"` needs no '
        "quadrature, but many more draws."
    ]


def is_slow(summary: pd.DataFrame) -> bool:
    """Whether the usual 1,000 draws of four chains would fall short of the aim."""
    return bool(summary["iact"].max() > _SLOW)


def _slowest(model: Model, summary: pd.DataFrame) -> tuple[str, str, bool]:
    """The element that holds a run back, its parameter, and whether the data leave it open.

    An open one slows those that go with it, so among the slowest the most open comes first.
    """
    ess = summary["ess"].fillna(0)
    slow = summary[(ess <= 2 * ess.min()) | (summary["r_hat"] > POOR_R_HAT)]
    parameters = model.parameters
    names = {
        label: max((n for n in parameters if label == n or label.startswith(f"{n}[")), key=len)
        for label in slow.index
    }
    is_positive = [parameters[name].support == "positive" for name in names.values()]
    ratio = (slow["upper"] / slow["lower"].clip(lower=1e-300)).where(is_positive, 1)
    label = ratio.idxmax() if ratio.max() > _OPEN else ess.idxmin()
    return label, names[label], bool(ratio.max() > _OPEN)


def slowest(model: Model, summary: pd.DataFrame) -> str:
    """A sentence that names the parameter which holds a run back."""
    label, _, is_open = _slowest(model, summary)
    row = summary.loc[label]
    if is_open:
        return (
            f"The data do not pin down {label}: its 95% interval runs from {row['lower']:.3g} to "
            f"{row['upper']:.3g}."
        )
    return f"The slowest to mix is {label}."


def _simpler(model: Model, name: str, states_known: bool) -> str:
    """What this model could do without, to pin down the parameter `name`."""
    parameter = model.parameters[name]
    if parameter.is_score or parameter.is_scale:  # The scores' own prior is the model.
        sd = scale_of(name) if parameter.is_score else name
        tie = ", or tie its effects with `tied=`" * (len(parameter.dims) > 1)
        return f"give {sd} a firmer prior{tie}, or drop its term from the formula"
    ways = [f"give {name} a firmer prior"]
    ways += [f"take {x!r} out of `frailty=`" for x in model.frailty if frailty_parameter(x) == name]
    if len(ways) == 1 and "term" in parameter.dims:
        ways.append("drop terms from its formula")
    if len(ways) == 1 and len(model.states.names) > 1:
        spare = len(model.states.pairs) >= len(model.states.all_names)
        ways += ["use fewer moves"] * spare + ["use fewer states"] * (not states_known)
    return ", or ".join(ways)


def _of_mixing(
    model: Model,
    summary: pd.DataFrame,
    draws: int,
    states_known: bool,
    gave_up: bool,
    external: bool,
    ess: int | None,
) -> list[str]:
    unsettled = summary.index[summary["r_hat"] > POOR_R_HAT]
    thin = summary.index[~(summary["ess"] >= POOR_ESS)]
    fell_short = (gave_up or draws >= _MANY) and not is_good(summary, ess)
    if not (len(unsettled) or len(thin) or fell_short):
        return []
    more = f"`draws={draws_needed(summary, draws)}` (fit.extend continues a run)"
    if external:
        more = f"{draws_needed(summary, draws):,} draws a chain from your sampler"
    if summary["ess"].isna().all():
        return [f"There are too few draws to estimate the effective sample size (ESS). Try {more}."]
    if len(unsettled):
        problem = (
            f"The chains disagree: R-hat reaches {summary['r_hat'].max():.2f} for "
            f"{listing(unsettled, 3)}."
        )
        more += " and a longer warm-up" if external else " and a longer `warmup=`"
    elif len(thin):
        problem = (
            f"The effective sample size (ESS) is as low as {summary['ess'].min():.0f} for "
            f"{listing(thin, 3)}, so estimates are noisy."
        )
    else:
        problem = (
            f"After {draws:,} draws a chain, R-hat is {summary['r_hat'].max():.3f} and ESS "
            f"{least_ess(summary, ess).min():.0f}, short of the aim of {GOOD_R_HAT} and "
            f"{ess or GOOD_ESS}."
        )
    simpler = _simpler(model, _slowest(model, summary)[1], states_known)
    return [f"{problem} {slowest(model, summary)} Try {more}. If that is too slow, {simpler}."]


def _of_divergences(diverging: xr.DataArray, by_nuts: bool) -> list[str]:
    """A Metropolis step loses only its proposal to one. Many would leave a gap."""
    count = int(diverging.sum())
    share = f"{count:,} of {diverging.size:,} draws"
    if by_nuts and count:
        return [
            f"NUTS diverged in {share}, which can bias its parameters. Try a longer `warmup=`, or "
            "firmer priors."
        ]
    if count > _MANY_DIVERGENCES * diverging.size:
        return [
            f"The likelihood could not be computed at a proposal in {share}, so part of the "
            'posterior may be missing. Try firmer priors, or `sampler="gibbs"`.'
        ]
    return []


def problems(
    model: Model,
    summary: pd.DataFrame,
    posterior: xr.Dataset,
    stats: xr.Dataset,
    precision: str,
    *,
    states_known: bool = False,
    gave_up: bool = False,
    by_nuts: bool = True,
    separation: str | None = None,
    external: bool = False,
    ess: int | None = None,
    pareto: tuple[float, float] | None = None,
) -> list[str]:
    """One sentence or two for each reason to doubt the draws.

    Parameters
    ----------
    states_known
        Whether the records name the states, so that there can be no fewer.
    gave_up
        Whether the run chose its own length, so that missing the aim means it hit its limit.
    by_nuts
        Whether any divergences are those of NUTS.
    separation
        The warning of separate modes, if there is one. It takes the place of advice on draws.
    external
        Whether the draws are another sampler's, which this package cannot extend.
    ess
        The aim, if one was asked for.
    pareto
        The weights' k and its bound, if the draws were resampled.
    """
    draws = posterior.sizes["draw"]
    if pareto is not None:
        found = _of_resampling(summary, pareto, ess)
    elif separation is not None:
        found = [separation]
    else:
        found = _of_mixing(model, summary, draws, states_known, gave_up, external, ess)
    if "diverging" in stats:
        found += _of_divergences(stats["diverging"], by_nuts)
    if len(model.states.names) > 1 and (empty := _share_with_an_empty_state(stats)) > 0.25:
        remedy = "The data may hold fewer states than the model: try one fewer, and jm.compare."
        found.append(
            f"In {empty:.0%} of draws a state holds almost no visits and almost no time, so its "
            "parameters follow their priors or a few outliers. "
            + ("Merge it with another in the records, or leave it out." if states_known else remedy)
        )
    limit = 0.8 * np.log(np.finfo(precision).max)
    for name in ("initial", "transition_rate", "visit_rate"):
        if f"{name.removesuffix('_rate')}_coef" in posterior:
            values = posterior[name].to_numpy()
            if (np.abs(np.log(values[values > 0])) > limit).any():
                found.append(
                    f"{name} is the value where covariates are 0, which is so far from the data "
                    f"that it is at the limit of {precision}. Subtract a typical value in the "
                    "formula, as in I(year - 2000)."
                )
    return found
