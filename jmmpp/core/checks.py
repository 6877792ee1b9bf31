"""Refuse wrong shapes and values by name, and bring what is left to one precision."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Bool

from .._backend import manual
from ..arrays import Leaf, is_traced, module_of
from ..errors import InputError, choose
from .inputs import Events, Process, Record, distinct_gaps, times_of, with_remainder
from .transition import shares_powers

_ROW_SUM = 1e-3
"""The share of its own largest rate by which a row may miss 0, and the same for `initial`."""
_COARSE = 2**-7
"""The spacing of float32's numbers past 65,536, from which it may be too wide for the gaps."""
_BATCH = "For several subjects, use jax.vmap."


def _array(name: str, x: ArrayLike, kinds: str, *shapes: tuple[int | str, ...]) -> Leaf:
    """An array with one of these `kinds` of dtype and of these shapes. A letter is any length."""
    try:
        found = jnp.asarray(x) if is_traced(x) or isinstance(x, jax.Array) else np.asarray(x)
    except (TypeError, ValueError):
        found = np.asarray(None)
    if found.dtype.kind not in kinds:
        wanted = {"b": "True or False", "iu": "whole numbers"}.get(kinds, "numbers")
        given = type(x).__name__ if found.dtype == object else found.dtype
        raise InputError(f"`{name}` must hold {wanted}, not {given}.")
    for shape in shapes:
        pairs = zip(shape, found.shape, strict=False)
        if len(shape) == found.ndim and all(isinstance(a, str) or a == b for a, b in pairs):
            return found
    wanted = " or ".join(str(shape).replace("'", "") for shape in shapes)
    hint = _BATCH if found.ndim > len(shapes[0]) else ""
    raise InputError(f"`{name}` has shape {found.shape}, where {wanted} is needed. {hint}".strip())


def _flags(name: str, x: ArrayLike, *shapes: tuple[int | str, ...]) -> Leaf:
    return _array(name, x, "biuf", *shapes).astype(bool)


def checked_process(process: Process, lengths: tuple[int, ...]) -> Process:
    """With arrays of the right shapes. Rates that change may have any of these `lengths`."""
    if not isinstance(process, Process):
        raise InputError(f"`process` must be a core.Process, not a {type(process).__name__}.")
    initial = _array("process.initial", process.initial, "iuf", ("K",))
    living = len(initial)
    square = [("S", "S"), *((n, "S", "S") for n in lengths)]
    generator = _array("process.generator", process.generator, "iuf", *square)
    if not 0 < living <= generator.shape[-1] == generator.shape[-2]:
        raise InputError(
            f"`process.generator` has shape {generator.shape}. It must be square, with a row for "
            f"each of the {living} states of `process.initial` and then for any absorbing ones."
        )
    visit_rate = process.visit_rate
    if visit_rate is not None:
        shapes = [(living,), *((n, living) for n in lengths)]
        visit_rate = _array("process.visit_rate", visit_rate, "iuf", *shapes)
    return Process(initial, generator, visit_rate)


def _checked_events(events: Events) -> Events:
    if not isinstance(events, Events):
        raise InputError(f"`events` must be a core.Events, not a {type(events).__name__}.")
    time = _array("events.time", events.time, "iuf", ("T",))
    start, scheduled, exit, recorded, remainder, unobserved, exact = events[3:]
    return Events(
        time,
        _flags("events.mask", events.mask, time.shape),
        _array("events.end", events.end, "iuf", ()),
        None if start is None else _array("events.start", start, "iuf", ()),
        None if scheduled is None else _flags("events.scheduled", scheduled, time.shape),
        None if exit is None else _array("events.exit", exit, "iu", ()),
        None if recorded is None else _flags("events.recorded", recorded, (), ("exits",)),
        None if remainder is None else _array("events.remainder", remainder, "f", (len(time) + 1,)),
        None if unobserved is None else _flags("events.unobserved", unobserved, time.shape),
        None if exact is None else _flags("events.exact", exact, time.shape, (len(time) + 1,)),
    )


