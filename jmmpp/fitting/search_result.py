"""`Search`: the models that were tried, and how the answers moved among them."""

from typing import NamedTuple, Self

import jax
import numpy as np
import pandas as pd

from ..analysis import effects, maximum_tables, pointwise
from ..analysis.posterior import Posterior
from ..analysis.scorer import AtEnd, Scorer
from ..batch.packing import pack_histories
from ..data.cohort import histories_of
from ..display import Displayed
from ..errors import counted
from ..formula import INTERCEPT
from ..formula.time_terms import ELAPSED
from ..inference.estimates import RISING
from ..model import extensions
from ..model.model import Model
from ..model.params import Params

NARROW = (
    "The search chose its model on these records, so that model's intervals are a little narrow."
)
UNFINISHED = "not finished within the budget"


def _inferred(posterior: Posterior) -> dict[str, float]:
    """How many subjects have taken each silent exit, at the estimates."""
    if not (names := posterior.silent_exits):
        return {}
    model, histories = posterior.model, histories_of(posterior.cohort)
    batch = pack_histories(model, histories, posterior.spec.encoding).batch
    with jax.enable_x64(True):
        read = Scorer(model, batch, merged=True).read
        found = read(Params(posterior.central), AtEnd(), np.zeros(2, np.uint32))
    totals = dict(zip(model.states.all_names, found.means["states"][1:].sum(axis=1), strict=True))
    return {"deaths" if name == "death" else f"exits to {name}": totals[name] for name in names}


def _effects(posterior: Posterior) -> pd.DataFrame:
    """Each covariate's ratio on a rate or its coefficient on an outcome, with its interval."""
    own = maximum_tables.ratio_columns(posterior, 0.95)
    rows = {
        f"{row['term']} on {row['on']}": [row[name] for name in ("median", "lower", "upper")]
        for row in effects.slopes(posterior, 0.95, own)
    }
    table = maximum_tables.summary(posterior, 0.95)[["estimate", "lower", "upper"]]
    slopes = tuple(f"{column}_coef[" for column in posterior.model.outcomes)
    for label, row in table.iterrows():
        if str(label).startswith(slopes) and not str(label).endswith(f"{INTERCEPT}]"):
            rows[str(label)] = row.tolist()
    rows = {label: row for label, row in rows.items() if ELAPSED not in label}
    return pd.DataFrame(
        list(rows.values()), pd.Index(list(rows), object, name="effect"), table.columns
    )


class Trial(NamedTuple):
    """One model of a search."""

    number: int
    model: Model
    origin: int | None
    """The number of the model that it changes."""
    change: str
    problem: str = ""
    """Why it cannot be kept."""
    posterior: Posterior | None = None
    parameters: float = np.nan
    log_likelihood: float = np.nan
    bic: float = np.nan
    inferred: dict[str, float] | None = None

    def with_maximum(self, posterior: Posterior) -> Self:
        estimates = maximum_tables.estimates_of(posterior)
        return self._replace(
            problem="its likelihood has no maximum" * (RISING in estimates.status),
            posterior=posterior,
            parameters=pointwise.free_parameters(posterior),
            log_likelihood=estimates.log_likelihood,
            bic=pointwise.bic(posterior, None, estimates.log_likelihood),
            inferred=_inferred(posterior),
        )

    @property
    def fails(self) -> str:
        """The causes of its warnings."""
        causes = [x.cause for x in self.posterior.findings] if self.posterior else []
        return "; ".join(dict.fromkeys(filter(None, [self.problem, *causes])))


class Search(Displayed):
    """What `search` found."""

    def __init__(
        self, trials: list[Trial], path: list[Trial], spent: float, is_whole: bool
    ) -> None:
        self._trials, self._path, self._spent = trials, path, spent
        self._is_whole = is_whole and all(x.problem != UNFINISHED for x in trials)

    @property
    def best(self) -> Model:
        """The last model that was kept. It has the priors of the first, for `fit`."""
        return self._path[-1].model

    @property
    def models(self) -> dict[int, Model]:
        """Each one that was tried, by its number in the `table`."""
        return {trial.number: trial.model for trial in self._trials}

    @property
    def table(self) -> pd.DataFrame:
        """A row for each model, in the order in which they were tried.

        Each makes one `change` to the model that it is `from`. `gain` is the fall in `bic` from
        that one, and `kept` says whether the search went on from it. `fails` names the causes of
        its warnings. Then come the `deaths` that it infers, and those of any other silent exit; and
        each covariate's effect, which on a rate is a ratio.
        """
        kept, rows = {trial.number for trial in self._path}, []
        for trial in self._trials:
            before = np.nan if trial.origin is None else self._trials[trial.origin - 1].bic
            row = {"from": trial.origin, "change": trial.change or "none"}
            row |= {name: getattr(trial, name) for name in ("parameters", "log_likelihood", "bic")}
            row |= {"gain": before - trial.bic, "kept": trial.number in kept, "fails": trial.fails}  # type: ignore[dict-item]
            slopes = _effects(trial.posterior)["estimate"].to_dict() if trial.posterior else {}
            rows.append(row | (trial.inferred or {}) | slopes)
        table = pd.DataFrame(rows, pd.Index(list(self.models), name="model"))
        return table.astype({"from": "Int64", "parameters": "Int64"})

    @property
    def effects(self) -> pd.DataFrame:
        """Each covariate's `estimate` and 95% interval under each model, by (effect, model)."""
        each = {x.number: _effects(x.posterior) for x in self._trials if x.posterior}
        return pd.concat(each, names=["model"]).swaplevel().sort_index()

    @property
    def warnings(self) -> list[str]:
        """What the `best` still fails, and whether the budget cut the search short."""
        best = self._path[-1]
        assert best.posterior is not None
        found = [f"Of the best model: {x.text}" for x in best.posterior.findings]
        found += [f"Of the best model: {best.problem}."] * bool(best.problem)
        short = "Time ran out before every candidate was fitted. A larger `budget=` may do better."
        return found + [short] * (not self._is_whole)

    def _facts(self) -> tuple[str, dict[str, str]]:
        first, best = self._path[0], self._path[-1]
        assert best.posterior is not None
        changes = ", ".join(extensions.arguments(first.model, best.model))
        facts = {
            "Tried": f"{counted(len(self._trials), 'model')}, in {self._spent:,.0f} CPU seconds",
            "Best": f"{best.number}: " + (f"model.replace({changes})" if changes else "as given"),
            "Intervals": NARROW,
            "Silent exit": best.posterior.silence,
        }
        facts |= {f"Warning {number}": text for number, text in enumerate(self.warnings, 1)}
        return "Search", {label: text for label, text in facts.items() if text}

    def _table(self) -> pd.DataFrame:
        table = self.table.drop(columns=["parameters", "log_likelihood", "bic"])
        table = table[[*table.columns.drop("fails"), "fails"]].astype(object)

        def cell(x: object) -> str:
            if pd.isna(x):
                return ""
            if isinstance(x, bool):
                return "yes" * x
            return (
                (f"{x:,.0f}" if abs(x) >= 100 else f"{x:.3g}") if isinstance(x, float) else str(x)
            )

        return table.map(cell)

    def __repr__(self) -> str:
        return f"{super().__repr__()}\n\n{self._table().rename_axis(None).to_string()}"

    def _repr_html_(self) -> str:
        return super()._repr_html_() + self._table().to_html()
