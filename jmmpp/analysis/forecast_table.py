"""Gather a forecast's draws into its table."""

import numpy as np
import pandas as pd
from jaxtyping import Float

from ..arrays import Leaf
from ..model.model import Model
from .forecast_totals import Extremes, Sizes
from .names import apart_from
from .scoring import Moments, state_columns


def outcome_labels(model: Model) -> dict[str, str]:
    """What stands for each outcome in a forecast's columns."""
    names = list(model.outcomes)
    return dict(zip(names, apart_from(["visits"], names, "{}_outcome"), strict=True))


class ForecastTable:
    """`of` says whether subjects have a row each, are added up, or all stand for a new one."""

    def __init__(
        self, model: Model, of: str, sizes: dict[str, Sizes], tail: float, draws: int
    ) -> None:
        self._model, self._of, self._sizes, self._tail, self._draws = model, of, sizes, tail, draws
        self._labels = outcome_labels(model)
        self._moments = Moments()
        self._intervals: dict[str, Extremes] = {}

    def add_means(self, means: dict[str, Leaf], pulls: dict[str, np.ndarray]) -> None:
        """One draw's, as `ForecastMeans` gives them, and what memory adds to each total."""
        counted, found = self._model.visits != "ignored", {"states": means["states"]}
        if counted:
            found["expected_visits"] = means["visits"].sum(axis=(0, 1))
        for column, label in self._labels.items():
            if f"total {column}" in means:
                if counted:
                    total = means[f"total {column}"] * self._sizes[column].mean
                    found[f"expected_{label}"] = total + pulls.get(column, 0)
                found[f"level_{label}"] = means[f"level {column}"]
        if self._of != "subjects":
            count = found["states"].shape[-1] if self._of == "cohort" else 1
            found = {
                name: x.mean(axis=-1, keepdims=True)
                * (count if name.startswith("expected_") else 1)
                for name, x in found.items()
            }
        self._moments.add(found)

    def add_futures(self, column: str | None, totals: Float[np.ndarray, "repeat subjects"]) -> None:
        """One draw's, of an outcome or else of the visits."""
        if self._of != "subjects":
            totals = (totals.sum(axis=1) if self._of == "cohort" else totals).reshape(-1, 1)
        label = "visits" if column is None else self._labels[column]
        self._intervals.setdefault(label, Extremes(self._draws * len(totals), self._tail)).add(
            totals
        )

    def frame(self, ids: pd.Index, at_horizon: bool) -> pd.DataFrame:
        """An endless horizon has no states or levels at it."""
        moments, columns = self._moments, {}
        alive = moments.mean["states"][0]
        for name, mean in moments.mean.items():
            kind, _, label = name.partition("_")
            if kind == "level" and at_horizon:
                columns[name] = mean / np.where(alive > 1e-250, alive, np.nan)
            elif kind == "expected":
                columns[name] = mean
                if label in self._intervals:
                    ends = self._intervals[label].interval()
                    columns[f"{label}_lower"], columns[f"{label}_upper"] = ends
        totals = [name for name in moments.mean if name.startswith("expected_")]
        if at_horizon:
            columns |= state_columns(self._model, moments, taken=totals)
        columns |= {f"sd_{name}": moments.sd(name) for name in totals}
        return pd.DataFrame(
            columns, index=ids if self._of == "subjects" else pd.Index([self._of], name="of")
        )
