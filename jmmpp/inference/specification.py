"""What a fit is of."""

import dataclasses
import functools
from typing import Any

from ..batch.encoding import Encoding
from ..errors import InputError
from ..model.model import Model
from .default_priors import PriorTables
from .labels import Symmetry


@dataclasses.dataclass(frozen=True)
class Specification:
    """What was fitted, apart from the records."""

    model: Model
    encoding: Encoding
    prior_tables: PriorTables
    fingerprint: dict[str, str]
    centres: dict[str, list[float]]
    """The covariates' means, by the owner of their formula."""
    unit: str | None
    subjects: int
    longest_window: float
    states_known: bool
    arguments: dict[str, Any]
    """Of `read_cohort`, so that the command line can read new records alike."""
    death_is_an_exit: bool = False
    """Whether the column of exits recorded the deaths too."""
    densities: dict[str, list[float]] = dataclasses.field(default_factory=dict)
    """What each family of the user's own gave at some fixed points."""
    withheld: str = ""
    """Where a `Veil` has renamed or shuffled something, the mark of its key."""
    outdated: str = ""
    """For a saved fit whose records would now be read otherwise, a sentence that says how."""

    def require_current(self) -> None:
        """Refuse to set the draws beside records that they were not made from."""
        if self.outdated:
            raise InputError(self.outdated)

    @functools.cached_property
    def symmetry(self) -> Symmetry:
        return Symmetry(self.model, self.prior_tables, self.states_known)
