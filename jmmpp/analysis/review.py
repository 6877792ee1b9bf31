"""The checks of a finished run that need its records."""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ..arrays import stack, unstack
from ..batch import coarse_times
from ..batch.batch import Batch
from ..batch.encoding import Encoding
from ..data.histories import Histories
from ..errors import Finding
from ..inference.engine import Engine
from ..inference.evaluation import Density
from ..inference.quadrature_nodes import QuadratureGrid
from ..inference.run import Run
from ..inference.tables import central, flattened
from ..model.model import Model
from ..model.params import Values
from . import advice_curves, advice_priors, advice_remedies, advice_sandwich
from .advice_intervals import at_means
from .advice_unseen import unseen_subjects

UNCHECKED = "no checks"
"""The cause of the finding that the checks themselves failed."""
_CHECKED = 32
"""Draws at which the quadrature is compared with a finer one."""


class Review(NamedTuple):
    """What they found. It is saved with the fit."""

    findings: list[Finding]
    held_back: list[str]
    """Elements whose firm prior conflicts with the data."""
    quadrature_error: float | None = None
    """In posterior sds, where the chains ran with the frailties integrated out."""
    sandwiched: bool = False
    """Whether the intervals were compared with the sandwich's."""

    @classmethod
    def read(cls, saved: list[Any] | None) -> "Review | None":
        """From JSON. A checkpoint has none."""
        return None if saved is None else cls([Finding(*pair) for pair in saved[0]], *saved[1:])


def _centres_at_visits(batch: Batch) -> dict[str, list[float]]:
    """The means of the visit rate's terms over the visits. Those over time count closed days."""
    design, rows = batch.groups.visit, batch.rows
    if design is None or rows.group is None or not rows.counted.any():
        return {}
    terms = np.asarray(design.matrix) @ np.bincount(
        rows.group[rows.counted], None, batch.groups.size
    )
    return {"visit": (design.centre + design.scale * terms / rows.counted.sum()).tolist()}


def _of_rounding(
    model: Model,
    histories: Histories,
    draws: Values,
    centres: Mapping[str, list[float]],
    exposure: float,
) -> Finding | None:
    """With each rate at these `centres`."""
    if model.visits == "ignored":
        return None
    states, estimates = np.arange(len(model.states.names)), []
    for rate in model.rates:
        x = np.zeros((len(draws["initial"]), 0))
        x = at_means(draws, rate.baseline, rate.owner, centres) if rate.modelled else x
        by_state = x @ (rate.state[:, None] == states) + 1e-300
        median = np.median(by_state, axis=0) * (exposure if rate.exposed else 1)
        estimates.append(coarse_times.Estimate(median, np.log(by_state).std(axis=0)))
    shape = float(np.median(draws.get("visit_frailty_shape", np.inf)))
    return coarse_times.rounding(model, histories, estimates[1], estimates[0], shape)


def review(
    engine: Engine,
    run: Run,
    posterior: xr.Dataset,
    elements: list[advice_priors.Element],
    centres: Mapping[str, list[float]],
    encoding: Encoding,
    histories: Histories,
    known: list[Finding],
) -> Review:
    """Add to the findings that were `known` before the run."""
    model, peers = engine.model, engine.placement.peers
    density = Density.of(engine, run.quadrature)

    def total(values: Mapping[str, np.ndarray]) -> float:
        return float(safe.on(QuadratureGrid()).log_likelihood(stack([dict(values)]))[0])

    @functools.cache
    def likeliest() -> Values:
        """Where states are weakly told apart, the mean can lie between modes."""
        return peers.agree(max([centre, *ends], key=total))

    ends = unstack({str(k): x.to_numpy()[:4, -1] for k, x in posterior.data_vars.items()})
    centre = central(model, encoding, posterior)
    safe = density.safe_at(stack([centre]))
    # For a series or two any draw serves, so the density need not be compiled.
    values = likeliest() if engine.subjects >= advice_remedies.FEWEST else ends[0]

    exposure = (
        1.0
        if engine.scales.time_scales.exposure is None
        else float(engine.scales.time_scales.exposure[0])
    )
    found = [unseen_subjects(model, histories, encoding, values, peers.total)]
    remedies = advice_remedies.scored(model, histories, encoding, values)
    offered = peers.gather(advice_remedies.findings(remedies, model, histories))[0]
    found += [Finding(*pair) for pair in offered]
    gap = advice_curves.largest_gap(model, histories, encoding, values)
    found.append(advice_curves.finding(gap, model, histories.clock.unit))
    draws = posterior.sizes["chain"] * posterior.sizes["draw"]
    sandwiched = len(run.plan.modes) < 2 and min(engine.subjects, draws) >= advice_sandwich.FEWEST
    if sandwiched:
        ratios = advice_sandwich.too_narrow(safe, engine.prior_tables, posterior, values)
        found.append(advice_sandwich.finding(ratios, any(found)))
    centres = {**centres, **_centres_at_visits(engine.placement.local)}
    found.append(_of_rounding(model, histories, flattened(posterior, 400), centres, exposure))
    best_drawn = -np.inf if model.frailty else float(run.kept.stats["log_likelihood"].max())
    held_back = advice_priors.held_back(model, elements, likeliest, total, best_drawn)
    error = None if run.quadrature is None else density.error(flattened(posterior, _CHECKED))
    return Review([*known, *filter(None, found)], list(held_back), error, sandwiched)
