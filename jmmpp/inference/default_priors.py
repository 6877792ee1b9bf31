"""A model's priors, completed with defaults that are scaled by the data."""

from .. import priors
from ..arrays import Leaf, module_of
from ..batch.batch import Batch
from ..errors import InputError
from ..formula.predictor import KINDS
from ..model.model import ATTENDANCE, Model
from ..model.rates import FRAILTIES, frailty_parameter
from ..outcomes.design import Design
from ..outcomes.family import Family
from ..outcomes.observations import Observations
from ..priors.distributions import Prior
from ..priors.resolving import resolve
from ..priors.specs import Spec, freeze, parts
from ..priors.table import PriorTable

PriorTables = dict[str, PriorTable]

_LINKED_DF = 7
"""For effects on a log or logit scale, which a heavier tail would let overflow."""


def centres_of(model: Model, batch: Batch) -> dict[str, list[float]]:
    """The covariates' means, by the owner of their formula."""
    designs = {
        parameter.owner: batch.design_of(parameter.owner) for parameter in model.parameters.values()
    }
    return {
        owner: design.centre.tolist()
        for owner, design in designs.items()
        if design is not None and len(design.centre)
    }


def resolve_priors(model: Model, batch: Batch) -> PriorTables:
    """Each parameter's prior, element by element."""
    defaults, prior_tables = _defaults(model, batch), {}
    for name, labels in batch.encoding.labels(model).items():
        parameter = model.parameters[name]
        specs = [
            defaults[name],
            *([model.priors[name]] if name in model.priors else []),
            batch.encoding.held_at_zero(model, name),
        ]
        if parameter.shared:
            labels = (labels[0][:1],)
        prior_tables[name] = resolve(
            name,
            specs,
            labels,
            parameter.support,
            "level" in parameter.dims,
            batch.encoding.leaders(model, name),
        )
    return prior_tables


def _defaults(model: Model, batch: Batch) -> dict[str, Spec]:
    found: dict[str, Spec] = dict.fromkeys(FRAILTIES.values(), priors.Lomax(1.5, 1e4))
    found[ATTENDANCE] = priors.Beta(1, 1)
    exposed = {rate.owner: rate.exposed for rate in model.rates}
    for owner in ("initial", *exposed):
        design = batch.design_of(owner)
        if owner == "initial":
            found[owner] = priors.Dirichlet(1, at_means=design is not None)
        else:
            found[f"{owner}_rate"] = priors.Lomax(
                *batch.time_scales.scale_and_ceiling(exposed[owner]), at_means=design is not None
            )
        if design is not None:
            found[f"{owner}_coef"] = priors.StudentT(0, 1 / design.unit, _LINKED_DF)
            found |= {f"{owner}_{suffix}": x for suffix, x in _of_blocks(1.0).items()}
    for column, family in model.outcomes.items():
        data = batch.outcomes[column]
        own = {
            name: freeze(prior, f"{column}_{name}")
            for name, prior in family.priors(data.summary).items()
        }
        is_linear = family.parameters[family.location] == "real"
        scale = data.summary.sd if is_linear else 1.0
        if data.design is not None:
            own["coef"] = (_coefficients(family, data, data.design),) * len(model.states.names)
            own |= _of_blocks(scale)
        for name, (support, _) in family.free_parameters().items():
            if name not in own or any(p.support not in (support, "any") for p in parts(own[name])):
                raise InputError(
                    f"{type(family).__name__}.priors must give {name!r} a prior for a {support} "
                    "parameter."
                )
            found[f"{column}_{name}"] = own[name]
        if column in model.autoregressive:
            found[f"{column}_correlation"] = priors.Beta(1, 1)
            found[f"{column}_correlation_time"] = priors.Lomax(4 * batch.time_scales.mean_gap)
        if column in model.levels:
            found[frailty_parameter(column)] = priors.HalfT(scale, scale / 1000)
    return found


def _of_blocks(scale: Leaf) -> dict[str, Prior]:
    """For groups and splines, on a link's scale on which a change of `scale` is large.

    The groups' sd is exponential. Few events cannot rule out a heavier tail, and a new group's
    rates would inherit it.
    """
    sds = {"group_sd": priors.Gamma(1, 1 / scale), "smooth_sd": priors.HalfT(scale, scale / 1000)}
    return sds | {f"{kind}_z": priors.Normal(0, 1) for kind in KINDS}


def _coefficients(family: Family, data: Observations, design: Design) -> tuple[Prior, ...]:
    """Weak on the link's scale, for covariates that are centred and scaled."""
    mean, offset = data.summary.mean, data.summary.offset
    module = module_of(mean)
    support = family.parameters[family.location]
    centre, spread, df = (
        (mean, data.summary.reach, 3) if support == "real" else (0 * mean, 1, _LINKED_DF)
    )
    if support == "positive":
        centre = module.log(module.where(mean > 0, mean, 0.01))
    centre = centre - offset
    if not design.intercept:
        return tuple(
            priors.StudentT(0, (module.abs(centre) + 2.5 * spread) / scale, df)
            for scale in design.unit
        )
    slopes = (priors.StudentT(0, 1.5 * spread / scale, df) for scale in design.unit[1:])
    return (priors.StudentT(centre, 2.5 * spread, df, at_means=True), *slopes)
