"""A simulated cohort: padded arrays under `jit`, and tables outside it."""

import functools
from typing import NamedTuple, Self

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, PRNGKeyArray

from .._backend.target import require_memory_on_both
from ..arrays import is_traced, on_host
from ..batch.batch import Batch
from ..core.random import stream
from ..data.cohort import Cohort
from ..data.histories import Histories
from ..errors import InputError
from ..model.model import Model
from ..model.params import Params
from .simulate_draw import Drawn, draw
from .simulate_plan import Plan
from .simulate_records import filled, records
from .simulate_traced import pack_drawn


class Recipe(NamedTuple):
    """What it takes to draw the same cohort again, into larger arrays."""

    key: PRNGKeyArray
    params: Params
    ignored_rate: Float[Array, " state"] | None
    fastest: Float[Array, ""] | None = None

    def draw(self, plan: Plan, slots: tuple[int, int]) -> Drawn:
        size = sum(slots) * len(plan.windows.ids) * 40.0 * (1 + len(plan.model.outcomes))
        require_memory_on_both(
            size,
            f"Simulating up to {max(slots):,} events per subject",
            "Check the rates against the window's length.",
        )
        arrays = on_host((plan.batch, plan.pool), self.params.dtype)
        return draw(
            self.key,
            plan.model,
            self.params,
            *arrays,
            self.ignored_rate,
            self.fastest,
            starts_at_visit=plan.starts_at_visit,
            slots=slots,
        )


@jax.tree_util.register_pytree_node_class
class SimulatedCohort(Cohort):
    """A `Cohort` that knows its true paths. It is a pytree, so `jit` and `vmap` can return one.

    `to_frame()` has the columns subject, time, end, the covariates, the outcomes
    and ``true_state``. After `vmap`, take one cohort with
    ``jax.tree.map(lambda x: x[i], cohorts)``.
    """

    def __init__(self, plan: Plan, recipe: Recipe, drawn: Drawn) -> None:
        self._plan, self._recipe, self._drawn = plan, recipe, drawn

    def tree_flatten(self) -> tuple[tuple[Recipe, Drawn], Plan]:
        return (self._recipe, self._drawn), self._plan

    @classmethod
    def tree_unflatten(cls, plan: Plan, children: tuple[Recipe, Drawn]) -> Self:
        return cls(plan, *children)

    @property
    def ids(self) -> pd.Index:
        return self._plan.windows.ids

    @property
    def visit_counts(self) -> Array:
        """Each subject's number of visits. It can be read under `jit`."""
        return self._drawn.visits.count

    @property
    def params(self) -> Params:
        """The true parameters, with any standard scores that were drawn for groups and splines."""
        return self._recipe.params

    @property
    def paths(self) -> pd.DataFrame:
        """The true paths: a row for each subject's first state, and one for each state that
        it enters.
        """
        subject, time, state = filled(
            self._complete.path, self._complete.path.time, self._complete.path.state
        )
        names = np.array(self._plan.model.states.all_names)
        return pd.DataFrame(
            {
                "subject": self.ids[subject],
                "time": self._plan.windows.when(subject, time),
                "state": names[state],
            }
        )

    @property
    def truth(self) -> pd.DataFrame:
        """Per subject: the `state` at the window's end, `alive`, `death_time`, and any
        frailties.
        """
        last = self.paths.groupby("subject", sort=False).last().set_axis(self.ids)
        alive = last["state"].isin(self._plan.model.states.names)
        frailties = {f"{kind}_frailty": values for kind, values in self._complete.frailty.items()}
        return pd.DataFrame(
            {
                "state": last["state"],
                "alive": alive,
                "death_time": last["time"].where(last["state"] == "death"),
                **frailties,
            }
        )

    def _pack_traced(self, model: Model) -> Batch:
        return pack_drawn(model, self._plan, self._drawn)

    def __repr__(self) -> str:
        whole = not is_traced(self) and np.ndim(self.visit_counts) == 1
        return (
            super().__repr__()
            if whole
            else f"SimulatedCohort(traced or stacked, {len(self):,} subjects)"
        )

    @functools.cached_property
    def _complete(self) -> Drawn:
        """The arrays on the host, drawn again with more slots if some subject filled its own."""
        if is_traced(self) or np.ndim(self.visit_counts) > 1:
            raise InputError(
                "A simulated cohort has tables only outside jit, and one cohort at a time after "
                "vmap."
            )
        drawn = jax.device_get(self._drawn)
        logs = (drawn.visits, drawn.path)
        if all(log.count.max() <= len(log.time) for log in logs):
            return drawn
        # A fourfold step, on both at once, keeps the number of sizes to compile small.
        visits, moves = (len(log.time) for log in logs)
        while drawn.visits.count.max() > visits or drawn.path.count.max() > moves:
            visits, moves = 4 * visits, 4 * moves
        with jax.enable_x64(drawn.visits.time.dtype == np.float64):
            return jax.device_get(self._recipe.draw(self._plan, (visits, moves)))

    @functools.cached_property
    def _histories(self) -> Histories:  # type: ignore[override]
        drawn, (key, params, *_) = self._complete, self._recipe
        with jax.enable_x64(drawn.visits.time.dtype == np.float64):
            random = np.random.default_rng(np.asarray(stream(key)))
            return records(self._plan, drawn, params, random)
