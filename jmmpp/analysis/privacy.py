"""A posterior with nothing that tells who was in its cohort, and the way back for their keeper.

A label that names an individual becomes a pseudonym, and whatever is held in the order of the
ids is shuffled. Both go by a key that is worked out from the records and is stored nowhere, so
only someone who already has the records can undo them.
"""

import collections
import contextlib
import dataclasses
import hashlib
import hmac
import json
import math
import secrets
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from ..batch.encoding import Encoding
from ..batch.packing import pack_histories
from ..batch.reach import labels_at, points_read
from ..batch.records import fingerprint, reduced
from ..data.cohort import Cohort, histories_of
from ..data.histories import Histories
from ..errors import InputError
from ..formula import with_levels
from ..formula.groupings import Grouping
from ..frozen import Frozen
from ..inference import tables
from ..inference.run import Run
from ..inference.specification import Specification
from ..model.params import Params, Values
from .posterior import Posterior

Site = tuple[str, str | Grouping]
"""An owner, and one of its factors or groupings."""
Labels = dict[Site, dict[Any, Any]]
"""The new label for each old one. A grouping's come in their new order."""

_LETTERS = str.maketrans("0123456789", "ghijklmnop")
"""No pseudonym then looks like an id."""


def _sites(spec: Specification, encoding: Encoding) -> Iterator[tuple[Site, tuple[Any, ...]]]:
    for (owner, _), terms in encoding.terms.items():
        yield from (((owner, column), labels) for column, labels in terms.levels)
        yield from (((owner, grouping), labels) for grouping, labels in terms.groups)
    for owner, family in spec.model.outcomes.items():
        if family.by is not None:
            yield (owner, family.by), encoding.levels[family.by]


def _holders(
    spec: Specification, histories: Histories | None, site: Site, labels: tuple[Any, ...]
) -> np.ndarray:
    """How many subjects have each label or, without all the records, how many do on average."""
    owner, columns = site
    names = [columns] if isinstance(columns, str) else list(columns)
    if histories is not None and len(histories.ids) == spec.subjects:
        with contextlib.suppress(InputError), warnings.catch_warnings(action="ignore"):
            points = points_read(spec.model, histories, spec.encoding, owner, names)
            found = labels_at(histories, spec.encoding, names, points)
            found = found[~found.reset_index(names="(subject)").duplicated().to_numpy()].astype(str)
            counts = collections.Counter(found.itertuples(index=False, name=None))
            keys = [tuple(map(str, (x,) if isinstance(columns, str) else x)) for x in labels]
            if counts.keys() & keys:
                return np.array([counts[key] for key in keys])
    return np.full(len(labels), spec.subjects / len(labels))


def _personal(
    spec: Specification, histories: Histories | None, site: Site, labels: tuple[Any, ...]
) -> list[Any]:
    """All the labels, if most are of one or two subjects. Otherwise the groups of only one."""
    holders = _holders(spec, histories, site, labels)
    few = min(2, spec.subjects // 2)
    if np.median(holders[holders > 0]) <= few:
        return list(labels)
    is_alone = (holders == 1) & (few > 0) & isinstance(site[1], tuple)
    return [label for label, hide in zip(labels, is_alone, strict=True) if hide]


def _key_of(spec: Specification, histories: Histories, encoding: Encoding) -> bytes:
    parts = fingerprint(spec.model, reduced(spec.model, histories, encoding), salt=b"key")
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).digest()


def _pseudonym(key: bytes, label: Any) -> Any:
    parts = label if isinstance(label, tuple) else (label,)
    digest = hmac.digest(key, json.dumps([*map(str, parts)]).encode(), "sha256")
    name = "#" + digest.hex()[:16].translate(_LETTERS)
    return (name,) * len(label) if isinstance(label, tuple) else name


def is_pseudonym(labels: pd.Index) -> Bool[np.ndarray, " label"]:
    """Which of these labels stand for individuals."""
    return np.asarray(labels.str.match("#[a-p]{16}"), bool)


