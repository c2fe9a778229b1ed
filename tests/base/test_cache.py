"""The store of traced and compiled programs."""

import functools
import os
import shutil
import stat
import subprocess
import sys

import jax
import pytest
from support import ROOT, basket, market

import jaxasian as ja
from jaxasian._base import cache, sources
from jaxasian._base.compilation import compiled
from jaxasian._contracts import knock_out, payoff

TRADE = """format = 1
[market]
spot = 100
vol = 0.2
[contract]
times = [0.5, 1]
strike = 100
"""
SCRIPT = """
import sys, jax, jaxasian as ja
from jaxasian._estimators.reduced.problem import Reduced

assert not {"optax", "scipy.stats"} & set(sys.modules) and not jax.config.jax_compilation_cache_dir
ja.use_cache(sys.argv[1])
jax.config.update("jax_enable_x64", sys.argv[2] == "64")
if sys.argv[3:]:
    Reduced.of = None  # Tracing would now fail.
options, market = [ja.AsianBasket([0.5, 1], 100)], ja.BlackScholes(100, 0.2)
print(repr(ja.price_book(options, market, key=jax.random.key(0), atol=1e-3).price.value))
"""


def python(*arguments, **environment):
    inherited = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, env=inherited | environment, capture_output=True, text=True)


@pytest.mark.slow
def test_damaged_programs_are_replaced_in_silence(tmp_path):
    (tmp_path / "trade.toml").write_text(TRADE)

    def run():
        done = python(
            "-m", "jaxasian", "price", tmp_path / "trade.toml", XDG_CACHE_HOME=str(tmp_path)
        )
        assert done.returncode == 0 and not done.stderr
        return done.stdout

    first, folder = run(), tmp_path / "jaxasian"
    (traced,), (compiled,) = folder.glob("*.traced"), folder.glob("jit_call-*-cache")
    assert not any(stat.S_IMODE(path.stat().st_mode) & 0o077 for path in (folder, traced))
    for path in (traced, compiled):
        path.write_bytes(path.read_bytes()[:100])
    assert run() == first and min(path.stat().st_size for path in (traced, compiled)) > 1000
    written = compiled.stat().st_mtime_ns
    assert run() == first and compiled.stat().st_mtime_ns == written


@pytest.mark.slow
def test_a_later_process_traces_nothing_unless_a_setting_differs(tmp_path):
    first, again = (python("-c", SCRIPT, tmp_path / "own", 32, *x) for x in ([], ["no tracing"]))
    assert "Array([6.30" in first.stdout and again.stdout == first.stdout, (
        first.stderr + again.stderr
    )
    assert "Array([6.30" not in python("-c", SCRIPT, tmp_path / "own", 64, "no tracing").stdout


BARRIER = """
import sys, jax, jaxasian as ja

ja.use_cache(sys.argv[1])
option = ja.Barrier(ja.AsianBasket([0.5, 1], 100), 130, "up-and-out", rebate=1)
print(ja.price(option, ja.BlackScholes(100, 0.2), key=jax.random.key(0)))
"""


@pytest.mark.slow
@pytest.mark.essential
def test_a_later_process_loads_the_trace_of_a_barrier(tmp_path):
    """Its terms hold functions of the package, whose addresses differ between processes."""
    first, again = (python("-c", BARRIER, tmp_path, JAX_LOG_COMPILES="1") for _ in range(2))
    assert "±" in first.stdout and again.stdout == first.stdout
    assert "flattened" in first.stderr
    assert "flattened" not in again.stderr and "_estimate" not in again.stderr


def test_functions_of_one_name_in_two_modules_have_different_keys():
    functions = knock_out._values, payoff._values
    assert cache.is_our_own(functions)
    assert len(set(map(sources.lasting_repr, functions))) == 2


def test_a_users_own_code_is_never_stored():
    @ja.extend.choice
    class Own(ja.Cholesky):
        pass

    curve = ja.FunctionCurve(lambda p, t: p, 0.2)
    assert cache.is_our_own((jax.tree.structure((market(), basket())), ja.Conditional()))
    assert not cache.is_our_own(jax.tree.structure(market(vol=curve)))
    assert not cache.is_our_own(ja.Simulation(Own(), ja.Sobol()))
    assert not cache.is_our_own(functools.wraps(ja.price)(lambda: None))


def test_a_folder_that_others_can_write_to_is_refused(tmp_path):
    tmp_path.chmod(0o777)
    with pytest.raises(PermissionError, match="yours alone"):
        ja.use_cache(tmp_path)
    assert not cache.keeps_traces()


