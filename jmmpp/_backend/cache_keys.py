"""Name a compiled program by all that it depends on, in the same way in every process."""

import contextlib
import dataclasses
import enum
import functools
import hashlib
import importlib.metadata
import itertools
import os
import platform
import subprocess
import sys
import types
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from .._version import __version__
from .target import cores

_PACKAGE = __name__.partition(".")[0]
_LIBRARIES = ("jax", "jaxlib", "numpy", "scipy", "equinox", "blackjax")
_PLAIN = (type(None), bool, int, float, complex, str, bytes)


class ForeignError(Exception):
    """Something is not of this package, so its name does not tell what it does."""


def _source() -> str:
    """A version number would miss an edited or a half-upgraded copy."""
    digest = hashlib.sha256()
    for folder, below, names in os.walk(Path(__file__).parents[1]):
        below[:] = sorted(set(below) - {"__pycache__"})
        for name in sorted(name for name in names if name.endswith((".py", ".pyc"))):
            with contextlib.suppress(OSError), open(os.path.join(folder, name), "rb") as file:
                digest.update(file.read())
    return digest.hexdigest()


_SOURCE = _source()  # Now, since the files may change under a process that has loaded them.


def _processor() -> str:
    """Its model and its instructions. Where those cannot be read, the machine's name."""
    try:
        if sys.platform == "darwin":
            command = ["/usr/sbin/sysctl", "-n", "machdep.cpu.brand_string"]
            return subprocess.run(command, capture_output=True, check=True, text=True).stdout
        with open("/proc/cpuinfo") as lines:
            first = list(itertools.takewhile(str.strip, lines))
        changing = ("cpu mhz", "bogomips", "clock", "microcode")
        return "".join(line for line in first if not line.lower().startswith(changing))
    except (OSError, subprocess.SubprocessError):
        return f"{platform.processor()} {platform.node()}"


@functools.cache
def _installation() -> tuple[str, ...]:
    return (__version__, _SOURCE, sys.version, sys.platform, platform.machine(), _processor())


def _version(library: str) -> str:
    """The one that is loaded, which an upgrade on disk does not change, or else the one to be."""
    return getattr(sys.modules.get(library), "__version__", None) or importlib.metadata.version(
        library
    )


def key_of(program: object, device: jax.Device) -> str:
    """For `program`, compiled now for `device`. It raises `ForeignError` if there is none."""
    settings = sorted((name, repr(value)) for name, value in jax.config.values.items())
    target = (device.platform, device.device_kind, device.id, device.client.platform_version)
    # XLA shares a sum among the cores that it sees, which changes its rounding.
    versions = [*map(_version, _LIBRARIES)]
    around = (_installation(), versions, settings, os.environ.get("XLA_FLAGS"), target, cores())
    return hashlib.sha256(repr((around, spelt_out(program))).encode()).hexdigest()


def trace_of(lowered: jax.stages.Lowered) -> list[object] | None:
    """All that a program does, whoever wrote it. None if it must not be kept.

    A callback does not outlive its process, and an array of over 100 numbers, which the text
    shows in hexadecimal, may be someone's records. Later versions of JAX hold constants
    beside the text, and have no public way to them.
    """
    return _read(lowered) if text_shows_all() else None


@functools.cache
def text_shows_all() -> bool:
    """Whether this JAX still writes programs so that `trace_of` sees what it must refuse."""

    def calls_back(x: jax.Array) -> jax.Array:
        return jax.pure_callback(abs, jax.ShapeDtypeStruct((), np.float32), x)

    def holds_an_array(x: jax.Array) -> jax.Array:
        return x + np.arange(101, dtype=np.float32)

    with jax.numpy_rank_promotion("allow"):
        probes = [jax.jit(probe).lower(np.float32(0)) for probe in (calls_back, holds_an_array)]
    return all(_read(probe) is None for probe in probes)


def _read(lowered: jax.stages.Lowered) -> list[object] | None:
    text = lowered.as_text()
    constants = getattr(getattr(lowered, "_lowering", None), "const_args", None) or ()
    if "callback" in text or 'dense<"0x' in text or text.count("jax.const ") != len(constants):
        return None
    if any(x.size > 100 or jax.dtypes.issubdtype(x.dtype, jax.dtypes.extended) for x in constants):
        return None
    return [text, *map(np.asarray, constants)]


def _name(thing: Any) -> str:
    """What `exec` or `type` makes can claim any module, so that module must really hold it."""
    path = getattr(thing, "__qualname__", None) or thing.__name__
    name = f"{thing.__module__}.{path}"
    library = name.partition(".")[0]
    held = sys.modules.get(thing.__module__)
    for part in path.split("."):
        held = getattr(held, part, None)
    is_held = (
        held is thing or thing is type(None) if isinstance(thing, type) else library != "builtins"
    )
    own = library in (_PACKAGE, "builtins", "jax", "equinox", "blackjax")
    if not own or not is_held or "<" in name:
        raise ForeignError(name)
    return name


def spelt_out(x: object) -> object:
    """As nested lists of plain values, whose `repr` is the same in any process."""
    if type(x) in _PLAIN:
        return x
    if isinstance(x, type | types.FunctionType | jax.stages.Wrapped | jax.numpy.ufunc):
        return [_name(x)]
    if isinstance(x, np.dtype):
        return ["dtype", str(x)]
    if isinstance(x, np.ndarray | np.generic):
        return ["array", str(x.dtype), x.shape, spelt_out(x.tolist())]
    if isinstance(x, jax.tree_util.PyTreeDef):
        return ["tree", spelt_out(x.node_data()), *map(spelt_out, x.children())]
    kind = _name(type(x))
    if isinstance(x, enum.Enum):
        return [kind, x.name]
    if isinstance(x, Mapping):
        return [kind, *map(spelt_out, x.items())]
    if isinstance(x, tuple | list):
        return [kind, *map(spelt_out, x)]
    if dataclasses.is_dataclass(x):
        return [kind, *(spelt_out(getattr(x, field.name)) for field in dataclasses.fields(x))]
    if kind.startswith("equinox.") and not getattr(x, "__dict__", None):  # A marker in its trees.
        return [kind]
    raise ForeignError(kind)
