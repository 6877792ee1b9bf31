"""The free parameters as one vector on the real line, with the prior's density there.

Rates become logarithms and probabilities log odds. Slopes are scaled, and
intercepts and baselines are taken at the covariates' means, so that the
coordinates are about as independent as the model allows, whatever the units.
"""

from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, Bool, Float

from ..batch.batch import Batch
from ..model.model import Model
from ..model.params import Params
from ..outcomes.family import LINKS
from ..priors.table import PriorTable
from ..xla import logspace
from .default_priors import PriorTables


def free_elements(prior_table: PriorTable) -> Bool[np.ndarray, "*shape"]:
    """The elements that have a coordinate. In a simplex, the first unfixed one has none.

    A tied group has one between its elements.
    """
    free = ~prior_table.fixed & ~prior_table.follows
    return free & (np.cumsum(free, axis=-1) > 1) if prior_table.kind.support == "simplex" else free


class Space:
    """Coordinates for the named parameters, or for all. The rest are held at given values."""

    def __init__(
        self,
        model: Model,
        batch: Batch,
        prior_tables: PriorTables,
        names: Iterable[str] | None = None,
    ) -> None:
        self._parameters, self._prior_tables = model.parameters, prior_tables
        self._baselines = {"initial", *(rate.baseline for rate in model.rates)}
        self._designs = {name: batch.design_of(p.owner) for name, p in self._parameters.items()}
        self.slices: dict[str, slice] = {}
        self.size = 0
        # Coefficients come first, since a baseline's coordinate depends on them.
        for name in sorted(
            self._parameters if names is None else names, key=lambda n: (not self._is_coef(n), n)
        ):
            count = int(free_elements(prior_tables[name]).sum())
            if count:
                self.slices[name] = slice(self.size, self.size + count)
                self.size = self.size + count

    def _is_coef(self, name: str) -> bool:
        return "term" in self._parameters[name].dims

    def shift(self, name: str, params: Params | dict[str, Array]) -> Array:
        """What the covariates' means add to each element, on its link's scale.

        For a tied group it is the mean of that, which favours none of its elements.
        """
        return self._prior_tables[name].averaged(self._own_shift(name, params))

    def _own_shift(self, name: str, params: Params | dict[str, Array]) -> Array:
        design, parameter, prior_table = (
            self._designs[name],
            self._parameters[name],
            self._prior_tables[name],
        )
        zeros = jnp.zeros_like(prior_table.value)
        if design is None:
            return zeros
        if self._is_coef(name):
            if not design.intercept:
                return zeros
            is_intercept = np.broadcast_to(np.arange(zeros.shape[-1]) == 0, zeros.shape)
            return jnp.where(is_intercept, design.at_means(params[name])[..., None], 0)
        if name in self._baselines and f"{parameter.owner}_coef" in params:
            return zeros + design.at_means(params[f"{parameter.owner}_coef"])
        return zeros

    def _scale(self, name: str) -> Array:
        design, ones = self._designs[name], jnp.ones_like(self._prior_tables[name].value)
        return (
            jnp.broadcast_to(design.scale, ones.shape) if design and self._is_coef(name) else ones
        )

    def _linked(self, name: str, params: Params | dict[str, Array]) -> Array:
        parameter = self._parameters[name]
        link = logspace.log if parameter.support == "simplex" else LINKS[parameter.support][0]
        return link(params[name][:1] if parameter.shared else params[name])

    def on_prior_scale(self, name: str, params: Params) -> Array:
        """What the parameter's prior is on: its link, at the covariates' means if it says so."""
        at_means = self._prior_tables[name].at_means
        x = self._linked(name, params)
        return x + jnp.where(at_means, self.shift(name, params), 0) if at_means.any() else x

    def pack(self, params: Params) -> Float[Array, " size"]:
        """The coordinates of `params`."""
        pieces = [jnp.zeros(0, params.dtype)]
        for name in self.slices:
            prior_table = self._prior_tables[name]
            x = (self._linked(name, params) + self.shift(name, params)) * self._scale(name)
            if prior_table.kind.support == "simplex":
                x -= jnp.where(~prior_table.fixed & ~free_elements(prior_table), x, 0).sum(
                    axis=-1, keepdims=True
                )
            pieces.append(x.ravel()[np.flatnonzero(free_elements(prior_table))])
        return jnp.concatenate(pieces)

    def unpack(self, vector: Float[Array, " size"], fixed: Params) -> Params:
        """The parameters at these coordinates."""
        values = dict(fixed.items())
        for name, where in self.slices.items():
            prior_table = self._prior_tables[name]
            free = free_elements(prior_table)
            place = (np.cumsum(free) - 1).clip(0).reshape(free.shape)
            own = vector[where]
            x = own.reshape(free.shape) if free.all() else jnp.where(free, own[place], 0)
            x = x / self._scale(name)
            x = x - self.shift(name, values | {name: prior_table.hold(x)})
            if prior_table.kind.support == "simplex":
                x = jax.nn.softmax(
                    jnp.where(prior_table.fixed, logspace.floor(x.dtype), x), axis=-1
                )
            else:
                x = LINKS[self._parameters[name].support][1](x)
            values[name] = jnp.broadcast_to(prior_table.hold(x), fixed[name].shape)
        return Params(values)

    def log_prior(self, params: Params) -> Float[Array, ""]:
        """The prior's density of the coordinates, with every constant."""
        total = jnp.zeros((), params.dtype)
        for name in self.slices:
            prior_table, x = self._prior_tables[name], self.on_prior_scale(name, params)
            idle = prior_table.fixed | prior_table.follows
            if prior_table.kind.support == "simplex":
                concentration = jnp.where(prior_table.fixed, 0, prior_table.arguments[0])
                x = jax.nn.log_softmax(
                    jnp.where(prior_table.fixed, logspace.floor(x.dtype), x), axis=-1
                )
                terms = concentration * jnp.where(prior_table.fixed, 0, x) - gammaln(
                    prior_table.arguments[0]
                )
                total += gammaln(jnp.where(idle.all(axis=-1), 1, concentration.sum(axis=-1))).sum()
            elif self._parameters[name].is_score:  # They are many, and never heavy-tailed.
                terms = prior_table.kind.log_density(x, *prior_table.arguments)
            else:
                terms = prior_table.log_density(jnp.where(prior_table.fixed, 0, x))
                terms -= jnp.log(self._scale(name))
            total += jnp.where(idle, 0, terms).sum()
        return total
