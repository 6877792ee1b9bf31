"""Subjects spread over several devices, in one process or in many, by `jax.shard_map`."""

import dataclasses
import functools
import hashlib
import itertools
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Float, PyTree

from .._backend.cache import CachedJit
from .._backend.options import compiled
from ..aliases import Devices
from ..arrays import stack
from ..batch import padding
from ..batch.bands import Bands
from ..batch.batch import Batch
from ..batch.encoding import Encoding, describe_encoding, read_encoding
from ..batch.packing import pack_histories
from ..batch.tier_padding import common_tiers
from ..data.histories import Histories
from ..errors import InputError
from ..formula import pooled_state, smooths
from ..model.model import Model
from ..outcomes.design import Design
from ..outcomes.observations import Observations
from .density import AXIS
from .gibbs import GibbsState
from .peers import Peers
from .placement import Placement, for_integrals, scales_of
from .shards import Shards

_COMPARED = 200
"""Subjects of each process that are looked for in the others."""
_SPLIT, _REPLICATED = PartitionSpec(AXIS), PartitionSpec()


def chosen_devices(devices: Devices) -> tuple[list[jax.Device], Peers]:
    """Check `devices=`. Returns them in the order of their processes."""
    found: object = jax.devices() if isinstance(devices, str) and devices == "all" else devices
    if (
        not isinstance(found, Sequence)
        or not found
        or not all(isinstance(d, jax.Device) for d in found)
        or len(set(found)) < len(found)
    ):
        raise InputError(
            f'`devices=` must be "all" or a list of distinct JAX devices, not {devices!r}.'
        )
    processes = {device.process_index for device in found}
    if processes not in ({jax.process_index()}, set(range(jax.process_count()))):
        raise InputError("`devices=` must be this process's own, or include some of every process.")
    return sorted(found, key=lambda device: device.process_index), Peers(len(processes) > 1)


def common_encoding(encoding: Encoding, peers: Peers) -> Encoding:
    """Levels that any process has seen. Splines span all their ranges; centres are the first's."""
    found = peers.gather(describe_encoding(encoding))

    def union(lists: list[list[str | float]]) -> list[str | float]:
        everything = {level for levels in lists for level in levels}
        local = (levels for levels in lists if len(levels) == len(everything))
        return next(local, sorted(everything, key=lambda level: (isinstance(level, str), level)))

    merged = {
        part: {key: union([one[part][key] for one in found]) for key in found[0][part]}
        for part in ("levels", "categories")
    }
    terms = []
    for versions in zip(*(one["terms"] for one in found), strict=True):
        factors = [dict(version["levels"]) for version in versions]
        levels = [[name, union([each.get(name, []) for each in factors])] for name in factors[0]]
        state = pooled_state([version["state"] for version in versions])
        pooled = {"levels": levels, "names": [], "state": state} | _pooled_blocks(versions)
        terms.append(versions[0] | pooled)
    bands = {
        name: Bands.covering([Bands(*one["bands"][name]) for one in found])
        for name in encoding.bands
    }
    names = {
        part: sorted({name for one in found for name in one[part]})
        for part in ("limited", "measured")
    }
    splines = {term: _pooled([one["splines"][term] for one in found]) for term in encoding.splines}
    learnt: dict[str, Any] = {"terms": terms, "bands": bands, "splines": splines}
    learnt["measured_apart"] = any(one["measured_apart"] for one in found)
    return read_encoding(found[0] | merged | names | learnt)


