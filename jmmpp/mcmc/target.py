"""What a kernel samples: a model's posterior on one device's share of the records."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..batch.batch import Batch
from ..likelihood.marginal import Quadrature, integrated
from ..model.model import Model
from ..model.params import Params
from ..sampler.default_priors import PriorTables
from ..sampler.dynamics import Dynamics
from ..sampler.filtering import run_filter
from ..sampler.shards import ALONE, Shards
from ..sampler.space import Space
from ..xla.logspace import exact_infinity


class Target(NamedTuple):
    """Its coordinates, prior and likelihood are those of `jm.log_density`."""

    model: Model
    batch: Batch
    prior_tables: PriorTables
    shards: Shards = ALONE
    quadrature: Quadrature | None = None
    """How `log_terms` integrates the frailties out."""

    @property
    def space(self) -> Space:
        return Space(self.model, self.batch, self.prior_tables)

    @property
    def terms(self) -> int:
        """The length of `log_terms`."""
        if self.quadrature is None:
            return self.batch.grid.size + self.batch.n_subjects
        return self.batch.tiers.batch.n_subjects

    def log_terms(self, params: Params) -> Float[Array, " term"]:
        """Terms that add up to this device's log-likelihood, with paths and frailties summed out.

        There is one for each subject and, without frailties, for each row. Each is small, so
        their differences between two sets of parameters are precise even in float32.
        """
        if self.quadrature is not None:
            tiers = self.batch.tiers
            each = integrated(self.model, params, tiers, self.quadrature)
            return exact_infinity(jnp.where(tiers.batch.subjects.present, each, 0))
        subjects = self.batch.subjects
        forward = run_filter(Dynamics(self.model, params, self.batch))
        ends = jnp.where(subjects.present, forward.log_closing + subjects.log_constant, 0)
        return exact_infinity(jnp.concatenate([forward.log_scale, ends]))
