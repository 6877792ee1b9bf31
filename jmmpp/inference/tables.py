"""Draws as labelled arrays and as a table."""

import collections
import html
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float

from ..batch.encoding import Encoding
from ..errors import InputError, check_interval
from ..formula.predictor import scale_of
from ..model.model import Model
from ..model.params import Values
from .convergence import convergence
from .default_priors import PriorTables


class Captioned(pd.DataFrame):
    """A table that is shown under the words in its `attrs`."""

    @classmethod
    def of(cls, table: pd.DataFrame, key: str, words: str) -> "Captioned":
        made = cls(table)
        made.attrs = table.attrs | {key: words}
        return made

    def __repr__(self) -> str:
        return "".join(f"({x})\n" for x in self.attrs.values() if x) + super().__repr__()

    def _repr_html_(self) -> str | None:
        words = "".join(f"<p>({html.escape(str(x))})</p>" for x in self.attrs.values() if x)
        return (table := super()._repr_html_()) and words + table


def to_dataset(model: Model, encoding: Encoding, draws: Values) -> xr.Dataset:
    """Dimensions have their plain names, unless two parameters need different labels along one."""
    labels = encoding.labels(model)
    parameters = {name: x for name, x in model.parameters.items() if name in draws}
    uses = collections.defaultdict(set)
    for name, parameter in parameters.items():
        for dim, along in zip(parameter.dims, labels[name], strict=True):
            uses[dim].add(along)
    chains, count = draws["initial"].shape[:2]
    variables, coords = {}, {"chain": np.arange(chains), "draw": np.arange(count)}
    for name, parameter in parameters.items():
        dims = [
            dim if len(uses[dim]) == 1 else f"{parameter.owner}_{dim}" for dim in parameter.dims
        ]
        variables[name] = (("chain", "draw", *dims), draws[name].astype(float))
        coords |= {dim: np.array(along) for dim, along in zip(dims, labels[name], strict=True)}
    return xr.Dataset(variables, coords)


def stats_dataset(stats: Values) -> xr.Dataset:
    """Per-sweep statistics, in ArviZ's names where it has them."""
    kinds: dict[str, type] = {"diverging": bool, "n_steps": int, "fewest_visits": int, "mode": int}
    chains, count = stats["log_likelihood"].shape
    # A sweep's likelihood is that of the draw before, and ArviZ would take it for a pointwise one.
    kept: dict[str, Any] = {
        name: (
            ("chain", "draw"),
            np.nan_to_num(x).astype(kinds[name]) if name in kinds else x.astype(float),
        )
        for name, x in stats.items()
        if name != "log_likelihood"
    }
    return xr.Dataset(kept, {"chain": np.arange(chains), "draw": np.arange(count)})


def flattened(posterior: xr.Dataset, most: int) -> Values:
    """Draws along one axis, spread evenly over all chains."""
    total = posterior.sizes["chain"] * posterior.sizes["draw"]
    count = min(total, most)
    chosen = ((np.arange(count) + 0.5) * total / count).astype(int)
    return {
        str(name): x.to_numpy().reshape(total, *x.shape[2:])[chosen]
        for name, x in posterior.data_vars.items()
    }


def central(model: Model, encoding: Encoding, posterior: xr.Dataset) -> Values:
    """The posterior mean. A baseline with covariates is a geometric mean, to go with theirs."""
    values = {}
    for name, parameter in model.parameters.items():
        draws = posterior[name].to_numpy()
        if parameter.is_score:  # That of the effects, over that of their sd.
            sd = posterior[scale_of(name)].to_numpy()[..., encoding.block_of(parameter)]
            values[name] = (draws * sd).sum(axis=(0, 1)) / np.maximum(sd.sum(axis=(0, 1)), 1e-300)
        elif (
            parameter.support != "real"
            and not parameter.is_scale
            and parameter.owner not in model.outcomes
            and f"{parameter.owner}_coef" in posterior
            and parameter.dims
        ):
            with np.errstate(divide="ignore"):
                mean = np.exp(np.log(draws).mean(axis=(0, 1)))
            values[name] = mean / mean.sum() if parameter.support == "simplex" else mean
        else:
            values[name] = draws.mean(axis=(0, 1))
    return values


def element_names(name: str, labels: Sequence[Sequence[object]]) -> list[str]:
    """Such as ``visit_rate[1]``, from the labels along each of a parameter's axes."""
    indices = itertools.product(*labels)
    return [f"{name}[{', '.join(map(str, index))}]" if index else name for index in indices]


def free_columns(
    posterior: xr.Dataset, prior_tables: PriorTables
) -> tuple[list[str], Float[np.ndarray, "chain draw element"]]:
    """Each element that was sampled: its name, such as ``visit_rate[1]``, and its draws."""
    names, columns = [], []
    for name, variable in posterior.data_vars.items():
        free = ~prior_tables[str(name)].fixed
        values = variable.to_numpy()
        shared = free.shape != values.shape[2:]
        along = [variable[dim].to_numpy().tolist() for dim in variable.dims[2:]]
        labels = element_names(str(name), along)
        labels = [str(name)] * len(labels) if shared else labels
        chosen = np.flatnonzero(free)
        names += [labels[index] for index in chosen]
        columns.append(values.reshape(*values.shape[:2], len(labels))[..., chosen])
    return names, np.concatenate(columns, axis=-1)


def without_scores(model: Model, posterior: xr.Dataset) -> xr.Dataset:
    """Less the standard scores of groups and splines, which are many and say little alone."""
    return posterior.drop_vars([name for name, x in model.parameters.items() if x.is_score])


def interval_columns(draws: Float[np.ndarray, "draw element"], interval: float) -> dict[str, Any]:
    """Posterior median and equal-tailed interval."""
    tail = check_interval(interval)
    with np.errstate(invalid="ignore"):
        # Interpolating between two infinities would give NaN.
        method: Any = "linear" if np.isfinite(draws).all() else "nearest"
        return dict(
            zip(
                ("median", "lower", "upper"),
                np.quantile(draws, [0.5, tail, 1 - tail], axis=0, method=method),
                strict=True,
            )
        )


def require_some(draws: int) -> None:
    """Refuse a fit that has no draws."""
    if not draws:
        raise InputError(
            "This is a checkpoint from warm-up, with no draws yet. Resume it with `checkpoint=`."
        )


def summarise(
    names: Sequence[str], draws: Float[np.ndarray, "chain draw element"], interval: float = 0.95
) -> pd.DataFrame:
    """The table that `Fit.summary` describes."""
    flat = draws.reshape(draws.shape[0] * draws.shape[1], len(names))
    require_some(len(flat))
    found = convergence(draws)
    columns = interval_columns(flat, interval) | {"mean": flat.mean(axis=0), "sd": flat.std(axis=0)}
    return pd.DataFrame(
        columns | found | {"iact": len(flat) / found["ess"]},
        index=pd.Index(names, name="parameter"),
    )


def rounded(summary: pd.DataFrame) -> pd.DataFrame:
    """A summary's main columns as text, to the digits that are worth reading."""
    formats = {"ess": "{:,.0f}", "r_hat": "{:.3f}", "iact": "{:.1f}"}
    shown = summary.drop(columns=["mean", "sd", "ess_tail"]).rename(
        columns={"lower": "2.5%", "upper": "97.5%"}
    )
    return pd.DataFrame(
        {name: column.map(formats.get(name, "{:.4g}").format) for name, column in shown.items()}
    )


def as_text(summary: pd.DataFrame) -> str:
    """A summary for a terminal."""
    return rounded(summary).rename_axis(None).to_string()