def check_apart(histories: Histories, peers: Peers) -> None:
    """Refuse subjects who are in two processes, and would count twice.

    Only digests of whole records cross: the few smallest of each process, which a shared record
    has an equal chance to be among in both.
    """
    table, subject, _ = histories.visits
    digests = pd.util.hash_array(histories.ids.astype(str).to_numpy(object))
    rows = np.searchsorted(subject, np.argsort(digests)[:_COMPARED, None] + np.arange(2))
    texts = (
        table.frame.iloc[first:last].to_csv(index=False) for first, last in rows if last > first
    )
    everyones = peers.gather([hashlib.sha256(text.encode()).hexdigest()[:16] for text in texts])
    for (first, ours), (second, theirs) in itertools.combinations(enumerate(everyones), 2):
        if len(set(ours) & set(theirs)) > min(len(ours), len(theirs)) / 4:
            raise InputError(
                f"Processes {first} and {second} hold many of the same subjects, with the same "
                "rows, which would count twice. Let each read only its own."
            )


def _pooled(splines: Sequence[Sequence[Any]]) -> list[Any]:
    return list(smooths.pooled([smooths.Spline(*x) for x in splines]))


def _pooled_blocks(versions: Sequence[dict[str, Any]]) -> dict[str, Any]:
    """`Terms.splines` and `Terms.groups`, from every process's."""
    splines = [
        [each[0][0], _pooled([own for _, own in each])]
        for each in zip(*(version["splines"] for version in versions), strict=True)
    ]
    groups = [
        [each[0][0], list(dict.fromkeys(tuple(group) for _, own in each for group in own))]
        for each in zip(*(version["groups"] for version in versions), strict=True)
    ]
    groups = [[columns, [*map(list, own)]] for columns, own in groups]
    return {"splines": splines, "groups": groups}


def _like(batch: Batch, scales: Batch) -> Batch:
    """The batch with the whole cohort's centres, scales and summaries in place of its own."""

    def design(own: Design | None, shared: Design | None) -> Design | None:
        if own is None or shared is None:
            return None
        raw = own.matrix * own.scale[:, None] + (own.centre - shared.centre)[:, None]
        return dataclasses.replace(shared, matrix=raw / shared.scale[:, None], effects=own.effects)

    def outcome(shared: Observations, own: Observations) -> Observations:
        own = own.with_earlier(functools.partial(outcome, shared))
        return dataclasses.replace(
            own, design=design(own.design, shared.design), summary=shared.summary
        )

    outcomes = {name: outcome(scales.outcomes[name], x) for name, x in batch.outcomes.items()}
    groups = batch.groups._replace(
        transition=design(batch.groups.transition, scales.groups.transition),
        visit=design(batch.groups.visit, scales.groups.visit),
    )
    subjects = batch.subjects._replace(design=design(batch.subjects.design, scales.subjects.design))
    return dataclasses.replace(
        batch, outcomes=outcomes, groups=groups, subjects=subjects, time_scales=scales.time_scales
    )


def _runs(histories: Histories, devices: int) -> list[np.ndarray]:
    count = len(histories.ids)
    if count < devices:
        raise InputError(
            f"{count} subjects cannot be spread over {devices} devices. Use fewer `devices=`."
        )
    rows = np.cumsum(1 + np.bincount(histories.visits.subject, minlength=count))
    before = np.arange(1, devices)
    cuts = np.searchsorted(rows, before * rows[-1] / devices, side="right")
    # No device goes without a subject.
    return np.split(
        np.arange(count), np.maximum.accumulate(np.clip(cuts - before, 0, count - devices)) + before
    )


def split_batches(
    model: Model,
    histories: Histories,
    encoding: Encoding,
    scales: Batch,
    devices: int,
    peers: Peers,
) -> tuple[list[Batch], list[int]]:
    """A batch of one shape for each of this process's devices, and how many records each has.

    They take their centres and summaries from the whole cohort's `scales`.
    """
    parts = map(histories.subset, peers.together(lambda: _runs(histories, devices)))
    packed = (pack_histories(model, part, encoding, tails_share=False) for part in parts)
    batches = [_like(part.batch, scales) for part in packed]
    shape = padding.covering(peers.gather(padding.covering(map(padding.shape_of, batches))))
    records = [len(batch.record_row) for batch in batches]
    return [padding.padded(batch, shape) for batch in batches], records


