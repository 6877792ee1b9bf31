"""Check what the JAX layer is given, and bring it to one precision and full shapes."""

import jax
import jax.numpy as jnp
import numpy as np

from ..arrays import cast
from ..batch.batch import Batch, signature
from ..batch.encoding import Encoding
from ..batch.grouping import SPARE
from ..errors import InputError, listing
from ..model.model import Model, check_model
from ..model.params import Params
from ..outcomes.edits import forget_stale_programs
from ..priors.table import spread


def check_batch(model: Model, batch: Batch) -> Model:
    """Refuse a batch that was packed for a model that reads other columns or states.

    Returns the model, with the attendance that any planned visits need.
    """
    check_model(model)
    if not isinstance(batch, Batch):
        raise InputError(
            f"Expected a Batch, not a {type(batch).__name__}. Make one with jm.pack(model, cohort)."
        )
    if batch.signature != signature(model):
        raise InputError(
            "This batch was packed for another model. Pack again with jm.pack(model, cohort)."
        )
    is_whole = model.attendance or batch.rows.planned is None
    return model if is_whole else model.replace(attendance=True)


def conform(model: Model, params: object, encoding: Encoding) -> Params:
    """Parameters at their full shapes. One value per state serves for all its levels."""
    if not isinstance(params, Params):
        raise InputError(
            f"Expected Params, not a {type(params).__name__}. Make them with model.params(...)."
        )
    if set(params) != set(model.parameters):
        raise InputError(
            f"The model's parameters are {listing(model.parameters, 20)}, not "
            f"{listing(params, 20)}."
        )
    forget_stale_programs(model.outcomes)
    values, dtype = {}, jax.dtypes.canonicalize_dtype(params.dtype)
    for name, labels in encoding.labels(model).items():
        parameter = model.parameters[name]
        shape = tuple(map(len, labels))
        value = jnp.asarray(params[name], dtype)
        axes = "; ".join(
            f"{dim}: {listing(along, 8)}" for dim, along in zip(parameter.dims, labels, strict=True)
        )
        if parameter.dims[-1:] == ("group",) and value.shape[-1:] >= (shape[-1] + SPARE,):
            # An answer's draws go on with the scores of groups that were never seen.
            shape = (*shape[:-1], shape[-1] + SPARE * len(encoding.blocks(parameter)))
        by_first = "level" in parameter.dims or parameter.is_scale or parameter.is_score
        exact = not by_first and value.ndim > 0 and np.prod(shape) > value.size
        if exact or (parameter.support == "simplex" and value.shape[-1:] != shape[-1:]):
            raise InputError(f"{name} ({axes}) has shape {value.shape}, where {shape} is needed.")
        values[name] = spread(value, shape, True, f"{name} ({axes})")
    return Params(values)


def prepare(model: Model, params: Params, batch: Batch) -> tuple[Params, Batch]:
    """Checked parameters, and the batch in their precision."""
    params = conform(check_batch(model, batch), params, batch.encoding)
    return params, cast(batch, params.dtype)