def test_the_programs_used_longest_ago_make_room(tmp_path):
    files = {"old.traced": 1, "jit_read_lately-1-cache": 4, "new.traced": 3, "notes.txt": 0}
    for name, used in files.items():
        (tmp_path / name).write_bytes(bytes(2**20))
        os.utime(tmp_path / name, (used, min(used, 2)))
    cache.trim(tmp_path, 2)
    assert {path.name for path in tmp_path.iterdir()} == set(files) - {"old.traced"}


def test_a_class_that_claims_to_be_ours_is_not():
    for module in ("builtins", "jaxasian._curves.own"):
        made = ja.extend.record(type("Own", (ja.ExponentialDecay,), {"__module__": module}))
        assert not cache.is_our_own(jax.tree.structure(made(0.2, 0.3, 1.0)))


def test_patched_code_has_no_digest(monkeypatch):
    before = sources.digest()
    with monkeypatch.context() as patch:
        patch.setattr(ja.Piecewise, "__call__", lambda self, t: 0.4)
        assert sources.digest() is None
    assert sources.digest() == before is not None


EDITING = """
import pathlib, sys, jax, jaxasian as ja
ja.use_cache("cache")
path = pathlib.Path(ja.__file__).parent / "_contracts/option.py"
path.write_text(path.read_text().replace('1.0 if self.kind.endswith("call")', sys.argv[1]))
call = ja.AsianBasket([1.0], 100, average="geometric")
ja.price(call, ja.BlackScholes(100, 0.2), key=jax.random.key(0))
"""


@pytest.mark.slow
def test_nothing_is_stored_once_the_source_was_edited(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "jaxasian", tmp_path / "jaxasian")
    monkeypatch.chdir(tmp_path)
    done = python("-c", EDITING, "2.0 if True")
    assert done.returncode == 0 and not list(tmp_path.glob("cache/*.traced")), done.stderr
    python("-c", EDITING.replace("path.write_text", "len"), "")
    assert list(tmp_path.glob("cache/*.traced"))


SETTINGS = """
import sys, jax, jaxasian as ja
name = "jax_persistent_cache_min_compile_time_secs"
jax.config.update(name, 7.0)
method = ja.Simulation(ja.Cholesky(), ja.MonteCarlo(), 64, 2)

def prices():
    trade = ja.AsianBasket([1.0], 100), ja.BlackScholes(100, 0.2), method
    for partitionable, kind in (True, None), (False, None), (True, "rbg"), (True, "philox4x32"):
        with jax.threefry_partitionable(partitionable):
            yield float(ja.price(*trade, key=jax.random.key(0, impl=kind)).value)

plain = list(prices())
ja.use_cache(sys.argv[1])
assert len(set(plain)) == 4 and list(prices()) == plain and jax.config.values[name] == 7
"""


@pytest.mark.slow
def test_the_cache_follows_settings_and_keys_and_keeps_the_users_threshold(tmp_path):
    done = python("-c", SETTINGS, tmp_path / "own")
    assert done.returncode == 0, done.stderr


def test_nothing_is_stored_for_another_platform(monkeypatch):
    """An export is made for the default backend, which need not be where a call runs."""
    asked = []
    monkeypatch.setattr(cache, "keeps_traces", lambda: True)
    monkeypatch.setattr(cache, "stored_trace", lambda *x: asked.append(x))
    compiled()(lambda x, *, method: x)(1.0, method=ja.Conditional())
    assert len(asked) == 1
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    compiled()(lambda x, *, method: x)(1.0, method=ja.Conditional())
    assert len(asked) == 1


MENDING = """
import shutil, sys, jax, jaxasian as ja
folder = ja.use_cache(sys.argv[1])
if sys.argv[2:]:
    jax.numpy.ones(9)  # JAX opens its cache at its first compilation.
    shutil.rmtree(folder)
    jax.jit(lambda x: jax.numpy.sort(x).cumsum())(jax.numpy.ones(9))
call = ja.AsianBasket([1], 100, average="geometric")
print(ja.price(call, ja.BlackScholes(100, 0.2), key=jax.random.key(0)))
"""


@pytest.mark.slow
def test_the_library_mends_a_deleted_folder_and_a_damaged_program_in_silence(tmp_path):
    def run(*arguments):
        done = python("-c", MENDING, tmp_path / "own", *arguments)
        assert "7.9655" in done.stdout and not done.stderr, done.stderr

    run("delete the folder")
    (compiled,) = (tmp_path / "own").glob("jit_call-*-cache")
    assert stat.S_IMODE(compiled.parent.stat().st_mode) == 0o700
    compiled.write_bytes(compiled.read_bytes()[:100])
    run()
    assert compiled.stat().st_size > 1000
