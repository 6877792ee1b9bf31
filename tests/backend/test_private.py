"""Each use of a private name of JAX, or of its compiler's text, and its plain fallback.

None of these skips. One that fails under a new JAX says that a trick has stopped working.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.sharding import Mesh, PartitionSpec

from jmmpp._backend import cache_keys, fusing, manual
from jmmpp._backend.options import compiled


def halving(x):
    with fusing.fusing():
        return fusing.fused(lambda: lax.fori_loop(0, 50, lambda _, y: y / 2 + 1, x))


def test_this_jax_fuses_a_loop_into_one_kernel():
    assert fusing.can_fuse(), "try `fused` on this JAX, and widen `fusing.TESTED` if it works"
    program = compiled(halving, True).lower(np.ones(2_000_000))
    assert "xla_cpu_small_call" in program.as_text()
    text = program.compile().as_text()
    (entry,) = (part for part in text.split("\n\n") if part.startswith("ENTRY"))
    assert 'xla_cpu_small_call="true"' in entry and " while(" not in entry


def test_an_untested_jax_runs_the_plain_loop(monkeypatch):
    monkeypatch.setattr(fusing, "TESTED", False)
    program = jax.jit(lambda x: halving(x)).lower(np.ones(2_000_000))
    assert "xla_cpu_small_call" not in program.as_text()  # As it is before XLA adds its own.
    np.testing.assert_allclose(program.compile()(np.ones(2_000_000)), 2)


def mapped(check):
    """A loop from a constant, as BlackJAX's are, under a caller's `shard_map`."""

    def count(x):
        return lax.fori_loop(0, 3, lambda _, total: total + x, jnp.zeros(1))

    spec, mesh = PartitionSpec("a"), Mesh(np.array(jax.devices()[:1]), ("a",))
    own = jax.shard_map(
        lambda x: manual.unchecked(count, x),
        mesh=mesh,
        in_specs=spec,
        out_specs=spec,
        check_vma=check,
    )
    return own(jnp.ones(1))


@pytest.mark.filterwarnings("error")
def test_this_jax_lets_a_sweep_run_unchecked_under_shard_map():
    assert mapped(True) == 3


def test_without_the_private_switch_the_caller_is_told_to_turn_the_check_off(monkeypatch):
    monkeypatch.setattr(manual, "_SWITCH", "_gone")
    with pytest.warns(RuntimeWarning, match="check_vma=False"):
        assert mapped(False) == 3


def test_this_jaxs_text_shows_callbacks_large_arrays_and_small_constants():
    assert cache_keys.text_shows_all()
    traces = [
        cache_keys.trace_of(jax.jit(lambda x, k=k: x + np.array([1.0, k])).lower(1.0))
        for k in (2, 3)
    ]
    assert None not in traces and repr(traces[0]) != repr(traces[1])


def test_where_the_text_hides_something_no_users_code_is_kept(monkeypatch):
    monkeypatch.setattr(cache_keys, "_read", lambda lowered: [lowered.as_text()])
    monkeypatch.setattr(cache_keys, "text_shows_all", cache_keys.text_shows_all.__wrapped__)
    assert cache_keys.trace_of(jax.jit(jnp.sin).lower(1.0)) is None
