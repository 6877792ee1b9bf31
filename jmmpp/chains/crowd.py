"""The walkers that teach a `Surrogate` in warm-up.

They set out from the modes. In each round a polynomial is fitted to every likelihood found so
far, and proposes their next step. Steps are accepted by the real likelihood, so a wild polynomial
cannot lead the crowd astray. The likelihood is flattened a little, so that the crowd covers the
tails in which a chain would otherwise stick.
"""

import jax
import numpy as np
from jaxtyping import Float, Int, PyTree

from ..sampler.space import Space
from ..sampler.surrogate import TRAJECTORIES, Surrogate
from ..sampler.trace import Values
from . import polynomial
from .collapsed import Walkers, step
from .engine import Engine
from .grid import coarsest
from .labels import Symmetry
from .summits import Summit

_POWER = 0.7
_ROUGH = 0.1
"""The quadrature's error that is allowed while learning."""
_PROBES = (4, -4, 5.5, -5.5, 7.5, -7.5)
"""In the crowd's sds."""
_SCOUTS = 6
"""Walkers that are sent to each probe that is high."""


def _some(tree: PyTree, chosen: Int[np.ndarray, " chosen"] | int) -> PyTree:
    return jax.tree.map(lambda x: x[chosen], tree)


def _setting_out(
    engine: Engine,
    symmetry: Symmetry,
    recent: Values,
    modes: list[Summit],
    random: np.random.Generator,
) -> tuple[Values, Int[np.ndarray, " walker"]]:
    """The walkers, and the mode that each is in. With no `modes` they are near the Gibbs draws."""
    noise = random.normal(size=(max(128, 20 * engine.size), engine.size))
    mode = np.arange(len(noise)) % max(len(modes), 1)
    if modes:
        points = np.array([modes[k].point + modes[k].root @ noise[i] for i, k in enumerate(mode)])
    else:
        points = engine.coordinates(recent)[0]
        spread = points.std(axis=0)
        held = spread <= 1e-9 * np.abs(points).max(axis=0)
        chosen = np.resize(random.permutation(len(points)), len(noise))
        points = points[chosen] + np.where(held, 0.1, 0.2 * spread) * noise
    values = dict(engine.unpacked(points, _some(recent, 0))[0].items())
    return symmetry.relabel(values) if len(modes) > 1 else values, mode


