"""What the covariates do: ratios, each group's effect, and each smooth curve."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from ..errors import InputError
from ..formula import smooths
from ..formula.groupings import term_of
from ..formula.predictor import scale_of
from ..inference.tables import flattened, interval_columns, require_some
from .posterior import Posterior

Columns = Callable[[str, int], dict[str, float]]
"""A ratio's median and interval, from its coefficient's parameter and place in that."""

_RATIOS = {"transition": "hazard ratio", "visit": "rate ratio", "initial": "odds ratio"}
_OF_SUPPORT = {"real": "difference", "positive": "ratio", "unit": "odds ratio"}
_POINTS = 12
"""Of a curve, from each knot to the next."""


class Block(NamedTuple):
    """The posterior of one grouping or one spline, on one move, state or outcome."""

    on: str
    term: str
    kind: str
    """What the effects are: some ratio, or a difference."""
    at: pd.Index
    """The groups, or values of the spline's argument."""
    draws: Float[np.ndarray, "draw at"]
    knots: tuple[float, ...] = ()
    reference: float = np.nan
    """The argument against whose value a spline is given."""

    def only(self, kept: Bool[np.ndarray, " at"]) -> "Block":
        return self._replace(at=self.at[kept], draws=self.draws[:, kept])

    def table(self, interval: float) -> pd.DataFrame:
        """A row for each of `at`."""
        return pd.DataFrame(interval_columns(self.draws, interval), self.at)


def _elements(posterior: Posterior, name: str) -> Iterator[tuple[str, tuple[int, ...]]]:
    """What each row of some effects acts on, and its place."""
    parameter = posterior.model.parameters[name]
    owner = parameter.owner
    if len(parameter.dims) == 1:
        yield "visits", ()
        return
    prefix = {"initial": "start in ", "visit": "visits in ", "transition": ""}.get(owner)
    for place, label in enumerate(posterior.model.labels_along(parameter.dims[0]) or ()):
        yield (f"{owner} in " if prefix is None else prefix) + label, (place,)


def _blocks(posterior: Posterior, dim: str, most: int) -> Iterator[Block]:
    """Those whose scores lie along `dim`. A block that is held at 0 is left out."""
    spec = posterior.spec
    require_some(posterior.draws.sizes["draw"])
    values = flattened(posterior.draws, most)
    for name, parameter in spec.model.parameters.items():
        if parameter.dims[-1:] != (dim,):
            continue
        owner = parameter.owner
        family = spec.model.outcomes.get(owner)
        kind = _OF_SUPPORT[family.parameters[family.location]] if family else _RATIOS[owner]
        block = spec.encoding.block_of(parameter)
        effects = values[name] * values[scale_of(name)][..., block]
        for number, (label, labels) in enumerate(spec.encoding.blocks(parameter).items()):
            for on, place in _elements(posterior, name):
                own = effects[:, *place][:, block == number]
                if not own.any():
                    continue
                if dim == "group":
                    groups = pd.Index([x.removeprefix(f"{label}=") for x in labels], name=label)
                    found = Block(on, term_of(label), kind, groups, own)
                else:
                    term = spec.encoding.term_names(spec.model, owner).index(label)
                    slope = values[f"{owner}_coef"][:, *place, term]
                    spline = spec.encoding.smooths(owner)[label]
                    at, heights, reference = _curve(spline, slope, own)
                    found = Block(on, label, kind, at, heights, spline.knots, reference)
                yield found if kind == "difference" else found._replace(draws=np.exp(found.draws))


def _curve(
    spline: smooths.Spline,
    slope: Float[np.ndarray, " draw"],
    effects: Float[np.ndarray, "draw basis"],
) -> tuple[pd.Index, Float[np.ndarray, "draw at"], float]:
    """Against its value at about the median, or at the edge of a gap that holds the median."""
    places = np.arange(len(spline.knots))
    at = np.interp(np.linspace(0, places[-1], _POINTS * places[-1] + 1), places, spline.knots)
    middle = len(at) // 2
    middle -= middle % _POINTS if middle // _POINTS in spline.gaps else 0
    heights = slope[:, None] * at + effects @ spline.basis(at)
    return pd.Index(at, name="at"), (heights - heights[:, middle, None]).clip(-600, 600), at[middle]


def groups(posterior: Posterior) -> list[Block]:
    """Each group's effect, against a typical group."""
    return list(_blocks(posterior, "group", 10**9))


def curves(posterior: Posterior) -> list[Block]:
    """Each penalised spline, over its fitted range."""
    return list(_blocks(posterior, "basis", 4000))


def required_curves(posterior: Posterior) -> list[Block]:
    """The `curves`, of which there must be some."""
    if not (found := curves(posterior)):
        raise InputError("This model has no penalised spline. Add one to a formula, as in s(age).")
    return found


def smooth_table(posterior: Posterior, interval: float) -> pd.DataFrame:
    """See `Fit.smooths`."""
    found = required_curves(posterior)
    tables = {(x.on, x.term): x.table(interval).assign(kind=x.kind) for x in found}
    return pd.concat(tables, names=["on", "term"])[["kind", "median", "lower", "upper"]]


def slopes(
    posterior: Posterior, interval: float, columns: Columns | None = None
) -> list[dict[str, object]]:
    """A row for each estimated ratio of a plain term. A spline has none: its slope is a part."""
    spec = posterior.spec
    require_some(posterior.draws.sizes["draw"])

    def of_draws(name: str, place: int) -> dict[str, float]:
        draws = posterior.draws[name].to_numpy()
        draws = draws.reshape(draws.shape[0] * draws.shape[1], -1)
        return interval_columns(np.exp(draws[:, place]), interval)

    rows: list[dict[str, object]] = []
    for owner, kind in _RATIOS.items():
        if (name := f"{owner}_coef") not in spec.prior_tables:
            continue
        is_fixed = spec.prior_tables[name].fixed
        for on, row in _elements(posterior, name):
            for column, term in enumerate(spec.encoding.term_names(spec.model, owner)):
                if not is_fixed[*row, column] and term not in spec.encoding.smooths(owner):
                    place = int(np.ravel_multi_index((*row, column), is_fixed.shape))
                    found = (columns or of_draws)(name, place)
                    rows.append({"on": on, "term": term, "kind": kind, **found})
    return rows


def ratios(posterior: Posterior, interval: float, columns: Columns | None = None) -> pd.DataFrame:
    """See `Fit.ratios`."""
    rows = slopes(posterior, interval, columns)
    for block in groups(posterior):
        for group, found in block.table(interval).to_dict("index").items():
            term = f"{block.at.name}[{group}]"
            rows.append({"on": block.on, "term": term, "kind": block.kind, **found})
    if not rows:
        raise InputError(
            "This model has no covariates on its transitions, visits or initial state, or their "
            "effects are all fixed."
            + " For its splines, use fit.smooths()."
            * bool(curves(posterior))
        )
    return pd.DataFrame(rows).set_index(["on", "term"])
