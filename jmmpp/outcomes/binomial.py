"""Yes-or-no outcomes, and counts of them."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.special import betainc
from jaxtyping import Array, PRNGKeyArray

from .._backend import logspace
from ..arrays import Leaf, special
from ..errors import whole_number
from ..priors import Beta
from ..priors.conjugate import Conditional, beta
from ..priors.specs import Spec
from .family import PriorTables, SplitDensity, Values, sum_by_cell
from .observations import Observations, RowParameters, Summary
from .tails import beta_tail


class Bernoulli(SplitDensity):
    """0 or 1, with ``<column>_prob``.

    Conjugate unless there is a formula, whose link is the logit.
    """

    parameters: ClassVar = {"prob": "unit"}
    values: ClassVar = "flag"

    def log_kernel(self, y: Array, p: RowParameters) -> Array:
        trials = _trials(p.trials)
        # Written so that a certain outcome gives exactly 0.
        surprise = jnp.where(p.linear > 0, (trials - y) * p.linear, -y * p.linear)
        closer = jnp.exp(jnp.where(p.linear > 0, -p.linear, p.linear))
        return -surprise - trials * logspace.log_positive(1 + closer)

    def priors(self, data: Summary) -> dict[str, Spec]:
        return {"prob": Beta(1, 1)}

    def sample(self, key: PRNGKeyArray, p: RowParameters) -> Array:
        if p.trials is None:
            return jax.random.bernoulli(key, p.prob).astype(p.prob.dtype)
        return jax.random.binomial(key, p.trials, p.prob, dtype=p.prob.dtype)

    def cdf(self, y: Array, p: RowParameters) -> Array:
        failures = _trials(p.trials) - y
        inside = betainc(jnp.maximum(failures, 1), jnp.maximum(y + 1, 1), 1 - p.prob)
        return jnp.where(y < 0, 0, jnp.where(failures <= 0, 1, inside))

    def expected(self, p: RowParameters) -> Array:
        return _trials(p.trials) * p.prob

    def conjugate(self, prior_tables: PriorTables) -> bool:
        return self.formula is None and self.offset is None

    def statistics(self, values: Values, data: Observations, state: Array) -> Array:
        return sum_by_cell(
            values["prob"].shape, data, state, data.value, _trials(data.trials) - data.value
        )

    def conditional(
        self, values: Values, prior_tables: PriorTables, statistics: Array, data: Observations
    ) -> Conditional:
        found = beta(prior_tables["prob"], statistics)
        return found._replace(finish=lambda gamma: {"prob": found.finish(gamma)})


def _trials(trials: Array | None) -> Array | int:
    return 1 if trials is None else trials


class Binomial(Bernoulli):
    """Successes out of `trials`, a number or a column, with ``<column>_prob``."""

    values: ClassVar = "count"

    trials: int | str = eqx.field(static=True)

    def __check_init__(self) -> None:
        if not isinstance(self.trials, str):
            whole_number("trials", self.trials, 1)

    def log_constant(self, y: Leaf, trials: Leaf) -> Leaf:
        gammaln = special(y).gammaln
        return gammaln(trials + 1) - gammaln(y + 1) - gammaln(trials - y + 1)

    def log_tail(self, y: Array, p: RowParameters, upper: Array) -> Array:
        return beta_tail(jnp.maximum(p.trials - y, 1), y + 1, -p.linear, upper)
