"""Normal measurements, and those whose logarithm is Normal."""

import math
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import log_ndtr, ndtr
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .. import priors
from .._backend import logspace
from .._backend.narrow import row_products
from ..arrays import Leaf, module_of
from ..priors.conjugate import Conditional
from ..priors.distributions import Numbers, as_tuples
from ..priors.specs import Spec
from ..priors.table import PriorTable
from .design import Design
from .family import PriorTables, SplitDensity, Values, sum_by_cell
from .observations import Observations, RowParameters, Summary
from .zeros import WithZeros


def optional_constant(value: Numbers | None) -> Numbers | None:
    """A known value of a parameter in hashable form, or None."""
    return None if value is None else as_tuples(value, "A family's known parameter")


@jax.custom_jvp
def _log_kernel(residual: Array, sd: Array) -> Array:
    return -0.5 * (residual / sd) ** 2 - logspace.log_positive(sd)


_log_kernel.defjvps(
    lambda change, _, residual, sd: change * (-residual / sd / sd),
    lambda change, _, residual, sd: change / sd * ((residual / sd) ** 2 - 1),
)


class Normal(SplitDensity):
    """Measurements with ``<column>_mean`` and ``<column>_sd``. Conjugate, with a formula too.

    `sd` fixes the sd, to one number or one per state.
    """

    parameters: ClassVar = {"mean": "real", "sd": "positive"}
    spread: ClassVar = "sd"

    sd: Numbers | None = eqx.field(default=None, static=True, converter=optional_constant)

    def log_kernel(self, y: Array, p: RowParameters) -> Array:
        return _log_kernel(self.transform(y) - p.mean, p.sd)

    def log_constant(self, y: Leaf, trials: Leaf | None) -> Leaf:
        return 0 * y - 0.5 * math.log(2 * math.pi)

    def priors(self, data: Summary) -> dict[str, Spec]:
        return {
            "mean": priors.StudentT(data.mean - data.offset, 2.5 * data.reach),
            "sd": priors.HalfT(data.sd, data.floor),
        }

    def sample(self, key: PRNGKeyArray, p: RowParameters) -> Array:
        return p.mean + p.sd * jax.random.normal(key, p.mean.shape, p.mean.dtype)

    def cdf(self, y: Array, p: RowParameters) -> Array:
        return ndtr((self.transform(y) - p.mean) / p.sd)

    def log_tail(self, y: Array, p: RowParameters, upper: Array) -> Array:
        z = (self.transform(y) - p.mean) / p.sd
        return log_ndtr(jnp.where(upper, -z, z), series_order=8)

    def conjugate(self, prior_tables: PriorTables) -> bool:
        if self.zeros_allowed or ("coef" in prior_tables and prior_tables["coef"].follows.any()):
            return False
        return "sd" not in prior_tables or prior_tables["sd"].kind is priors.InverseGammaVariance

    def statistics(self, values: Values, data: Observations, state: Array) -> tuple[Array, ...]:
        # Residuals from the current mean, since sums of raw squares would cancel.
        residual = self.transform(data.value) - self.per_row(values, data, state).mean
        shape = values["mean"].shape if data.design is None else values["coef"].shape[:1]
        columns = (jnp.ones_like(residual), residual, *((residual**2,) if "sd" in values else ()))
        sums = tuple(sum_by_cell(shape, data, state, *columns))
        if data.design is None:
            return sums
        extended = jnp.concatenate([data.design.matrix, residual[None]])
        products = products_by_state(extended[:-1], extended, data.observed, state, shape[0])
        return (*sums, products)

    def conditional(
        self,
        values: Values,
        prior_tables: PriorTables,
        statistics: tuple[Array, ...],
        data: Observations,
    ) -> Conditional:
        """The sd given the current mean, and then the mean given the new sd."""
        count, total = statistics[:2]
        name = "mean" if data.design is None else "coef"

        def finish(gamma: Array, normal: Array) -> dict[str, Array]:
            drawn = {}
            if "sd" in prior_tables:
                squares = prior_tables["sd"].pooled(statistics[2])
                variance = (prior_tables["sd"].arguments[1] + squares / 2) * jnp.exp(-gamma)
                variance = jnp.minimum(variance, jnp.finfo(variance.dtype).max)
                sd = drawn["sd"] = prior_tables["sd"].hold(jnp.sqrt(variance))
            else:
                sd = jnp.broadcast_to(jnp.asarray(self.sd, count.dtype), count.shape[::-1]).T
            if data.design is None:
                centre, spread = prior_tables["mean"].arguments
                pooled = prior_tables["mean"].pooled
                precision = pooled(count / sd**2) + 1 / spread**2
                pull = pooled(total / sd**2) + (centre - values["mean"]) / spread**2
                step = pull / precision + normal / jnp.sqrt(precision)
            else:
                products = statistics[-1] / sd[:, None, None] ** 2
                step = _coefficient_step(
                    values["coef"], prior_tables["coef"], data.design, products, normal
                )
            return drawn | {name: prior_tables[name].hold(values[name] + step)}

        shapes = count[:0]
        if "sd" in prior_tables:
            shapes = prior_tables["sd"].arguments[0] + prior_tables["sd"].pooled(count) / 2
        return Conditional(shapes, finish, values[name].shape)