def _order(key: bytes, size: int) -> Int[np.ndarray, " size"]:
    """A permutation that no later version of NumPy can change."""
    return np.argsort(np.frombuffer(hashlib.shake_256(key).digest(8 * size), "<u8"), kind="stable")


def _with_learnt(run: Run, change: Callable[[np.ndarray], np.ndarray]) -> Run:
    """Apply `change` to the flattened frailties, and to what warm-up learnt of every group."""

    def changed(tree: Any) -> Any:
        return jax.tree.map(lambda x: change(np.ravel(x)).reshape(np.shape(x)), tree)

    states = [x._replace(frailty=changed(x.frailty), tuning=changed(x.tuning)) for x in run.states]
    return dataclasses.replace(run, states=states, proposal=changed(run.proposal))


class Renaming(NamedTuple):
    """A change of labels, for any posterior of one specification."""

    encoding: Encoding
    places: dict[str, Int[np.ndarray, " group"]]
    """For each parameter whose groups are reordered, where each was."""
    names: dict[str, str]
    """The terms and the elements that have new names."""

    @classmethod
    def of(cls, spec: Specification, labels: Labels) -> "Renaming":
        model, old = spec.model, spec.encoding
        in_place, new = (_relabelled(spec, labels, reorder) for reorder in (False, True))
        before, between, after = (x.labels(model) for x in (old, in_place, new))
        places = {}
        names: dict[str, str] = {}
        for name in (name for name in before if before[name] != after[name]):
            if between[name] != after[name]:
                position = {label: place for place, label in enumerate(between[name][-1])}
                places[name] = np.array([position[label] for label in after[name][-1]])
            elements = (tables.element_names(name, x[name]) for x in (before, between))
            names |= dict(zip(*elements, strict=True))
        for ours, theirs in zip(old.terms.values(), new.terms.values(), strict=True):
            names |= {repr(a): repr(b) for a, b in zip(ours.names, theirs.names, strict=True)}
        return cls(new, places, {a: b for a, b in names.items() if a != b})

    def text(self, text: str) -> str:
        """A sentence, with the new names."""
        for old, new in self.names.items():
            text = text.replace(old, new)
        return text

    def _values(self, values: Values | Params) -> Values:
        return {
            name: np.asarray(x)[..., self.places[name]] if name in self.places else x
            for name, x in values.items()
        }

    def applied(self, posterior: Posterior) -> Posterior:
        if self.encoding == posterior.spec.encoding:
            return posterior
        run, review = posterior.run, posterior.review
        modes = tuple(
            mode._replace(medians={self.text(name): x for name, x in mode.medians.items()})
            for mode in run.plan.modes
        )
        reasons = tuple(map(self.text, run.plan.reasons))
        run = dataclasses.replace(
            run,
            plan=dataclasses.replace(run.plan, modes=modes, reasons=reasons),
            states=[x._replace(position=Params(self._values(x.position))) for x in run.states],
            trace=run.trace._replace(draws=self._values(run.trace.draws)),
        )
        review = review and review._replace(
            findings=[x._replace(text=self.text(x.text)) for x in review.findings],
            held_back=[*map(self.text, review.held_back)],
        )
        draws = self._values({str(name): x.to_numpy() for name, x in posterior.draws.items()})
        return Posterior(
            dataclasses.replace(posterior.spec, encoding=self.encoding),
            run,
            posterior.saved_cohort,
            review,
            tables.to_dataset(posterior.model, self.encoding, draws),
        )


