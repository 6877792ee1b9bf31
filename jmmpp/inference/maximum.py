"""Find the maximum of the likelihood or of the posterior, and draw from its asymptotic law.

The search for the posterior's modes comes first, since the priors keep it from the spikes and the
flats of the likelihood. Each mode that may be the highest is then followed to the top.
"""

import dataclasses
import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..arrays import stack, unstack
from ..model.params import Params, Values
from .curvature import curvature_at
from .engine import Engine
from .estimates import Estimates
from .evaluation import FINEST, Density
from .integrated import Integrated
from .labels import Symmetry
from .maximum_ascent import Curvature, Point, Summit, approach, ascend
from .maximum_errors import Errors, estimated, linked
from .modes import Candidate, Modes
from .modes_climbs import Climbs
from .modes_guesses import Guesses
from .modes_search import search
from .plan import Plan
from .run import Run
from .settings import Settings
from .trace import Trace

Points = Float[np.ndarray, "point size"]

_FOLLOWED, _NEAR = 4, 8.0
"""The most modes that are followed to the top, and how far below the highest they may be."""
_SAME = 0.01
"""Maxima whose heights differ by less are one."""
_MORE_TRIES = 2
"""Further rounds of starts, while only one start has reached the highest mode."""
_FEWEST_FOR_SANDWICH = 20
"""Subjects. There must also be two for each parameter."""


@dataclasses.dataclass(frozen=True)
class Surface:
    """What is maximised, over the engine's coordinates divided by their `units`."""

    density: Density
    units: Point
    with_priors: bool
    integrated: Integrated | None
    """For a model with groups or splines."""

    def values(self, points: Points) -> Values:
        """With any scores where the engine holds them."""
        return self.density.engine.unpacked(points * self.units)[0]

    def log_likelihood(self, draws: Values) -> Float[np.ndarray, " point"]:
        if self.integrated is None:
            return self.density.log_likelihood(draws)
        return np.array([self.integrated.at(values).log_likelihood for values in unstack(draws)])

    def __call__(self, points: Points) -> Float[np.ndarray, " point"]:
        draws, log_prior = self.density.engine.unpacked(points * self.units)
        found = self.log_likelihood(draws) + (log_prior if self.with_priors else 0)
        return np.where(np.isfinite(found), found, -np.inf)


def maximised(
    engine: Engine,
    symmetry: Symmetry,
    settings: Settings,
    mean_window: float,
    with_priors: bool,
    starts: int,
    stage: Callable[[str], None],
    near: list[Values] | None = None,
) -> Run | None:
    """A run whose draws are from the asymptotic Normal law, and whose states are the maxima.

    Parameters
    ----------
    engine
        Its space must leave out the scores of groups and splines.
    symmetry
        It names the states.
    starts
        The fewest from which to climb.
    stage
        It is told what is going on.
    near
        For a quick maximum: it climbs only from these, from the first guesses, and from the best of
        those with each state made brief.

    Returns
    -------
    None if the records are impossible from every start.
    """
    random = np.random.default_rng(settings.seed_for(1))
    guesses = Guesses(engine, symmetry, mean_window, random)
    integrated = None
    if engine.size < engine.whole_size:
        given = (engine.placement.local, engine.prior_tables, engine.typical)
        integrated = Integrated(engine.model, *given)
        # The search holds the effects still. At 0, it would spend states on telling groups apart.
        alike = guesses.neutral()
        effects = integrated.space.unpack(integrated.at(alike).scores, Params(alike))
        engine = engine.holding({name: effects[name] for name in integrated.space.slices})
        guesses = dataclasses.replace(guesses, engine=engine)
    surface = Surface(Density.of(engine), guesses.units(), with_priors, integrated)
    found = _climbed(surface, guesses, starts, stage, near) if engine.size else _standing(surface)
    if found is None:
        return None
    surface, (summit, *rivals) = found.surface, found.summits
    errors = _errors(surface, summit)
    at_summit = surface.values(summit.point[None])
    estimates = Estimates(
        linked=linked(engine.model, engine.prior_tables, at_summit)[0].tolist(),
        se=errors.se().tolist(),
        robust_se=errors.se(_scores(surface, summit)).tolist(),
        status=errors.status.tolist(),
        log_likelihood=float(surface.log_likelihood(at_summit)[0]),
        with_priors=with_priors,
        states_seen=not guesses.has_labels,
        starts=found.starts,
        agreed=found.agreed,
        rivals=[summit.height - x.height for x in rivals],
    )
    draws = _drawn(surface, errors, settings.first_draws, random)
    others = [unstack(surface.values(x.point[None]))[0] for x in rivals]
    return _run_of(engine, settings, draws, others, estimates)