@functools.cache
def _over_mesh(sweeps: Callable[..., Any], mesh: Mesh, program: Hashable) -> Any:
    def local(batch: Batch, state: GibbsState, rest: dict[str, PyTree]) -> PyTree:
        return sweeps(program, jax.tree.map(lambda x: x[0], batch), state=state, **rest)

    specs: Any = (_REPLICATED, _SPLIT, _REPLICATED)
    state: Any = GibbsState(*specs)
    return compiled(
        jax.shard_map(
            local,
            mesh=mesh,
            in_specs=(_SPLIT, state, _REPLICATED),
            out_specs=(state, _REPLICATED),
            check_vma=False,
        ),
        mesh.devices.flat[0].platform == "cpu",
    )


class Spread(Placement):
    """This process's subjects, in runs of equal rows on its own devices. Chains take turns."""

    mesh: Mesh
    shards = Shards(AXIS)
    threads = vectorised = False

    def __init__(
        self,
        model: Model,
        histories: Histories,
        local: Batch,
        dtype: np.dtype,
        devices: list[jax.Device],
        peers: Peers,
    ) -> None:
        self.dtype, self.peers, self.local_subjects = dtype, peers, len(histories.ids)
        self.scales = peers.average(
            dataclasses.replace(scales_of(local), most_visits=0), float(local.grid.size)
        )
        self.rows = sum(peers.gather(local.grid.size))
        self.mesh = Mesh(np.array(devices), (AXIS,))
        self._local = [device for device in devices if device.process_index == jax.process_index()]
        self.local = local
        self._model = model
        self._device = self._local[0]
        batches, records = split_batches(
            model, histories, local.encoding, self.scales, len(self._local), peers
        )
        self._batches = batches
        size = batches[0].grid.size
        self._record_row = np.concatenate(
            [
                place * size + b.record_row[:n]
                for place, (b, n) in enumerate(zip(batches, records, strict=True))
            ]
        )
        self._present = np.concatenate([batch.subjects.present for batch in batches])
        self.most_subjects = batches[0].n_subjects * self.mesh.size
        self._padded = stack(batches)

    def _put(self, x: np.ndarray) -> jax.Array:
        x = x.astype(self.dtype) if x.dtype.kind == "f" else x
        pieces = [
            jax.device_put(piece, device)
            for piece, device in zip(np.split(x, len(self._local)), self._local, strict=True)
        ]
        shape = (len(pieces[0]) * self.mesh.size, *x.shape[1:])
        return jax.make_array_from_single_device_arrays(
            shape, NamedSharding(self.mesh, _SPLIT), pieces
        )

    def fetch(self, x: jax.Array) -> np.ndarray:
        pieces = {shard.device: shard for shard in x.addressable_shards}
        if not x.sharding.is_fully_replicated:
            return np.concatenate([pieces[device].data for device in self._local], axis=-1)
        return np.asarray(pieces[self._local[0]].data)

    def _tiered(self) -> Batch:
        found = common_tiers(self._model, self._batches, self.peers.gather)
        return stack([for_integrals(self.scales, tiers) for tiers in found])

    def own_subjects(self, x: Float[np.ndarray, "*lead padded"]) -> np.ndarray:
        return x[..., self._present]

    def widened(self, state: GibbsState) -> GibbsState:
        own = np.cumsum(self._present) - 1
        return state._replace(frailty={k: self._put(z[own]) for k, z in state.frailty.items()})

    def _sweeping(
        self, function: CachedJit, fixed: dict[str, Any], like: dict[str, PyTree]
    ) -> Callable[..., Any]:
        spread = _over_mesh(function.__wrapped__, self.mesh, fixed["program"])
        shared = {"prior_tables": fixed["prior_tables"]}
        return lambda state, **rest: spread(fixed["batch"], state, shared | rest)
