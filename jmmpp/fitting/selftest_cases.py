"""The models that `selftest` tries, each with records of its own making."""

import dataclasses
import functools

import numpy as np
import pandas as pd
from scipy import stats

from .. import outcomes
from ..data.cohort import Cohort
from ..data.reader import read_cohort
from ..model.model import Model
from ..model.params import Values
from ..model.states import progressive, reversible
from .selftest_reference import Process, Records, Reference, reference, simulate


@dataclasses.dataclass
class Case:
    """One without a `model` is for `core` alone."""

    model: Model | None
    process: Process
    truth: Values
    subjects: int
    end: float
    sampler: str = "gibbs"

    @functools.cached_property
    def records(self) -> Records:
        return simulate(self.process, self.truth, self.subjects, self.end)

    @functools.cached_property
    def cohort(self) -> Cohort:
        time, y, mask, end = self.records
        rows = pd.DataFrame({"id": np.nonzero(mask)[0], "time": time[mask], "y": y[mask]})
        return read_cohort(rows, subject="id", time="time", end=end)

    @functools.cached_property
    def values(self) -> Values:
        """Where the kernels are tried: away from the truth, so that no slope is near 0."""
        return {name: x * (1 if name == "initial" else 1.25) for name, x in self.truth.items()}

    @functools.cached_property
    def reference(self) -> Reference:
        return reference(self.process, self.values, self.records)


def _values(**given: object) -> Values:
    return {name: np.array(x, float) for name, x in given.items()}


def cases() -> dict[str, Case]:
    """By the names that `--case` takes."""
    states = progressive(2, death=True)
    onward = ((0, 1), (0, 2), (1, 2))
    rates = _values(initial=[0.6, 0.4], transition_rate=[0.2, 0.1, 0.35], visit_rate=[3, 6])
    counts = Process(onward, lambda x: stats.poisson(x["y_mean"]))
    sizes = Process(onward, lambda x: stats.gamma(x["y_shape"], scale=x["y_mean"] / x["y_shape"]))
    counted = Model(states, {"y": outcomes.Poisson()})
    pairs = tuple((a, b) for a in range(3) for b in range(3) if a != b)
    ladder = tuple(pair for k in range(23) for pair in ((k, k + 1), (k + 1, k)))
    return {
        "paper": Case(counted, counts, rates | _values(y_mean=[2, 7]), 300, 5),
        "nuts": Case(
            Model(states, {"y": outcomes.Gamma()}),
            sizes,
            rates | _values(y_mean=[2, 7], y_shape=[4, 6]),
            200,
            5,
        ),
        "frailty": Case(
            counted.replace(frailty="visits"),
            counts,
            rates | _values(y_mean=[2, 7], visit_frailty_shape=3),
            200,
            3,
            "marginal",
        ),
        "series": Case(
            counted.replace(states=reversible(3)),
            counts._replace(moves=pairs),
            _values(
                initial=[0.5, 0.3, 0.2],
                transition_rate=[0.2, 0.1, 0.3, 0.2, 0.1, 0.4],
                visit_rate=[3, 6, 12],
                y_mean=[1, 6, 15],
            ),
            1,
            3000,
        ),
        "states": Case(
            None,
            counts._replace(moves=ladder),
            _values(
                initial=np.full(24, 1 / 24),
                transition_rate=np.linspace(4, 12, len(ladder)),
                visit_rate=np.linspace(0.8, 1.2, 24),
                y_mean=np.linspace(1, 8, 24),
            ),
            1,
            200,
        ),
    }
