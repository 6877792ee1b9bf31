"""Read something off each subject's records, with any frailties integrated out."""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._backend import logspace
from .._backend.cache import cached_jit
from .._backend.fusing import fusing, may_fuse
from .._backend.target import on_cpu
from ..arrays import Leaf
from ..batch import tails
from ..batch.batch import Batch
from ..batch.rounding import Rounded
from ..batch.tiers import Tiers, tiers_of
from ..core.arithmetic import IN_LOGS, PLAIN, Arithmetic
from ..errors import InputError
from ..inference import footprint
from ..inference.dynamics import Dynamics
from ..inference.filtering import Forward, by_subject, run_filter, through_tail
from ..inference.likelihood import MOST_LEVELS_IN_FITS, compiled_log_likelihood
from ..inference.quadrature import integrate
from ..inference.quadrature_nodes import Nodes, QuadratureGrid, place
from ..inference.quadrature_readers import Integrals, Reached, Reader, Values
from ..model.model import Model
from ..model.params import Params
from .posterior import Posterior
from .scoring import thinned, with_alive

AnyReader = TypeVar("AnyReader", bound=Reader)

_PATIENCE = 6e10
"""Nanoseconds of passes, past which an answer takes fewer draws unless it is told how many."""
_SOURCE = np.zeros(2, np.uint32)


def at_end(dynamics: Dynamics, forward: Forward) -> Float[Array, "phase subjects"]:
    """The probability of each phase when the window ends."""
    subjects = dynamics.batch.subjects
    reached = through_tail(dynamics.batch, forward, forward.tails.log_matrix)
    phases = logspace.normalise(reached + tails.at_end(subjects, forward.tails.onward))
    taken = jnp.arange(len(phases))[:, None] == dynamics.chain.living + subjects.exit[None]
    return jnp.where(subjects.exit[None] >= 0, taken.astype(phases.dtype), phases)


@cached_jit()
def _without_frailty(model: Model, params: Params, batch: Batch, reader: Reader) -> Integrals:
    dynamics = Dynamics(model, params, batch)
    forward = run_filter(dynamics)
    one = jnp.ones(1, params.dtype)
    everyone = jnp.arange(batch.n_subjects, dtype=jnp.int32)
    reached = Reached(everyone, at_end(dynamics, forward)[..., None], {})
    values = reader.read(
        dynamics, reader.by_level(dynamics), reader.by_node(dynamics, one, one), reached
    )
    values = jax.tree.map(
        lambda x: jnp.broadcast_to(x[..., 0], (*x.shape[:-2], len(everyone))), values
    )
    return Integrals(by_subject(batch, forward), *values)


