"""One subject's likelihood with memory and missed visits, by listing every sequence of states.

It shares no code with the library. States are numbered from 0, and the last is death.
"""

import itertools

import numpy as np
from scipy import linalg, stats


def generator(model, values):
    size = len(model.states.names) + 1
    q = np.zeros((size, size))
    for (source, target), rate in zip(model.states.pairs, values["transition_rate"], strict=True):
        q[source, target] = rate
    return q - np.diag(q.sum(axis=1))


def _log_density(model, values, column, rows, path, level):
    kind, total, before = type(model.outcomes[column]).__name__, 0.0, None
    for row, state in zip(rows.to_dict("records"), path, strict=True):
        if not row.get("came", True) or np.isnan(y := row[column]):
            continue
        if f"{column}_coef" in values:
            mean = np.dot(values[f"{column}_coef"][state], [1, row["x"]]) + level
        else:
            mean = values[f"{column}_mean"][state] + level
        size = values[f"{column}_{'scale' if kind == 'StudentT' else 'sd'}"][state]
        z = ((np.log(y) if kind == "LogNormal" else y) - mean) / size
        rho, earlier = 0, 0
        if before is not None and column in model.autoregressive:
            decay = np.exp(-(row["t"] - before[0]) / values[f"{column}_correlation_time"])
            rho, earlier = values[f"{column}_correlation"] * decay, before[1]
        noise = (z - rho * earlier) / np.sqrt(1 - rho**2)
        if kind == "StudentT":
            total += stats.t.logpdf(noise, values[f"{column}_df"][state])
        else:
            total -= noise**2 / 2 + np.log(2 * np.pi) / 2
        total -= np.log(size * np.sqrt(1 - rho**2) * (y if kind == "LogNormal" else 1))
        before = (row["t"], z)
    return total


def paths(model, values, rows, end, pace=1.0, level=0.0):
    """The joint density of each sequence of states, at the rows and then at the `end`.

    The first row opens the window. `planned` marks the planned rows, and `came` those kept.
    `pace` multiplies the visit rates, and `level` shifts the outcome `y`.
    """
    q, living = generator(model, values), len(model.states.names)
    visits = pace * np.append(values.get("visit_rate", np.zeros(living)), 0)
    coming = np.append(values.get("attendance", np.ones(living)), 0)
    gaps = np.diff([*rows["t"], end])
    steps = [linalg.expm((q - np.diag(visits)) * gap) for gap in gaps]
    for step, row in zip(steps, rows.to_dict("records")[1:], strict=False):
        if row.get("planned", False):
            step *= coming if row["came"] else 1 - coming
        else:
            step *= np.arange(living + 1) < living if model.visits == "ignored" else visits
    found = {}
    for path in itertools.product(range(living), *[range(living + 1)] * len(gaps)):
        chance = values["initial"][path[0]]
        chance *= np.prod([x[i, j] for x, i, j in zip(steps, path, path[1:], strict=False)])
        if chance > 1e-300:
            own = (
                _log_density(model, values, column, rows, path[:-1], level * (column == "y"))
                for column in model.outcomes
            )
            found[path] = chance * np.exp(sum(own))
    return found


def likelihood(*arguments, **named):
    return sum(paths(*arguments, **named).values())


def states(found, size):
    """The posterior chance of each state at each time, from `paths`."""
    each = np.eye(size)[np.array(list(found))]
    return np.tensordot(list(found.values()), each, 1) / sum(found.values())
