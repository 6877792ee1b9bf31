"""What each remedy would add to the log-likelihood, judged from a model's residuals.

Under the model, visits are a Poisson process on the scale of their one-step-ahead hazard, and an
outcome's normal scores are independent. A remedy is a richer law for those, so its gain is a
likelihood ratio that needs no new fit. The states and rates are held, so a fit may gain far more.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

Rows = Float[np.ndarray, " rows"]

PERIODS = 6
"""Of time since the start, in each of which the visit rate may be its own."""
_SHAPES = np.geomspace(100, 0.2, 16)
_CORRELATIONS = np.linspace(0.04, 0.96, 24)
_ON_TIME, _KEPT, _MOST_TIMES = 0.6, 0.3, 60
"""The shares of all visits that are near a planned time, and of those still coming who keep it."""


class Intervals(NamedTuple):
    """Each subject's window, cut at its visits and at the edges of the periods."""

    subject: Int[np.ndarray, " rows"]
    time: Rows
    gap: Rows
    """Those two are each one's end and length."""
    due: Rows
    """The visits' integrated hazard, scaled so that it adds up to their number."""
    is_visit: Bool[np.ndarray, " rows"]


def _apart(count: np.ndarray, due: np.ndarray) -> float:
    """From giving each of some counts a Poisson mean of its own."""
    from scipy.special import xlogy

    return float((xlogy(count, count / np.maximum(due, 1e-12)) - count + due).sum())


def of_frailty(found: Intervals) -> float:
    """Each subject's count is then negative binomial."""
    from scipy.special import gammaln

    count, due = (np.bincount(found.subject, x) for x in (found.is_visit, found.due))
    shape, mean = _SHAPES[:, None, None], np.geomspace(0.7, 1.4, 7)[:, None]
    mixed = gammaln(shape + count) - gammaln(shape) + shape * np.log(shape / mean)
    mixed = mixed - (shape + count) * np.log(shape / mean + due) + due
    return max(float(mixed.sum(axis=-1).max()), 0)


def of_time(found: Intervals, edges: Float[np.ndarray, " edge"]) -> float:
    period = np.searchsorted(edges, found.time)
    return _apart(*(np.bincount(period, x) for x in (found.is_visit, found.due)))


def of_stages(found: Intervals, shapes: Float[np.ndarray, " shape"], step: float) -> np.ndarray:
    """For each of some Gamma laws of the rescaled gaps.

    Where times are rounded and ties merged, gaps are too often equal, so each gives back a random
    part of the `step`. A negative one is for ties that were kept.
    """
    from scipy.special import gammaincc, gammaln

    ends = found.is_visit | (np.diff(found.subject, append=-1) != 0)
    due, gap = (np.bincount(np.cumsum(ends) - ends, x) for x in (found.due, found.gap))
    pace = np.where(gap > 0, due / np.where(gap > 0, gap, 1), due.sum() / gap.sum())
    noise = np.random.default_rng(0).random(len(gap)) - 0.5 * (step < 0)
    is_whole = found.is_visit[ends]
    due = np.maximum(np.abs(due - is_whole * pace * abs(step) * noise), 1e-6)
    due *= is_whole.sum() / due.sum()
    whole, (cut, count) = due[is_whole], np.unique(due[~is_whole].round(2), return_counts=True)
    shape = shapes[:, None]
    rate = shape * np.geomspace(0.7, 1.4, 7)
    gains = len(whole) * (shape * np.log(rate) - gammaln(shape)) - (rate - 1) * whole.sum()
    gains += (shape - 1) * np.log(whole).sum()
    gains += (np.log(gammaincc(shape[..., None], rate[..., None] * cut) + 1e-300) + cut) @ count
    return gains.max(axis=1).clip(0)


