"""What the library took a cohort to say, as seen through its public names."""

import numpy as np

import jmmpp as jm

from ..helpers import fit_at


def at_halves(model, cohort):
    """A fit whose every parameter is fixed at a half, and whose states start equally likely."""
    values = dict.fromkeys(model.parameters, 0.5) | {"initial": 1 / len(model.states.names)}
    return fit_at(model, cohort, **values)


def labels(model, cohort, axis):
    """The names that a fit gives along an axis, such as "level" or "term"."""
    return tuple(at_halves(model, cohort).posterior[axis].to_numpy().tolist())


def terms(cohort, formula):
    return labels(jm.Model(jm.progressive(1), visit_covariates=formula), cohort, "term")


def observed(model, cohort, name):
    """The values of an outcome that a fit goes by, less the missing ones."""
    return at_halves(model, cohort).to_arviz().observed_data[name].to_numpy()


def by_row(cohort, *names):
    """The visits' times since their windows opened, and then each of these columns."""
    events, *columns = cohort.to_arrays(*names)
    return [np.asarray(x)[np.asarray(events.mask)] for x in (events.time, *columns)]