class Crowd:
    """The walkers, and all that they have found. `recent` has Gibbs draws along a leading axis."""

    def __init__(
        self,
        engine: Engine,
        symmetry: Symmetry,
        recent: Values,
        modes: list[Summit],
        random: np.random.Generator,
    ) -> None:
        self._engine, self._symmetry, self._random = engine, symmetry, random
        values, self._mode = _setting_out(engine, symmetry, recent, modes, random)
        # Trimming that suits the starts could hide the tails that the crowd is there to find.
        self._grid = coarsest(engine, _some(values, np.arange(6)), _ROUGH, trimmed=False)
        sketches = engine.sketched(values, self._grid)
        self._place(Walkers(values, sketches[:, 0]))
        self._seen = [self._points, sketches, self._log_prior]
        slices = Space(engine.model, engine.scales, engine.prior_tables).slices
        self._kind = polynomial.kinds_of(engine.model, slices)
        self._sources = random.integers(2**32, size=(len(sketches), 2), dtype=np.uint32)
        self._noise, self._surprise, self._leap = 1.0, np.inf, 0.5
        self.jump = 0.0
        """The last step's mean square, in the crowd's variances."""

    def _place(self, walkers: Walkers) -> None:
        self._walkers = walkers
        self._points, self._log_prior = self._engine.coordinates(walkers.values)

    def _note(self, *found: np.ndarray) -> None:
        self._seen = [np.concatenate(x) for x in zip(self._seen, found, strict=True)]

    @property
    def height(self) -> Float[np.ndarray, " walker"]:
        return _POWER * self._walkers.log_likelihood + self._log_prior

    @property
    def foresees(self) -> bool:
        """Whether the last polynomial was close to the likelihood, and nowhere far below it."""
        return self._noise < 0.004 and self._surprise < 0.5

    def gather(self) -> None:
        """Walkers that are left far behind, as in a lesser mode, rejoin the others."""
        height, margin = self.height, 4 * np.sqrt(self._engine.size) + 4
        near = height > np.quantile(height[np.isfinite(height)], 0.9) - margin
        chosen = np.where(
            near, np.arange(len(near)), self._random.choice(np.flatnonzero(near), len(near))
        )
        self._place(_some(self._walkers, chosen))
        self._mode = self._mode[chosen]

    def probe(self) -> None:
        """Try points far out along each coordinate, and send walkers to those that are high.

        A polynomial would not lead them to a shoulder or a mode that it has never been shown.
        """
        covariance, size = np.atleast_2d(np.cov(self._points.T)), self._engine.size
        ways = covariance / np.sqrt(np.diagonal(covariance) + 1e-200)[:, None]
        points = self._points.mean(axis=0) + np.concatenate([far * ways for far in _PROBES])
        values, log_prior = self._engine.unpacked(points, _some(self._walkers.values, 0))
        sketches = self._engine.sketched(values, self._grid)
        # High is not far below the crowd, and with under half of a Normal law's fall from the top.
        fall = np.minimum(np.repeat(_PROBES, size) ** 2 / 4 - size / 2, 3)
        high = np.flatnonzero(_POWER * sketches[:, 0] + log_prior > np.median(self.height) - fall)
        self._note(points[high], sketches[high], log_prior[high])
        sent = np.tile(high, _SCOUTS)[: len(self._points) // 4]
        self._place(
            jax.tree.map(
                lambda probes, old: np.concatenate([probes[sent], old[len(sent) :]]),
                Walkers(dict(values.items()), sketches[:, 0]),
                self._walkers,
            )
        )

    def surrogate(self) -> Surrogate:
        """Points far below the crowd count for little."""
        points, sketches, log_prior = self._seen
        drop = np.maximum(np.median(self.height) - _POWER * sketches[:, 0] - log_prior, 0)
        weight = 1 / (1 + (drop / (np.sqrt(self._engine.size) + 2)) ** 2)
        return polynomial.fitted(
            self._kind, points, sketches, weight, self._points, self._noise, self._leap
        )

    def move(self, surrogate: Surrogate, number: int) -> None:
        before, given = self._walkers, (self._engine, self._symmetry, surrogate, self._grid)
        walkers, proposed, sketches, accepted, _ = step(
            *given, before, self._sources, number, _POWER
        )
        new = proposed.moves > 0
        self._note(proposed.point[new], sketches, proposed.log_prior[new])
        missed = sketches[:, 0] - (before.log_likelihood + proposed.rise)[new]
        self._noise = float(np.clip(np.median(missed**2) if new.any() else 10, 0.001, 10))
        self._surprise = missed.max(initial=0)
        share = proposed.moves.mean() / TRAJECTORIES
        self._leap = float(np.clip(self._leap * np.exp(2 * (share - 0.85)), 0.02, 0.6))
        whitened = np.linalg.solve(surrogate.root, (proposed.point - self._points).T)
        self.jump = (whitened**2 * accepted).mean()
        self._place(walkers)

    def outermost(self) -> Values:
        """The walkers at the ends of each coordinate, and a few others."""
        ends = [*self._points.argmin(axis=0), *self._points.argmax(axis=0), *range(6)]
        return _some(self._walkers.values, np.unique(ends))

    def starts(self, chains: int) -> Values:
        """Some of the higher walkers from each mode, so that R-hat shows if chains cannot cross."""
        chosen = []
        for mode in np.resize(np.unique(self._mode), chains):
            own = np.flatnonzero(self._mode == mode)
            chosen.append(self._random.choice(own[self.height[own] >= np.median(self.height[own])]))
        return _some(self._walkers.values, np.array(chosen))
