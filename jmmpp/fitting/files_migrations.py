"""Turn what an earlier release saved into what today's would have."""

import ast
import copy
import dataclasses
import json
import re
from typing import Any

import numpy as np

from ..analysis.posterior import Posterior
from ..batch.bands import outer_edges
from ..batch.moments import changes_between, rate_columns
from ..batch.outcomes import read_outcome
from ..batch.same_day import before_events
from ..data.cohort import Cohort, histories_of
from ..data.histories import Histories
from ..data.table import column_key
from ..formula import columns_of
from ..formula.expressions import LEARNING, function_of, nodes_of
from ..formula.parsing import distinct_factors
from ..formula.quoting import unquoted
from ..inference.specification import Specification


def upgraded(description: dict[str, Any], found: int) -> dict[str, Any]:
    """The description of a file whose format is `found`."""
    encoding = description["encoding"]
    if found < 7:
        encoding = _encoding_of_format_7(_encoding_of_format_6(encoding))
    return description | {"encoding": encoding}


def completed(posterior: Posterior, description: dict[str, Any], found: int) -> Posterior:
    """With what only the fitted records can give."""
    if description["encoding"].get("before_format_5"):
        posterior = _with_todays_time(posterior)
    return _with_offsets(posterior, found)


def _with_todays_time(posterior: Posterior) -> Posterior:
    """Before format 5, time was read otherwise in three ways.

    Any value of an ageing column was taken for the one at the window's start, which the records
    can still say. The other two have no counterpart now, so a fit that met one is `outdated`.
    """
    spec = posterior.spec
    cohort = posterior.saved_cohort
    reading = _held_time(spec)
    if cohort is not None:
        histories = histories_of(cohort)
        histories = dataclasses.replace(histories, repeated_ages=histories.ageing)
        cohort = Cohort(histories)
        reading = reading or _late_changes(spec, histories)
    if reading:
        advice = "Its draws are kept, but any answer that reads records needs a new fit."
        spec = dataclasses.replace(spec, outdated=f"This fit {reading}. {advice}")
    return dataclasses.replace(posterior, spec=spec, saved_cohort=cohort)


def _held_time(spec: Specification) -> str | None:
    time = column_key(spec.arguments.get("time"))
    for formula in (text for rate in spec.model.rates for text in rate.formulas):
        for name, is_factor in columns_of(formula).items():
            if column_key(name) == time and not is_factor and name not in spec.encoding.bands:
                return f"held the time column {name!r} at its last visit's value in the rates"
    return None


def _late_changes(spec: Specification, histories: Histories) -> str | None:
    names = rate_columns(spec.model, histories)
    length = histories.length
    changes = changes_between(histories, names, spec.encoding, 0 * length, length, fitted=True)
    if len(before_events(histories, changes)[0]):
        return "let no change of a covariate act on a visit of its own date"
    return None


def _with_offsets(posterior: Posterior, found: int) -> Posterior:
    """Before format 7 an offset kept nothing, such as a centre. The fitted records give it."""
    if found >= 7 or posterior.saved_cohort is None:
        return posterior
    encoding, histories = posterior.spec.encoding, histories_of(posterior.saved_cohort)
    for name, family in posterior.model.outcomes.items():
        if family.offset_formula is not None:
            encoding = read_outcome(histories, name, family, encoding)[1]
    spec = dataclasses.replace(posterior.spec, encoding=encoding)
    return dataclasses.replace(posterior, spec=spec)


def _encoding_of_format_6(old: dict[str, Any]) -> dict[str, Any]:
    """From that of any format up to 6."""
    bands = {}
    for name, (low, high, width, speed, mean) in old.get("ageing", {}).items():
        inner = low + width * np.arange(round((high - low) / width) + 1)
        edges = np.unique(np.concatenate([inner, *outer_edges(low, high, width)]))
        bands[name] = [edges.tolist(), width, speed, mean]
    absent = {"bands": bands, "limited": [], "measured": [], "knots": {}, "before_format_5": True}
    return absent | old | {"terms": [{"knots": [], "groups": []} | x for x in old["terms"]]}


def _encoding_of_format_7(old: dict[str, Any]) -> dict[str, Any]:
    """A penalised spline had no gaps, and held its value past its ends. Its bands rely on that."""
    terms = [
        terms
        | {"splines": [[term, [knots, [], True]] for term, knots in terms["knots"]]}
        | {"state": _state_by_call(terms["formula"], terms["state"])}
        for terms in old["terms"]
    ]
    splines: dict[str, Any] = {term: [knots, [], True] for term, knots in old["knots"].items()}
    return old | {"terms": terms, "splines": splines}


def _state_by_call(formula: str, state: str) -> str:
    """What a call learnt was kept under Formulaic's rewriting of it, and is now under its text."""
    pairs = json.loads(state)["pairs"]
    for factor in distinct_factors(formula):
        for call in (x for x in nodes_of(factor.tree) if function_of(x) in LEARNING):
            pattern, text = _as_rewritten(call), ast.unparse(call)
            learnt = [value for key, value in pairs if re.fullmatch(pattern, key)]
            if learnt and text not in dict(pairs):
                pairs.append([text, learnt[0]])
    return json.dumps({"pairs": pairs})


def _as_rewritten(call: ast.expr) -> str:
    """A pattern. A quoted name became an identifier, with ten random letters if that was taken."""
    call = copy.deepcopy(call)
    for node in (x for x in ast.walk(call) if isinstance(x, ast.Name) and x.id.startswith("`")):
        name = re.sub(r"\W", "_", unquoted(node.id))
        node.id = "_" * name[0].isdigit() + name + "`"
    text = re.escape(ast.unparse(call)).replace('"', r'\\*"')
    return text.replace("`", "(_[a-z]{10})?")
