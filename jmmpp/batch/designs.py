"""From the rows that formulas give to a `Design`."""

import dataclasses

import numpy as np
from jaxtyping import Float

from ..errors import InputError
from ..formula import groupings
from ..outcomes.design import Design, Effects
from .encoding import Encoding
from .grouping import SPARE, TYPICAL


def effects_of(
    encoding: Encoding, owner: str, names: tuple[str, ...], rows: Float[np.ndarray, "row points"]
) -> Effects | None:
    """`rows` holds the terms of these `names`, and then the codes of each of an owner's groupings.

    The scores of unseen groups come after all those that were fitted.
    """
    splines = encoding.smooths(owner)
    sizes = np.array([len(groups) for groups in encoding.groupings(owner).values()], int)
    if not splines and not len(sizes):
        return None
    codes = rows[len(names) :].round().astype(int)
    known = (np.cumsum(sizes) - sizes)[:, None] + codes
    spare = sizes.sum() + SPARE * np.arange(len(sizes))[:, None] + TYPICAL - 1 - codes
    nowhere = sizes.sum() + SPARE * len(sizes)
    group = np.where(codes == TYPICAL, nowhere, np.where(codes < 0, spare, known))
    bases = [x.basis(x.middle + rows[names.index(term)]) for term, x in splines.items()]
    return Effects(
        group.astype(np.int32) if len(sizes) else None,
        np.vstack(bases) if bases else None,
        tuple(sizes.tolist()),
        tuple(map(len, bases)),
    )


def design_of(
    encoding: Encoding,
    owner: str,
    names: tuple[str, ...],
    rows: Float[np.ndarray, "row points"],
    weight: Float[np.ndarray, " points"],
    centred: bool = False,
) -> Design:
    """See `effects_of` and `Design.of`."""
    design = Design.of(names, rows[: len(names)], weight, centred)
    return dataclasses.replace(design, effects=effects_of(encoding, owner, names, rows))


def check_groupings(encoding: Encoding) -> None:
    """Before a fit, refuse a grouping whose sd nothing could tell."""
    for terms in encoding.terms.values():
        for grouping, groups in terms.groups:
            if len(groups) < 2:
                term = groupings.term_of(groupings.label_of(grouping))
                raise InputError(
                    f"{term} needs at least two groups, and these data have only "
                    f"{':'.join(map(str, groups[0]))!r}. Drop it from the formula."
                )