@cached_jit("function", "lead", "fused")
def _on_tiers(
    function: Callable[..., Any],
    lead: tuple,
    fused: bool,
    params: Params,
    tiers: Tiers,
    rest: tuple,
) -> PyTree:
    with fusing(fused):
        return function(*lead, params, tiers, *rest)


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
    """A model and some records. It works in the precision that JAX is set to.

    Frailties are integrated out in ordinary numbers, which are several times as quick as
    logarithms, until a check shows that something underflows.

    Parameters
    ----------
    model, batch
        The batch is on the host. A `Reader` must be made for the scorer's own `batch`.
    merged
        Whether subjects with the same records are computed once, and share what is drawn.
    any_past
        Whether the nodes must also cover the posterior given any earlier part of the records.
    """

    def __init__(
        self, model: Model, batch: Batch, *, merged: bool = False, any_past: bool = False
    ) -> None:
        self.model = model
        self.dtype = jax.dtypes.canonicalize_dtype(float)
        self.tiers = tiers_of(model, jax.device_get(batch), merged) if model.frailty else None
        self.batch = batch if self.tiers is None else self.tiers.batch
        footprint.require_room(
            model, dataclasses.replace(batch, tiers=self.tiers), 1, self.dtype.itemsize
        )
        self.arithmetic: Arithmetic = PLAIN
        self._any_past = np.bool_(any_past)
        self._placed = jax.device_put(self.tiers)
        self._calls: dict[Hashable, Callable[..., Any]] = {}
        self._checked = False

    def for_reading(self, reader: AnyReader) -> AnyReader:
        """As `read` takes one that holds arrays."""
        return jax.device_put(reader if self.model.frailty else reader.for_rounded(self.rounded))

    @functools.cached_property
    def rounded(self) -> Rounded:
        return Rounded(self.batch)

    def _call(
        self, function: Callable[..., Any], lead: tuple, params: Params, *rest: PyTree
    ) -> Any:
        """``function(*lead, model, params, tiers, *rest)``, compiled."""
        leaves, tree = jax.tree.flatten((params, rest))
        key = (function, lead, tree, *map(jax.typeof, leaves))
        if key not in self._calls:
            fixed = {"function": function, "lead": (*lead, self.model.replace(priors={}))}
            fixed |= {"fused": on_cpu() and may_fuse(), "tiers": self._placed}
            self._calls[key] = _on_tiers.prepared(fixed, params=params, rest=rest)
        return jax.tree.map(np.asarray, self._calls[key](params=params, rest=rest))

    def _placed_nodes(self, params: Params, ahead: float = 0.0, offset: float = 0.0) -> Nodes:
        grid, most = jax.tree.map(np.float64, (QuadratureGrid(), MOST_LEVELS_IN_FITS))
        return self._call(place, (), params, grid, most, self._any_past, *np.array([ahead, offset]))

    def nodes(self, params: Params, ahead: float = 0.0, offset: float = 0.0) -> Nodes:
        """See `nodes.place`."""
        nodes = self._placed_nodes(params, ahead, offset)
        if np.isnan(nodes.unserved).any():
            raise InputError(
                "The frailties cannot be integrated out for these records. Look for covariates far "
                "outside those that were fitted, or an outcome with a level and almost no spread."
            )
        return nodes

    def run(self, function: Callable[..., Integrals], params: Params, *rest: PyTree) -> Integrals:
        """``function(arithmetic, model, params, tiers, *rest, slack)``, in numbers that are safe.

        A second pass overstates whatever underflowed. It is made at first, and again if some record
        seems impossible. If the two differ, all later passes are in logarithms.
        """

        def with_slack(slack: float) -> Integrals:
            return self._call(function, (self.arithmetic,), params, *rest, np.float64(slack))

        found = with_slack(0.0)
        is_possible = found.log_likelihood > logspace.floor(self.dtype) / 2
        if self.arithmetic is IN_LOGS or (self._checked and is_possible.all()):
            return found
        self._checked = True
        overstated = with_slack(500 * float(np.finfo(self.dtype).tiny))
        if np.allclose(found.log_likelihood, overstated.log_likelihood, 1e-12, 1e-9):
            return found
        self.arithmetic = IN_LOGS
        return with_slack(0.0)

    def draws(
        self, posterior: Posterior, draws: int | None, usual: int = 200, effort: float = 2.0
    ) -> dict[str, np.ndarray]:
        """`thinned`, with down to a fifth as many where each costs `effort` long passes."""
        if self.tiers is not None and draws is None:
            nodes = self.nodes(Params({name: x[0] for name, x in thinned(posterior, 1).items()}))
            counts = np.ceil(nodes.per_tier() / nodes.width) * nodes.width
            work = effort * (self.tiers.work * counts).sum() * np.mean(nodes.levels())
            usual = int(np.clip(_PATIENCE / work, usual // 5, usual))
        return thinned(posterior, draws, usual)

    def log_likelihood(self, params: Params) -> Float[np.ndarray, " subjects"]:
        """Minus infinity for records that cannot occur, or parameters that overflow."""
        if self.tiers is None:
            found = compiled_log_likelihood(self.model, params, self.rounded.batch, None)
            return self.rounded.of_subjects(found)
        nodes = self._placed_nodes(params)
        if np.isnan(nodes.unserved).any():
            return np.full(self.batch.n_subjects, -np.inf)
        found = self.run(integrate, params, nodes, Reader(), _SOURCE).log_likelihood
        return np.where(found > logspace.floor(self.dtype) / 2, found, -np.inf)

    def read(
        self, params: Params, reader: Reader, source: np.ndarray, ahead: float = 0.0
    ) -> Integrals:
        """The nodes are offset at random, so that what is drawn is not confined to a few values."""
        if self.tiers is None:
            made = _without_frailty(self.model, params, self.rounded.batch, reader)
            return self.rounded.of_subjects(made)
        nodes = self.nodes(params, ahead, int(source[0]) / 2**32)
        return self.run(integrate, params, nodes, reader, np.array([source[1], 0], np.uint32))

    def frailties(self, params: Params, source: np.ndarray) -> dict[str, Leaf]:
        """One draw from each subject's posterior, if the model has any."""
        return self.read(params, AtEnd(), source).drawn if self.model.frailty else {}