def _run_of(
    engine: Engine, settings: Settings, draws: Values, rivals: list[Values], estimates: Estimates
) -> Run:
    """From draws along one axis, of which the last is at the maximum."""
    count = len(draws["initial"])
    maxima = [{name: x[-1] for name, x in draws.items()}, *rivals]
    states = [engine.start(values, None)._replace(frailty={}) for values in maxima]
    stats = {"log_likelihood": np.full((1, count), estimates.log_likelihood)}
    trace = Trace({name: x[None] for name, x in draws.items()}, stats)
    plan = Plan((), ("The draws are from the asymptotic Normal law about a maximum.",), 0)
    return Run(settings, plan, states, trace, count, maximum=estimates)


class _Found(NamedTuple):
    surface: Surface
    """With a quadrature that serves there."""
    summits: list[Summit]
    """Highest first. Only that one has its curvature measured."""
    starts: int
    agreed: int


def _standing(surface: Surface) -> _Found | None:
    """Where every parameter is fixed."""
    nowhere = np.zeros(0)
    density = surface.density.safe_at(surface.values(nowhere[None]))
    surface = dataclasses.replace(surface, density=density)
    if not np.isfinite(height := surface(nowhere[None])[0]):
        return None
    summit = Summit(nowhere, nowhere, height, Curvature(nowhere, np.zeros((0, 0))), None)
    return _Found(surface, [summit], 1, 1)


def _climbed(
    surface: Surface,
    guesses: Guesses,
    starts: int,
    stage: Callable[[str], None],
    known: list[Values] | None,
) -> _Found | None:
    def tick() -> None:
        stage(f"Climbing from start {climbs.tried + 1}")

    modes = Modes(guesses.engine, guesses.symmetry)
    climbs = Climbs(modes, guesses, surface.density, tick, [])
    if known is None:
        found = _searched(climbs, guesses, starts)
    else:
        found = climbs.explore(known, False) + climbs.set_out()
        if found and guesses.has_labels:
            paces = guesses.other_paces(max(found, key=lambda x: x.height).last, 1)
            found += climbs.explore(paces[: guesses.states], False)
        found = climbs.follow_up(found)
    if not found:
        return None
    found = [x for x in found[:_FOLLOWED] if x.height > found[0].height - _NEAR]
    density = climbs.density.on(FINEST).safe_at(stack([x.last for x in found]))
    surface = dataclasses.replace(surface, density=density)

    stage("Refining the maximum")
    near = [_approached(surface, modes, candidate) for candidate in found]
    best = max(near, key=lambda x: x.height)
    if not np.isfinite(best.height):
        return None
    is_best = [x.height > best.height - _SAME for x in near]
    agreed = sum(map(climbs.starts_at, itertools.compress(found, is_best)))
    summit = ascend(surface, best, lambda: stage("Measuring the curvature"))
    rivals = [x for x in near if -np.inf < x.height <= min(best.height, summit.height) - _SAME]
    rivals.sort(key=lambda x: -x.height)
    return _Found(surface, [summit, *rivals], climbs.tried, min(agreed, climbs.tried))


