"""What a run was asked for."""

from typing import NamedTuple

import numpy as np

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
        """0 is the chains, 1 the search for starts, and 2 the marginal move."""
        return np.random.SeedSequence(self.seed, spawn_key=(purpose,))
