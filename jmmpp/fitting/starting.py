"""Carry an earlier fit or maximum over to other records, for `start=`."""

import numpy as np

from ..analysis.posterior import Posterior
from ..arrays import stack, unstack
from ..errors import InputError
from ..inference import tables
from ..inference.engine import Engine
from ..inference.plan import GIBBS
from ..inference.settings import EXTERNAL
from ..inference.specification import Specification
from ..inference.start import Start
from ..model.params import Values
from ..priors.distributions import Fixed
from ..priors.specs import parts

_DRAWS = 400
_REACH = 4.0
"""From a typical value, the farthest that a start on the boundary is left, in logarithms."""


def check_start(spec: Specification, earlier: Posterior) -> None:
    """Refuse one of another model. Only the priors may differ."""
    if earlier.model.replace(priors={}) != spec.model.replace(priors={}):
        raise InputError(
            "The fit or maximum to start from must be of the same model. Only its priors and its "
            "records may differ."
        )
    if None not in (earlier.spec.unit, spec.unit) and earlier.spec.unit != spec.unit:
        raise InputError(
            f"The start's rates are per {str(earlier.spec.unit)[:-1]}, but this cohort is in "
            f"{spec.unit}."
        )
    tables.require_some(earlier.draws.sizes["draw"])


def start_from(earlier: Posterior, spec: Specification, engine: Engine) -> Start:
    """With values for this specification's terms, levels and groups."""
    run = earlier.run
    draws = tables.flattened(earlier.draws, 10**9)
    count = len(draws["initial"])
    mode = np.ravel(earlier.sample_stats.get("mode", np.ones(count)))
    members = [np.flatnonzero(mode == number) for number in np.unique(mode)]
    points = {name: x[[own[-1] for own in members]] for name, x in draws.items()}
    if run.maximum is not None:
        points = stack([dict(state.position.items()) for state in run.states])
    chosen = members[0][:: -(-len(members[0]) // _DRAWS)]
    heaviest = {name: x[chosen] for name, x in draws.items()}
    heaviest, points = (_by_label(x, earlier.spec, spec, engine) for x in (heaviest, points))
    is_sole = run.settings.sampler == "auto" and run.plan.kernels == (GIBBS,)
    # A mode that no chain visited has no point here.
    was_searched = run.settings.sampler != EXTERNAL and len(members) >= len(run.plan.modes)
    was_searched &= _same_priors(earlier, spec)
    points = points if run.maximum is None else _off_the_boundary(points, engine)
    return Start(heaviest, unstack(points), was_searched, is_sole)


def carried_over(earlier: Posterior, spec: Specification, engine: Engine) -> list[Values]:
    """Another model's maximum, if it has these states, with typical values for what it lacks."""
    if earlier.model.states != spec.model.states:
        return []
    shared = {name: x for name, x in earlier.central.items() if name in engine.space.slices}
    points = stack([engine.typical]) | _by_label(stack([shared]), earlier.spec, spec, engine)
    return unstack(_off_the_boundary(points, engine))


def _same_priors(earlier: Posterior, spec: Specification) -> bool:
    """Other priors may favour other modes. The likelihood's maxima are those of the defaults."""
    maximum = earlier.run.maximum
    were_ignored = maximum is not None and not maximum.with_priors
    are_fixed = all(isinstance(x, Fixed) for own in spec.model.priors.values() for x in parts(own))
    return earlier.model.priors == spec.model.priors and (are_fixed or not were_ignored)


def _by_label(draws: Values, old: Specification, new: Specification, engine: Engine) -> Values:
    """An element that the earlier records lacked has a typical value, and a fixed one its own."""
    before, after = old.encoding.labels(old.model), new.encoding.labels(new.model)
    found = {}
    for name, x in draws.items():
        parameter = new.model.parameters[name]
        values = np.tile(engine.typical[name], (len(x), *[1] * (x.ndim - 1))).astype(float)
        pairs = zip(before[name], after[name], strict=True)
        shared = [
            np.intersect1d(np.array(a), np.array(b), return_indices=True)[1:] for a, b in pairs
        ]
        every = np.arange(len(x))
        values[np.ix_(every, *(b for _, b in shared))] = x[np.ix_(every, *(a for a, _ in shared))]
        held = new.prior_tables[name].hold(values[:, :1] if parameter.shared else values)
        found[name] = np.broadcast_to(held, values.shape)
    return found


def _off_the_boundary(points: Values, engine: Engine) -> Values:
    """Neither a sweep nor a climb would soon leave a rate of 0."""
    typical = engine.coordinates(stack([engine.typical]))[0]
    found = engine.coordinates(points)[0]
    for name, where in engine.space.slices.items():
        if engine.model.parameters[name].support != "real":
            own, usual = found[:, where], typical[:, where]
            is_far = np.abs(own - usual) > 3 * _REACH
            found[:, where] = np.where(is_far, usual + np.sign(own - usual) * _REACH, own)
    moved = engine.unpacked(found)[0]
    return {name: moved[name] if name in engine.space.slices else x for name, x in points.items()}
