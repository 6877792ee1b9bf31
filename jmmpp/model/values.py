"""Check the value that a user gives a parameter."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from ..arrays import Leaf, is_traced, module_of
from ..errors import InputError, listing
from ..priors.table import check_support
from .params import Parameter
from .ties import Ties


def as_array(
    name: str, parameter: Parameter, labels: tuple[str, ...] | None, groups: Ties, value: Any
) -> Leaf:
    """`labels` are those of its first axis, and `groups` its ties. A traced value is trusted."""
    if isinstance(value, Mapping) and labels is not None:
        by_label = {str(label): item for label, item in value.items()}
        if set(by_label) != set(labels):
            raise InputError(
                f"{name} needs a value for each of {listing(labels, 20)}, and no other."
            )
        value = [by_label[label] for label in labels]
    traced = is_traced(value)
    try:
        array = jnp.asarray(value) if traced else np.asarray(value, float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be an array of numbers, not {value!r}.") from None
    if labels is not None and (array.ndim == 0 or (parameter.shared and array.shape == (1,))):
        array = module_of(array).broadcast_to(array, (len(labels),))
    if array.ndim > len(parameter.dims) or (labels is not None and len(array) != len(labels)):
        rows = f", with a row for each of {listing(labels, 20)}" if labels else ""
        raise InputError(
            f"{name} has shape {array.shape}, but its axes are {parameter.dims}{rows}."
        )
    if not traced:
        check_support(name, np.asarray(array), parameter.support)
        if parameter.shared and np.ptp(array) > 0:
            raise InputError(f'With `visits="shared"` {name} is one number, not {array.tolist()}.')
        is_partial = "term" in parameter.dims or parameter.is_scale or parameter.is_score
        for group in () if isinstance(groups, Mapping) or is_partial else groups:
            if labels and np.ptp(array[[labels.index(x) for x in group]], axis=0).any():
                raise InputError(f"{name} is tied over {listing(group)}, so give them one value.")
    return array
