"""The integral as the answers call it: from the host, compiled and kept on disk.

They work in ordinary numbers, which are up to five times as quick as logarithms on the benchmarks,
until a check shows that something underflows.
"""

from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float, PyTree

from ..batch.batch import Batch
from ..batch.tiers import Tiers, tiers_of
from ..cache.programs import kept
from ..model.model import Model
from ..model.params import Params, Values
from ..xla import logspace, widths
from ..xla.fusing import fusing, may_fuse
from ..xla.options import for_sweeps
from ..xla.target import default_device, on_cpu
from .arithmetic import IN_LOGS, PLAIN, Arithmetic
from .integral import integrate
from .nodes import Nodes, QuadratureGrid, place
from .readers import Found, Reader

FINE = QuadratureGrid()
_MOST_LEVELS = 2.0**16
_SLACK = 1e-305
_NOTHING = Reader()


@kept("function", "how", "model", "shape", "fused", options=for_sweeps())
def _on_tiers(
    function: Callable[..., Any],
    how: Arithmetic | None,
    model: Model,
    shape: Any,
    fused: bool,
    values: dict[str, Array],
    leaves: list[Array],
    rest: tuple[Any, ...],
) -> Any:
    """It takes flat arrays, since a pass is often quicker than looking through a model."""
    given = (model, Params(values), jax.tree.unflatten(shape, leaves), *rest)
    with fusing(fused):
        return function(*given) if how is None else function(how, *given)


class Integrator:
    """A model with frailties and its records. It computes in float64, and returns NumPy arrays.

    If `merged`, subjects with the same records are computed once, and share what is drawn.
    With `any_past`, the nodes also cover the posterior given any earlier part of the records.
    """

    def __init__(
        self, model: Model, batch: Batch, *, merged: bool = False, any_past: bool = False
    ) -> None:
        self.model = model
        self.arithmetic: Arithmetic = PLAIN
        self._any_past = np.bool_(any_past)
        self._device = default_device()
        self._fused = on_cpu() and may_fuse()
        self.use(tiers_of(model, jax.device_get(batch), merged))

    def use(self, tiers: Tiers) -> None:
        """Put these tiers on the device."""
        self.tiers = tiers
        with jax.enable_x64(True):
            self._leaves, self._shape = jax.tree.flatten(jax.device_put(tiers, self._device))
        self._calls: dict[Hashable, Callable[..., Any]] = {}

    def _call(
        self, function: Callable[..., Any], how: Arithmetic | None, params: Values, *rest: PyTree
    ) -> Any:
        arrays = {"values": dict(params), "leaves": self._leaves, "rest": rest}
        own, tree = jax.tree.flatten((arrays["values"], rest))
        with jax.enable_x64(True), jax.default_device(self._device):
            key = (function, how, tree, *map(jax.typeof, own))
            if (call := self._calls.get(key)) is None:
                call = self._calls[key] = _on_tiers.prepared(
                    function=function,
                    how=how,
                    model=self.model.replace(priors={}),
                    shape=self._shape,
                    fused=self._fused,
                    **arrays,
                )
            return jax.tree.map(np.asarray, call(**arrays))

    def nodes(
        self, params: Values, grid: QuadratureGrid = FINE, ahead: float = 0.0, offset: float = 0.0
    ) -> Nodes | None:
        """See `nodes.place`. None if some subject can have none."""
        numbers = jax.tree.map(np.float64, (grid, _MOST_LEVELS, ahead, offset))
        found = self._call(place, None, params, *numbers[:2], self._any_past, *numbers[2:])
        return None if np.isnan(found.unserved).any() else found

    def work(self, nodes: Nodes) -> float:
        """Nanoseconds for a pass, roughly."""
        counts = np.ceil(nodes.per_tier() / widths.NODES) * widths.NODES
        return float((self.tiers.work * counts).sum() * np.mean(nodes.levels()))

    def run(
        self, function: Callable[..., Found], params: Values, nodes: Nodes, *rest: PyTree
    ) -> Found:
        """``function(arithmetic, model, params, tiers, nodes, *rest)``."""
        return self._call(function, self.arithmetic, params, nodes, *rest)

    def read(
        self, params: Values, reader: Reader, nodes: Nodes, seed: int = 0, slack: float = 0.0
    ) -> Found:
        """See `integral.integrate`."""
        source = np.array([seed, 0], np.uint32)
        return self.run(integrate, params, nodes, reader, np.float64(slack), source)

    def log_likelihood(
        self, params: Values, grid: QuadratureGrid = FINE, slack: float = 0.0
    ) -> Float[np.ndarray, " subjects"]:
        """Minus infinity for records that cannot occur, or parameters that overflow."""
        if (nodes := self.nodes(params, grid)) is None:
            return np.full(len(self.tiers.place), -np.inf)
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
