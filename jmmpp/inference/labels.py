"""Label switching: which relabellings change nothing, and the rule that picks one.

Where the graph, the priors and the data treat some states alike, each draw is
first matched to a common reference. The states are then named in increasing order
of the first of these whose posterior tells them apart: the visit rate, and then
each outcome's location in the model's order. If none does, the one that comes
nearest is used.
"""

import itertools
import math
from collections.abc import Iterator

import numpy as np
from jaxtyping import Float, Int

from ..model.model import Model
from ..model.params import Values
from .default_priors import PriorTables

Order = Int[np.ndarray, " state"]
"""New state k is old state ``order[k]``."""

_MOST_ORDERS = 5040
_APART = 3.0
"""Posterior sds between neighbouring states' means at which a parameter tells them apart."""


def transition_order(model: Model, order: Order) -> Int[np.ndarray, " transition"]:
    """The old transition behind each new one, or -1 where the graph has no such move."""
    full = np.append(order, np.arange(len(order), len(model.states.all_names)))
    position = {pair: i for i, pair in enumerate(model.states.pairs)}
    return np.array([position.get((full[a], full[b]), -1) for a, b in model.states.pairs], int)


def permuted(model: Model, values: Values, order: Order) -> Values:
    """Draws, along a leading axis, with their states relabelled.

    A move with no counterpart keeps its rate.
    """
    moves = transition_order(model, order)
    index = {"state": order, "transition": np.where(moves < 0, np.arange(len(moves)), moves)}
    parameters = model.parameters
    result = {
        name: x[:, index[parameters[name].dims[0]]]
        if parameters[name].dims[:1] in (("state",), ("transition",))
        else x
        for name, x in values.items()
    }
    if "initial_coef" in result:
        result["initial_coef"] = result["initial_coef"] - result["initial_coef"][:, :1]
    return result


