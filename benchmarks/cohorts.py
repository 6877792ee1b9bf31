"""The cohorts that are timed, in the yardstick's format, each with the model that it fits."""

import dataclasses
import functools

import jax
import numpy as np
import pandas as pd

import jmmpp as jm
from jmmpp.priors import Dirichlet, Gamma, Normal

_RATES = {
    "initial": Dirichlet(1),
    "transition_rate": Gamma(1, 1 / 8),
    "visit_rate": Gamma(1, 1 / 8),
}


@dataclasses.dataclass(frozen=True, eq=False)
class Case:
    """Columns id, time, y, level and end, with a visit at time 0; and the yardstick's model
    for them.
    """

    frame: pd.DataFrame
    living: int = 2
    death: bool = True

    @property
    def levels(self) -> int:
        return int(self.frame.level.max()) + 1

    @property
    def model(self) -> jm.Model:
        if self.death:
            return jm.Model(
                jm.progressive(self.living, death=True),
                {"y": jm.outcomes.Poisson(by="level")},
                priors=_RATES | {"y_mean": Gamma(0.1, 0.1)},
            )
        return jm.Model(
            jm.reversible(self.living),
            {"y": jm.outcomes.Normal(sd=1.0)},
            priors=_RATES | {"y_mean": Normal(0, 100)},
        )

    @functools.cached_property
    def cohort(self) -> jm.Cohort:
        return jm.read_cohort(self.frame, subject="id", time="time", end="end")

    @property
    def start(self) -> dict[str, np.ndarray]:
        """Where the yardstick starts its chain."""
        states, mean = np.arange(self.living), self.frame.y.mean()
        means = (
            np.outer(mean * 2 * (states + 1) / (self.living + 1), np.ones(self.levels))
            if self.death
            else mean + states - 0.5
        )
        return {
            "initial": np.full(self.living, 1 / self.living),
            "transition_rate": np.full(len(self.model.states.pairs), 0.2),
            "visit_rate": 5.0 + 2 * states,
            "y_mean": means,
        }


def _simulated(model: jm.Model, values: dict, **design: object) -> pd.DataFrame:
    with jax.enable_x64(True):
        frame = jm.simulate(jax.random.key(0), model, model.params(**values), **design).to_frame()
    frame = frame.rename(columns={"subject": "id"})
    return frame.assign(level=frame.get("level", 0))[["id", "time", "y", "level", "end"]]


def _two_state(means: list[float], subjects: int, end: float) -> pd.DataFrame:
    model = jm.Model(jm.reversible(2), {"y": jm.outcomes.Normal(sd=1.0)})
    return _simulated(
        model,
        {"initial": [0.8, 0.2], "transition_rate": [1, 3], "visit_rate": [4, 12], "y_mean": means},
        subjects=subjects,
        end=end,
    )


def named(name: str, subjects: int | None = None) -> Case:
    """The paper's ex1, ex1-hard (its Scenario III), ex2 or copd."""
    death = not name.startswith("ex1")
    if death:
        example = (jm.examples.copd if name == "copd" else jm.examples.example2)(
            **({"subjects": subjects} if subjects else {})
        )
        frame = example.cohort.to_frame().set_axis(
            ["id", "time", "end", "level", "y", "state"], axis=1
        )
        frame = frame.assign(level=pd.factorize(frame.level, sort=True)[0])[
            ["id", "time", "y", "level", "end"]
        ]
    else:
        frame = _two_state([-1, 1] if name == "ex1" else [0.8, 1], subjects or 50, 5.0)
    return Case(frame, death=death)


def copd(subjects: int) -> tuple[jm.Model, jm.Cohort]:
    """The paper's application, under the default priors."""
    case = named("copd", subjects)
    return case.model.replace(priors={}), case.cohort


def with_states(living: int) -> Case:
    """Like copd, with more living states along the way to death."""
    model = jm.Model(jm.progressive(living, death=True), {"y": jm.outcomes.Poisson(by="level")})
    states = np.arange(living)
    moves = [
        0.1 if b == living else 0.15 * living if b == a + 1 else 0.02 for a, b in model.states.pairs
    ]
    values = {
        "initial": 1 / living,
        "transition_rate": moves,
        "visit_rate": np.linspace(5, 7, living),
        "y_mean": np.outer(2 * (states + 1) ** 1.5, np.ones(4)),
    }
    return Case(_simulated(model, values, subjects=1000, end=17.0), living)


def heavy_tailed() -> Case:
    """copd's rates, with windows from a Pareto law: most subjects have a few visits, and
    one has a fifth of all.
    """
    lengths = 0.3 / np.linspace(1, 1 / 3000, 3000) ** 1.1
    return Case(_windows(lengths), death=False)


def one_series(visits: int = 1_000_000) -> Case:
    """One subject, with copd's rates."""
    return Case(_windows(np.array([visits / 6.0])), death=False)


def _windows(lengths: np.ndarray) -> pd.DataFrame:
    """Two states that alternate at copd's pace.

    Drawn in NumPy, since `jm.simulate` pads to the longest subject.
    """
    random, frames = np.random.default_rng(0), []
    for subject, length in enumerate(lengths):
        stays = random.exponential(1 / 0.2, int(length * 0.4) + 50)
        edges = np.minimum(np.append(0, np.cumsum(stays)), length)
        state = (np.arange(len(stays)) + random.integers(2)) % 2
        counts = random.poisson(np.where(state, 6.82, 5.07) * np.diff(edges))
        time = np.sort(
            np.append(
                0, random.uniform(np.repeat(edges[:-1], counts), np.repeat(edges[1:], counts))
            )
        )
        y = random.normal(3.0 * np.append(state[0], np.repeat(state, counts)))
        frames.append(
            pd.DataFrame({"id": subject, "time": time, "y": y, "level": 0, "end": length})
        )
    return pd.concat(frames, ignore_index=True)