def products_by_state(
    left: Float[Array, "left rows"],
    right: Float[Array, "right rows"],
    observed: Bool[Leaf, " rows"],
    state: Int[Array, " rows"],
    states: int,
) -> Float[Array, "state left right"]:
    """The sums of the columns' products, over each state's observed rows."""

    def products(k: Array) -> Array:
        own = jnp.where((observed & (state == k))[None], left, 0)
        return row_products(own, right)

    return lax.map(products, jnp.arange(states, dtype=state.dtype))


def _coefficient_step(
    coef: Float[Array, "state term"],
    prior_table: PriorTable,
    design: Design,
    products: Float[Array, "state term term+1"],
    normal: Float[Array, "state term"],
) -> Float[Array, "state term"]:
    """A draw of new less current coefficients, solved in centred and scaled coordinates."""
    eye = jnp.eye(coef.shape[1], dtype=coef.dtype)
    shift = eye[:, :1] * design.centre[None] if design.intercept else 0 * eye

    def one_state(
        coef: Array,
        centre: Array,
        spread: Array,
        fixed: Leaf,
        at_means: Leaf,
        products: Array,
        normal: Array,
    ) -> Array:
        basis = jnp.where(fixed[:, None] | fixed[None], 0, eye - shift) / design.scale[None]
        for_data = (eye * design.scale[None] + shift) @ basis
        measured = eye + jnp.where(at_means[:, None], shift, 0)
        for_prior = jnp.where(fixed[:, None], 0, measured @ basis / spread[:, None])
        precision = for_data.T @ products[:, :-1] @ for_data + for_prior.T @ for_prior
        pull = for_data.T @ products[:, -1] + for_prior.T @ ((centre - measured @ coef) / spread)
        root = jnp.linalg.cholesky(precision + jnp.where(fixed[None], eye, 0))
        whitened = solve_triangular(root, pull, lower=True) + normal
        return basis @ solve_triangular(root.T, whitened, lower=False)

    with jax.default_matmul_precision("highest"):
        centre, spread = prior_table.arguments
        return jax.vmap(one_state)(
            coef, centre, spread, prior_table.fixed, prior_table.at_means, products, normal
        )


class _OfLogarithm(Normal):
    values: ClassVar = "positive"

    def transform(self, y: Leaf) -> Leaf:
        return logspace.log_positive(y) if isinstance(y, jax.Array) else np.log(y)

    def untransform(self, x: Leaf) -> Leaf:
        return module_of(x).exp(x)

    def log_constant(self, y: Leaf, trials: Leaf | None) -> Leaf:
        return super().log_constant(y, trials) - self.transform(y)

    def sample(self, key: PRNGKeyArray, p: RowParameters) -> Array:
        return jnp.exp(super().sample(key, p))

    def expected(self, p: RowParameters) -> Array:
        return self.untransform(p.mean + p.sd**2 / 2)


class LogNormal(WithZeros, _OfLogarithm):  # type: ignore[misc]
    """Positive measurements whose logarithm has ``<column>_mean`` and ``<column>_sd``.

    With ``zeros=True`` a value is 0 with the chance ``<column>_zero``.
    """
