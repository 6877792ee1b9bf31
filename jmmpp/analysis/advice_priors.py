"""Find priors that conflict with the data, or that move an estimate.

Taking a prior away moves the posterior mean by minus the posterior's covariance times
the slope of the log prior, to first order, and the draws give both. A prior so firm
that the data hardly move it hides its conflict from the draws, so there the
likelihood itself is climbed.
"""

from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from ..errors import Finding, listing
from ..model.model import Model
from ..priors.distributions import InverseGammaVariance
from ..priors.table import PriorTable

Values = Mapping[str, np.ndarray]

_TAIL = 5e-4
"""The prior probability beyond which a posterior is in conflict with it."""
_GAIN = 6.0
"""Log-likelihood that one parameter must gain by leaving its prior: 3.5 standard errors."""
_FIRM, _MOST_CLIMBS = 0.4, 24
"""A prior is firm if the posterior's sd is this share of its own."""


class Element(NamedTuple):
    """One sampled number, on the scale that its prior is on: log, logit or its own."""

    label: str
    name: str
    place: tuple[int | list[int], ...]
    """With the rest of its tied group."""
    draws: Float[np.ndarray, " draw"]
    slope: Float[np.ndarray, " draw"]
    """Of the log prior."""
    allowance: float
    """The slope that any proper prior must have in its tails: one event, on a log scale."""
    prior: Float[np.ndarray, " sample"] | None
    """Draws from a light-tailed prior of the user's own."""


def _link(support: str, x: np.ndarray) -> np.ndarray:
    if support == "real":
        return x
    log = np.log(np.maximum(x, 1e-300))
    return log if support == "positive" else log - np.log(np.maximum(1 - x, 1e-16))


def intercept_shift(
    prior_table: PriorTable,
    coef: Float[np.ndarray, "draw state term"],
    centre: Float[np.ndarray, " term"],
) -> Float[np.ndarray, "draw state"]:
    """What the covariates' means add to each intercept, as `Space.shift` has it."""
    return prior_table.averaged((coef @ centre)[..., None])[..., 0]


def _on_prior_scale(
    model: Model,
    name: str,
    prior_table: PriorTable,
    centres: Mapping[str, list[float]],
    draws: Values,
) -> Float[np.ndarray, "draw *shape"]:
    """The draws of what the prior is on, which may be the value at the covariates' means."""
    parameter = model.parameters[name]
    x = draws[name][:, :1] if parameter.shared else draws[name]
    if not prior_table.at_means.any() or parameter.owner not in centres:
        return x
    centre = np.array(centres[parameter.owner])
    if "term" in parameter.dims:
        x = x.copy()
        x[..., 0] += prior_table.at_means[..., 0] * intercept_shift(prior_table, x, centre)
    elif parameter.owner not in model.outcomes and parameter.dims:
        shift = prior_table.averaged(
            (draws[f"{parameter.owner}_coef"] @ centre).reshape(len(x), -1)
        )
        x = np.exp(_link("positive", x) + prior_table.at_means * shift)
    return x


def _shares(prior_table: PriorTable, x: np.ndarray) -> np.ndarray:
    """In a simplex, each element's share of what the fixed ones leave."""
    if prior_table.kind.support != "simplex":
        return x
    x = np.where(prior_table.fixed, 0, x)
    return x / np.maximum(x.sum(axis=-1, keepdims=True), 1e-300)


def _slope(prior_table: PriorTable, x: np.ndarray) -> np.ndarray:
    """A probability's is measured against a uniform prior."""
    if prior_table.kind.support == "simplex":
        excess = np.where(prior_table.fixed, 0, np.maximum(prior_table.arguments[0] - 1, 0))
        return excess - excess.sum(axis=-1, keepdims=True) * x
    if prior_table.kind.support == "unit":
        a, b = (np.maximum(count - 1, 0) for count in prior_table.arguments)
        return a - (a + b) * x
    return prior_table.slope(np.where(prior_table.fixed, 0, _link(prior_table.kind.support, x)))


def elements_of(
    model: Model,
    prior_tables: Mapping[str, PriorTable],
    centres: Mapping[str, list[float]],
    draws: Values,
    labels: list[str],
) -> list[Element]:
    """From draws along one axis, and the summary's labels."""
    found: list[Element] = []
    random = np.random.default_rng(0)
    for name, parameter in model.parameters.items():
        prior_table, support = prior_tables[name], parameter.support
        if prior_table.fixed.all():
            continue
        x = _shares(prior_table, _on_prior_scale(model, name, prior_table, centres, draws))
        linked, slope = _link(support, x), _slope(prior_table, x) * ~prior_table.follows
        slope = slope * (not parameter.is_score)  # Their prior is the model, and is meant to pull.
        own = name in model.priors and prior_table.value.size <= 500 and not parameter.is_score
        prior = (
            _link(support, _shares(prior_table, prior_table.sample(random, 20_000)))
            if own
            else None
        )
        # An sd's prior is one on a precision, whose logarithm runs twice as fast.
        allowance = (support == "positive") * (1 + (prior_table.kind is InverseGammaVariance))
        is_idle = np.logical_or(prior_table.tail, prior_table.follows)
        leaders = prior_table.leader
        for place in map(tuple, np.argwhere(~prior_table.fixed)):
            at = (slice(None), *place)
            sample, group = None if prior is None or is_idle[place] else prior[at], place
            if prior_table.leader_flat is not None:
                leader = leaders[:, *place[1:]]
                group = (np.flatnonzero(leader == leader[place[0]]).tolist(), *place[1:])
            found.append(
                Element(labels[len(found)], name, group, linked[at], slope[at], allowance, sample)
            )
    return found


