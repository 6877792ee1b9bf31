"""A self-contained HTML report."""

import base64
import functools
import io
import os
import warnings
from collections.abc import Callable, Hashable
from importlib import resources
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .. import plots
from .._version import __version__
from ..analysis import advice_curves, effects
from ..analysis.population import Question, incidence, next_state, observed, prevalence, stays
from ..analysis.posterior import Fitted, Posterior
from ..analysis.predictive import posterior_predictive
from ..analysis.predictive_prior import prior_posterior
from ..analysis.privacy import Veil, is_pseudonym
from ..analysis.residuals import all_residuals
from ..atomic import replacing
from ..data.cohort import histories_of
from ..errors import DataWarning, InputError, Skipped
from ..inference.tables import rounded
from . import checks, report_checklist, report_verdict, style
from .effects import draw_groups, draw_smooths

_LONGEST = 20_000


class Item(NamedTuple):
    """A table or a picture, under its caption."""

    caption: str
    header: list[str] | None = None
    rows: list[list[str]] | None = None
    labels: int = 1
    """How many of the columns are labels."""
    picture: str | None = None
    wide: bool = False


def _table(caption: str, table: pd.DataFrame) -> Item:
    def cell(value: object) -> str:
        if isinstance(value, bool | np.bool_):
            return "yes" if value else "no"
        return f"{value:.4g}" if isinstance(value, float) else str(value)

    labels = table.index.to_frame(index=False)
    rows = [
        [*map(str, label), *map(cell, row)]
        for label, row in zip(labels.to_numpy(), table.astype(object).to_numpy(), strict=True)
    ]
    return Item(
        caption,
        [str(name).replace("_", " ") for name in (*labels.columns, *table.columns)],
        rows,
        labels.shape[1],
    )


def _picture(
    caption: str,
    draw: Callable[[Any], object],
    size: tuple[float, float] = (5.6, 3.5),
    panels: int | None = None,
    large: bool = False,
) -> Item:
    from matplotlib.figure import Figure

    shape = (1, 1)
    if panels is not None:
        shape, size = style.grid_size(panels, large)
    figure, content = Figure(figsize=size, layout="constrained"), io.BytesIO()
    axes = figure.subplots(*shape, squeeze=panels is None)
    for spare in np.ravel(axes)[panels or 1 :]:
        spare.set_visible(False)
    draw(axes)
    figure.savefig(content, format="png", dpi=150)
    return Item(caption, picture=base64.b64encode(content.getvalue()).decode(), wide=size[0] > 7)


def _estimates(posterior: Posterior, shared: Posterior, truth: pd.Series | None) -> list[Item]:
    summary, unit = rounded(shared.brief_summary), style.time_unit(posterior)
    if truth is not None:
        summary.insert(0, "truth", truth)
    at = " Covariates are at their means." if posterior.model.formulas else ""
    items = [
        _picture(
            f"Posterior medians, with 95% intervals.{at}",
            lambda ax: plots.diagram(Fitted(posterior), ax=ax),
            (5.6, 4),
        )
    ]
    baseline = (
        " With covariates, a rate is its value where they are 0."
        if posterior.model.formulas
        else ""
    )
    caption = f"Parameters. Rates are {style.per_time(posterior)}.{baseline} {posterior.blending}"
    items.append(_table(caption.strip(), summary))
    if slopes := effects.slopes(shared, 0.95):
        items.append(
            _table(
                "Effects of covariates, per unit of each term, with 95% intervals.",
                pd.DataFrame(slopes).set_index(["on", "term"]),
            )
        )
    items += _blocks(shared)
    if posterior.model.frailty:
        at += " Frailties are at 1."
    if posterior.model.states.pairs:
        captions = {
            stays: f"Stay in each state, in {unit}, with 95% intervals.{at}",
            next_state: f"Chance of each next move, with its 95% interval.{at}",
        }
        for answer, caption in captions.items():
            with warnings.catch_warnings(
                record=True, action="always", category=DataWarning
            ) as said:
                table = answer(Question(posterior, None, None, None)).table(0.95)
            doubts = (str(x.message) for x in said if issubclass(x.category, DataWarning))
            items.append(_table(" ".join([caption, *doubts]), table))
    return items


def _blocks(posterior: Posterior) -> list[Item]:
    """The splines, and the groups that are not individuals."""
    items = []
    named = (x.only(~is_pseudonym(x.at)) for x in effects.groups(posterior))
    if groups := [block for block in named if len(block.at)]:
        caption = "Each group's effect, shrunk towards the others', with its 95% interval."
        draw = functools.partial(draw_groups, groups)
        items.append(_picture(caption, draw, panels=len(groups), large=True))
    if curves := effects.curves(posterior):
        caption = "Smooth effects, with 95% bands. The ticks are the knots."
        draw = functools.partial(draw_smooths, posterior, curves)
        items.append(_picture(caption, draw, panels=len(curves), large=True))
    return items


