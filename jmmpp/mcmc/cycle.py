"""One draw: a step of each of a plan's kernels, in turn (Tierney 1994, §2.4)."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..kernels import random
from ..sampler.imputation import Imputed
from . import gibbs, metropolis
from .gibbs import GibbsState
from .metropolis import MetropolisState
from .proposal import Permutations, Proposal
from .target import Target

GIBBS, METROPOLIS = "gibbs", "metropolis"
FEW_VISITS = 3
"""A state with fewer counts towards the statistic `idle_share`."""
STATISTICS = (
    *("log_likelihood", "fewest_visits", "idle_share", "move_acceptance"),
    *("diverging", "acceptance_rate", "step_size", "n_steps"),
)
"""All that any cycle reports."""

Statistics = dict[str, Float[Array, ""]]


class CycleState(NamedTuple):
    """A chain, and what the last kernel to run knows of its likelihood."""

    chain: GibbsState
    log_terms: Float[Array, " term"]
    is_current: Bool[Array, ""]


class Cycle(NamedTuple):
    """Some kernels on a target."""

    kernels: tuple[str, ...]
    target: Target
    proposal: Proposal | None = None
    """Without one, the Metropolis kernel only finds the likelihood where the chain is."""
    by_subject: Bool[Array, ""] | bool = False
    """Whether sweeps alone should leave, as `log_terms`, each subject's log-likelihood at the
    parameters that they began from."""
    recorded: Imputed | None = None
    """See `gibbs.sweep`."""

    def init(self, chain: GibbsState) -> CycleState:
        """The state from which `step` goes on."""
        if METROPOLIS in self.kernels:
            return CycleState(chain, *metropolis.init(self.target, chain.position)[1:])
        blank = jnp.zeros(self.target.batch.n_subjects, chain.position.dtype)
        return CycleState(chain, blank, jnp.bool_(False))

    def step(self, key: random.Stream, state: CycleState) -> tuple[CycleState, Statistics]:
        """One draw, and some of the `STATISTICS`."""
        keys = random.split(key, 2) if len(self.kernels) > 1 else [key]
        statistics: Statistics = {}
        if METROPOLIS in self.kernels:
            state, statistics = self._metropolis(keys[0], state)
        if GIBBS in self.kernels:
            state, own = self._gibbs(keys[-1], state)
            statistics |= own
        return state, statistics

    def _metropolis(self, key: random.Stream, state: CycleState) -> tuple[CycleState, Statistics]:
        proposal = self.proposal
        if proposal is None:
            return state._replace(log_terms=self.target.log_terms(state.chain.position)), {}
        if GIBBS in self.kernels:  # A sweep favours no labels, so neither may this.
            identity = Permutations(*(x[:1] for x in proposal.permutations))
            proposal = proposal._replace(permutations=identity)
        own = MetropolisState(state.chain.position, state.log_terms, state.is_current)
        own, info = metropolis.step(self.target, proposal, key, own)
        state = CycleState(state.chain._replace(position=own.position), *own[1:])
        if GIBBS in self.kernels:
            return state, {"move_acceptance": info.move_acceptance}
        total = self.target.shards.pool(own.log_terms.sum())
        return state, info._asdict() | {"log_likelihood": total, "n_steps": proposal.steps}

    def _gibbs(self, key: random.Stream, state: CycleState) -> tuple[CycleState, Statistics]:
        is_alone = METROPOLIS not in self.kernels
        each_subject = is_alone and self.by_subject
        chain, info, each = gibbs.sweep(self.target, key, state.chain, each_subject, self.recorded)
        log_terms = each if is_alone else state.log_terms
        time_share = info.dwell / jnp.maximum(info.dwell.sum(), jnp.finfo(info.dwell.dtype).tiny)
        statistics = {
            "log_likelihood": info.log_likelihood,
            "fewest_visits": info.visits.min(),
            "idle_share": jnp.where(info.visits < FEW_VISITS, time_share, 1).min(),
            **(info.nuts._asdict() if info.nuts else {}),
        }
        return CycleState(chain, log_terms, jnp.bool_(False)), statistics
