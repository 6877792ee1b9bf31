"""A run, as a flat dataset of arrays and a JSON description."""

import dataclasses
from typing import Any

import jax
import numpy as np
import xarray as xr

from ..arrays import stack, unstack
from ..inference.estimates import Estimates
from ..inference.gibbs import GibbsState
from ..inference.likelihood import Quadrature
from ..inference.mixture import Mixture
from ..inference.nuts import Tuning
from ..inference.nuts_whitening import Guess
from ..inference.plan import GIBBS, METROPOLIS, Plan
from ..inference.programs import FEW_VISITS
from ..inference.proposal import Permutations, Proposal
from ..inference.quadrature_nodes import QuadratureGrid
from ..inference.run import Run
from ..inference.settings import EXTERNAL, Settings
from ..inference.surrogate import Frame, Surrogate
from ..inference.trace import Trace
from ..model.model import Model
from ..model.params import Params
from .files_groups import arrays_of, as_dataset

_TUNING = ("averaging", "precision", "sweeps", "warmup")
_UNPLANNED = "This run was begun by an earlier version of jmmpp, which kept no reasons."


def _frailty_names(model: Model) -> dict[str, str]:
    levels = {column: f"level_{place}" for place, column in enumerate(model.levels)}
    return {kind: f"frailty_{kind}" for kind in model.multipliers} | levels


def _name(path: Any) -> str:
    return "_".join(["learnt", *(key.name for key in path)])


def write_run(run: Run, model: Model, frailties: bool) -> xr.Dataset:
    """Parameters go by their place in the model, since a column's name can be anything."""
    state = stack(run.states)
    arrays = {f"stat_{name}": x for name, x in run.trace.stats.items()}
    for place, name in enumerate(model.parameters):
        arrays[f"trace_{place}"] = run.trace.draws[name]
        arrays[f"position_{place}"] = state.position[name]
    if frailties:
        names = _frailty_names(model)
        arrays |= {names[kind]: x for kind, x in state.frailty.items()}
    if state.tuning is not None:
        tuning = state.tuning._replace(averaging=np.stack(state.tuning.averaging))
        arrays |= {f"tuning_{name}": getattr(tuning, name) for name in _TUNING}
        if tuning.guess is not None:
            arrays |= {f"guess_{name}": x for name, x in tuning.guess._asdict().items()}
    arrays |= {_name(path): np.asarray(x) for path, x in jax.tree.leaves_with_path(run.proposal)}
    description = {
        "settings": run.settings._asdict(),
        "target": run.target,
        "plan": dataclasses.asdict(run.plan),
        "quadrature": run.quadrature and [run.quadrature.grid, run.quadrature.in_logs],
        "is_tuned": run.is_tuned,
        "maximum": run.maximum,
    }
    return as_dataset(arrays, description)


def read_run(dataset: xr.Dataset, model: Model) -> Run:
    """The inverse of `write_run`, for any format."""
    arrays, description = arrays_of(dataset)

    def part(prefix: str) -> dict[str, Any]:
        return {k.removeprefix(prefix): x for k, x in arrays.items() if k.startswith(prefix)}

    draws, position = (
        {name: arrays[f"{prefix}_{place}"] for place, name in enumerate(model.parameters)}
        for prefix in ("trace", "position")
    )
    tuning = None
    if "tuning_averaging" in arrays:
        averaging, *others = (arrays[f"tuning_{name}"] for name in _TUNING)
        tuning = Tuning(tuple(averaging), *others)
        if "guess_point" in arrays:
            tuning = tuning._replace(guess=Guess(**part("guess_")))
    frailty = {kind: arrays[name] for kind, name in _frailty_names(model).items() if name in arrays}
    states = unstack(GibbsState(Params(position), frailty, tuning))
    settings = Settings(**description["settings"])
    trace = Trace(draws, part("stat_"))
    target = description["target"]
    if "fewest_visits" in trace.stats and "idle_share" not in trace.stats:  # Format 1.
        trace.stats["idle_share"] = 1.0 * (trace.stats["fewest_visits"] >= FEW_VISITS)
    if "plan" not in description:
        return Run(settings, _before_plans(arrays, settings), states, trace, target, is_tuned=False)

    quadrature = None
    if saved := description["quadrature"]:
        quadrature = Quadrature(QuadratureGrid(*saved[0]), saved[1])
    plan = Plan.read(description["plan"])
    proposal = _read_proposal(arrays)
    # Format 6 could hold an earlier format's run: with no proposal, or tuned for other steps.
    is_tuned = description.get("is_tuned", _UNPLANNED not in plan.reasons)
    maximum = Estimates.read(description.get("maximum"))
    return Run(settings, plan, states, trace, target, proposal, quadrature, is_tuned, maximum)


def _read_proposal(arrays: dict[str, Any]) -> Proposal | None:
    def outline(kind: Any, **parts: object) -> Any:
        return kind(**dict.fromkeys(kind._fields, 0) | parts)

    if "learnt_steps" not in arrays:
        return None
    has_surrogate = "learnt_surrogate_form" in arrays
    surrogate = outline(Surrogate, frame=outline(Frame)) if has_surrogate else None
    parts = {"mixture": outline(Mixture), "permutations": outline(Permutations)}
    blank = outline(Proposal, surrogate=surrogate, **parts)
    arrays = {"learnt_candidates": np.array(256 if has_surrogate else 1)} | arrays  # Of format 6.
    return jax.tree.map_with_path(lambda path, _: arrays[_name(path)][()], blank)


def _before_plans(arrays: dict[str, Any], settings: Settings) -> Plan:
    """Of a run in formats 1 to 5."""
    warmup = settings.warmup
    if settings.sampler == EXTERNAL:
        return Plan((), ("The draws are another sampler's.",), warmup)
    if "collapsed_0" in arrays:
        return Plan((METROPOLIS,), (_UNPLANNED,), warmup, 1)
    if "proposal_centre" in arrays:
        return Plan((METROPOLIS, GIBBS), (_UNPLANNED,), warmup, 2)
    is_final = arrays["stat_log_likelihood"].shape[1] > warmup
    return Plan((GIBBS,), (_UNPLANNED,), warmup, is_final=is_final)
