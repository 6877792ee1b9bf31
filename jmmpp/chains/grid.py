"""Choose the coarsest quadrature that serves, and measure its error.

An error that is the same at all parameters leaves the posterior as it is. To first order, its sd
over the posterior bounds the posterior sds by which any mean is moved.
"""

import numpy as np
from jaxtyping import Float

from ..quadrature.nodes import QuadratureGrid
from ..sampler.trace import Values
from .engine import Engine

FINEST = QuadratureGrid(19, 19, 19)
_DIGITS, _TRIMS = (16, 14, 12, 10.5, 9, 8, 7), (0.15, 0.3, 0.45)


def _spread(errors: Float[np.ndarray, " draw"]) -> float:
    return float(np.std(errors)) if np.isfinite(errors).all() else np.inf


def _reference(engine: Engine, values: Values) -> tuple[Values, Float[np.ndarray, " draw"]]:
    """Those of the draws that are possible, with their log-likelihoods."""
    found = engine.integrated(values, FINEST)
    return {name: x[np.isfinite(found)] for name, x in values.items()}, found[np.isfinite(found)]


def error_of(engine: Engine, grid: QuadratureGrid, values: Values) -> float:
    """The sd over these draws of the log-likelihood's error, underflow included."""
    found = engine.integrated(values, grid)
    assert engine.integrator is not None
    engine.integrator.underflows(lambda slack: engine.integrated(values, grid, slack))
    return _spread(found - engine.integrated(values, FINEST))


def coarsest(
    engine: Engine, values: Values, tolerance: float, trimmed: bool = True
) -> QuadratureGrid:
    """Loosen each setting in turn, while the error over these draws stays within `tolerance`.

    Only a rule that is not `trimmed` is about as good at parameters far from these.
    """
    assert engine.integrator is not None
    engine.integrator.underflows(lambda slack: engine.integrated(values, QuadratureGrid(), slack))
    (values, wanted), frailty = _reference(engine, values), engine.model.frailty
    ladders: dict[str, tuple[float, ...]] = {"death": _DIGITS} if "death" in frailty else {}
    ladders |= {"visits": _DIGITS} if "visits" in frailty else {}
    ladders |= {"top": _TRIMS, "bottom": _TRIMS} if "visits" in frailty and trimmed else {}
    ladders |= {"levels": _DIGITS} if engine.model.levels else {}
    grid = FINEST
    for place, (name, ladder) in enumerate(ladders.items(), 1):
        low, high = -1, len(ladder)  # By bisection. Each setting gets its share of the tolerance.
        while high - low > 1:
            tried = grid._replace(**{name: ladder[(middle := (low + high) // 2)]})
            fine = (
                _spread(engine.integrated(values, tried) - wanted)
                < tolerance * (place / len(ladders)) ** 0.5
            )
            low, high, grid = (middle, high, tried) if fine else (low, middle, grid)
    return grid