class Symmetry:
    """The relabellings under which the posterior is the same.

    If `nearly`, they may also change which state the initial odds are against.
    """

    def __init__(
        self, model: Model, prior_tables: PriorTables, states_known: bool, nearly: bool = False
    ) -> None:
        self.model, count = model, len(model.states.names)
        self._by_state = [np.arange(count)[:, None] * states_known, model.chain.stages[:, None]]
        self._ties = [
            (model.parameters[name].dims[0], table.leader[:, None] == table.leader[None])
            for name, table in prior_tables.items()
            if table.leader_flat is not None
        ]
        self._by_move = [np.zeros((len(model.states.pairs), 1))]
        for name, parameter in model.parameters.items():
            prior_table = prior_tables[name]
            traits = [
                np.asarray(x, float)
                for x in (
                    prior_table.value,
                    prior_table.fixed,
                    prior_table.at_means,
                    *prior_table.arguments,
                    prior_table.tail,
                )
            ]
            if prior_table.leader_flat is not None:
                traits.append(prior_table.pooled(np.ones(prior_table.value.shape)))
            if name == "initial_coef":
                # Odds are against the first state. Only with two states, and a prior
                # that is even about 0, does another state serve as well.
                even = (
                    count == 2 and not traits[0].any() and not traits[3][~prior_table.fixed].any()
                )
                traits = [] if even or nearly else traits
            if parameter.dims[:1] in (("state",), ("transition",)) and not parameter.shared:
                group = self._by_state if parameter.dims[0] == "state" else self._by_move
                group += [x.reshape(len(x), -1) for x in traits]
        for family in model.outcomes.values():
            self._by_state += [
                np.broadcast_to(x, count)[:, None] for x in family.constants.values()
            ]
        states, moves = (
            np.unique(np.concatenate(x, axis=1), axis=0, return_inverse=True)[1].ravel()
            for x in (self._by_state, self._by_move)
        )
        # One matrix holds all that a relabelling must keep: kinds of state, and kinds of move.
        self._kinds = np.zeros((len(model.states.all_names),) * 2, int)
        self._kinds[range(count), range(count)] = 1 + states
        for (source, target), kind in zip(model.states.pairs, moves, strict=True):
            self._kinds[source, target] = 1 + kind
        found = list(itertools.islice(self._extend([]), _MOST_ORDERS + 1))
        self.orders = np.array(found) if len(found) <= _MOST_ORDERS else None
        """All of them, the identity first; None if there are too many to list."""

    def _extend(self, order: list[int]) -> Iterator[list[int]]:
        count = len(self.model.states.names)
        if len(order) == count:
            yield order
        for state in range(count):
            if state not in order and self.holds(np.array([*order, state])):
                yield from self._extend([*order, state])

    def holds(self, order: Order) -> bool:
        """Whether a relabelling, or the start of one, changes nothing."""
        count = len(self.model.states.names)
        exits = np.arange(count, len(self._kinds))
        old, new = np.append(order, exits), np.append(np.arange(len(order)), exits)
        if not (self._kinds[np.ix_(old, old)] == self._kinds[np.ix_(new, new)]).all():
            return False
        for dim, together in self._ties if len(order) == count else ():
            moved = order if dim == "state" else transition_order(self.model, order)
            if (together[np.ix_(moved, moved)] != together).any():
                return False
        return True

    def cheapest(self, cost: Float[np.ndarray, "draw new old"]) -> Int[np.ndarray, "draw state"]:
        """For each draw, the relabelling of least total cost."""
        identity = np.arange(cost.shape[1])
        if self.orders is not None:
            blocks = np.array_split(cost, 1 + len(cost) * self.orders.size // 2**22)
            return np.concatenate(
                [
                    self.orders[block[:, identity, self.orders].sum(axis=-1).argmin(axis=1)]
                    for block in blocks
                ]
            )
        from scipy.optimize import linear_sum_assignment

        kinds = np.diagonal(self._kinds)[identity]
        unlike = kinds[:, None] != kinds[None]
        best = (linear_sum_assignment(np.where(unlike, np.inf, one))[1] for one in cost)
        return np.array([order if self.holds(order) else identity for order in best])

    def matched(self, draws: Values, reference: Values) -> Values:
        """Draws along one leading axis, under the one relabelling that is nearest `reference`."""
        ours, theirs = (_features(self.model, x)[1] for x in (draws, reference))
        spread = (ours.std(axis=0) + theirs.std(axis=0)).mean(axis=0) + 1e-12
        apart = np.median(theirs, axis=0)[:, None] - np.median(ours, axis=0)[None]
        order = self.cheapest(np.abs(apart / spread).sum(axis=-1)[None])[0]
        return permuted(self.model, draws, order)

    def relabel_chains(self, draws: Values) -> Values:
        """`relabel`, for draws of shape (chain, draw, ...)."""
        flat = self.relabel(
            {k: x.reshape(math.prod(x.shape[:2]), *x.shape[2:]) for k, x in draws.items()}
        )
        return {name: x.reshape(draws[name].shape) for name, x in flat.items()}

    def relabel(self, draws: Values, as_last: bool = False) -> Values:
        """Apply the rule to draws along one leading axis or, with `as_last`, match the last
        draw's labels.
        """
        if len(draws["initial"]) < 2 or (self.orders is not None and len(self.orders) == 1):
            return draws
        keys, features = _features(self.model, draws)
        if not features.size:
            return draws
        rows = np.arange(len(features))[:, None]
        order = np.tile(np.arange(features.shape[1]), (len(features), 1))
        # The reference starts as the last draw, and the spread as that of the sorted values,
        # since neither depends on how often labels switch.
        centre, matched = features[-1], np.sort(features, axis=1)
        for _ in range(10):
            spread = (
                np.median(np.abs(matched - np.median(matched, axis=0)), axis=0).mean(axis=0) + 1e-12
            )
            cost = np.stack(
                [np.abs((features - row) / spread).sum(axis=-1) for row in centre], axis=1
            )
            order, before = self.cheapest(cost), order
            matched = features[rows, order]
            centre = np.median(matched, axis=0)
            if (order == before).all():
                break
        rank = order[-1] if as_last else np.argsort(np.argsort(_telling(keys[rows, order])))
        order = order[
            :, self.cheapest(((np.arange(len(rank))[:, None] - rank[None]) ** 2.0)[None])[0]
        ]

        result = {name: np.empty_like(x) for name, x in draws.items()}
        distinct, which = np.unique(order, axis=0, return_inverse=True)
        for index, one in enumerate(distinct):
            chosen = which.ravel() == index
            for name, x in permuted(
                self.model, {name: x[chosen] for name, x in draws.items()}, one
            ).items():
                result[name][chosen] = x
        return result


def _features(
    model: Model, draws: Values
) -> tuple[Float[np.ndarray, "draw state key"], Float[np.ndarray, "draw state feature"]]:
    """What orders the states, in order of preference, and all that describes them."""
    keys, features = [], []
    locations = {
        f"{column}_{next(iter(family.free_parameters()))}"
        for column, family in model.outcomes.items()
    }
    for name, parameter in model.parameters.items():
        if parameter.dims[:1] != ("state",) or parameter.shared or parameter.owner == "initial":
            continue
        if parameter.is_score or parameter.is_scale:  # Their noise would drown what tells.
            continue
        x = draws[name].astype(float)
        linked = (np.log(np.maximum(x, 1e-300)) if parameter.support == "positive" else x).reshape(
            *x.shape[:2], -1
        )
        features.append(linked)
        if name == "visit_rate" or name in locations:
            if parameter.support == "simplex":
                linked = (x @ np.arange(x.shape[-1])).reshape(*x.shape[:2], -1)
            keys.append(
                linked[..., :1] if "term" in parameter.dims else linked.mean(axis=-1, keepdims=True)
            )
    empty = np.zeros((*draws["initial"].shape, 0))
    return np.concatenate([empty, *keys], axis=-1), np.concatenate([empty, *features], axis=-1)


def _telling(keys: Float[np.ndarray, "draw state key"]) -> Float[np.ndarray, " state"]:
    """The posterior means of the first key that tells the states apart."""
    means, variances = keys.mean(axis=0), keys.var(axis=0)
    ranked = np.argsort(means, axis=0)
    means_up, variances_up = (np.take_along_axis(x, ranked, axis=0) for x in (means, variances))
    apart = (
        np.diff(means_up, axis=0) / np.sqrt(variances_up[1:] + variances_up[:-1] + 1e-300)
    ).min(axis=0)
    return means[:, np.minimum(apart, _APART).argmax()]
