"""Read something off each subject's records, with any frailties integrated out."""

import functools
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..arrays import Leaf
from ..batch import tails
from ..batch.batch import Batch
from ..batch.rounding import Rounded
from ..cache.programs import kept
from ..errors import InputError
from ..likelihood.marginal import compiled_log_likelihood
from ..model.model import Model
from ..model.params import Params
from ..posterior.posterior import Posterior
from ..quadrature.integrator import Integrator
from ..quadrature.nodes import Nodes
from ..quadrature.readers import Found, Reached, Reader, Values
from ..sampler.dynamics import Dynamics
from ..sampler.filtering import Forward, by_subject, run_filter, through_tail
from ..xla import logspace
from ..xla.options import for_answers
from .scoring import thinned, with_alive

AnyReader = TypeVar("AnyReader", bound=Reader)

_PATIENCE = 6e10
"""Nanoseconds of passes, past which an answer takes fewer draws unless it is told how many."""


def at_end(dynamics: Dynamics, forward: Forward) -> Float[Array, "phase subjects"]:
    """The probability of each phase when the window ends."""
    subjects = dynamics.batch.subjects
    reached = through_tail(dynamics, forward, forward.tail_matrix)
    phases = logspace.normalise(reached + tails.at_end(subjects, forward.onward))
    taken = jnp.arange(len(phases))[:, None] == dynamics.chain.living + subjects.exit[None]
    return jnp.where(subjects.exit[None] >= 0, taken.astype(phases.dtype), phases)


@kept(options=for_answers)
def _without_frailty(model: Model, params: Params, batch: Batch, reader: Reader) -> Found:
    dynamics, one = Dynamics(model, params, batch), jnp.ones(1, params.dtype)
    forward, everyone = run_filter(dynamics), jnp.arange(batch.n_subjects, dtype=jnp.int32)
    reached = Reached(everyone, at_end(dynamics, forward)[..., None], {})
    values = reader.read(
        dynamics, reader.by_level(dynamics), reader.by_node(dynamics, one, one), reached
    )
    values = jax.tree.map(
        lambda x: jnp.broadcast_to(x[..., 0], (*x.shape[:-2], len(everyone))), values
    )
    return Found(by_subject(dynamics, forward), *values)


class AtEnd(Reader):
    """Each subject's last state and its frailties, and a draw of those.

    Every answer that needs any of them reads them all, and so shares one program.
    """

    def read(
        self, dynamics: Dynamics, by_level: None, by_node: None, reached: Reached
    ) -> tuple[Values, Values]:
        frailties = {f"{kind}_frailty": z for kind, z in reached.frailty.items()}
        return {"states": with_alive(dynamics.model, reached.phases)} | frailties, reached.frailty


class Scorer:
    """A model and some records. Use it with float64 switched on.

    `batch` is on the host, and is the one that a `Reader` must be made for.
    """

    def __init__(
        self, model: Model, batch: Batch, *, merged: bool = False, any_past: bool = False
    ) -> None:
        self.model, self.batch, self.integrator = model, batch, None
        if model.frailty:
            self.integrator = Integrator(model, batch, merged=merged, any_past=any_past)
            self.batch = self.integrator.tiers.batch
        self._checked = False

    def for_reading(self, reader: AnyReader) -> AnyReader:
        """As `read` takes one that holds arrays."""
        return jax.device_put(reader if self.model.frailty else reader.for_rounded(self.rounded))

    @functools.cached_property
    def rounded(self) -> Rounded:
        return Rounded(self.model, self.batch)

    def nodes(self, params: Params, ahead: float = 0.0, offset: float = 0.0) -> Nodes:
        """See `Integrator.nodes`."""
        assert self.integrator is not None
        if (
            nodes := self.integrator.nodes(dict(params.items()), ahead=ahead, offset=offset)
        ) is None:
            raise InputError(
                "The frailties cannot be integrated out for these records. Look for covariates far "
                "outside those that were fitted, or an outcome with a level and almost no spread."
            )
        return nodes

    def draws(
        self, posterior: Posterior, draws: int | None, usual: int = 200, effort: float = 2.0
    ) -> dict[str, np.ndarray]:
        """`thinned`, with down to a fifth as many where each costs `effort` long passes."""
        if self.integrator is not None and draws is None:
            one = Params({name: x[0] for name, x in thinned(posterior, 1).items()})
            work = effort * self.integrator.work(self.nodes(one))
            usual = int(np.clip(_PATIENCE / work, usual // 5, usual))
        return thinned(posterior, draws, usual)

    def log_likelihood(self, params: Params) -> Float[np.ndarray, " subjects"]:
        """Minus infinity for records that cannot occur."""
        if (integrator := self.integrator) is None:
            found = compiled_log_likelihood(self.model, params, self.rounded.batch, None)
            return self.rounded.of_subjects(found)
        values = dict(params.items())
        found = integrator.log_likelihood(values)
        if not self._checked or not np.isfinite(found).all():
            self._checked = True
            if integrator.underflows(lambda slack: integrator.log_likelihood(values, slack=slack)):
                return integrator.log_likelihood(values)
        return found

    def read(self, params: Params, reader: Reader, source: np.ndarray, ahead: float = 0.0) -> Found:
        """The nodes are offset at random, so that what is drawn is not confined to a few values."""
        if (integrator := self.integrator) is None:
            made = _without_frailty(self.model, params, self.rounded.batch, reader)
            return self.rounded.of_subjects(made)
        nodes, seed = self.nodes(params, ahead, int(source[0]) / 2**32), int(source[1])
        read = functools.partial(integrator.read, dict(params.items()), reader, nodes, seed)
        found = read()
        if not self._checked or not (found.log_likelihood > logspace.floor(np.float64) / 2).all():
            self._checked = True
            if integrator.underflows(lambda slack: read(slack).log_likelihood):
                return read()
        return found

    def frailties(self, params: Params, source: np.ndarray) -> dict[str, Leaf]:
        """One draw from each subject's posterior, if the model has any."""
        return self.read(params, AtEnd(), source).drawn if self.model.frailty else {}
