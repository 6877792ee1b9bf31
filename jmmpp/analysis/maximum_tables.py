"""A maximum's estimates with Wald's intervals, and in words what is wrong with any of them."""

import statistics
from collections.abc import Callable

import numpy as np
import pandas as pd

from ..errors import check_interval, counted, listing
from ..inference import tables
from ..inference.estimates import FLAT, HIGHEST, LOWEST, REGULAR, RISING, WEAK, Estimates
from ..inference.maximum_errors import estimated
from .posterior import Posterior

_CLOSE = 2.0
"""A second maximum that is less than this below the first fits the records about as well."""
_ENDS = {"real": (-np.inf, np.inf), "positive": (0, np.inf), "unit": (0, 1), "simplex": (0, 1)}


def estimates_of(posterior: Posterior) -> Estimates:
    """Of a posterior that stands for a maximum."""
    assert posterior.run.maximum is not None
    return posterior.run.maximum


def _elements(posterior: Posterior) -> pd.DataFrame:
    """Each one's `name`, `place`, `support` and `status`, by its label."""
    model, prior_tables = posterior.model, posterior.spec.prior_tables
    shown = tables.without_scores(model, posterior.draws.isel(draw=[0]))
    labels = pd.Index(tables.free_columns(shown, prior_tables)[0], name="parameter")
    found = pd.DataFrame(estimated(model, prior_tables), labels, ["name", "place"])
    supports = [model.parameters[name].support for name in found["name"]]
    return found.assign(support=supports, status=estimates_of(posterior).status)


def _is_a_share(posterior: Posterior, elements: pd.DataFrame) -> pd.Series:
    """The initial chances that are 0 or 1 because nobody is seen to start in some state."""
    is_end = (elements["name"] == "initial") & elements["status"].isin((LOWEST, HIGHEST))
    return is_end & estimates_of(posterior).states_seen


def _in_doubt(posterior: Posterior) -> pd.DataFrame:
    """The `_elements` that have no interval, and should have had one."""
    elements = _elements(posterior)
    return elements[(elements["status"] != REGULAR) & ~_is_a_share(posterior, elements)]


def never_first(posterior: Posterior) -> list[str]:
    """The states in which nobody is seen to start."""
    elements = _elements(posterior)
    places = elements["place"][_is_a_share(posterior, elements) & (elements["status"] == LOWEST)]
    return [posterior.model.states.names[place] for place in places]


def summary(posterior: Posterior, interval: float) -> pd.DataFrame:
    """See `Maximum.summary`."""
    estimates, elements = estimates_of(posterior), _elements(posterior)
    is_real, is_positive = (elements["support"] == kind for kind in ("real", "positive"))

    def natural(x: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            return np.select([is_real, is_positive], [x, np.exp(x)], 1 / (1 + np.exp(-x)))

    ends = [elements["status"] == end for end in (LOWEST, HIGHEST)]
    linked = np.select(ends, [-np.inf, np.inf], estimates.linked)
    estimate = natural(linked)
    reach = -statistics.NormalDist().inv_cdf(check_interval(interval)) * np.array(estimates.se)
    with np.errstate(invalid="ignore", over="ignore"):
        slope = np.select([is_real, is_positive], [1, estimate], estimate * natural(-linked))
    columns = {
        "estimate": estimate,
        "lower": natural(linked - reach),
        "upper": natural(linked + reach),
        "se": slope * estimates.se,
        "robust_se": slope * estimates.robust_se,
    }
    return pd.DataFrame(columns, elements.index)


def ratio_columns(posterior: Posterior, interval: float) -> Callable[[str, int], dict[str, float]]:
    """For `effects.ratios`: a coefficient's own Wald interval, in place of that of its draws."""
    table = summary(posterior, interval)[["estimate", "lower", "upper"]]
    table.index = pd.MultiIndex.from_frame(_elements(posterior)[["name", "place"]])
    with np.errstate(over="ignore"):
        ratios = np.exp(table).rename(columns={"estimate": "median"}).to_dict("index")
    return lambda name, place: ratios[name, place]


def problems(posterior: Posterior) -> list[str]:
    """A few sentences for each reason to doubt the maximum or its intervals."""
    estimates, elements = estimates_of(posterior), _in_doubt(posterior)
    status = elements["status"]
    what = "posterior" if estimates.with_priors else "likelihood"
    found = []
    if len(rising := elements.index[status == RISING]):
        found.append(
            f"The climb did not converge: the {what} was still rising along {listing(rising, 4)}, "
            "so there are no intervals. It has no maximum when a state can close in on a few equal "
            "values, or on visits at one time. Simplify the model, or use "
            + ("jm.fit." if estimates.with_priors else "`priors=True` or jm.fit.")
        )
    if len(ends := elements[status.isin((LOWEST, HIGHEST))]):
        limits = [_ENDS[x.support][x.status == HIGHEST] for x in ends.itertuples()]
        named = [f"{label} = {x:g}" for label, x in zip(ends.index, limits, strict=True)]
        found.append(
            f"The maximum is on the boundary, at {listing(named, 8)}. Such an estimate has no "
            "interval, and the other intervals take it as known. If that is what you believe, fix "
            "it or leave it out of the model. Otherwise jm.fit gives it an interval."
        )
    if len(flat := elements.index[status == FLAT]):
        of_states = not estimates.states_seen and "initial" in set(elements["name"][flat])
        found.append(
            f"The records cannot determine {listing(flat, 8)}: other values fit as well, so such "
            "an estimate is arbitrary and has no interval, and nor do the answers. Fix it with "
            "jm.priors.Fixed, tie it to another, or leave it out of the model."
            + " The records may hold fewer states than the model."
            * of_states
        )
    if len(weak := elements.index[status == WEAK]):
        found.append(
            f"The records say too little of {listing(weak, 8)} for a Wald interval to hold, so "
            "there is none. jm.fit gives one, or a simpler model may do."
        )
    if estimates.agreed == 1 < estimates.starts:
        found.append(
            f"Only 1 of {estimates.starts} starts reached this maximum, so there may be a higher "
            f"one. Try `starts={3 * estimates.starts}`, or a simpler model."
        )
    if estimates.rivals and estimates.rivals[0] < _CLOSE:
        found.append(
            f"Another maximum is only {estimates.rivals[0]:.2g} lower in log {what}, and these "
            "intervals leave it out. jm.fit weighs both."
        )
    return found


def qualified(posterior: Posterior, answer: pd.DataFrame) -> pd.DataFrame:
    """An answer's table, less the intervals that have no width because some estimate has none."""
    elements = _in_doubt(posterior)
    if not len(held := elements.index):
        return answer
    for lower in (name for name in answer if name.endswith("lower")):
        pair = [lower, lower.removesuffix("lower") + "upper"]
        answer.loc[np.isclose(answer[lower], answer[pair[1]], 1e-6, 1e-7), pair] = np.nan
    words = f"This takes {listing(held, 4)} as known. Where that matters, intervals are too narrow."
    if elements["status"].isin((FLAT, RISING)).any():
        words = "The maximum is not a single point, so this may be arbitrary. See its warnings."
    return tables.Captioned.of(answer, "maximum", words)


def agreement(estimates: Estimates) -> str:
    """How many starts reached the maximum, and what the others found."""
    text = f"{estimates.agreed} of {counted(estimates.starts, 'start')} reached this maximum"
    return text + (f"; the next is {estimates.rivals[0]:.3g} lower" if estimates.rivals else "")
