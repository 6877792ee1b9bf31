"""Programs kept on disk. `jax.clear_caches` stands for a new process in most."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest

import jmmpp as jm
from jmmpp._backend import cache as programs
from jmmpp._backend import cache_folder, cache_keys, logspace
from jmmpp._backend.cache import CachedJit
from jmmpp.inference.likelihood import compiled_log_likelihood

from ..helpers import cohort_of

pytestmark = pytest.mark.filterwarnings("ignore::jmmpp.DataWarning")
X = np.array([1.0, 3.0])
SCALED = CachedJit(logspace.scaled, ())


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("JMMPP_CACHE", str(tmp_path / "cache"))
    jax.clear_caches()
    return tmp_path / "cache/programs"


@pytest.fixture
def compiles(compilations):
    """Whether a new process would compile to make a call, whose answer must be right."""

    def call(x=X):
        jax.clear_caches()
        compilations.clear()
        np.testing.assert_array_equal(SCALED(x), x - x.max())
        return "jit(scaled)" in compilations

    return call


def test_a_program_is_compiled_once_and_kept_privately(cache, compiles):
    assert [compiles(), compiles(), compiles(2 * X)] == [True, False, False]
    assert [path.stat().st_mode & 0o777 for path in (cache, *cache.iterdir())] == [0o700, 0o600]
    assert compiles(X[:1]) and compiles(X.astype(np.float32))


def test_the_key_covers_the_installation_the_processor_and_the_settings(
    cache, compiles, monkeypatch
):
    assert compiles()
    for owner, name, value in (
        (cache_keys, "_SOURCE", "edited"),
        (cache_keys, "_processor", lambda: "another"),
        (np, "__version__", "99"),
        (cache_keys, "cores", lambda: 99),
    ):
        with monkeypatch.context() as patch:
            patch.setattr(owner, name, value)
            cache_keys._installation.cache_clear()
            assert compiles(), name
    cache_keys._installation.cache_clear()
    with jax.default_matmul_precision("bfloat16"):
        assert compiles()
    assert not compiles()


def test_the_key_holds_the_versions_that_are_loaded_and_not_those_on_disk(monkeypatch):
    import blackjax
    import scipy

    device = jax.devices()[0]
    before = cache_keys.key_of(1, device)
    monkeypatch.setattr(cache_keys.importlib.metadata, "version", lambda _: "99")
    assert cache_keys.key_of(1, device) == before
    monkeypatch.delitem(sys.modules, blackjax.__name__)  # The one on disk would then be loaded.
    assert cache_keys.key_of(1, device) != before
    monkeypatch.undo()
    monkeypatch.setattr(scipy, "__version__", "99")
    assert cache_keys.key_of(1, device) != before


def test_a_process_holds_only_the_programs_that_it_used_last(compilations, monkeypatch):
    monkeypatch.setattr(programs, "_MOST_LOADED", 2)
    jax.clear_caches()
    counts = []
    for size in (1, 2, 1, 3, 1, 2):
        SCALED(np.ones(size))
        counts.append(compilations.count("jit(scaled)"))
    assert counts == [1, 2, 2, 3, 3, 4]


def another_keys(path):
    cache_folder.write("other", cache_folder.read(path.stem))
    path.with_stem("other").replace(path)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda path: path.write_bytes(b""),
        lambda path: path.write_bytes(path.read_bytes()[:-9] + b"different"),
        lambda path: cache_folder.write(path.stem, b"whole, but no program"),
        lambda path: path.chmod(0o666),
        another_keys,
    ],
)
def test_a_damaged_or_foreign_entry_is_compiled_again_and_mended(spoil, cache, compiles):
    compiles()
    spoil(*cache.iterdir())
    assert [compiles(), compiles()] == [True, False]


def test_a_folder_that_others_own_or_can_write_is_not_used(cache, compiles, monkeypatch):
    compiles()
    cache.chmod(0o777)
    assert compiles() and compiles(X[:1])
    cache.chmod(0o700)
    monkeypatch.setattr(os, "geteuid", lambda: cache.stat().st_uid + 1)
    assert compiles() and len([*cache.iterdir()]) == 1


def test_a_cache_that_is_off_or_cannot_be_written_costs_only_time(tmp_path, compiles, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.chdir(tmp_path)
    for setting in ("off", "0", str(tmp_path / "file")):
        monkeypatch.setenv("JMMPP_CACHE", setting)
        assert compiles() and compiles()
    assert [path.name for path in tmp_path.iterdir()] == ["file"]
    monkeypatch.delenv("JMMPP_CACHE")
    assert "jmmpp" in cache_folder.location().parts


def test_the_least_recently_used_make_room_and_nothing_else_is_touched(cache, monkeypatch):
    monkeypatch.setattr(cache_folder, "MOST_BYTES", 3500)
    content = np.random.default_rng(0).bytes(1000)
    for age, key in enumerate("cba"):
        cache_folder.write(key, content)
        os.utime(cache / f"{key}.program", (1e9 - age,) * 2)
    for name in ("notes.txt", "killed.program-part"):
        (cache / name).touch()
        os.utime(cache / name, (0, 0))
    assert cache_folder.read("a") == content
    cache_folder.write("d", content)
    assert sorted(path.stem for path in cache.iterdir()) == ["a", "c", "d", "notes"]


def test_readers_see_whole_entries_while_others_write_and_trim(cache, monkeypatch):
    monkeypatch.setattr(cache_folder, "MOST_BYTES", 120_000)
    contents = [np.random.default_rng(k).bytes(50_000) for k in range(4)]

    def turn(number):
        cache_folder.write(str(number % 4), contents[number % 4])
        return [cache_folder.read(str(k)) in (None, contents[k]) for k in range(4)]

    with ThreadPoolExecutor(8) as threads:
        assert np.all([*threads.map(turn, range(100))])
    assert 0 < len([*cache.iterdir()]) <= 4


def test_a_users_family_is_known_by_what_its_code_does(cache, compilations):
    """Neither the class's name nor its source changes with the array that it reads."""

    class Own(jm.outcomes.Family):
        parameters = {"mean": "real"}  # noqa: RUF012

        def log_density(self, y, p):
            table = jax.numpy.asarray(np.append(power, np.arange(49.0)))
            return -(abs(y - p.mean) ** table[(0 * y).astype(int)])

        def priors(self, data):
            return {"mean": jm.priors.Normal(0, 1)}

    model = jm.Model(jm.progressive(1), {"y": Own()}, "ignored")
    batch = jm.pack(model, cohort_of({"id": 1, "t": [0, 1], "y": [2.0, 3.0]}, end=2))
    for power, wanted, afresh in ((1, -5, True), (2, -13, True), (1, -5, False)):  # noqa: B007
        jax.clear_caches()
        compilations.clear()
        assert jm.log_likelihood(model, model.params(y_mean=0.0), batch) == wanted
        assert (f"jit({compiled_log_likelihood.__name__})" in compilations) == afresh


