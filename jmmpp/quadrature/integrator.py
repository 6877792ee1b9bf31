"""Place the nodes for given parameters, and run passes over them."""

import itertools
import math
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..batch.batch import Batch
from ..cache.programs import kept
from ..model.model import Model
from ..model.params import Params
from ..model.rates import FRAILTIES, frailty_parameter
from ..sampler.frailty import frail_rates
from ..sampler.level_span import Span, span_of
from ..sampler.trace import Values
from ..xla import logspace, widths
from ..xla.fusing import fusing, may_fuse
from ..xla.options import for_sweeps
from ..xla.target import default_device, on_cpu
from .arithmetic import IN_LOGS, PLAIN, Arithmetic
from .forward import Found, Levels, Reader, one_pass
from .layout import Plan, lay_out
from .reach import Reach
from .rules import NO_FRAILTY, Fineness, Rule, gamma_rule
from .tables import Jobs

FINE = Fineness()
_JOBS, _LEVELS = 48, 8
"""In one compiled call."""
_MOST_LEVELS = 2**16
_SLACK = 1e-305
_NOTHING = Reader()


@kept("function", "how", "model", "shape", "fused", options=for_sweeps())
def _on_plan(
    function: Callable[..., Any],
    how: Arithmetic,
    model: Model,
    shape: Any,
    fused: bool,
    values: dict[str, Array],
    leaves: list[Array],
    rest: tuple[Any, ...],
) -> Any:
    """It takes flat arrays, since a pass is often quicker than looking through a model."""
    with fusing(fused):
        return function(how, model, Params(values), jax.tree.unflatten(shape, leaves), *rest)


def _ranges(
    _: Arithmetic, model: Model, params: Params, plan: Plan
) -> tuple[dict[str, Array], dict[str, Span]]:
    """Each group's least and most rate of the events that a frailty drives, and levels' spans."""
    found, batch = {}, plan.batch
    for kind in model.multipliers:
        rates = frail_rates(model, model.rate_with(kind), params, batch)
        found[kind] = jnp.stack([rates.min(axis=0), rates.max(axis=0)])
    return found, {column: span_of(model, params, batch, column) for column in model.levels}


class Nodes(NamedTuple):
    """All that are placed for one set of parameters."""

    visits: list[Rule]
    """By tier."""
    death: Rule
    spans: dict[str, tuple[Span, int]]
    """With the number of nodes across each."""
    sds: dict[str, float]
    offset: float

    @property
    def levels(self) -> int:
        return math.prod(count for _, count in self.spans.values())

    def jobs(self) -> Iterator[Jobs]:
        """Nodes with the same frailty on death are neighbours."""
        parts = []
        for tier, rule in enumerate(self.visits):
            count = len(rule.nodes) * len(self.death.nodes)
            flat = np.arange(count + -count % widths.NODES).reshape(-1, widths.NODES)
            d, v = np.divmod(np.minimum(flat, count - 1), len(rule.nodes))
            log_weight = rule.log_weights[v] + self.death.log_weights[d]
            log_weight[flat >= count] = logspace.floor(np.float64)
            parts.append(
                (np.full(len(flat), tier, np.int32), rule.nodes[v], self.death.nodes[d], log_weight)
            )
        whole = [np.concatenate(x) for x in zip(*parts, strict=True)]
        for first in range(0, len(whole[0]), _JOBS):
            taken = np.arange(first, first + _JOBS) % len(whole[0])
            yield Jobs._make(
                [*(x[taken] for x in whole), np.int32(min(len(whole[0]) - first, _JOBS))]
            )

    def level_nodes(self) -> Iterator[Levels]:
        if not self.spans:
            yield Levels({}, np.zeros((1, 1)), np.int32(1))
            return
        for first in range(0, self.levels, _LEVELS):
            flat = np.arange(first, first + _LEVELS)[:, None] % self.levels
            places = np.unravel_index(flat, [count for _, count in self.spans.values()])
            values, log_weight = {}, np.zeros(())
            for (column, (span, count)), place in zip(self.spans.items(), places, strict=True):
                values[column], log_width = span.node(
                    place + (self.offset * 89 + 0.5) % 1 - 0.5, count
                )
                sd = self.sds[column]
                log_weight = log_weight + log_width - (values[column] / sd) ** 2 / 2
                log_weight -= math.log(sd * math.sqrt(2 * math.pi))
            yield Levels(values, log_weight, np.int32(min(self.levels - first, _LEVELS)))


