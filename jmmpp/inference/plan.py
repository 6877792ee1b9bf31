"""What warm-up decided, as plain data."""

import dataclasses
from typing import Any, NamedTuple, Self

from ..display import Displayed

GIBBS, METROPOLIS = "gibbs", "metropolis"


class Mode(NamedTuple):
    """A separate peak of the posterior."""

    weight: float
    """Its share of the posterior's mass."""
    medians: dict[str, float]
    """Of the parameters in which the modes differ most."""

    def __str__(self) -> str:
        values = ", ".join(f"{name} = {x:.3g}" for name, x in self.medians.items())
        return f"{self.weight:.1%} of the posterior" + f", near {values}" * bool(values)


@dataclasses.dataclass(frozen=True, repr=False)
class Plan(Displayed):
    """Which kernels make each draw, with what settings, and why. It prints in words.

    Attributes
    ----------
    kernels
        ``"metropolis"``, ``"gibbs"`` or both, in the order in which they run.
    reasons
        Sentences that say why.
    warmup
        The draws of each chain that are discarded.
    steps
        Of the Metropolis kernel, in each draw.
    modes
        Those that were found and hold over a thousandth of the posterior, heaviest first.
    is_final
        False only in a checkpoint from warm-up.
    pareto_k
        Of the importance weights, under ``sampler="laplace"``. Past the `pareto_bound` they cannot
        be trusted.
    pareto_bound
        0.7, or less where under 2,200 points were weighed.
    """

    kernels: tuple[str, ...]
    reasons: tuple[str, ...]
    warmup: int
    steps: int = 0
    modes: tuple[Mode, ...] = ()
    is_final: bool = True
    pareto_k: float | None = None
    pareto_bound: float = 0.7

    @classmethod
    def read(cls, saved: dict[str, Any]) -> Self:
        """From `dataclasses.asdict`, through JSON."""
        sequences: dict[str, Any] = {
            "kernels": tuple(saved["kernels"]),
            "reasons": tuple(saved["reasons"]),
            "modes": tuple(Mode(*mode) for mode in saved["modes"]),
        }
        return cls(**saved | sequences)

    @property
    def each_draw(self) -> str:
        """The kernels, in words."""
        if self.pareto_k is not None:
            return "resampled from Laplace's approximation"
        words = {
            METROPOLIS: f"{self.steps} Metropolis step{'s' * (self.steps != 1)} on the marginal "
            "posterior",
            GIBBS: "a Gibbs sweep",
        }
        return ", then ".join(words[kernel] for kernel in self.kernels) or "no kernel of jmmpp's"

    def _facts(self) -> tuple[str, dict[str, str]]:
        facts = {"Each draw": self.each_draw, "Why": " ".join(self.reasons)}
        if self.pareto_k is not None:
            facts["Pareto k"] = f"{self.pareto_k:.2f}"
        if len(self.modes) == 1:
            facts["Modes"] = "The search found one that matters."
        else:
            facts |= {f"Mode {number}": str(mode) for number, mode in enumerate(self.modes, 1)}
        return "Plan", facts