def _relabelled(spec: Specification, labels: Labels, reorder: bool) -> Encoding:
    """Groups keep their order where the user's priors go by it."""
    levels = dict(spec.encoding.levels)
    for (_, column), new in labels.items():
        if isinstance(column, str) and column in levels:
            levels[column] = tuple(new.get(x, x) for x in levels[column])
    terms = {}
    for (owner, formula), own in spec.encoding.terms.items():
        for column, _ in own.levels:
            own = with_levels(own, column, labels.get((owner, column), {}))
        groups = []
        for grouping, old in own.groups:
            new = labels.get((owner, grouping), {})
            if reorder and f"{owner}_group_z" not in spec.model.priors:
                rank = {group: place for place, group in enumerate(new)}
                old = tuple(sorted(old, key=lambda group, rank=rank: rank.get(group, -1)))  # type: ignore[misc]
            groups.append((grouping, tuple(new.get(group, group) for group in old)))
        terms[owner, formula] = dataclasses.replace(own, groups=tuple(groups))
    return dataclasses.replace(spec.encoding, levels=Frozen(levels), terms=Frozen(terms))


class Veil(NamedTuple):
    """What hides the individuals of one cohort."""

    renaming: Renaming
    key: bytes | None
    """None where there is nothing that a key would have to bring back."""

    @classmethod
    def of(cls, spec: Specification, cohort: Cohort | None, frailties: bool = False) -> "Veil":
        """`frailties` says whether each subject's last draw of those is to be kept."""
        histories = None if cohort is None else histories_of(cohort)
        sites = {} if spec.withheld else dict(_sites(spec, spec.encoding))
        personal = {site: _personal(spec, histories, site, x) for site, x in sites.items()}
        if spec.withheld or not (any(personal.values()) or (frailties and spec.model.frailty)):
            return cls(Renaming(spec.encoding, {}, {}), None)
        key = (
            secrets.token_bytes() if histories is None else _key_of(spec, histories, spec.encoding)
        )
        labels = {
            site: dict(sorted(((x, _pseudonym(key, x)) for x in own), key=lambda pair: pair[1]))
            for site, own in personal.items()
        }
        return cls(Renaming.of(spec, labels), key)

    def over(self, posterior: Posterior) -> Posterior:
        """With no records, no individual's label, and no individual's exact length of follow-up."""
        hidden, key = self.renaming.applied(posterior), self.key
        spec = dataclasses.replace(hidden.spec, longest_window=_cut(hidden.spec.longest_window))
        run = hidden.run
        if key is not None:
            spec = dataclasses.replace(spec, withheld=_pseudonym(key, ""))
            run = _with_learnt(run, lambda x: x[_order(key, len(x))])
        return Posterior(spec, run, None, hidden.review, hidden.draws)


def _cut(length: float) -> float:
    """To its first two digits."""
    digits = 1 - math.floor(math.log10(length or 1))
    return round(math.floor(length * 10.0**digits + 1e-9) * 10.0**-digits, digits)


def unveiled(posterior: Posterior, cohort: Cohort | None) -> Posterior:
    """With all that a `Veil` hid, if these are the records that were fitted. Otherwise as it is."""
    spec = posterior.spec
    if not spec.withheld or cohort is None or len(histories_of(cohort).ids) != spec.subjects:
        return posterior
    histories = histories_of(cohort)
    try:
        with warnings.catch_warnings(action="ignore"):
            fresh = pack_histories(spec.model, histories).batch.encoding
            fresh = dataclasses.replace(spec.encoding, levels=fresh.levels, terms=fresh.terms)
            key = _key_of(spec, histories, fresh)
    except InputError:  # The fitted records could be packed, so these are others.
        return posterior
    if _pseudonym(key, "") != spec.withheld:
        return posterior
    shown = {site: set(labels) for site, labels in _sites(spec, spec.encoding)}
    labels = {
        site: {x if x in shown[site] else _pseudonym(key, x): x for x in own}
        for site, own in _sites(spec, fresh)
    }
    named = Renaming.of(spec, labels).applied(posterior)
    run = _with_learnt(named.run, lambda x: x[np.argsort(_order(key, len(x)))])
    return dataclasses.replace(named, spec=dataclasses.replace(named.spec, withheld=""), run=run)
