"""The events and the exposure that each subject's records allow, over all its paths."""

import itertools

import numpy as np
import pandas as pd
from jaxtyping import Float

from ..model.model import Model
from ..sampler.frailty import stage_bounds
from .layout import Layout
from .rules import Bounds

Rates = Float[np.ndarray, "2 groups"]
"""The least and the most, over the states."""


class Reach:
    """With `any_past`, the bounds also hold for any earlier part of the records."""

    def __init__(self, model: Model, layout: Layout, any_past: bool) -> None:
        from scipy.sparse import csr_array

        batch, (subject, group, time) = layout.plan.batch, layout.spent
        rows, count = batch.rows, batch.n_subjects
        visits, whole = (np.bincount(rows.subject, x, count + 1) for x in (rows.counted, rows.gap))
        # A subject is known to be alive up to its last visit, wherever its rows end.
        last = np.zeros(count + 1)
        np.maximum.at(last, rows.subject, rows.time * rows.counted)
        elapsed = np.cumsum(time) - (np.cumsum(whole) - whole)[subject]
        known = np.arange(len(time)) < (rows.subject < count).sum()
        known &= (elapsed <= last[subject] * (1 + 1e-6)) & (not any_past)
        alive, watched = (
            csr_array((x, (subject, group)), (count, batch.groups.size))
            for x in (time * known, time)
        )
        tiers, died = layout.tiers, batch.subjects.exit == 0
        if batch.groups.size == 1:  # Then only the shortest and the longest of each kind matter.
            alive, watched = alive.toarray(), watched.toarray()
            frame = pd.DataFrame(
                {"visits": visits[:-1], "died": died, "a": alive[:, 0], "w": watched[:, 0]}
            )
            kinds = (frame.iloc[own].groupby(["visits", "died"]) for own in tiers)
            tiers = [np.union1d(own["a"].idxmin(), own["w"].idxmax()) for own in kinds]
        members, stages = np.concatenate(tiers), float(model.states.phases)
        self._parts = list(itertools.pairwise(np.cumsum([0, *map(len, tiers)])))
        self._alive, self._watched = alive[members], watched[members]
        fewest, most = stage_bounds(model.rates[1], visits[members])
        self._visits = (fewest * (not any_past), most)
        self._deaths = (stages * died[members] * (not any_past), np.full(len(members), stages))

    def _exposures(self, rates: Rates, ahead: float) -> tuple[np.ndarray, np.ndarray]:
        return self._alive @ rates[0], self._watched @ rates[1] + ahead * rates[1].max()

    def by_tier(self, rates: Rates, ahead: float) -> list[Bounds]:
        """For the frailty on visits, with so much time `ahead` of the windows."""
        whole = (*self._visits, *self._exposures(rates, ahead))
        return [Bounds(*(x[start:stop] for x in whole)) for start, stop in self._parts]

    def of_death(self, rates: Rates, ahead: float) -> Bounds:
        """Of all subjects."""
        return Bounds(*self._deaths, *self._exposures(rates, ahead))
