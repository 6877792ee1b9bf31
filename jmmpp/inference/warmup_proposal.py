"""From the modes that the search found to a `Proposal` for the Metropolis kernel."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from . import mixture_fitting
from .evaluation import Density
from .mixture import Mixture
from .modes import Candidate, Modes
from .modes_weighing import MOST_MODES, ModeEstimate, Rounds, heaviest, weigh, weights_of
from .proposal import Permutations, Proposal
from .surrogate import LINEAR
from .surrogate_fitting import kinds_of
from .surrogate_training import train
from .warmup_grid import FINE_ERROR, coarsest
from .warmup_rules import MOST_PARAMETERS

_ROUGH_ERROR = 0.1
"""Of the quadrature while learning, in posterior sds."""


class TunedProposal(NamedTuple):
    """The modes that matter, heaviest first, and a proposal that covers them."""

    covers: list[ModeEstimate]
    density: Density
    """On the grid that the chains need."""
    proposal: Proposal

    @classmethod
    def of(
        cls, covers: list[ModeEstimate], density: Density, permutations: Permutations
    ) -> "TunedProposal":
        """With a proposal that is the covers' mixtures alone."""
        is_logarithm = kinds_of(density.engine) != LINEAR
        parts = [mixture_fitting.defended(cover.mixture, is_logarithm) for cover in covers]
        mixture = Mixture.joined(parts, weights_of(covers))
        mode = np.repeat(np.arange(len(parts), dtype=np.int32), [len(x.weight) for x in parts])
        return cls(covers, density, Proposal(mixture, mode, permutations, None, 0.0, 0))

    @property
    def acceptance(self) -> float:
        """As far as warm-up can tell."""
        return float(weights_of(self.covers) @ [cover.acceptance for cover in self.covers])

    def holding_time(
        self, points: Float[np.ndarray, "draw size"], random: np.random.Generator
    ) -> float:
        """The mean steps for which a chain would stay at these draws from the posterior.

        Unlike the `acceptance`, it shows a region that the proposal never visits.
        """
        mixture = self.proposal.mixture
        points = points[:: -(-len(points) // 300)]
        both = self.density.at(np.concatenate([points, mixture.sample(random, len(points))]))
        log_total = self.proposal.permutations.log_total(mixture, both.points)
        ours, theirs = np.split(both.log_density - log_total, 2)
        return float(
            np.mean(1 / np.maximum(mixture_fitting.chances_of_leaving(ours, theirs), 1e-9))
        )


def roughly(
    density: Density, candidates: list[Candidate], permutations: Permutations
) -> TunedProposal:
    """With no pass over the records."""
    covers = heaviest([ModeEstimate.rough(x) for x in candidates[:MOST_MODES]])
    return TunedProposal.of(covers, density, permutations)


def learn(
    modes: Modes,
    density: Density,
    candidates: list[Candidate],
    permutations: Permutations,
    mean_window: float,
    random: np.random.Generator,
    tick: Callable[[], None],
    only_weights: bool,
) -> TunedProposal:
    """Weigh the modes and, unless `only_weights`, make the proposal as good as it can be.

    It has a surrogate only where sweeps are no help: with frailties, or if none has been made.
    Beside sweeps, a few plain steps cost less than one that a surrogate guides.
    """
    engine = modes.engine
    is_alone = bool(engine.model.frailty) or candidates[0].state is None
    with_surrogate = is_alone and engine.size <= MOST_PARAMETERS and not only_weights
    # Trimming that suits these draws could hide the tails that are still to be found.
    some = {name: x[-6:] for name, x in candidates[0].draws.items()}
    density = coarsest(density, some, _ROUGH_ERROR, trimmed=False)
    covers = [ModeEstimate.rough(candidates[0])]
    if len(candidates) > 1 or not with_surrogate:
        stops_early = only_weights or with_surrogate
        covers = weigh(density, candidates[:MOST_MODES], permutations, random, tick, stops_early)
        covers = _joined_up(modes, covers)
    if only_weights:
        return TunedProposal.of(covers, density, permutations)

    others = [cover.mixture for cover in covers[1:]]
    trained = None
    if with_surrogate:
        trained = train(density, covers[0], others, permutations, mean_window, random, tick)
    covers = [trained.cover if trained else covers[0], *covers[1:]]
    points = [trained.outermost if trained else covers[0].sample[:24]]
    points += [cover.sample[:8] for cover in covers[1:]]
    density = coarsest(density, engine.unpacked(np.concatenate(points))[0], FINE_ERROR)
    learnt = TunedProposal.of(covers, density, permutations)
    if trained is None:
        return learnt
    log_evidence = trained.log_mass - np.log(weights_of(covers)[0])
    proposal = learnt.proposal._replace(
        surrogate=trained.surrogate, log_evidence=log_evidence, candidates=trained.candidates
    )
    return learnt._replace(proposal=proposal)


def tried(
    density: Density,
    candidate: Candidate,
    mixture: Mixture,
    permutations: Permutations,
    random: np.random.Generator,
) -> TunedProposal:
    """A mixture as it is, with its acceptance. Refitting on so few points thins its tails."""
    sampler = Rounds(candidate, mixture)
    for _ in range(2):
        sampler.round(density, [], permutations, random)
        sampler.cover = sampler.cover._replace(mixture=mixture)
    return TunedProposal.of([sampler.cover], density, permutations)


def _joined_up(modes: Modes, covers: list[ModeEstimate]) -> list[ModeEstimate]:
    """Short chains understate a mode's width, so what looked like two may now prove to be one."""
    found: list[tuple[ModeEstimate, Candidate]] = []
    for cover in covers:
        seen = modes.candidate(modes.engine.unpacked(cover.sample)[0], 0, None)
        place = next((k for k, old in enumerate(found) if modes.overlap(seen, old[1])), None)
        if place is None:
            found.append((cover, seen))
            continue
        pair = [found[place][0], cover]
        weights = weights_of(pair)
        parts = zip(pair, weights, strict=True)
        joined = pair[0]._replace(
            mixture=Mixture.joined([x.mixture for x in pair], weights),
            log_mass=np.logaddexp(pair[0].log_mass, cover.log_mass),
            sample=np.concatenate([x.sample[: round(w * len(cover.sample))] for x, w in parts]),
        )
        found[place] = (joined, found[place][1])
    return heaviest([cover for cover, _ in found])
