"""What an earlier fit or maximum of the same model tells a new run."""

from typing import NamedTuple

import numpy as np

from ..model.params import Values
from .modes import APART, Candidate, Modes, separation

_WIDER = 2.5
"""The start's sds over the new ones, past which its records were too few to speak for these."""


class Start(NamedTuple):
    """It changes how soon a run finds the posterior, and never the posterior."""

    draws: Values
    """From the heaviest mode, along a leading axis."""
    modes: list[Values]
    """A point in each mode that was found, the heaviest first."""
    was_searched: bool
    """False for another sampler's draws, which may have missed a mode."""
    sweeps_alone: bool
    """Whether warm-up was free to choose, and chose no Metropolis step."""

    def speaks_for(self, found: list[Candidate], modes: Modes) -> bool:
        """Whether the records have moved its mode so little that its search for others holds.

        `found` is where its `modes` lead on the new records.
        """
        if not self.was_searched or not found or not np.isfinite(found[0].height):
            return False
        earlier = modes.candidate(self.draws, 0, None)
        earlier = modes.matched(earlier, found[0])
        spread, now = (x.points.std(axis=0) for x in (earlier, found[0]))
        # A maximum's draws hold still what is on the boundary, where no posterior is.
        varies = spread > 1e-3 * now
        if not varies.any():
            return False
        apart = separation(earlier.points, found[0].points)[varies]
        return bool(apart.max() < APART and np.median(spread[varies] / now[varies]) < _WIDER)