class Integrator:
    """A model with frailties and its records. It computes in float64, and returns NumPy arrays.

    If `merged`, subjects with the same records are computed once, and share what is drawn.
    With `any_past`, the nodes also cover the posterior given any earlier part of the records.
    """

    def __init__(
        self, model: Model, batch: Batch, *, merged: bool = False, any_past: bool = False
    ) -> None:
        self.model, self.layout = model, lay_out(model, jax.device_get(batch), merged)
        self.arithmetic: Arithmetic = PLAIN
        self._device, self._fused = default_device(), on_cpu() and may_fuse()
        self._reach = Reach(model, self.layout, any_past)
        self._spreads = {kind: frailty_parameter(kind) for kind in model.frailty}
        self.place(self.layout.plan)

    def place(self, plan: Plan) -> None:
        """Put the layout's plan on the device, or the same plan in larger arrays."""
        with jax.enable_x64(True):
            self._leaves, self._shape = jax.tree.flatten(jax.device_put(plan, self._device))
        self._calls: dict[Hashable, Callable[..., Any]] = {}

    def _call(self, function: Callable[..., Any], params: Values, *rest: Any) -> Any:
        arrays = {"values": dict(params), "leaves": self._leaves, "rest": rest}
        own, tree = jax.tree.flatten((arrays["values"], rest))
        with jax.enable_x64(True), jax.default_device(self._device):
            key = (function, self.arithmetic, tree, *map(jax.typeof, own))
            if (call := self._calls.get(key)) is None:
                call = self._calls[key] = _on_plan.prepared(
                    function=function,
                    how=self.arithmetic,
                    model=self.model.replace(priors={}),
                    shape=self._shape,
                    fused=self._fused,
                    **arrays,
                )
            return jax.tree.map(np.asarray, call(**arrays))

    def nodes(
        self, params: Values, fineness: Fineness = FINE, ahead: float = 0.0, offset: float = 0.0
    ) -> Nodes | None:
        """They also serve for so much time `ahead` of the windows. None if there can be none."""
        rates, spans = self._call(_ranges, params)
        shapes = {kind: float(params[name]) for kind, name in self._spreads.items()}
        finite = all(np.isfinite(x).all() for x in jax.tree.leaves((rates, spans)))
        if not finite or not all(1e-100 < x < 1e100 for x in shapes.values()):
            return None
        needed = {k: span.nodes_needed(fineness.levels).max() for k, span in spans.items()}
        if any(count > _MOST_LEVELS for count in needed.values()):
            return None
        visits, death = [NO_FRAILTY] * len(self.layout.tiers), NO_FRAILTY
        if "visits" in rates:
            visits = [
                gamma_rule(shapes["visits"], bounds, fineness.visits, *fineness[3:], offset)
                for bounds in self._reach.by_tier(rates["visits"], ahead)
            ]
        if "death" in rates:  # The multiples give each frailty an offset of its own.
            bounds = self._reach.of_death(rates["death"], ahead)
            death = gamma_rule(shapes["death"], bounds, fineness.death, offset=offset * 97 % 1)
        counted = {k: (span, max(math.ceil(needed[k]), 1)) for k, span in spans.items()}
        return Nodes(
            visits, death, counted, {k: x for k, x in shapes.items() if k not in FRAILTIES}, offset
        )

    def work(self, nodes: Nodes) -> float:
        """Nanoseconds for a pass, roughly."""
        counts = np.array([len(rule.nodes) * len(nodes.death.nodes) for rule in nodes.visits])
        return float(self.layout.work @ (counts + -counts % widths.NODES) * nodes.levels)

    def passes(
        self, function: Callable[..., Found], params: Values, nodes: Nodes, seed: int, *rest: Any
    ) -> Found:
        """``function(arithmetic, model, params, plan, jobs, levels, *rest, source)``, merged."""
        sofar = None
        for number, (levels, jobs) in enumerate(
            itertools.product(nodes.level_nodes(), nodes.jobs())
        ):
            source = np.array([seed, number], np.uint32)
            found = self._call(function, params, jobs, levels, *rest, source)
            sofar = found if sofar is None else merged(sofar, found, np.random.default_rng(source))
        assert sofar is not None
        return sofar

    def read(
        self, params: Values, reader: Reader, nodes: Nodes, seed: int = 0, slack: float = 0.0
    ) -> Found:
        """For each subject."""
        found = self.passes(one_pass, params, nodes, seed, reader, np.float64(slack))
        return jax.tree.map(lambda x: x[..., self.layout.lane], found)

    def log_likelihood(
        self, params: Values, fineness: Fineness = FINE, slack: float = 0.0
    ) -> Float[np.ndarray, " subjects"]:
        """Minus infinity for records that cannot occur, or parameters that overflow."""
        if (nodes := self.nodes(params, fineness)) is None:
            return np.full(len(self.layout.lane), -np.inf)
        found = self.read(params, _NOTHING, nodes, slack=slack).log_likelihood
        return np.where(found > logspace.floor(np.float64) / 2, found, -np.inf)

    def underflows(self, evaluate: Callable[[float], np.ndarray]) -> bool:
        """Whether ``evaluate(slack)`` depends on what ordinary numbers cannot hold.

        If so, all later passes are in logarithms.
        """
        if self.arithmetic is PLAIN and not np.allclose(
            evaluate(0.0), evaluate(_SLACK), 1e-12, 1e-9
        ):
            self.arithmetic = IN_LOGS
            return True
        return False


def merged(old: Found, new: Found, random: np.random.Generator) -> Found:
    """Over the nodes of both."""
    total = np.logaddexp(old.log_likelihood, new.log_likelihood)
    share = np.exp(new.log_likelihood - total)
    taken = random.random(share.shape) < share
    return Found(
        total,
        {name: x + share * (new.means[name] - x) for name, x in old.means.items()},
        {name: np.where(taken, new.drawn[name], x) for name, x in old.drawn.items()},
    )
