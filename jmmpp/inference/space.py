"""The free parameters as one vector on the real line, with the prior's density there.

Rates become logarithms and probabilities log odds. Slopes are scaled, and
intercepts and baselines are taken at the covariates' means, so that the
coordinates are about as independent as the model allows, whatever the units.

The same code takes one set of JAX's arrays, or NumPy's with any leading axes of draws.
"""

import collections
import dataclasses
import itertools
import math
from collections.abc import Iterable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float

from .._backend import logspace
from ..arrays import Leaf, module_of, special
from ..batch.batch import Batch
from ..model.model import Model
from ..model.params import Params
from ..priors.table import PriorTable
from .default_priors import PriorTables


def free_elements(prior_table: PriorTable) -> Bool[np.ndarray, "*shape"]:
    """The elements that have a coordinate. In a simplex, the first unfixed one has none.

    A tied group has one between its elements.
    """
    free = ~prior_table.fixed & ~prior_table.follows
    return free & (np.cumsum(free, axis=-1) > 1) if prior_table.kind.support == "simplex" else free


def _link(support: str, value: Leaf) -> Leaf:
    """To the real line. A rate or a chance of 0 goes to `logspace.floor`."""

    def log(x: Leaf) -> Leaf:
        return np.maximum(np.log(x), logspace.floor(x.dtype)) if is_numpy else logspace.log(x)

    is_numpy = module_of(value) is np
    if support == "real":
        return value
    return log(value) - log(1 - value) if support == "unit" else log(value)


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

    def _lead(self, params: Params) -> tuple[int, ...]:
        return params["initial"].shape[:-1]

    def shift(self, name: str, params: Params | dict[str, Leaf]) -> Leaf:
        """What the covariates' means add to each element, on its link's scale.

        For a tied group it is the mean of that, which favours none of its elements.
        """
        return self._prior_tables[name].averaged(self._own_shift(name, params))

    def _own_shift(self, name: str, params: Params | dict[str, Leaf]) -> Leaf:
        design = self._designs[name]
        value = self._prior_tables[name].value
        zeros = np.zeros(value.shape, value.dtype)
        coef = f"{self._parameters[name].owner}_coef"
        if design is not None and self._is_coef(name) and design.intercept:
            is_intercept = np.broadcast_to(np.arange(zeros.shape[-1]) == 0, zeros.shape)
            shift = design.at_means(params[name])[..., None]
            return module_of(shift).where(is_intercept, shift, 0)
        if design is not None and name in self._baselines and coef in params:
            shift = design.at_means(params[coef])
            return zeros + (shift[..., None] if self._prior_tables[coef].value.ndim == 1 else shift)
        return zeros

    def _scale(self, name: str) -> Leaf:
        design = self._designs[name]
        value = self._prior_tables[name].value
        if design is None or not self._is_coef(name):
            return np.ones(value.shape, value.dtype)
        return module_of(design.scale).broadcast_to(design.scale, value.shape)

    def _linked(self, name: str, params: Params | dict[str, Leaf]) -> Leaf:
        parameter = self._parameters[name]
        return _link(parameter.support, params[name][..., :1] if parameter.shared else params[name])

    def on_prior_scale(self, name: str, params: Params) -> Leaf:
        """What the parameter's prior is on: its link, at the covariates' means if it says so."""
        at_means = self._prior_tables[name].at_means
        x = self._linked(name, params)
        if not at_means.any():
            return x
        return x + module_of(x).where(at_means, self.shift(name, params), 0)

    def pack(self, params: Params) -> Float[Leaf, "*lead size"]:
        """The coordinates of `params`."""
        module = module_of(*(value for _, value in params.items()))
        lead = self._lead(params)
        pieces = [np.zeros((*lead, 0), params.dtype)]
        for name in self.slices:
            prior_table = self._prior_tables[name]
            free = free_elements(prior_table)
            x = (self._linked(name, params) + self.shift(name, params)) * self._scale(name)
            if prior_table.kind.support == "simplex":
                x = x - module.where(~prior_table.fixed & ~free, x, 0).sum(axis=-1, keepdims=True)
            pieces.append(x.reshape(*lead, free.size)[..., np.flatnonzero(free)])
        return module.concatenate(pieces, axis=-1)

    def unpack(self, vector: Float[Leaf, "*lead size"], fixed: Params) -> Params:
        """The parameters at these coordinates."""
        return self._unpacked(vector, fixed)[0]

    def with_log_prior(
        self, vector: Float[Leaf, "*lead size"], fixed: Params
    ) -> tuple[Params, Float[Leaf, "*lead"]]:
        """`unpack` and `log_prior`, which then need not take the parameters' logarithms again."""
        params, on_scale = self._unpacked(vector, fixed)
        for name in self.slices:
            if self._parameters[name].support == "simplex":  # Only now do its chances add up.
                on_scale[name] = self.on_prior_scale(name, params)
        return params, self._log_prior(on_scale, vector)

    def _unpacked(self, vector: Leaf, fixed: Params) -> tuple[Params, dict[str, Leaf]]:
        """With the free elements `on_prior_scale`, except that a simplex's are not normalised."""
        module = module_of(vector)
        on_scale = {}
        lead = vector.shape[:-1]
        values = dict(fixed.items())
        for name, where in self.slices.items():
            prior_table = self._prior_tables[name]
            support = self._parameters[name].support
            free = free_elements(prior_table)
            at_means = _with_zeros(vector[..., where], free) / self._scale(name)
            x = at_means - self.shift(name, values | {name: prior_table.hold(at_means)})
            on_scale[name] = module.where(prior_table.at_means, at_means, x)
            if support == "simplex":
                x = module.where(prior_table.fixed, logspace.floor(x.dtype), x)
                x = _softmax(x)
            elif support != "real":
                x = module.exp(x) if support == "positive" else special(x).expit(x)
            is_held = (prior_table.fixed | prior_table.follows).any()
            values[name] = prior_table.hold(x) if is_held else x
        values = {k: module.broadcast_to(x, lead + fixed[k].shape) for k, x in values.items()}
        return Params(values), on_scale

    def log_prior(self, params: Params) -> Float[Leaf, "*lead"]:
        """The prior's density of the coordinates, with every constant."""
        on_scale = {name: self.on_prior_scale(name, params) for name in self.slices}
        return self._log_prior(on_scale, params["initial"])

    def _log_prior(self, on_scale: dict[str, Leaf], like: Float[Leaf, "*lead any"]) -> Leaf:
        module = module_of(like, *on_scale.values())
        lead = like.shape[:-1]
        pieces = [np.zeros((*lead, 0), like.dtype)]
        alike = collections.defaultdict(list)
        for name in self.slices:
            prior_table = self._prior_tables[name]
            if prior_table.kind.support == "simplex":
                terms = _log_dirichlet(prior_table, on_scale[name])
            elif self._parameters[name].is_score:  # They are many, and never heavy-tailed.
                terms = prior_table.kind.log_density(on_scale[name], *prior_table.arguments)
            else:
                alike[prior_table.kind].append(name)
                continue
            terms = module.where(prior_table.fixed | prior_table.follows, 0, terms)
            pieces.append(_in_a_row([terms], lead))
        for names in alike.values():
            pieces.append(self._of_one_kind(names, _in_a_row([on_scale[x] for x in names], lead)))
        terms = module.concatenate(pieces, axis=-1)
        # XLA would otherwise sum each piece in a kernel of its own.
        return (terms if module is np else lax.optimization_barrier(terms)).sum(axis=-1)

    def _of_one_kind(self, names: list[str], x: Float[Leaf, "*lead element"]) -> Leaf:
        """The terms of parameters that have one kind of prior, which is evaluated once for all."""
        tables = [self._prior_tables[name] for name in names]
        arguments = zip(*(one.arguments for one in tables), strict=True)
        together = dataclasses.replace(
            tables[0],
            arguments=tuple(map(_in_a_row, arguments)),
            tail=_in_a_row([one.tail for one in tables]),
        )
        free = _in_a_row([free_elements(one) for one in tables])
        scale = _in_a_row([self._scale(name) for name in names])
        where = module_of(x, scale, together.tail).where
        return where(free, together.log_density(where(free, x, 0)) - module_of(scale).log(scale), 0)


