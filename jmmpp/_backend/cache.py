"""`jax.jit`, for a function whose compiled programs are kept on disk.

JAX's own disk cache is a global setting, and traces a function to find its entry.
Here the entry is named by the function and its arguments' structure, so a later
process neither traces nor compiles. Where users' code is among the arguments no
name can cover what it does, so it is traced, and the entry is named by the trace.
"""

import contextlib
import dataclasses
import functools
import inspect
import pickle
import threading
from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import Any, cast

import jax
import numpy as np
from jax.experimental import serialize_executable
from jaxtyping import PyTree

from ..arrays import Leaf
from . import cache_folder, fusing, joining
from .cache_keys import ForeignError, key_of, trace_of
from .options import ON_CPU, for_size
from .target import accepted, default_device, on_cpu


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Static:
    value: Hashable


@dataclasses.dataclass
class _Loaded:
    """A program from flat arrays to flat arrays, and the structure of its result."""

    run: jax.stages.Compiled
    result: Any
    rebuild: Callable[[], "_Loaded"] | None = None
    """Until a program from the disk has run once. Some load well and fail only then."""

    def __call__(self, leaves: list[Leaf]) -> PyTree:
        if (rebuild := self.rebuild) is not None:
            try:
                made = jax.block_until_ready(self.run(*leaves))
                self.rebuild = None
                return jax.tree.unflatten(self.result, made)
            except jax.errors.JaxRuntimeError:
                with _LOADING:
                    if self.rebuild is not None:  # Or another chain's thread has mended it.
                        self.run, self.rebuild = rebuild().run, None
        return jax.tree.unflatten(self.result, self.run(*leaves))


@jax.tree_util.register_static
class _Memory:
    """The programs that this process has loaded."""

    def __init__(self) -> None:
        self._loaded: dict[Hashable, _Loaded] = {}

    def get(self, key: Hashable, load: Callable[[], _Loaded]) -> _Loaded:
        with _LOADING:  # Chains' threads wait for one program, and do not each compile it.
            found = self._loaded.pop(key) if key in self._loaded else load()
            self._loaded[key] = found
            if len(self._loaded) > _MOST_LOADED:
                del self._loaded[next(iter(self._loaded))]
        return found


_memory = jax.jit(lambda: _Memory())
"""Its trace holds the memory, so there is one for each of JAX's settings, and
`jax.clear_caches` frees them all."""
_LOADING = threading.RLock()
_MOST_LOADED = 64
"""Each takes hundreds of the 65,530 memory maps that Linux allows, past which XLA crashes."""


class CachedJit:
    """A function that is called as if jitted. `static` names the arguments that are not arrays."""

    __wrapped__: Callable[..., Any]

    def __init__(
        self, function: Callable[..., Any], static: tuple[str, ...], optimised: bool = True
    ) -> None:
        functools.update_wrapper(self, function)
        self._function = function
        self._static = static
        self._optimised = optimised
        self._signature = inspect.signature(function)
        self._jitted = functools.cache(self._jit)

    def __call__(self, *arguments: PyTree, **named: PyTree) -> Any:
        leaves, found = self._find(self._signature.bind(*arguments, **named).arguments)
        # Under a caller's transformation, the compiler's options are the caller's too.
        return self._jitted(False)(*arguments, **named) if found is None else found(leaves)

    def prepared(self, fixed: Mapping[str, PyTree], **varying: PyTree) -> Callable[..., Any]:
        """For many quick calls, which are given only arguments just like the `varying` ones.

        Looking through a model and its records takes longer than a small program runs.
        """
        found = self._find({**fixed, **varying})[1]
        if found is None:
            return functools.partial(self._jitted(on_cpu()), **fixed)  # Fused loops need options.
        held = {name: jax.tree.leaves(x) for name, x in fixed.items() if name not in self._static}

        def call(**varying: PyTree) -> PyTree:
            return found(jax.tree.leaves(held | varying))

        return call

    def _jit(self, cpu: bool) -> Callable[..., Any]:
        """For calls that cannot be kept."""
        options = accepted(ON_CPU) if cpu else None
        return jax.jit(self._function, static_argnames=self._static, compiler_options=options)

    def _find(self, given: Mapping[str, PyTree]) -> tuple[list[Leaf], _Loaded | None]:
        leaves, tree = jax.tree.flatten(
            {name: _Static(x) if name in self._static else x for name, x in given.items()}
        )
        if (device := _sole_device(leaves)) is None:
            return leaves, None
        key = (self, tree, device, *map(jax.typeof, leaves))
        return leaves, _memory.eval_shape().get(key, lambda: self._load(tree, leaves, device))

    def _load(
        self, tree: Any, leaves: list[Leaf], device: jax.Device, failed: str | None = None
    ) -> _Loaded:
        """From the disk if it can be, and otherwise compiled and put there.

        `failed` is the key of an entry that has just failed to run.
        """
        options = for_size(max(map(np.size, leaves), default=0))
        options = options if self._optimised else ON_CPU | {"xla_backend_optimization_level": 0}
        options = options if device.platform == "cpu" else {}
        kinds = [(x.shape, str(x.dtype), x.weak_type) for x in map(jax.typeof, leaves)]
        key, joins = None, joining.HELPS and bool(options) and fusing.may_fuse()

        def read(key: str) -> _Loaded | None:
            if key == failed:
                cache_folder.drop(key)
                return None
            rebuild = functools.partial(self._load, tree, leaves, device, key)
            return (found := _read(key, len(leaves), device)) and _Loaded(*found, rebuild)

        with contextlib.suppress(ForeignError):
            key = key_of((self._function, tree, kinds, options, joins), device)
        if key is not None and (found := read(key)):
            return found
        with jax.default_device(device):
            lowered, result = self._lower(tree, leaves, joins and fusing.can_fuse())
        saved = result if key is not None else None
        if key is None and (trace := trace_of(lowered)) is not None:
            key = key_of((trace, kinds, options), device)
            if found := read(key):
                return dataclasses.replace(found, result=result)
        with jax.default_device(device), _hits_in_jax_cache() as hits:
            run = lowered.compile(cast(dict, accepted(options)))
        if key is not None and not hits:
            _write(key, run, saved)
        return _Loaded(run, result)

    def _lower(self, tree: Any, leaves: list[Leaf], joins: bool) -> tuple[jax.stages.Lowered, Any]:
        results = []

        def flat(*leaves: Leaf) -> list[Leaf]:
            given = jax.tree.unflatten(tree, leaves)
            given = {name: x.value if name in self._static else x for name, x in given.items()}
            made, result = jax.tree.flatten(self._function(**given))
            results.append(result)
            return made

        def whole(*leaves: Leaf) -> list[Leaf]:
            return joining.joined(functools.partial(flat, *leaves)) if joins else flat(*leaves)

        whole.__name__ = self._function.__name__
        return jax.jit(whole).lower(*leaves), results[0]


