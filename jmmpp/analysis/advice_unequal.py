"""Notice that subjects' visit rates differ more than a model with no frailty allows.

Each subject's likelihood is found with the visit rates scaled by a few factors, and
interpolated between them. That gives the likelihood under any Gamma frailty with
the other parameters held, whose gain is a lower bound on the likelihood ratio.
"""

import json
from collections.abc import Callable, Mapping

import numpy as np
from jaxtyping import Float

from ..errors import Finding
from ..model.model import Model

Values = Mapping[str, np.ndarray]

CAUSE = "unequal subjects"

_NODES = np.array([-5, -3.5, -2.5, -1.8, -1.2, -0.75, -0.35, 0, 0.3, 0.6, 1, 1.5, 2.1, 2.8])
_GRID = np.arange(-125, 71) * 0.04
"""Log factors at which the likelihood is worked out, and to which it is interpolated."""
_SHAPES = np.geomspace(100, 0.25, 14)
_MEANS = np.array([0.5, 0.65, 0.8, 0.9, 1, 1.1])
"""Where the rare visitors were taken for dead, the rates are too high."""
_GAIN = 4.0
"""A likelihood-ratio test at this level has under 0.3% false alarms."""
FEWEST, _MOST = 5, 20_000
"""Subjects."""


def applies(model: Model, subjects: int) -> bool:
    """Whether the model leaves subjects' visit rates equal."""
    return model.visits != "ignored" and "visits" not in model.frailty and subjects >= FEWEST


def remedy(model: Model) -> str:
    """What to do about it."""
    frailty = json.dumps(["visits", *model.frailty], ensure_ascii=False)[1:-1]
    frailty = f"({frailty})" if model.frailty else frailty
    return f"Fit again with `frailty={frailty}`."


def _on_grid(
    at_nodes: Float[np.ndarray, "node subjects"], visits: Float[np.ndarray, " subjects"]
) -> Float[np.ndarray, "grid subjects"]:
    """Less visits x log factor, it is nearly linear in the factor, so little is left to guess."""
    from scipy.interpolate import CubicSpline

    rest = at_nodes - at_nodes[_NODES == 0] - _NODES[:, None] * visits
    basis = CubicSpline(_NODES, np.diag(1 / (1 + np.exp(_NODES))))(_GRID)
    return (1 + np.exp(_GRID))[:, None] * basis @ rest + _GRID[:, None] * visits


def unequal_subjects(
    model: Model,
    values: Values,
    each_subject: Callable[[Values], Float[np.ndarray, " subjects"]],
    visits: Float[np.ndarray, " subjects"],
    pool: Callable[[np.ndarray], np.ndarray],
) -> Finding | None:
    """`each_subject` gives log-likelihoods, and `pool` adds arrays up over processes."""
    from scipy.special import softmax

    chosen = np.sort(np.random.default_rng(0).permutation(len(visits))[:_MOST])
    at_nodes = np.stack(
        [
            each_subject({**values, "visit_rate": values["visit_rate"] * np.exp(node)})[chosen]
            for node in _NODES
        ]
    )
    usable = np.isfinite(at_nodes).all(axis=0)
    curves = _on_grid(at_nodes[:, usable], visits[chosen][usable])
    log_ratio = _GRID - np.log(_MEANS)[:, None]
    weights = softmax(_SHAPES[:, None, None] * (log_ratio - np.exp(log_ratio)), axis=-1)
    top = curves.max(axis=0)
    mixed = np.log(weights @ np.exp(curves - top) + 1e-300) + top
    gain = pool(mixed.sum(axis=-1)).max(axis=1) - pool(curves.sum(axis=1)).max()
    if gain.max() < _GAIN:
        return None
    harms = [
        "Subjects who visit seldom are taken for dead, so deaths are overcounted"
        if model.states.death
        else "",
        "states are spent on telling subjects apart" if len(model.states.names) > 1 else "",
        "intervals are too narrow",
    ]
    harm = "; ".join(filter(None, harms))
    return Finding(
        CAUSE,
        "Subjects differ in how often they visit, by more than this model allows: a visit "
        f"frailty raises the log-likelihood by at least {gain.max():,.0f}. "
        f"{harm[0].upper()}{harm[1:]}. {remedy(model)}",
    )
