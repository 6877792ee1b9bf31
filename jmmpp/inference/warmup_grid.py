"""Choose the coarsest quadrature that serves."""

from ..model.params import Values
from .evaluation import FINEST, Density, spread_of
from .quadrature_nodes import QuadratureGrid

FINE_ERROR = 0.005
"""The tolerance for draws that are kept, in posterior sds."""
_DIGITS, _TRIMS = (16, 14, 12, 10.5, 9, 8, 7), (0.15, 0.3, 0.45)


def coarsest(density: Density, draws: Values, tolerance: float, trimmed: bool = True) -> Density:
    """Loosen each setting in turn, while the error's sd over some draws stays within `tolerance`.

    Only a rule that is not `trimmed` is about as good at parameters far from these.
    """
    model = density.engine.model
    if not model.frailty:
        return density
    density = density.safe_at(draws)
    wanted = density.on(FINEST).log_likelihood(draws)
    ladders: dict[str, tuple[float, ...]] = {"death": _DIGITS} if "death" in model.frailty else {}
    ladders |= {"visits": _DIGITS} if "visits" in model.frailty else {}
    ladders |= {"top": _TRIMS, "bottom": _TRIMS} if "visits" in model.frailty and trimmed else {}
    ladders |= {"levels": _DIGITS} if model.levels else {}
    if density.engine.dtype == "float32":  # No rule beats the rounding, which two fine ones show.
        finer = density.on(QuadratureGrid(18, 18, 18))
        tolerance += 2 * spread_of(finer.log_likelihood(draws), wanted)
    grid = FINEST
    for place, (name, ladder) in enumerate(ladders.items(), 1):
        allowed = tolerance * (place / len(ladders)) ** 0.5
        low, high = -1, len(ladder)
        while high - low > 1:
            middle = (low + high) // 2
            tried = grid._replace(**{name: ladder[middle]})
            if spread_of(density.on(tried).log_likelihood(draws), wanted) < allowed:
                low, grid = middle, tried
            else:
                high = middle
    return density.on(grid)
