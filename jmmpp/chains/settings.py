"""What a run was asked for."""

from typing import NamedTuple

import numpy as np
from jaxtyping import UInt32

EXTERNAL = "external"
"""The `sampler` of draws that `from_draws` was given."""


class Settings(NamedTuple):
    """All but `draws` must match for a run to be resumed."""

    draws: int | None
    warmup: int
    chains: int
    seed: int
    precision: str
    sampler: str

    def seed_for(self, purpose: int) -> np.random.SeedSequence:
        """0 is the chains, 1 the search for modes, and 2 what follows warm-up's sweeps."""
        return np.random.SeedSequence(self.seed, spawn_key=(purpose,))

    @property
    def sources(self) -> UInt32[np.ndarray, "chain 2"]:
        """Each chain's stream of random numbers."""
        return self.seed_for(0).generate_state(2 * self.chains).reshape(-1, 2)
