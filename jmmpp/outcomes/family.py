"""The base class of outcome families."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from .._backend import logspace
from .._backend.tally import tally
from ..arguments import check_construction
from ..arrays import Leaf
from ..errors import InputError
from ..formula import columns_of
from ..formula.predictor import DIMS, parameters_of
from ..priors.conjugate import Conditional
from ..priors.specs import Spec
from ..priors.table import PriorTable
from . import memory
from .observations import Earlier, Observations, RowParameters, Summary

Values = Mapping[str, Array]
PriorTables = Mapping[str, PriorTable]

LINKS: dict[str, tuple[Callable[[Array], Array], Callable[[Array], Array]]] = {
    "real": (lambda x: x, lambda x: x),
    "positive": (logspace.log, jnp.exp),
    "unit": (lambda x: logspace.log(x) - logspace.log(1 - x), jax.nn.sigmoid),
}
"""For each support: the map to the real line, and its inverse."""


@jax.custom_jvp
def _at_levels(x: Float[Array, "state level"], level: Int[Array, " rows"]) -> Array:
    return logspace.select(x.T[:, :, None], level)


@_at_levels.defjvp
def _at_levels_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple:
    """One matrix product reverses far quicker than a choice for each level."""
    (x, level), change = primals, tangents[0]
    if x.shape[1] > 25:
        return _at_levels(x, level), change[:, level]
    chosen = level[None] == jnp.arange(x.shape[1], dtype=level.dtype)[:, None]
    return _at_levels(x, level), jnp.dot(change, chosen.astype(x.dtype), precision="highest")


class Family(eqx.Module):
    """The law of an outcome, given the state.

    A new family sets `parameters` and writes `log_density` and `priors`. It is
    then sampled by NUTS, and takes `by`, `formula` and `offset` like any other.

    Parameters
    ----------
    by
        A column of labels. Every parameter then has a value per state and level.
    formula
        A regression per state for the first parameter, through the identity, log
        or logit link as its support demands. The coefficients are ``<column>_coef``.
    offset
        A column, or an expression such as ``"log(days)"``, added on the link's scale.
    """

    parameters: ClassVar[dict[str, str]] = {}
    """Each parameter's support: "real", "positive" or "unit". The first is the location."""
    values: ClassVar[str] = "real"
    """What the column may hold: "real", "positive", "count", "flag" or "label"."""
    spread: ClassVar[str | None] = None
    """The parameter that scales the departures from `mean`, in a family that can have memory."""

    by: str | None = eqx.field(default=None, kw_only=True, static=True)
    formula: str | None = eqx.field(default=None, kw_only=True, static=True)
    offset: str | None = eqx.field(default=None, kw_only=True, static=True)

    def log_density(self, y: Float[Array, " rows"], p: RowParameters) -> Float[Array, " rows"]:
        """Elementwise.

        `p` has each parameter as an attribute, and the location's link as `p.linear`.
        """
        raise NotImplementedError

    def priors(self, data: Summary) -> dict[str, Spec]:
        """A default prior for each parameter, from `data.mean` and `data.sd`."""
        raise NotImplementedError

    def sample(self, key: PRNGKeyArray, p: RowParameters) -> Float[Array, " rows"]:
        """One draw per row. Needed only to simulate."""
        raise InputError(
            f"To simulate, the family {type(self).__name__} needs a method sample(key, p)."
        )

    def cdf(self, y: Float[Array, " rows"], p: RowParameters) -> Float[Array, " rows"] | None:
        """P(Y <= y). Without it, the outcome has no residuals."""
        return None

    def expected(self, p: RowParameters) -> Float[Array, " rows"] | None:
        """The outcome's mean. Without it, forecasts give no total."""
        return getattr(p, "mean", None)

    def log_tail(
        self, y: Float[Array, " rows"], p: RowParameters, upper: Bool[Array, " rows"]
    ) -> Float[Array, " rows"]:
        """log P(Y > y) where `upper`, and elsewhere log P(Y <= y), for values past a limit."""
        below = self.cdf(y, p)
        assert below is not None
        return logspace.log(jnp.clip(jnp.where(upper, 1 - below, below), 0, 1))

    # What follows is the same for every family, or serves the built-in ones.

    def __new__(cls, *arguments: object, **named: object) -> Self:
        check_construction(cls, arguments, named)
        return super().__new__(cls)

    def __check_init__(self) -> None:
        name = type(self).__name__
        written = all(
            getattr(type(self), m) is not getattr(Family, m) for m in ("log_density", "priors")
        )
        supports = {*LINKS, "simplex"} if self.values == "label" else set(LINKS)
        if not self.parameters or not set(self.parameters.values()) <= supports or not written:
            raise InputError(
                f"The family {name} must define log_density, priors, and parameters: "
                'a mapping from names to "real", "positive" or "unit".'
            )
        for option in ("by", "formula", "offset"):
            if not isinstance(getattr(self, option), str | None):
                raise InputError(f"`{option}=` must be a string, not {getattr(self, option)!r}.")
        if self.by is not None and self.formula is not None:
            raise InputError(
                f"Give {name} either `by=` or `formula=`. A formula can include the factor."
            )
        for formula in filter(None, (self.formula, self.offset_formula)):
            columns_of(formula)

    def __repr__(self) -> str:
        shown = (
            f"{name}={value!r}"
            for name, value in self.settings.items()
            if value is not None and value is not False
        )
        return f"{type(self).__name__}({', '.join(shown)})"

    @property
    def settings(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    @property
    def offset_formula(self) -> str | None:
        """The offset as a formula, unless it is just a column's name."""
        return f"0 + I({self.offset})" if set(self.offset or "") & set("(*/+`") else None

    @property
    def covariates(self) -> list[str]:
        """The columns that the family reads, besides the outcome's own."""
        named = (self.by, self.settings.get("trials"), None if self.offset_formula else self.offset)
        in_formulas = (
            name
            for formula in (self.formula, self.offset_formula)
            if formula
            for name in columns_of(formula)
        )
        return list(
            dict.fromkeys([*(name for name in named if isinstance(name, str)), *in_formulas])
        )

    @property
    def continuous(self) -> bool:
        return self.values in ("real", "positive")

    @property
    def zeros_allowed(self) -> bool:
        """Whether a positive outcome may also be 0."""
        return False

    @property
    def can_remember(self) -> bool:
        """Whether it can be autoregressive."""
        return self.spread is not None and not self.zeros_allowed

    @property
    def location(self) -> str:
        return next(iter(self.parameters))

    @property
    def constants(self) -> dict[str, Any]:
        """Parameters given a value as an argument, as in ``Normal(sd=1.0)``."""
        return {
            name: x
            for name, x in self.settings.items()
            if name in self.parameters and x is not None
        }

    def check_states(self, column: str, states: int) -> None:
        """Refuse a constant that is neither one number nor one per state."""
        for name, value in self.constants.items():
            if np.shape(value) not in ((), (states,)) or (
                self.parameters[name] != "real" and np.min(value) <= 0
            ):
                raise InputError(
                    f"The {name} of {column!r} must be a positive number, or one per living "
                    f"state, not {value}."
                )

    def free_parameters(self) -> dict[str, tuple[str, tuple[str, ...]]]:
        """Support and dimensions, by the suffix of each parameter's name."""
        dims = ("state", "level") if self.by is not None else ("state",)
        found: dict[str, tuple[str, tuple[str, ...]]] = {}
        for name, support in self.parameters.items():
            if name == self.location and self.formula is not None:
                found |= parameters_of([self.formula], ("state",), intercept=True)
            elif name not in self.constants:
                found[name] = (support, (*dims, "category") if support == "simplex" else dims)
        return found

    def per_row(
        self, values: Values, data: Observations, state: Int[Array, " rows"] | None = None
    ) -> RowParameters:
        """The `p` of `log_density`: arrays of (state, rows), or of (rows,) in the given states.

        Where the data have `earlier` values it is given those. It then has pairs in place of the
        states: the state at the earlier value, and then the row's own.
        """
        p = self._marginal(values, data, state)
        if (earlier := data.earlier) is None:
            return p
        rho, departure, size = self.remembered(values, earlier)
        if state is None:
            count = len(departure)
            p = RowParameters(**jax.tree.map(lambda x: jnp.tile(x, (count, 1)), vars(p)))
            rho, departure, size = rho[None], *(x.repeat(count, 0) for x in (departure, size))
        p.loading = 1 - rho * getattr(p, str(self.spread)) / size
        return memory.given(p, str(self.spread), rho, departure)

    def remembered(self, values: Values, earlier: Earlier) -> tuple[Array, Array, Array]:
        """rho, and the earlier values' departures and sds: in each state, or in their own."""
        then = self._marginal(values, earlier.rows, earlier.state)
        size = getattr(then, str(self.spread))
        value = jnp.broadcast_to(self.transform(jnp.asarray(earlier.rows.value)), size.shape)
        rho = memory.correlation(values, jnp.asarray(earlier.gap))
        return jnp.where(earlier.rows.observed, rho, 0), (value - then.mean) / size, size

    def persisting(
        self, alone: Float[Leaf, "step *rest"], p: RowParameters, rho: Float[Leaf, "step *rest"]
    ) -> Float[Leaf, "step *rest"]:
        """Values with memory, from those drawn `alone` with `p`. A series begins where rho is 0."""
        mean, size = (getattr(p, name).reshape(alone.shape) for name in ("mean", str(self.spread)))
        noise = memory.left_of(rho) * (self.transform(alone) - mean) / size
        return self.untransform(mean + size * memory.running(rho, noise))

    def _marginal(
        self, values: Values, data: Observations, state: Int[Array, " rows"] | None
    ) -> RowParameters:
        values = {name: x for name, x in values.items() if x.ndim}  # The others are the memory's.
        example = next(iter(values.values()))
        shape = (len(example), len(data.value)) if state is None else state.shape

        def rows(x: Array) -> Array:
            if x.ndim == 1:
                return (
                    jnp.broadcast_to(x[:, None], shape)
                    if state is None
                    else logspace.select(x[:, None], state)
                )
            assert data.level is not None
            if state is None:
                return _at_levels(x, data.level)
            return logspace.lookup(x.ravel(), x.shape[1] * state + data.level)

        fixed = {
            name: jnp.broadcast_to(jnp.asarray(x, example.dtype), example.shape[:1])
            for name, x in self.constants.items()
        }
        effects = DIMS if data.design is not None else {}
        p = {name: rows(x) for name, x in {**fixed, **values}.items() if name not in effects}
        link, inverse = LINKS[self.parameters[self.location]]
        if data.design is None:
            linear = rows(link({**fixed, **values}[self.location]))
        else:
            linear = data.design.predict(values)
            linear = linear if state is None else logspace.select(linear, state)
        if data.offset is not None:
            linear = linear + jnp.broadcast_to(data.offset, shape)
        if data.design is not None or data.offset is not None:
            p[self.location] = inverse(linear)
        trials = None if data.trials is None else jnp.broadcast_to(data.trials, shape)
        return RowParameters(**p, linear=linear, trials=trials)

    def row_log_density(
        self,
        values: Values,
        data: Observations,
        state: Int[Array, " rows"] | None = None,
        tails: Float[Array, "state case"] | None = None,
    ) -> Array:
        """`log_kernel` of each row under each state, or in the given states; 0 where
        not observed. If `data` is only a block of rows, `tails` is the whole's `log_tails`.
        """
        density = self.log_kernel(*self._for_kernel(values, data, state))
        if data.side is not None:
            tails = self.log_tails(values, data) if tails is None else tails
            assert tails is not None
            own = tails[slice(None) if state is None else state, data.case]
            density = jnp.where(jnp.broadcast_to(data.side != 0, density.shape), own, density)
        return jnp.where(jnp.broadcast_to(data.observed, density.shape), density, 0)

    def _for_kernel(
        self, values: Values, data: Observations, state: Int[Array, " rows"] | None
    ) -> tuple[Array, RowParameters]:
        p = self.per_row(values, data, state)
        return jnp.broadcast_to(data.value, p.linear.shape), p

    def log_tails(self, values: Values, data: Observations) -> Float[Array, "state case"] | None:
        """Of each distinct case of a value past a limit, since a tail costs many densities."""
        if data.side is None:
            return None
        cases = data.map_rows(lambda x: x[..., data.examples])
        p = self.per_row(values, cases)
        y, side = (
            jnp.broadcast_to(jnp.asarray(x), p.linear.shape) for x in (cases.value, cases.side)
        )
        return self.log_tail(y, p, side > 0)

    def log_kernel(self, y: Array, p: RowParameters) -> Array:
        """The log density, less `log_constant`."""
        return self.log_density(y, p)

    def log_constant(self, y: Leaf, trials: Leaf | None) -> Leaf:
        """The part of the log density that no parameter touches. It is computed once."""
        return 0 * y

    def transform(self, y: Leaf) -> Leaf:
        """The outcome on the scale of its location."""
        return y

    def untransform(self, x: Leaf) -> Leaf:
        """The inverse of `transform`."""
        return x

    def conjugate(self, prior_tables: PriorTables) -> bool:
        """Whether `statistics` and `conditional` serve under these priors."""
        return False

    def statistics(self, values: Values, data: Observations, state: Int[Array, " rows"]) -> PyTree:
        """Sufficient statistics, which add up over rows."""
        raise NotImplementedError

    def conditional(
        self, values: Values, prior_tables: PriorTables, statistics: PyTree, data: Observations
    ) -> Conditional:
        """The exact update, whose `finish` returns new values."""
        raise NotImplementedError


class SplitDensity(Family):
    """A family that writes `log_kernel` and `log_constant` in place of `log_density`."""

    def log_density(self, y: Array, p: RowParameters) -> Array:
        return self.log_kernel(y, p) + self.log_constant(y, p.trials)

    def _for_kernel(
        self, values: Values, data: Observations, state: Int[Array, " rows"] | None
    ) -> tuple[Array, RowParameters]:
        """These kernels broadcast, so what a state or a row has one of is worked out once."""
        y, p = super()._for_kernel(values, data, state)
        if state is not None:
            return y, p
        if data.earlier is not None:
            return y[:1], p
        for name in self.parameters.keys() & values.keys() - {self.location}:
            if values[name].ndim == 1:
                setattr(p, name, values[name][:, None])
        return y[:1], p


def sum_by_cell(shape: tuple[int, ...], data: Observations, state: Array, *columns: Array) -> Array:
    """Sum each column over the observed rows of each state, or of each state and level."""
    cell = state if data.level is None else state * shape[1] + data.level
    sums = tally(jnp.where(data.observed, cell, -1), columns, int(np.prod(shape)))
    return sums.reshape(len(columns), *shape)
