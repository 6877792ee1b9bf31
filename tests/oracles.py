"""Slow, plain computations that share no code with the package."""

import itertools

import mpmath
import numpy as np
from scipy import linalg, special, stats


def generator(states, rates):
    """Q over the living states and death, from the labels of the transitions."""
    names = list(states.all_names)
    q = np.zeros((len(names), len(names)))
    for label, rate in zip(states.transitions, np.ravel(rates), strict=True):
        source, target = label.split("->")
        q[names.index(source), names.index(target)] = rate
    return q - np.diag(q.sum(axis=1))


def padded(values, size):
    return np.append(np.asarray(values, float), np.zeros(size - len(values)))


def log_expm(a, precise=False):
    """log exp(a), entry by entry, in as many digits as its smallest entry needs."""
    if np.abs(a).max() < 12 and not precise:
        with np.errstate(divide="ignore"):
            return np.log(np.maximum(linalg.expm(a), 0) * _reachable(a))
    # Shifted to have no negative entry, the series has no cancellation.
    shift = float(-np.diag(a).min())
    with mpmath.workdps(80):
        exact = mpmath.expm(mpmath.matrix(a.tolist()) + shift * mpmath.eye(len(a)))
        logs = [
            [float(mpmath.log(x) - shift) if x > 0 else -np.inf for x in row]
            for row in exact.tolist()
        ]
    return np.where(_reachable(a), logs, -np.inf)


def _reachable(a):
    return np.linalg.matrix_power((a != 0) + np.eye(len(a)), len(a)) > 0


def log_likelihood(q, visit_rate, initial, times, log_outcomes, end, counted, closing=None):
    """The recursion of the paper's §3 for one subject whose clock starts at 0.

    `q` and `visit_rate` are arrays, or lists of (from time, array) pairs.
    """
    steps = q if isinstance(q, list) else [(0, q)]
    rates = visit_rate if isinstance(visit_rate, list) else [(0, visit_rate)]
    size = len(steps[0][1])
    breaks = {t for t, _ in steps + rates}

    def at(schedule, time):
        return [value for start, value in schedule if start <= time][-1]

    def advance(alpha, start, stop):
        points = [start, *sorted(t for t in breaks if start < t < stop), stop]
        for a, b in itertools.pairwise(points):
            matrix = log_expm((at(steps, a) - np.diag(padded(at(rates, a), size))) * (b - a))
            alpha = special.logsumexp(alpha[:, None] + matrix, axis=0)
        return alpha

    with np.errstate(divide="ignore"):
        alpha, now = np.log(padded(initial, size)), 0.0
        for time, weight, counts in zip(times, log_outcomes, counted, strict=True):
            alpha, now = advance(alpha, now, time), time
            alpha = alpha + np.append(weight, [-np.inf] * (size - len(weight)))
            if counts:
                alpha = alpha + np.log(padded(at(rates, max(time - 1e-12, 0)), size))
        alpha = advance(alpha, now, end)
        return special.logsumexp(alpha + (0 if closing is None else np.log(closing)))


def enumerate_paths(q, visit_rate, initial, times, log_outcomes, end):
    """Every sequence of states at the visits and the end, with its posterior probability."""
    size, living = len(q), len(initial)
    a = q - np.diag(padded(visit_rate, size))
    etas = [linalg.expm(a * gap) for gap in np.diff([*times, end])]
    sequences = list(itertools.product(*[range(living)] * len(times), range(size)))
    weights = []
    for sequence in sequences:
        weight = initial[sequence[0]]
        for t, state in enumerate(sequence[:-1]):
            weight *= np.exp(log_outcomes[t][state]) * (visit_rate[state] if t else 1)
            weight *= max(etas[t][state, sequence[t + 1]], 0)
        weights.append(weight)
    return np.array(sequences), np.array(weights) / sum(weights)


def bridge_expectations(a, source, target, gap):
    """Expected time in each state and moves of each kind, given both ends (Van Loan's integral)."""
    size = len(a)
    total = log_expm(a * gap)[source, target]
    dwell, jumps = np.zeros(size), np.zeros((size, size))
    for i, j in itertools.product(range(size), repeat=2):
        if i == j or a[i, j] > 0:
            block = np.kron(np.eye(2), a)
            block[i, size + j] = 1
            integral = np.exp(log_expm(block * gap)[source, size + target] - total)
            if i == j:
                dwell[i] = integral
            else:
                jumps[i, j] = a[i, j] * integral
    return dwell, jumps


def lomax(random, scale, ceiling, size=None):
    """The lesser of a Lomax draw and an exponential one."""
    return np.minimum(scale * random.pareto(1, size), random.exponential(ceiling, size))


def half_t(random, scale, floor, size=None):
    """The greater of a half-t draw and one whose inverse square is exponential."""
    least = floor / np.sqrt(random.exponential(size=size))
    return np.maximum(scale * np.abs(random.standard_t(2, size)), least)


def assert_means(draws, expected, sigmas=5.0, slack=1e-9):
    """Independent draws' means lie within `sigmas` standard errors: 6e-7 false alarms each at 5."""
    draws = np.asarray(draws, float)
    error = draws.std(axis=0) / np.sqrt(len(draws))
    # Something too rare to have been drawn has no sample variance.
    rare = np.where(error == 0, 15 / len(draws), 0)
    off = np.abs(draws.mean(axis=0) - expected)
    assert (off <= sigmas * error + rare + slack).all(), (
        f"{draws.mean(axis=0)} against {expected}, errors {error}"
    )


def assert_frequencies(counts, probabilities, alarm=1e-6):
    """A chi-square test, with rare cells pooled, at the false-alarm rate `alarm`."""
    counts, expected = np.asarray(counts), np.asarray(probabilities) * np.sum(counts)
    assert counts[expected < 1e-9].sum() == 0
    common = expected >= 10
    observed, expected = (np.append(x[common], x[~common].sum()) for x in (counts, expected))
    statistic = ((observed - expected) ** 2 / np.maximum(expected, 5)).sum()
    assert stats.chi2.sf(statistic, common.sum()) > alarm
