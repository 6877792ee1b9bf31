"""Random mixtures of all the ways of observing, with a plain SciPy likelihood that works from the
tables and shares no code with the package.
"""

import itertools
import math

import numpy as np
import pandas as pd
from scipy import linalg, stats

import jmmpp as jm
from jmmpp.batch import tails

FEATURES = ("exits", "scheduled", "exposure", "exact", "tied", "ageing", "calendar")
FEATURES += ("erlang", "frailty", "start", "three", "lanes", "limits")
NEWER = ("regular", "level")
"""Used only when asked for, so that each seed keeps its mixture."""


class Mixture:
    """Arbitrary records, a model for them and its parameters."""

    def __init__(self, seed, features=None):
        random = self.random = np.random.default_rng(seed)
        has = self.has = set(features or (x for x in FEATURES if random.random() < 0.6))
        self.names = ["a", "b", "c"][: 2 + ("three" in has and "erlang" not in has)]
        self.exits = {"graft": "recorded", "moved": "silent"} if "exits" in has else {}
        self.moves = [f"{a}->{b}" for a, b in itertools.permutations(self.names, 2)]
        self.moves += [f"{a}->death" for a in self.names] + ["b->graft", "a->moved"] * (
            "exits" in has
        )
        self.stages = 1 + ("erlang" in has)
        self.regular = {
            a: k if "regular" in has else 1 for a, k in zip(self.names, (2, 3, 1), strict=False)
        }
        self._records()
        terms = "x" + " + age" * ("ageing" in has) + " + season" * ("calendar" in has)
        tied = {"transition_rate": [("a->death", "b->death")], "y_sd": [("a", "b")]}
        tied["transition_coef"] = {"x": [("a->b", "b->death")]}
        self.model = jm.Model(
            jm.States(self.names, self.moves, self.stages, exits=self.exits),
            {"y": jm.outcomes.Normal(formula=terms)},
            transition_covariates=terms,
            visit_covariates={"b": terms} if "tied" in has else terms,
            frailty=("visits", "death") * ("frailty" in has) + ("y",) * ("level" in has),
            visit_stages=list(self.regular.values()),
            tied=tied if "tied" in has else None,
        )
        self._parameters(terms.split(" + "))

    def _records(self):
        random, has, count = self.random, self.has, 7
        self.subjects = pd.DataFrame({"id": range(count), "start": random.uniform(0, 2, count)})
        self.subjects["end"] = self.subjects.start + random.uniform(1, 4, count)
        self.subjects["age"] = random.uniform(0, 3, count)
        self.subjects["died"] = np.resize([0, 1, np.nan], count)
        self.subjects["exit"] = [
            ("graft" if self.exits and i in (2, 3) else None) for i in range(count)
        ]
        self.subjects["exact"] = [i in (1, 3) for i in range(count)]
        rows, changes = [], []
        for one in self.subjects.itertuples():
            times = np.sort(random.uniform(one.start, one.end, random.integers(1, 6)))
            if "start" not in has:
                times[0] = one.start
            for time in times:
                state = random.choice([*self.names, "a|b", None]) if "exact" in has else None
                flags = random.random(2) < 0.4
                # A move can undo a stage, and could then not be an unplanned visit too.
                flags[0] |= flags[1] and "regular" in has
                rows.append((one.id, time, random.normal(), "b" if one.id == 3 else state, *flags))
            # A gap in exposure, between two visits or after the last.
            edges = [*times, one.end]
            k = random.integers(len(times))
            gap = np.sort(random.uniform(edges[k], edges[k + 1], 2))
            for time, watched in zip(
                [one.start, *gap], [random.uniform(0.5, 2), 0, 1], strict=True
            ):
                changes.append((one.id, time, random.normal(), watched))
        self.visits = pd.DataFrame(rows, columns=["id", "t", "y", "state", "planned", "exact"])
        self.changes = pd.DataFrame(changes, columns=["id", "t", "x", "watched"])
        self.calendar = pd.DataFrame({"t": np.arange(0, 7, 0.7), "season": random.normal(size=10)})
        shown = self.visits.y.astype(object).mask(
            (self.visits.y < -0.5) & ("limits" in has), "<-0.5"
        )
        self.cohort = jm.read_cohort(
            self.visits.assign(y=shown).sample(frac=1, random_state=0),
            subject="id",
            time="t",
            start="start" if "start" in has else None,
            end="end",
            subjects=self.subjects,
            died="died",
            changes=[self.changes, self.calendar],
            exit="exit" if self.exits else None,
            scheduled="planned" if "scheduled" in has else None,
            exposure="watched" if "exposure" in has else None,
            ageing="age",
            **({"exact": "exact", "state": "state"} if "exact" in has else {}),
        )
        span = (self.subjects.age + self.subjects.end - self.subjects.start).max()
        self.width = 2.0 ** math.floor(math.log2((span - self.subjects.age.min()) / 32))

    def _parameters(self, terms):
        random, moves, count = self.random, self.model.states.transitions, len(self.names)
        self.terms, by_state = terms, "tied" in self.has
        values = self.values = {
            "initial": random.dirichlet([3] * count),
            "transition_rate": random.uniform(0.1, 1, len(moves)),
            "transition_coef": random.normal(0, 0.3, (len(moves), len(terms))),
            "visit_rate": random.uniform(0.5, 3, count),
            "visit_coef": random.normal(0, 0.3, (count, len(terms)) if by_state else len(terms)),
            "y_coef": random.normal(0, 0.5, (count, 1 + len(terms))),
            "y_sd": random.uniform(0.7, 2, count),
        }
        if by_state:
            values["visit_coef"] *= (np.array(self.names) == "b")[:, None]
            values["y_sd"][1] = values["y_sd"][0]
            rate, coef, at = values["transition_rate"], values["transition_coef"], moves.index
            rate[at("b->death")], coef[at("b->death"), 0] = (
                rate[at("a->death")],
                coef[at("a->b"), 0],
            )
        self.frailty = {kind: random.gamma(3, 1 / 3, 7) for kind in self.model.frailty}
        shapes = (
            {"visit_frailty_shape": 2, "death_frailty_shape": 3} if "frailty" in self.has else {}
        )
        shapes |= {"y_frailty_sd": 0.7} if "level" in self.has else {}
        self.params = self.model.params(**values, **shapes)

    def _phases(self):
        """Each hidden state, and for each move out of it where one more stage leads."""
        targets = {a: [m.split("->")[1] for m in self.moves if m[0] == a] for a in self.names}
        phases = [
            (a, dict(zip(targets[a], counts, strict=True)))
            for a in self.names
            for counts in itertools.product(range(self.stages), repeat=len(targets[a]))
        ] + [(name, {}) for name in ("death", *self.exits)]
        steps = []
        for i, (a, done) in enumerate(phases):
            for b in done:
                fresh = {
                    c: done[c] * (c == "death") if c in done else 0 for c in targets.get(b, [])
                }
                after = (a, done | {b: done[b] + 1}) if done[b] + 1 < self.stages else (b, fresh)
                steps.append((i, phases.index(after), f"{a}->{b}"))
        staged = [(i, j) for i, (a, _) in enumerate(phases) for j in range(self.regular.get(a, 1))]
        counts = [self.regular.get(a, 1) for a, _ in phases]
        steps = [
            (staged.index((i, j)), staged.index((to, j * counts[to] // counts[i])), label)
            for i, to, label in steps
            for j in range(counts[i])
        ]
        return [phases[i] for i, _ in staged], steps, np.array([j for _, j in staged])

    def _at(self, one, time, banded=True):
        """The terms and the exposure in force."""
        own = self.changes[(self.changes.id == one.id) & (self.changes.t <= time)].iloc[-1]
        age = one.age + time - one.start
        found = {
            "x": own.x,
            "age": (age // self.width + 0.5) * self.width if banded else age,
            "season": self.calendar.season[self.calendar.t <= time].iloc[-1],
        }
        return np.array(
            [found[t] for t in self.terms]
        ), own.watched if "exposure" in self.has else 1

    def log_likelihood(self, one):
        values, (phases, steps, stage) = self.values, self._phases()
        state = np.array([name for name, _ in phases])
        between, frailty = state[:, None] != state, {k: z[one.id] for k, z in self.frailty.items()}

        needed = np.array([self.regular.get(name, 1) for name in state])
        last = stage == needed - 1

        def spread(x):
            return np.array([dict(zip(self.names, x, strict=True)).get(name, 0) for name in state])

        def rates(time):
            (x, watched), q = self._at(one, time), np.zeros(between.shape)
            for i, j, label in steps:
                k = self.model.states.transitions.index(label)
                q[i, j] = values["transition_rate"][k] * np.exp(values["transition_coef"][k] @ x)
                q[i, j] *= frailty.get("death", 1) if label.endswith("death") else 1
            visits = values["visit_rate"] * np.exp(values["visit_coef"] @ x) * watched
            visits = needed * spread(visits * frailty.get("visits", 1))
            return q + np.diag((visits * ~last)[:-1], 1), visits * last

        edges = np.arange(0, 10, self.width) - one.age + one.start
        breaks = {*self.changes.t[self.changes.id == one.id], *self.calendar.t, *edges}

        def advance(alpha, start, stop, held):
            for a, b in itertools.pairwise(
                [start, *sorted(t for t in breaks if start < t < stop), stop]
            ):
                q, visits = rates((a + b) / 2)
                allowed = q * ~between if held else q
                alpha = alpha @ linalg.expm((allowed - np.diag(q.sum(axis=1) + visits)) * (b - a))
            return alpha, q, visits

        alpha, now = spread(values["initial"]) * [not any(n.values()) for _, n in phases], one.start
        alpha *= 1 / needed if "start" in self.has else stage == 0
        for row in self.visits[self.visits.id == one.id].itertuples():
            if row.t > now:
                held = "exact" in self.has and row.exact
                (alpha, q, visits), now = advance(alpha, now, row.t, held), row.t
                alpha = alpha + held * alpha @ (q * between)
                if not ("scheduled" in self.has and row.planned):
                    alpha = np.bincount(np.arange(len(stage)) - stage, alpha * visits, len(stage))
            mean = values["y_coef"] @ np.append(1, self._at(one, row.t, banded=False)[0])
            mean += frailty.get("y", 0)
            law, unseen = stats.norm(mean, values["y_sd"]), "limits" in self.has and row.y < -0.5
            alpha *= spread(law.cdf(-0.5) if unseen else law.pdf(row.y))
            if "exact" in self.has and isinstance(row.state, str):
                alpha *= np.isin(state, row.state.split("|"))
        alpha, q, _ = advance(
            alpha,
            now,
            one.end,
            "exact" in self.has and one.exact and (one.died == 1 or isinstance(one.exit, str)),
        )
        if one.died == 1 or isinstance(one.exit, str):
            return np.log(alpha @ q[:, state == ("death" if one.died == 1 else one.exit)][:, 0])
        return np.log(alpha[~np.isin(state, ["graft", *["death"] * (one.died == 0)])].sum())

    def batch(self, monkeypatch):
        monkeypatch.setattr(tails, "_SPARE", -(10**9) if "lanes" in self.has else 10**9)
        return jm.pack(self.model, self.cohort)


EVERYTHING = [x for x in FEATURES if x not in ("erlang", "three")]