def _excess(element: Element) -> float:
    mean = element.slope.mean()
    return np.sign(mean) * max(abs(mean) - element.allowance, 0)


def _pulls(elements: list[Element], ess: Float[np.ndarray, " element"]) -> pd.Series:
    """By how many posterior sds each element's prior moves the estimates, at least.

    Twice the Monte Carlo error has been taken off.
    """
    if not elements:
        return pd.Series([], dtype=float)
    x = np.stack([element.draws - element.draws.mean() for element in elements])
    sd, own = x.std(axis=1), np.zeros(len(x))
    for index, element in enumerate(elements):
        error = element.slope.std() / np.sqrt(np.nan_to_num(ess[index], nan=1e-9))
        slope = _excess(element)
        own[index] = np.sign(slope) * max(abs(slope) - 2 * error, 0) * sd[index]
        if element.prior is not None:
            # Without the prior's curvature the posterior would be wider, and go further.
            own[index] /= np.clip(1 + (x[index] * element.slope).mean(), 0.5, 1)
    # Priors on correlated parameters add up. Each is credited with the total where it matters.
    x /= np.maximum(sd, 1e-300)[:, None]
    together = np.abs(x @ (own @ x) / x.shape[1])
    found = np.where(np.abs(own) > 0.5, np.maximum(np.abs(own), together), np.abs(own))
    return pd.Series(found, [element.label for element in elements])


def _in_the_tail(element: Element) -> bool:
    """Whether the posterior lies where its prior all but rules it out."""
    if element.prior is None or not _excess(element):
        return False
    low, high = np.quantile(element.prior, [_TAIL, 1 - _TAIL])
    return bool(max((element.draws < low).mean(), (element.draws > high).mean()) > 0.975)


def _moved(model: Model, values: Values, element: Element, step: float) -> Values:
    """One element moved on its link's scale."""
    parameter, x = model.parameters[element.name], np.array(values[element.name])
    place = () if parameter.shared else element.place
    if parameter.support == "real":
        x[place] += step
    elif parameter.support == "unit":
        x[place] /= x[place] + (1 - x[place]) * np.exp(-step)
    else:
        x[place] *= np.exp(step)
    if parameter.support == "simplex":
        x /= x.sum(axis=-1, keepdims=True)
    return {**values, element.name: x}


def held_back(
    model: Model,
    elements: list[Element],
    start_values: Callable[[], Values],
    log_likelihood: Callable[[Values], float],
    best_drawn: float,
) -> Iterator[str]:
    """The elements with a firm prior, far outside which the data are much more likely."""
    firm = [
        (element, element.prior.std())
        for element in elements
        if element.prior is not None and element.draws.std() > _FIRM * element.prior.std()
    ]
    if not firm:
        return
    values = start_values()
    start = log_likelihood(values)
    for element, sd in firm[:_MOST_CLIMBS]:
        limit = np.inf if model.parameters[element.name].support == "real" else 12
        steps = [step for step in 3 * sd * 2.0 ** np.arange(24) if step < limit]
        best = start
        for sign in (1, -1):
            last = start
            for step in steps:
                found = log_likelihood(_moved(model, values, element, sign * step))
                best = max(best, found)
                if not found > last or best > max(start, best_drawn) + _GAIN:
                    break
                last = found
        if best > max(start, best_drawn) + _GAIN:
            yield element.label


def table(
    elements: list[Element], ess: Float[np.ndarray, " element"], climbed: list[str]
) -> pd.DataFrame:
    """Each element's `pull` and `conflict`. `climbed` holds those that are `held_back`."""
    conflict = [element.label in climbed or _in_the_tail(element) for element in elements]
    return pd.DataFrame({"pull": _pulls(elements, ess), "conflict": np.array(conflict, bool)})


def finding(
    model: Model, elements: list[Element], found: pd.DataFrame, ties_kept: bool
) -> Finding | None:
    """Name the priors that matter, from their `table`. `ties_kept` says how rows were read."""
    conflicts = found.index[found["conflict"]].tolist()
    moving = found["pull"][(found["pull"] > 1) & ~found["conflict"]].sort_values(ascending=False)
    named = [element for element in elements if element.label in (*conflicts, *moving.index)]
    if not named:
        return None
    sentences = []
    if conflicts:
        sentences.append(f"The prior for {listing(conflicts, 8)} conflicts with the data.")
    if len(moving):
        sentences.append(
            f"The prior for {listing(moving.index, 8)} moves the estimate by more than a "
            f"posterior sd ({moving.iloc[0]:.1f} for {moving.index[0]})."
        )
    if any(element.name in model.priors for element in named):
        sentences.append(
            "Check its unit, and widen it or leave it out of `priors=` unless you mean it to "
            "outweigh the data."
        )
    defaults = {element.name for element in named if element.name not in model.priors}
    rates = {"visit_rate", "transition_rate"} if ties_kept else set()
    if defaults & rates:
        sentences.append(
            "The default holds back a rate that events at one time would make infinite. If such "
            'rows are one visit, read them with `ties="merge"`; otherwise give a prior of your own.'
        )
    if defaults - rates:
        sentences.append(
            "The data alone do not bound that parameter, as when a state holds only equal values "
            "or a level has no events. Simplify the model, or give a prior of your own."
        )
    return Finding("the prior", " ".join(sentences))
