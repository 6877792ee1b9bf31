"""`maximize`: maximum likelihood, or the posterior's mode."""

import dataclasses
import math
from collections.abc import Callable

from .._backend import blas
from ..aliases import Devices
from ..analysis.maximum_tables import problems
from ..analysis.posterior import Posterior
from ..arguments import checked
from ..data.cohort import Cohort
from ..errors import ConvergenceWarning, InputError, choose, listing, warn, whole_number
from ..inference.default_priors import PriorTables, resolve_priors
from ..inference.engine import Engine
from ..inference.maximum import maximised
from ..inference.placement_devices import chosen_devices
from ..inference.progress import Progress
from ..inference.settings import MAXIMUM, Settings
from ..model.model import Model
from . import starting
from .job import Job, prepare
from .maximum import Maximum

_DRAWS = 2000
"""From the asymptotic Normal law, for the answers."""
_MOST_PARAMETERS, _MOST_EFFECTS = 200, 400
"""The work grows as the square of the first, and with their product."""


@checked
def maximize(
    model: Model,
    cohort: Cohort,
    *,
    priors: bool = False,
    starts: int = 4,
    seed: int = 0,
    progress: bool = True,
    devices: Devices = None,
) -> Maximum:
    """Find the maximum likelihood estimates and their standard errors. It needs no starting values.

    Paths and frailties are integrated out, and so are groups and splines, by Laplace's method.

    Parameters
    ----------
    priors
        False ignores all the model's priors but the `Fixed` ones. True finds the mode of the
        posterior that `log_density` gives, in which rates are logarithms and chances log odds.
    starts
        The fewest points from which to climb. A model with hidden states gets more unasked.
    seed
        It picks the starts, and the draws behind the answers' intervals.
    progress
        Whether to show what is going on.
    devices
        A list of this process's JAX devices, or ``"all"``, over which to spread the subjects.
    """
    choose("priors", priors, (False, True))
    starts = whole_number("starts", starts, 1)
    if devices is not None and chosen_devices(devices)[1].several:
        raise InputError("The `devices=` of a maximum must all be this process's own.")
    job = job_for(model, cohort, bool(priors), whole_number("seed", seed, 0), devices)
    with Progress(progress) as bar:
        posterior = maximum_of(job, bool(priors), starts, bar.stage)
    for message in problems(posterior):
        warn(message, ConvergenceWarning)
    job.warn_of_findings(posterior)
    return Maximum(posterior)


def job_for(model: Model, cohort: Cohort, with_priors: bool, seed: int, devices: Devices) -> Job:
    """`prepare`, for a maximum."""
    job = prepare(model, cohort, Settings(_DRAWS, 0, 1, seed, "float64", MAXIMUM), devices)
    if with_priors:
        return job
    spec = dataclasses.replace(job.spec, prior_tables=_with_only_the_fixed(job))
    return dataclasses.replace(job, spec=spec)


def _with_only_the_fixed(job: Job) -> PriorTables:
    """The default priors, which guide the search, with the elements that the user has fixed."""
    defaults = resolve_priors(job.spec.model.replace(priors={}), job.placement.scales)
    return {
        name: dataclasses.replace(defaults[name], value=own.value, fixed_flat=own.fixed_flat)
        for name, own in job.spec.prior_tables.items()
    }


def _refuse_too_many(job: Job, engine: Engine) -> None:
    if engine.size > _MOST_PARAMETERS:
        raise InputError(
            f"jm.maximize takes at most {_MOST_PARAMETERS} parameters, and this model has "
            f"{engine.size:,}. Use jm.fit."
        )
    if (effects := engine.whole_size - engine.size) > _MOST_EFFECTS:
        scores = (x for x in engine.model.parameters.values() if x.is_score)
        terms = dict.fromkeys(term for x in scores for term in job.spec.encoding.blocks(x))
        raise InputError(
            f"jm.maximize integrates out at most {_MOST_EFFECTS} effects of groups and splines, "
            f"and those of {listing(terms)} come to {effects:,}. Use jm.fit. For an effect of each "
            "subject, use `frailty=`."
        )


@blas.single_threaded()
def maximum_of(
    job: Job,
    with_priors: bool,
    starts: int,
    stage: Callable[[str], None],
    deadline: float = math.inf,
    like: Posterior | None = None,
) -> Posterior:
    """With its checks, of which it does not warn. The `deadline` is as for `Engine`.

    Given the maximum of a model that is `like` this one, it makes no wide search for modes.
    """
    spec = job.spec
    engine = Engine(spec.model, job.placement, spec.prior_tables, most=0)
    _refuse_too_many(job, engine)
    engine.deadline = deadline
    given = (spec.symmetry, job.settings, job.mean_window, with_priors, starts)
    near = None if like is None else starting.carried_over(like, spec, engine)
    run = maximised(engine, *given, stage, near) or job.refuse(engine)
    engine.deadline = math.inf
    return job.reviewed(Posterior(spec, run, job.cohort), engine)
