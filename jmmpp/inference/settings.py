"""What a run was asked for."""

from typing import NamedTuple

import numpy as np
from jaxtyping import UInt32

EXTERNAL = "external"
"""The `sampler` of draws that `from_draws` was given."""
MAXIMUM = "maximum"
"""That of the draws about a maximum."""
LAPLACE = "laplace"
USUAL_DRAWS = 1000
_FEWEST_DRAWS = 100
WARMUP_STAGE, USUAL_WARMUP = 100, 500
"""The usual warm-up goes on by so many sweeps at a time, up to so many."""


class Settings(NamedTuple):
    """All but `draws` and `ess` must match for a run to be resumed."""

    draws: int | None
    warmup: int
    chains: int
    seed: int
    precision: str
    sampler: str
    ess: int | None = None

    @property
    def first_draws(self) -> int:
        """Per chain, before the run first asks whether it has enough."""
        if self.ess is None or self.sampler == LAPLACE:
            return self.draws or USUAL_DRAWS
        fewest = max(_FEWEST_DRAWS, -(-self.ess // self.chains))
        return min(fewest, self.draws or fewest)

    @property
    def first_warmup(self) -> int:
        """Sweeps before the run first asks whether its warm-up is done."""
        return WARMUP_STAGE if self.warmup == USUAL_WARMUP else self.warmup

    def seed_for(self, purpose: int) -> np.random.SeedSequence:
        """0 is the chains, 1 the search for modes, and 2 what follows warm-up's sweeps."""
        return np.random.SeedSequence(self.seed, spawn_key=(purpose,))

    @property
    def sources(self) -> UInt32[np.ndarray, "chain 2"]:
        """Each chain's stream of random numbers."""
        return self.seed_for(0).generate_state(2 * self.chains).reshape(-1, 2)