def checked(
    process: Process, events: Events, log_emission: ArrayLike | None, parallel: bool = False
) -> Record:
    """The same inputs as JAX arrays, with a `log_emission` of 0 in place of None.

    Values are refused too where they are known. Under a transformation they give NaN instead.
    """
    choose("parallel", parallel, (False, True))
    events = _checked_events(events)
    slots = len(events.time)
    process = checked_process(process, (slots + 1, slots)[: 1 + (events.start is None)])
    living = len(process.initial)
    if events.recorded is not None and events.recorded.ndim:
        exits = process.generator.shape[-1] - living
        if len(events.recorded) > exits:
            raise InputError(
                f"`events.recorded` tells of {len(events.recorded)} absorbing states, but "
                f"`process.generator` has {exits}."
            )
    if log_emission is not None:
        shapes = ((slots, living), (slots, living, living))
        log_emission = _array("log_emission", log_emission, "iuf", *shapes)
        if np.ndim(log_emission) == 3 and events.unobserved is not None:
            raise InputError(
                "A `log_emission` for pairs of states needs the slot before each visit to be a "
                "visit, so it cannot go with `events.unobserved`."
            )
    with jax.numpy_dtype_promotion("standard"):
        dtype = jnp.result_type(float, *jax.tree.leaves((process, log_emission)))
    if not is_traced(events):
        refuse(event_faults(process, jax.device_get(events)))
        if not is_traced(process):
            refuse(process_faults(jax.device_get(process), np.asarray(events.mask)))
    distinct = None
    if not is_traced((events.time, events.mask, events.end, events.start)):
        is_shared = process.generator.ndim == 2 and getattr(process.visit_rate, "ndim", 1) == 1
        if is_shared and events.exact is events.remainder is None and shares_powers(living):
            distinct = distinct_gaps(events)
        events = with_remainder(events)
    process = jax.tree.map(lambda x: jnp.asarray(x, dtype), process)
    log_emission = jnp.zeros((slots, living), dtype) if log_emission is None else log_emission
    inputs = (process, jax.tree.map(jnp.asarray, events), jnp.asarray(log_emission, dtype))
    return Record(*manual.like((*inputs, distinct), inputs), bool(parallel))


def refuse(faults: dict[str, Bool[Leaf, ""]]) -> None:
    """Raise the first message whose fault is present."""
    for message, is_present in faults.items():
        if is_present:
            raise InputError(message)


def event_faults(process: Process, events: Events) -> dict[str, Bool[Leaf, ""]]:
    """Whether each thing that can be wrong with the events' values is, by its message."""
    module = module_of(*events)
    time, end, start = times_of(events)
    steps = module.append(module.where(events.mask, time, end), end)
    steps = steps if start is None else module.append(start, steps)
    exits = process.generator.shape[-1] - len(process.initial)
    is_coarse = False
    if events.time.dtype.kind == "f" or (steps.dtype.kind == "f" and module is jnp):
        precision = events.time.dtype if module is np else steps.dtype
        spacing = float(jnp.finfo(precision).eps) * module.abs(steps).max()
        mean_gap = (steps[-1] - steps[0]) / (1 + events.mask.sum(dtype=steps.dtype))
        is_coarse = (
            (spacing > _COARSE)
            & (spacing > mean_gap / 4)
            & (events.remainder is None)
            & (len(steps) > 1)
        )
    return {
        "`events.time` is in float32, which is too coarse for the gaps between such large times. "
        "Pass NumPy's float64, count time from the window's start, or enable float64.": is_coarse,
        "`events.mask` must be true for the real slots, and those must come first.": (
            events.mask[1:] & ~events.mask[:-1]
        ).any(),
        "`events.time`, `events.start` and `events.end` must be finite. A simulated subject's end "
        "is NaN if it needed more than `max_visits`.": ~module.isfinite(steps).all(),
        "`events.time` must be in order, and between `events.start` and `events.end`.": (
            steps[1:] < steps[:-1]
        ).any(),
        f"`events.exit` must be -1, or the place of one of the {exits} absorbing states among "
        "those, counted from 0.": events.exit is not None
        and (events.exit < -1) | (events.exit >= exits),
    }


def process_faults(process: Process, mask: Bool[Leaf, " T"]) -> dict[str, Bool[Leaf, ""]]:
    """The same for the process, in the slots of this `mask`."""
    module, living = module_of(*process, mask), len(process.initial)

    def real(x: Leaf, rank: int) -> Leaf:
        """With one leading axis, and 0 where it is masked."""
        if x.ndim == rank:
            return x[None]
        kept = module.append(True, mask)[len(mask) + 1 - len(x) :]
        return module.where(kept.reshape(-1, *[1] * rank), x, 0)

    generator = real(process.generator, 2)
    moves = module.where(np.eye(generator.shape[-1], dtype=bool)[None], 0, generator)
    slack = _ROW_SUM * module.abs(generator).max(axis=-1, initial=0)
    visit_rate = 0 * process.initial if process.visit_rate is None else real(process.visit_rate, 1)
    return {
        "`process.initial` must hold chances that add up to 1.": ~(process.initial >= 0).all()
        | (module.abs(process.initial.sum() - 1) > _ROW_SUM),
        "`process.generator` must be finite, and not negative off its diagonal.": ~(
            (moves >= 0) & module.isfinite(generator)
        ).all(),
        "Each row of `process.generator` must add up to 0: its diagonal is minus the rate of "
        "leaving.": (module.abs(generator.sum(axis=-1)) > slack).any(),
        f"The rows of `process.generator` after the {living} living states must be 0, since those "
        "states are absorbing.": (generator[:, living:] != 0).any(),
        "`process.visit_rate` must be finite and not negative.": ~(
            (visit_rate >= 0) & module.isfinite(visit_rate)
        ).all(),
    }
