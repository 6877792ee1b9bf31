"""`Model`: states, outcomes, visits, covariates and priors."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .. import limits
from ..arguments import checked
from ..display import Displayed
from ..errors import ArgumentError, InputError, choose, listing, suggest
from ..formula import columns_of
from ..formula.predictor import parameters_of
from ..frozen import Frozen
from ..outcomes import memory
from ..outcomes.family import Family
from ..priors import Fixed, Gamma, Lomax, Normal, specs
from ..priors.distributions import Prior
from ..priors.specs import Spec
from . import stages, ties
from .chain import Chain, chain_of, staged_chain
from .params import Parameter, Params
from .rates import FRAILTIES, Rate, frailty_parameter
from .states import States
from .ties import Ties
from .values import as_array

_VISITS = {
    "by_state": "a rate for each state",
    "shared": "one rate for all living states",
    "ignored": "times ignored",
}
ATTENDANCE = "attendance"
"""The parameter of planned visits."""


class Model(eqx.Module, Displayed):
    """A Markov-modulated Poisson process with outcomes (paper §2).

    It holds no arrays and can be hashed, so `jit` takes it as an ordinary or a static argument.

    Parameters
    ----------
    states
        From `progressive`, `reversible` or `States`.
    outcomes
        Maps a column to a family from `jm.outcomes`. Outcomes are independent given the state.
    visits
        ``"by_state"``: a visit rate for each state. ``"shared"``: one rate, so that
        timing tells of death only. ``"ignored"``: a plain continuous-time HMM.
    priors
        Maps a parameter's name to one of `jm.priors`. Defaults are weak and scaled by the data.
    transition_covariates
        A formula for the log of every transition rate, or a mapping from chosen
        transitions to their formulas.
    visit_covariates
        A formula for the log visit rate, or a mapping from chosen states to formulas with
        effects of their own.
    initial_covariates
        A formula for the log odds of each initial state against the first. Any formula may
        hold group effects, as ``(1|centre)``, and penalised splines, as ``s(age)``.
    frailty
        Any of ``"visits"`` and ``"death"``: a Gamma multiplier per subject on those rates.
        An outcome's column gives each subject its own level: a Normal shift of that
        outcome's first parameter, on the link's scale.
    tied
        Maps a parameter's name to groups of its states or moves that share one value, as in
        ``{"transition_rate": [("1->death", "2->death")]}``. For coefficients it may map
        each term to its groups.
    visit_stages
        A visit waits for this many exponential stages, so that visits are more regular
        than a Poisson process. One number, or one for each living state.
    autoregressive
        One outcome or several, Normal, log-normal or Student's, whose departures from the state's
        mean persist. Successive ones have a correlation of ``<column>_correlation`` times
        exp(-gap / ``<column>_correlation_time``).
    attendance
        Whether it has the parameter of that name: the chance in each state of coming to a planned
        visit. You need not set this. A fit does, for records with `attended=` or `timetable=`.
    """

    states: States = eqx.field(static=True)
    outcomes: Frozen[str, Family] = eqx.field(static=True)
    visits: str = eqx.field(static=True)
    priors: Frozen[str, Spec] = eqx.field(static=True)
    transition_covariates: Frozen[str, str] = eqx.field(static=True)
    visit_covariates: str | Frozen[str, str] | None = eqx.field(static=True)
    initial_covariates: str | None = eqx.field(static=True)
    frailty: tuple[str, ...] = eqx.field(static=True)
    tied: Frozen[str, Ties] = eqx.field(static=True)
    visit_stages: int | tuple[int, ...] = eqx.field(static=True)
    autoregressive: tuple[str, ...] = eqx.field(static=True)
    attendance: bool = eqx.field(static=True)

    @checked
    def __init__(
        self,
        states: States,
        outcomes: Mapping[str, Family] | None = None,
        visits: str = "by_state",
        priors: Mapping[str, Spec] | None = None,
        *,
        transition_covariates: str | Mapping[str, str] | None = None,
        visit_covariates: str | Mapping[str, str] | None = None,
        initial_covariates: str | None = None,
        frailty: str | Iterable[str] | None = (),
        tied: Mapping[str, Any] | None = None,
        visit_stages: int | Iterable[int] | Mapping[str, int] = 1,
        autoregressive: str | Iterable[str] | None = (),
        attendance: bool = False,
    ) -> None:
        if not isinstance(states, States):
            raise InputError(f"A model needs states such as jm.progressive(2), not {states!r}.")
        choose("visits", visits, _VISITS)
        if not isinstance(outcomes or {}, Mapping) or not isinstance(priors or {}, Mapping):
            raise InputError(
                "`outcomes=` and `priors=` are mappings from names to families and to priors."
            )
        if isinstance(visit_covariates, Mapping):
            visit_covariates = Frozen({str(k): f for k, f in visit_covariates.items()}) or None
        on_visits = (
            list(visit_covariates.values())
            if isinstance(visit_covariates, Mapping)
            else [visit_covariates]
        )
        for name, formula in (*(("visit", f) for f in on_visits), ("initial", initial_covariates)):
            if not isinstance(formula, str | None):
                raise ArgumentError(
                    f"`{name}_covariates=` must be one formula, such as 'age + sex', not "
                    f"{formula!r}."
                )
        if isinstance(transition_covariates, str):
            transition_covariates = dict.fromkeys(
                states.transitions or ["any"], transition_covariates
            )
        self.states, self.visits = states, visits
        self.outcomes = Frozen(outcomes or {})
        self.priors = Frozen({name: specs.freeze(p, name) for name, p in (priors or {}).items()})
        self.transition_covariates = Frozen(transition_covariates or {})
        self.visit_covariates = (
            Frozen(visit_covariates) if isinstance(visit_covariates, Mapping) else visit_covariates
        )
        self.initial_covariates, self.tied = initial_covariates, ties.freeze(tied or {})
        self.frailty = _chosen("frailty", frailty, [*FRAILTIES, *self.outcomes])
        self.visit_stages = stages.freeze(visit_stages, states)
        self.autoregressive = _chosen("autoregressive", autoregressive, self.outcomes)
        choose(ATTENDANCE, attendance, (False, True))
        self.attendance = bool(attendance) or ATTENDANCE in (*self.priors, *self.tied)

    def __check_init__(self) -> None:
        for column, family in self.outcomes.items():
            if not isinstance(family, Family) or not isinstance(column, str):
                raise InputError(
                    "`outcomes=` maps a column's name to a family such as "
                    f"jm.outcomes.Poisson(), not {column!r} to {family!r}."
                )
            if column in ("transition", "visit", "initial"):
                raise InputError(
                    f"An outcome cannot be named {column!r}, which names parameters. Rename the "
                    "column."
                )
            family.check_states(column, len(self.states.names))
            if column in self.levels and family.values == "label":
                raise InputError(
                    f"{column!r} holds labels, which have no level for `frailty=` to shift."
                )
            if column in self.autoregressive and not family.can_remember:
                raise InputError(
                    f"`autoregressive=` takes a Normal, LogNormal or StudentT outcome with no mass "
                    f"at zero, and {column!r} is {family!r}."
                    + f" For lasting differences between subjects, add {column!r} to `frailty=`."
                    * (family.values != "label")
                )
        if len(self.levels) > limits.SUBJECT_LEVELS:
            raise InputError(
                f"The limit is {limits.SUBJECT_LEVELS} outcomes in `frailty=`, not "
                f"{len(self.levels)}: each multiplies the work of every answer by about 20."
            )
        if self.visits == "ignored" and self.visit_stages != 1:
            raise InputError(
                'With `visits="ignored"` there are no visit times for `visit_stages=`.'
            )
        for rate in self.rates:
            labels = self.labels_along(rate.dim) or ()
            for label in rate.own_formulas or ():
                if label not in labels:
                    raise InputError(
                        f"There is no {rate.dim} {label!r} to put covariates on. "
                        f"{suggest(label, labels)}"
                    )
            if rate.shared and rate.own_formulas:
                raise InputError(
                    'With `visits="shared"` the states have one visit rate, so '
                    "`visit_covariates=` is one formula. For one baseline with effects by state, "
                    "tie visit_rate with `tied=`."
                )
        for formula in self.formulas:
            if not columns_of(formula):
                raise InputError(f"The formula {formula!r} names no covariate.")
        if self.visits == "ignored" and (self.visit_covariates or "visits" in self.frailty):
            raise InputError(
                'With `visits="ignored"` there is no visit rate for covariates or a frailty to '
                "act on."
            )
        if "death" in self.frailty and not self.states.death:
            raise InputError("A frailty on death needs states with `death=True`.")
        if self.initial_covariates and len(self.states.names) == 1:
            raise InputError(
                "With one living state there is no initial state for covariates to act on."
            )
        for name, spec in self.priors.items():
            self._check_prior(name, specs.parts(spec))
        for name, groups in self.tied.items():
            scores = self.parameters.get(name.removesuffix("_coef") + "_group_z")
            if name.endswith("_coef") and name not in self.parameters and scores:
                parameter = scores._replace(dims=(*scores.dims[:-1], "term"))
            else:
                parameter = self._parameter("tied", name)
            ties.check(name, groups, parameter, self.labels_along(*parameter.dims[:1]))

    def _parameter(self, option: str, name: str) -> Parameter:
        parameters = self.parameters
        if name not in parameters:
            raise InputError(
                f"`{option}=` names {name!r}, which is not a parameter of this model. "
                f"{suggest(name, parameters)}"
            )
        return parameters[name]

    def labels_along(self, dim: str = "") -> tuple[str, ...] | None:
        """Of the states or of the transitions. The data give those of any other axis."""
        return {"state": self.states.names, "transition": self.states.transitions}.get(dim)

    def _check_prior(self, name: str, parts: list[Prior]) -> None:
        support = self._parameter("priors", name).support
        kinds = [k for k in specs.KINDS.values() if k.support in (support, "any")]
        if name in (rate.baseline for rate in self.rates):
            kinds = [Lomax, Gamma, Fixed]
        if self.parameters[name].is_score:
            kinds = [Normal, Fixed]
        for prior in parts:
            if type(prior) not in kinds:
                choices = " or ".join(kind.__name__ for kind in kinds)
                raise InputError(
                    f"The prior for {name} must be {choices}, not {type(prior).__name__}."
                )

    @property
    def formulas(self) -> list[str]:
        """The formulas on transitions, visits and the initial state."""
        given = [*(text for rate in self.rates for text in rate.formulas), self.initial_covariates]
        return [formula for formula in given if formula is not None]

    @property
    def covariates(self) -> list[str]:
        """The columns that the model reads, besides the outcomes."""
        names = [name for family in self.outcomes.values() for name in family.covariates]
        return list(dict.fromkeys([*names, *(n for f in self.formulas for n in columns_of(f))]))

    @property
    def chain(self) -> Chain:
        return staged_chain(self.states, self.visit_stages)

    @property
    def move_chain(self) -> Chain:
        """`chain` without its visit stages, which do not change how the states move."""
        return chain_of(self.states)

    @property
    def levels(self) -> tuple[str, ...]:
        """The outcomes in which each subject has its own level."""
        return tuple(kind for kind in self.frailty if kind not in FRAILTIES)

    @property
    def multipliers(self) -> tuple[str, ...]:
        """The frailties on rates."""
        return tuple(kind for kind in self.frailty if kind in FRAILTIES)

    @property
    def rates(self) -> tuple[Rate, Rate]:
        """Of the moves, and of the visits."""
        chain, states = self.chain, np.arange(len(self.states.names))
        moves = Rate(
            owner="transition",
            events="jumps",
            dim="transition",
            state=chain.source,
            modelled=bool(self.states.pairs),
            shared=False,
            covariates=self.transition_covariates,
            exposed=False,
            frailty="death" if "death" in self.frailty else None,
            frail=chain.fatal,
            most_events=self.states.phases,
            stages=np.ones_like(chain.source),
        )
        visits = Rate(
            owner="visit",
            events="visits",
            dim="state",
            state=states,
            modelled=self.visits != "ignored",
            shared=self.visits == "shared",
            covariates=self.visit_covariates or None,
            exposed=True,
            frailty="visits" if "visits" in self.frailty else None,
            frail=states >= 0,
            most_events=None,
            stages=chain.stages,
        )
        return moves, visits

    def rate_with(self, frailty: str) -> Rate:
        """The rate that one of the model's frailties multiplies."""
        return next(rate for rate in self.rates if rate.frailty == frailty)

    @property
    def parameters(self) -> dict[str, Parameter]:
        """Each parameter's support and dimensions, by name."""
        found = {"initial": Parameter("simplex", ("state",), "initial")}
        on_start = parameters_of(filter(None, [self.initial_covariates]), ("state",))
        found |= {f"initial_{suffix}": Parameter(*x, "initial") for suffix, x in on_start.items()}
        for rate in self.rates:
            found |= rate.parameters
        for kind in self.multipliers:
            found[FRAILTIES[kind]] = Parameter("positive", (), self.rate_with(kind).owner)
        if self.attendance:
            found[ATTENDANCE] = Parameter("unit", ("state",), f"({ATTENDANCE})")
        for column in self.outcomes:
            own = {f"{column}_{suffix}": x for suffix, x in self.outcome_parameters(column).items()}
            if column in self.levels:
                own[frailty_parameter(column)] = ("positive", ())
            for name, (support, dims) in own.items():
                if name in found:
                    raise InputError(
                        f"Two parameters would be named {name!r}. Rename the column {column!r}."
                    )
                found[name] = Parameter(support, dims, column)
        return found

    def outcome_parameters(self, column: str) -> dict[str, tuple[str, tuple[str, ...]]]:
        """Support and dimensions by suffix: those of an outcome's family, and of any memory."""
        own = self.outcomes[column].free_parameters()
        return own | memory.PARAMETERS if column in self.autoregressive else own

    def params(self, **values: Any) -> Params:
        """Bundle a value for each parameter. Values may be traced.

        A value is an array, one number for every element, or a mapping from the
        states' or transitions' labels. Parameters with a `Fixed` prior may be left out.
        So may the standard scores of groups and splines, which `simulate` then draws.
        """
        if ATTENDANCE in values and not self.attendance:
            return self.replace(attendance=True).params(**values)
        parameters = self.parameters
        for name in values:
            if name not in parameters and not (
                name == "transition_rate" and np.size(values[name]) == 0
            ):
                raise InputError(
                    f"This model has no parameter {name!r}. {suggest(name, parameters)}"
                )
        known = {name: p.value for name, p in self.priors.items() if isinstance(p, Fixed)}
        values = ({"initial": 1.0} if len(self.states.names) == 1 else {}) | known | values
        parameters = {k: p for k, p in parameters.items() if k in values or not p.is_score}
        if missing := [name for name in parameters if name not in values]:
            raise InputError(f"Give a value for {listing(missing, 20)}.")
        arrays = {
            name: as_array(
                name, p, self.labels_along(*p.dims[:1]), self.tied.get(name, ()), values[name]
            )
            for name, p in parameters.items()
        }
        given = [
            x.dtype
            for x in jax.tree.leaves(values)
            if hasattr(x, "dtype") and jnp.issubdtype(x.dtype, jnp.floating)
        ]
        dtype = jax.dtypes.canonicalize_dtype(
            np.result_type(np.float32, *given) if given else float
        )
        with jax.ensure_compile_time_eval():
            return Params({name: jnp.asarray(array, dtype) for name, array in arrays.items()})

    @checked
    def generator(self, params: Params) -> Float[Array, "phase phase"]:
        """Q, at covariates of 0 and with no frailty or visit stages.

        Its rows are named by `model.move_chain.names`.
        """
        rates = params["transition_rate"] if self.states.pairs else jnp.zeros(0, params.dtype)
        moves = self.move_chain.off_diagonal(jnp.asarray(rates))
        return moves - jnp.diag(moves.sum(axis=1))

    @checked
    def replace(self, **changes: Any) -> Self:
        """The same model with some arguments changed."""
        return type(self)(
            **{field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
            | changes
        )

    def _facts(self) -> tuple[str, dict[str, str]]:
        waits = f" ({self.states.phases} stages each)" if self.states.phases > 1 else ""
        facts = {
            "States": ", ".join(self.states.all_names),
            "Exits": ", ".join(f"{name} ({kind})" for name, kind in self.states.exits.items()),
            "Moves": (", ".join(self.states.transitions) or "none") + waits,
            "Visits": _VISITS[self.visits],
            "Visit stages": "" if self.visit_stages == 1 else str(self.visit_stages).strip("()"),
            "Outcomes": ", ".join(f"{name}: {family!r}" for name, family in self.outcomes.items())
            or "none",
            "Covariates on moves": "; ".join(
                f"{k}: {f}" for k, f in self.transition_covariates.items()
            ),
            "Covariates on visits": "; ".join(f"{k}: {f}" for k, f in self.visit_covariates.items())
            if isinstance(self.visit_covariates, Mapping)
            else self.visit_covariates,
            "Covariates on the start": self.initial_covariates,
            "Frailty": ", ".join(self.frailty),
            "Autoregressive": ", ".join(self.autoregressive),
            "Tied": "; ".join(f"{name}: {groups}" for name, groups in self.tied.items()),
            "Parameters": ", ".join(self.parameters),
            "Priors": "; ".join(f"{name}: {prior!r}" for name, prior in self.priors.items())
            or "defaults",
        }
        return "Model", {label: text for label, text in facts.items() if text}

    def __repr__(self) -> str:
        return Displayed.__repr__(self)


def _chosen(
    option: str, given: str | Iterable[str] | None, names: Iterable[str]
) -> tuple[str, ...]:
    """One name or several, in the order of the `names`."""
    given = (given,) if isinstance(given, str) else tuple(given or ())
    for name in given:
        choose(option, name, dict.fromkeys(names))
    return tuple(name for name in dict.fromkeys(names) if name in given)


def check_model(model: object) -> None:
    """Refuse what is not a model, which is usually a swap of arguments."""
    if not isinstance(model, Model):
        raise InputError(
            f"Expected a Model, not a {type(model).__name__}. Check the order of the arguments."
        )