def _in_a_row(arrays: Sequence[Leaf], lead: tuple[int, ...] = ()) -> Leaf:
    """Their elements end to end, after any leading axes."""
    flat = [x.reshape(*lead, math.prod(x.shape[len(lead) :])) for x in arrays]
    return module_of(*flat).concatenate(flat, axis=-1)


def _with_zeros(x: Float[Leaf, "*lead free"], free: Bool[np.ndarray, "*shape"]) -> Leaf:
    """The coordinates in the places that are `free`, and 0 in the others."""
    module, lead = module_of(x), x.shape[:-1]
    pieces, used = [], 0
    for is_free, run in itertools.groupby(free.ravel()):
        size = len(list(run))
        pieces.append(x[..., used : used + size] if is_free else np.zeros((*lead, size), x.dtype))
        used += size * int(is_free)
    return module.concatenate(pieces, axis=-1).reshape(lead + free.shape)


def _softmax(x: Leaf) -> Leaf:
    """Along the last axis."""
    if module_of(x) is np:
        return special(x).softmax(x, axis=-1)
    return jnp.moveaxis(logspace.normalise(jnp.moveaxis(x, -1, 0)), 0, -1)


def _log_dirichlet(prior_table: PriorTable, log_chance: Leaf) -> Leaf:
    """Each element's term of the density of the log odds. Its row's constant is shared out."""
    module = module_of(log_chance)
    is_free = ~prior_table.fixed
    concentration = prior_table.arguments[0]
    gammaln = special(concentration).gammaln
    x = log_chance
    if prior_table.fixed.any():
        x = module.where(is_free, x, logspace.floor(x.dtype))
        x = module.where(is_free, special(x).log_softmax(x, axis=-1), 0)
    total = module_of(concentration).where(is_free, concentration, 0).sum(axis=-1, keepdims=True)
    count = np.maximum(is_free.sum(axis=-1, keepdims=True), 1).astype(x.dtype)
    total = module_of(total).where(total == 0, 1, total)
    return concentration * x - gammaln(concentration) + gammaln(total) / count