def test_an_array_that_a_users_code_holds_is_not_written(cache):
    private = np.arange(500.0) ** 1.5
    assert CachedJit(lambda x: (x[0] * private).sum(), ())(X) == pytest.approx(private.sum())
    assert not cache.exists()


FIT = """
import hashlib, sys, jax, numpy as np, pandas as pd, jmmpp as jm
traced = []
jax.monitoring.register_event_duration_secs_listener(lambda *_, **x: traced.append(x["fun_name"]))
random = np.random.default_rng(0)
rows = pd.DataFrame({"id": np.arange(600) // 3, "t": random.random(600)})
rows["clinic"], rows["x"] = np.where(rows.id % 2, "Larkfield", "Oakhurst"), rows.id % 5
rows["y"] = 1234.5678 + random.integers(9, size=600)
outcomes = {"y": jm.outcomes.Normal(formula="clinic + center(x)")}
cohort = jm.read_cohort(rows[rows.id != int(sys.argv[1])], subject="id", time="t", end=1)
model = jm.Model(jm.progressive(1), outcomes)
fit = jm.fit(model, cohort, draws=50, warmup=20, sampler="gibbs", progress=False)
print(hashlib.sha256(fit.posterior.y_coef.values).hexdigest())
print(bool({"sweeps", "likelihoods"} & set(traced)))
assert not {"arviz", "matplotlib"} & set(sys.modules)
assert jax.config.jax_compilation_cache_dir is None
"""


@pytest.mark.heavy
def test_later_processes_trace_nothing_draw_the_same_and_leave_no_records(cache):
    """The regression calls LAPACK, which a process that lowers nothing has not linked."""

    def run(dropped):
        command = [sys.executable, "-W", "ignore", "-c", FIT, str(dropped)]
        done = subprocess.run(command, capture_output=True, text=True)
        assert done.returncode == 0 and not done.stderr, done.stderr[-2000:]
        return done.stdout.split()

    first, again, fewer = run(-1), run(-1), run(7)
    assert first[0] == again[0] != fewer[0]
    assert [first[1], again[1], fewer[1]] == ["True", "False", "False"]
    kept = b"".join(cache_folder.read(path.stem) for path in cache.iterdir())
    assert b"lapack" in kept and b"Larkfield" not in kept
    assert not any(np.float64(1234.5678 + k).tobytes() in kept for k in range(9))


BOTH = """
import numpy as np
from jmmpp._backend.cache import CachedJit
from jmmpp._backend import logspace
print(CachedJit(logspace.scaled, ())(np.array([1.0, 3.0])))
"""


@pytest.mark.heavy
def test_it_works_beside_jaxs_own_cache(tmp_path):
    """The second process takes the program from JAX's, and the third reads what that one left."""
    theirs = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax")}
    theirs["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    for ours in ("first", "second", "second"):
        chosen = os.environ | theirs | {"JMMPP_CACHE": str(tmp_path / ours)}
        done = subprocess.run([sys.executable, "-c", BOTH], capture_output=True, env=chosen)
        assert done.stdout.split() == [b"[-2.", b"0.]"], done.stderr
    assert [len(list(tmp_path.glob(f"{x}/*/*"))) for x in ("first", "second")] == [1, 0]


def test_an_entry_that_loads_but_fails_to_run_is_dropped_and_rebuilt(cache, compiles, monkeypatch):
    def broken(*_):
        raise jax.errors.JaxRuntimeError("NOT_FOUND: Function fusion not found")

    compiles()
    (entry,) = cache.iterdir()
    before = entry.stat().st_ino
    with entry.open(), monkeypatch.context() as patch:  # Held open, its inode is not used again.
        patch.setattr(programs.serialize_executable, "deserialize_and_load", lambda *_: broken)
        assert compiles() and entry.stat().st_ino != before
    assert not compiles()