def cached_jit(*static: str, optimised: bool = True) -> Callable[[Callable[..., Any]], CachedJit]:
    """A decorator that makes a `CachedJit`. One that is not `optimised` compiles twice as soon."""
    return functools.partial(CachedJit, static=static, optimised=optimised)


def _sole_device(leaves: list[Leaf]) -> jax.Device | None:
    """Where a call runs. None under a caller's transformation, mesh or debugging, or if its
    arrays are on several devices."""
    config: Any = jax.config
    if config.jax_disable_jit or config.jax_debug_nans or config.jax_debug_infs:
        return None
    if not jax.sharding.get_abstract_mesh().empty:
        return None
    devices = set()
    for leaf in (leaf for leaf in leaves if type(leaf) is not np.ndarray):
        if isinstance(leaf, jax.core.Tracer):
            return None
        if isinstance(leaf, jax.Array) and leaf.committed:
            if not isinstance(leaf.sharding, jax.sharding.SingleDeviceSharding):
                return None
            devices |= leaf.devices()
    if len(devices) > 1:
        return None
    return devices.pop() if devices else default_device() or jax.local_devices()[0]


@contextlib.contextmanager
def _hits_in_jax_cache() -> Iterator[list[str]]:
    """A program that JAX takes from its own cache runs, but cannot be saved again whole."""
    hits = []

    def listen(event: str, **_: object) -> None:
        if event.endswith("compilation_cache/cache_hits"):
            hits.append(event)

    jax.monitoring.register_event_listener(listen)
    try:
        yield hits
    finally:
        jax.monitoring.unregister_event_listener(listen)


def _read(key: str, inputs: int, device: jax.Device) -> tuple[jax.stages.Compiled, Any] | None:
    try:
        if (content := cache_folder.read(key)) is None:
            return None
        program, outputs, outline = pickle.loads(content)
        # JAX links LAPACK only on lowering a call, and crashes without. That takes a while, so it
        # is left out where this JAX is known to name LAPACK in any program that calls it.
        if b"lapack_" in program or not fusing.TESTED:
            jax.jit(jax.numpy.linalg.cholesky).lower(np.eye(2, dtype=np.float32))
        trees = jax.tree.structure(((0,) * inputs, {})), jax.tree.structure([0] * outputs)
        run = serialize_executable.deserialize_and_load(program, *trees, device.client, [device])
    except Exception:  # Whatever is wrong with it, compiling again mends it.
        return None
    return run, jax.tree.structure(outline)


def _write(key: str, run: jax.stages.Compiled, result: Any) -> None:
    if cache_folder.location() is not None:
        with contextlib.suppress(Exception):  # Not every backend can serialise every program.
            program, _, outputs = serialize_executable.serialize(run)
            outline = None if result is None else result.unflatten([0] * result.num_leaves)
            cache_folder.write(key, pickle.dumps((program, outputs.num_leaves, outline)))
