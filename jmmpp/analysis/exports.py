"""The records and their replicates as ArviZ's groups.

Those need one shape in every draw. So an outcome is replicated at the real visits, in
states drawn for them, and visits are replicated as a count per subject.
"""

import dataclasses
from collections.abc import Mapping

import jax
import numpy as np
import xarray as xr

from .. import limits
from ..batch.batch import Batch
from ..batch.packing import pack_histories
from ..core.random import key_of
from ..data.cohort import histories_of
from ..data.histories import Histories
from ..errors import whole_number
from ..inference.paths import sample_paths
from ..inference.tables import to_dataset
from .names import apart_from
from .posterior import Posterior
from .predictive import Replicator, fastest_rate
from .predictive_prior import draw_prior
from .scorer import Scorer
from .scoring import each_draw, thinned
from .simulate_values import Sampler, in_series

_USUAL = 100


def _visits(histories: Histories) -> np.ndarray:
    return np.bincount(histories.visits.subject[histories.new_visit], minlength=len(histories.ids))


def _dataset(
    posterior: Posterior, histories: Histories, arrays: Mapping[str | None, np.ndarray]
) -> xr.Dataset:
    """Visits are under None. Replicates have a leading axis of draws."""
    variables, coords = {}, {}
    for name, x in arrays.items():
        own = "subject" if name is None else f"{name}_row"
        label = name or apart_from(posterior.model.outcomes, ["visits"], "n_{}")[0]
        variables[label] = ((own,), x) if x.ndim == 1 else (("chain", "draw", own), x[None])
        coords[own] = histories.ids.to_numpy() if name is None else np.arange(x.shape[-1])
        coords |= {} if x.ndim == 1 else {"chain": np.arange(1), "draw": np.arange(len(x))}
    return xr.Dataset(variables, coords)


def _replicates(
    posterior: Posterior,
    histories: Histories,
    batch: Batch,
    values: dict[str, np.ndarray],
    seed: int,
    fastest: float | None = None,
    prior: bool = False,
) -> xr.Dataset:
    """Under the `prior`, states are drawn given the times of the visits and nothing else."""
    model, random = posterior.model, np.random.default_rng(seed)
    found: dict[str | None, list[np.ndarray]] = {}
    blind = {
        name: dataclasses.replace(data, observed=data.observed & (not prior))
        for name, data in batch.outcomes.items()
    }
    with jax.enable_x64(True):
        samplers = {name: Sampler(model, name, histories, batch) for name in model.outcomes}
        given = dataclasses.replace(batch, outcomes=blind)
        scorer, given = Scorer(model, given), jax.device_put(given)
        replicator = Replicator(model, histories, batch.encoding, random, fastest)
        for params, source in each_draw(values, seed):
            if model.visits != "ignored":
                found.setdefault(None, []).append(_visits(replicator.draw(params, source)))
            if not samplers:
                continue
            if fastest is not None and "transition_rate" in params and not model.formulas:
                params = params.replace(
                    transition_rate=np.minimum(params["transition_rate"], fastest)
                )
            for_frailty, for_paths = random.integers(2**32, size=(2, 2), dtype=np.uint32)
            frailty = scorer.frailties(params, for_frailty)
            state = np.asarray(
                sample_paths(key_of(for_paths), model, params, given, frailty=frailty).states
            )
            for name, sampler in samplers.items():
                seen = batch.outcomes[name].observed[batch.record_row]
                level = (
                    frailty[name][histories.visits.subject[seen]] if name in model.levels else None
                )
                drawn = sampler.draw(random, params, sampler.rows.items, state[seen], level=level)
                series = (histories.visits.subject[seen], histories.visits.time[seen])
                found.setdefault(name, []).append(in_series(model, name, params, drawn, series))
    return _dataset(posterior, histories, {name: np.stack(draws) for name, draws in found.items()})


def groups(posterior: Posterior, predictive: int, prior: int, seed: int) -> dict[str, xr.Dataset]:
    """See `Fit.to_arviz`."""
    predictive, prior = (
        _USUAL * count if isinstance(count, bool) else whole_number(name, count, 0)
        for name, count in (("predictive", predictive), ("prior", prior))
    )
    model, spec, found = posterior.model, posterior.spec, {}
    rows = (
        0
        if posterior.saved_cohort is None
        else len(histories_of(posterior.cohort).new_visit) + len(posterior.cohort)
    )
    elements = sum(prior_table.value.size for prior_table in spec.prior_tables.values())
    limits.require_memory(
        16.0 * (predictive + prior) * (rows * (1 + len(model.outcomes)) + 4 * elements),
        "Keeping these replicates",
        "Ask for fewer in `predictive=` and `prior=`.",
    )
    if prior:
        random = np.random.default_rng(whole_number("seed", seed, 0))
        drawn = draw_prior(model, spec.prior_tables, spec.centres, prior, random)
        found["prior"] = to_dataset(model, spec.encoding, {k: x[None] for k, x in drawn.items()})
    if posterior.saved_cohort is None and not predictive:
        return found
    histories = histories_of(posterior.cohort)
    batch = pack_histories(model, histories, spec.encoding).batch
    observed: dict[str | None, np.ndarray] = (
        {} if model.visits == "ignored" else {None: _visits(histories)}
    )
    for name, data in batch.outcomes.items():
        observed[name] = data.value[batch.record_row][data.observed[batch.record_row]]
    found["observed_data"] = _dataset(posterior, histories, observed)
    if predictive:
        values = {
            k: x[np.arange(predictive) % len(x)] for k, x in thinned(posterior, predictive).items()
        }
        found["posterior_predictive"] = _replicates(posterior, histories, batch, values, seed)
    if prior:
        fastest = fastest_rate(model, batch, spec.prior_tables, drawn)
        found["prior_predictive"] = _replicates(
            posterior, histories, batch, drawn, seed, fastest, True
        )
    return found