def _searched(climbs: Climbs, guesses: Guesses, starts: int) -> list[Candidate]:
    """The modes, highest first, after enough starts for the highest to be reached twice."""
    found = search(climbs, guesses)
    more = max(starts - climbs.tried, 0)
    for _ in range(1 + _MORE_TRIES):
        found = climbs.follow_up(found + climbs.explore(guesses.scattered(more), False))
        if found and climbs.starts_at(found[0]) > 1:
            break
        more = 4 * guesses.states
    return found


def _approached(surface: Surface, modes: Modes, candidate: Candidate) -> Summit:
    draws = modes.symmetry.relabel(candidate.draws)
    named = candidate._replace(points=modes.engine.coordinates(draws)[0] / surface.units)
    return approach(surface, named.points[-1], Curvature.of_covariance(named.root))


def _errors(surface: Surface, summit: Summit) -> Errors:
    engine = surface.density.engine
    nudge = 1e-4 * np.eye(engine.size + 1, engine.size)
    ahead, behind = (
        linked(engine.model, engine.prior_tables, surface.values(summit.point + x))
        for x in (nudge, -nudge)
    )
    jacobian = (ahead - behind)[:-1].T / 2e-4
    own = np.zeros_like(jacobian)
    for element, (name, _) in enumerate(estimated(engine.model, engine.prior_tables)):
        where = engine.space.slices.get(name, slice(0))
        own[element, where] = jacobian[element, where]
    return Errors(surface, summit, jacobian, own)


def _scores(surface: Surface, summit: Summit) -> Float[np.ndarray, "curved any"]:
    """The subjects' slopes for each sd. They are NaN where a sandwich would mean nothing.

    Subjects who share a group's effect, or a spline's, are not independent.
    """
    root = summit.curvature.root
    engine = surface.density.engine
    subjects = engine.subjects
    if surface.integrated is not None or subjects < max(_FEWEST_FOR_SANDWICH, 2 * len(root)):
        return np.full((root.shape[1], 1), np.nan)
    scores = np.zeros((root.shape[1], subjects))
    for row, step in zip(scores, 1e-3 * root.T, strict=True):
        ahead, behind = surface.density.each(surface.values(summit.point + np.array([step, -step])))
        row[:] = (ahead - behind) / 2e-3
    scores -= scores.mean(axis=1, keepdims=True)
    if not surface.with_priors:
        return scores
    # What only the prior pins down would otherwise seem to have no error at all.
    of_prior = curvature_at(
        lambda x: engine.unpacked(x * surface.units)[1], summit.point, 1e-2 * root
    )
    if of_prior is None:
        return scores * np.nan
    values, vectors = np.linalg.eigh(of_prior[1] / 1e-4)
    return np.hstack([scores, vectors * np.sqrt(np.maximum(values, 0))])


def _drawn(surface: Surface, errors: Errors, count: int, random: np.random.Generator) -> Values:
    """The second half mirrors the first, so that any even thinning is centred on the maximum.

    A thinning to one draw is the maximum itself. The sds of groups and splines are held at their
    estimates, as mixed models do.
    """
    engine, integrated = surface.density.engine, surface.integrated
    noise = random.normal(size=(count // 2, engine.whole_size))
    noise[[0, -1]] = 0
    noise = np.concatenate([noise, -noise])
    point = errors.summit.point
    moves = errors.draws(noise[:, : engine.size]) * ~engine.marked("is_scale")
    draws = surface.values(point + moves)
    if integrated is None:
        return draws
    nudged = unstack(surface.values(point + 1e-4 * np.eye(engine.size + 1, engine.size, -1)))
    here, *near = map(integrated.at, nudged)
    following = (
        np.array([x.scores - here.scores for x in near]).reshape(-1, len(here.scores)) / 1e-4
    )
    root = np.linalg.inv(np.linalg.cholesky(here.curvature)) * errors.is_a_point
    scores = here.scores + moves @ following + noise[:, engine.size :] @ root
    effects = integrated.space.unpack(scores, Params(nudged[0]))
    return draws | {name: effects[name] for name in integrated.space.slices}