def _over_time(posterior: Posterior, subject: Hashable | None) -> list[Item]:
    items = [
        _picture(
            "Share of the cohort in each state, with 95% bands.",
            lambda ax: plots.prevalence(Fitted(posterior), ax=ax),
        )
    ]
    if posterior.model.states.exits:
        times = [float(f"{posterior.spec.longest_window * share:.2g}") for share in (0.25, 0.5, 1)]
        table = incidence(Question(posterior, None, None, None), times).table(0.95)
        items.append(_table("Cumulative incidence of each exit, with 95% intervals.", table))
    if posterior.model.states.absorbing:
        items.append(
            _picture(
                "Survival, with 95% bands.", lambda ax: plots.survival(Fitted(posterior), ax=ax)
            )
        )
    if subject is not None:
        items.append(
            _picture(
                "One subject's record, over the probability of each state.",
                lambda ax: plots.timeline(Fitted(posterior), subject, ax=ax),
                (9.6, 3.3),
            )
        )
    return items


def _beside_records(posterior: Posterior, gap: advice_curves.Gap | Skipped) -> list[Item]:
    """The fitted shares and the observed ones, where the records give any."""
    question = Question(posterior, None, None, None)
    followed = np.quantile(histories_of(posterior.cohort).length, 0.9)
    times = [float(f"{followed * share:.2g}") for share in (0.1, 0.25, 0.5, 0.9)]
    if (shares := observed(question, times)) is None:
        return []
    table = prevalence(question, times).table(0.95).assign(observed=shares.ravel())
    caption = "Share in each state: fitted, with its 95% interval, and from the records alone."
    if not isinstance(gap, Skipped):
        chance = "" if gap.counts else " It is small, brief or within chance."
        caption += f" The largest gap: {advice_curves.describe(gap, posterior.spec.unit)}{chance}"
    return [_table(caption, table.dropna(subset="observed").round(3))]


def render(
    posterior: Posterior,
    title: str = "jmmpp report",
    note: str | None = None,
    truth: pd.Series | None = None,
    subject: Hashable | None = None,
) -> str:
    """The page. `truth` is shown beside the estimates, for simulated data.

    Whatever names a parameter is drawn from the posterior as its file would have it, so the page
    shows no individual but the `subject`.
    """
    import jinja2

    if subject is not None:
        histories_of(posterior.cohort).positions(subject)
    renaming = Veil.of(posterior.spec, posterior.cohort).renaming
    shared = renaming.applied(posterior)
    cohort, residuals = posterior.cohort, all_residuals(posterior, None, 0)
    own = report_checklist.own_checks(posterior)
    checked = _beside_records(posterior, own.gap) + [
        _picture(
            f"Residuals of {'the gaps' if name is None else name}: flat if the model holds.",
            functools.partial(checks.draw_residuals, residuals[name], name),
        )
        for name in residuals
    ]
    too_long = cohort.windows()["visits"].max() > _LONGEST
    try:
        if too_long:
            raise InputError(
                f"A subject has over {_LONGEST:,} visits, which makes it slow. Call "
                "fit.posterior_predictive()."
            )
        predictive = posterior_predictive(posterior, None, 200, 0.95, 0)
        caption = (
            "The records beside 200 cohorts simulated from the fit: their median and 95% range."
        )
        checked += [_table(caption, predictive)] if len(predictive) else []
    except InputError as error:
        predictive = None
        # The library's own messages may name subjects.
        reason = error if too_long else "Call fit.posterior_predictive() to see why."
        checked.append(Item(f"There is no predictive check. {reason}"))
    sections = {
        "Estimates": _estimates(posterior, shared, truth),
        "Over time": _over_time(posterior, subject),
        "Does the model fit?": checked,
    }
    if count := min(len(posterior.brief_summary), checks.MOST_PANELS):
        sections["Chains and priors"] = [
            _picture(
                "Draws of each chain. They should overlap, with no drift.",
                lambda ax: plots.traces(Fitted(shared), ax=ax),
                panels=count,
            ),
            _picture(
                "Posteriors under their priors.",
                lambda ax: plots.priors(Fitted(shared), ax=ax),
                panels=count,
            ),
            _table(
                "Prior beside posterior. A parameter that is not informed mostly repeats its "
                "prior, or is pulled by it.",
                prior_posterior(shared, 0.95),
            ),
        ]
    priors = {
        name: repr(prior_table.as_prior())
        for name, prior_table in posterior.spec.prior_tables.items()
    }
    verdicts = {
        "Convergence": report_verdict.on_convergence(shared),
        "Fit": report_verdict.on_fit(residuals, predictive, posterior, own),
    }
    template = resources.files(__package__).joinpath("report.html").read_text(encoding="utf-8")
    return (
        jinja2.Environment(autoescape=True, trim_blocks=True)
        .from_string(template)
        .render(
            title=title,
            note=note,
            subject=subject,
            verdicts={
                name: x._replace(reasons=[*map(renaming.text, x.reasons)])
                for name, x in verdicts.items()
            },
            sections=sections,
            facts=[
                cohort._facts(extremes=False),
                posterior.model._facts(),
                ("Priors used", priors),
                ("Fit", shared.facts()),
                shared.run.plan._facts(),
            ],
            version=__version__,
        )
    )


def write_report(
    posterior: Posterior, path: str | os.PathLike[str], subject: Hashable | None
) -> None:
    """See `Fit.report`."""
    with replacing(Path(path).expanduser()) as scratch:
        scratch.write_text(render(posterior, subject=subject), encoding="utf-8")