def of_timetable(found: Intervals, step: float) -> tuple[float, list[float]]:
    """With the times since the start about which most visits fall, if there are such."""
    subject, time = (x[found.is_visit] for x in found[:2])
    gaps = np.where(np.diff(subject, prepend=-1) == 0, np.diff(time, prepend=0), time)
    reach = max(0.15 * np.median(gaps), 0.499 * step)
    last = time[np.diff(subject, append=-1) != 0]
    left, planned = np.sort(time[time > reach]), list[float]()
    while len(left) and len(planned) < _MOST_TIMES:
        low, high = (np.searchsorted(left, left + x) for x in (-reach, reach))
        best = (high - low).argmax()
        centre = float(np.median(left[low[best] : high[best]]))
        if high[best] - low[best] < max(10, _KEPT * (last >= centre - reach).sum()):
            break
        planned.append(centre)
        left = left[np.abs(left - centre) > 2 * reach]
    if len(planned) < 2:
        return 0.0, []
    times = np.sort(planned)
    begins = (found.time - found.gap)[:, None]
    pace = found.due / np.where(found.gap > 0, found.gap, np.inf)
    near = np.minimum(found.time[:, None], times + reach) - np.maximum(begins, times - reach)
    due, count = pace @ near.clip(0), (np.abs(time[:, None] - times) <= reach).sum(axis=0)
    if count.sum() < _ON_TIME * len(time) or due.sum() > _ON_TIME * len(time):
        return 0.0, []
    gain = _apart(*(np.array([x.sum(), len(time) - x.sum()]) for x in (count, due)))
    return gain, times.round(max(1 - int(np.floor(np.log10(5 * reach))), 0)).tolist()


def normal_scores(uniform: Rows) -> Rows:
    """By their ranks, so that a wrong family cannot pass for dependence."""
    from scipy.special import ndtri

    scores = ndtri((np.argsort(np.argsort(uniform)) + 0.5) / len(uniform))
    return scores / scores.std()


def of_level(subject: Int[np.ndarray, " rows"], scores: Rows) -> float:
    """Any two of a subject's scores then have one correlation."""
    count, total, squares = (np.bincount(subject, scores**power) for power in range(3))
    shared = np.append(np.geomspace(0.002, 0.03, 5), _CORRELATIONS)[:, None]
    together = 1 + (count - 1) * shared
    spread = (squares - shared * total**2 / together) / (1 - shared)
    gains = squares - spread - (count - 1) * np.log1p(-shared) - np.log(together)
    return max(float(gains.sum(axis=1).max() / 2), 0)


def of_memory(subject: Int[np.ndarray, " rows"], time: Rows, scores: Rows) -> float:
    """As in `outcomes.memory`."""
    same = np.diff(subject) == 0
    gap, before, now = np.diff(time)[same], scores[:-1][same], scores[1:][same]
    best = 0.0
    for lasting in (gap.mean() if gap.any() else 1) * np.geomspace(0.1, 100, 7):
        rho = _CORRELATIONS[:, None] * np.exp(-gap / lasting)
        gains = now**2 - (now - rho * before) ** 2 / (1 - rho**2) - np.log1p(-(rho**2))
        best = max(best, float(gains.sum(axis=1).max() / 2))
    return best


def of_tails(uniform: Rows) -> float:
    """The residuals' own normal scores are then Student's, and not Normal."""
    from scipy.special import gammaln, ndtri

    if not len(uniform):
        return 0.0
    squares = ndtri(uniform.clip(1e-16, 1 - 1e-16)) ** 2
    squares, count = np.unique((squares / squares.mean()).round(2), return_counts=True)
    df = np.geomspace(1.5, 30, 9)[:, None, None]
    spread = df * np.geomspace(0.1, 1, 24)[:, None]
    gains = gammaln((df + 1) / 2) - gammaln(df / 2) - np.log(spread / 2) / 2 + squares / 2
    return max(float(((gains - (df + 1) / 2 * np.log1p(squares / spread)) @ count).max()), 0)
