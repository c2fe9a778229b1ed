import gc
import os

# Two workers on two cores: a BLAS that spins on both only slows them down.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# The workers and their child processes share any GPU, so none may take most of its memory.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")

import jax
import pytest

from jaxasian._base import mappings

# These trade a little speed in running for much in compiling, which is most of the suite's time.
# They are for the CPU alone: with the first, XLA has given a wrong gradient on a GPU.
XLA_FLAGS = [
    "--xla_backend_optimization_level=1",
    "--xla_backend_extra_options=xla_cpu_disable_loop_unrolling,xla_cpu_disable_slp_vectorizer",
    *["--xla_cpu_use_fusion_emitters=false"] * (jax.__version_info__ < (0, 11)),
]
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 3)
os.environ["MPLBACKEND"] = "Agg"
# Tracing makes millions of long-lived objects, which the collector would keep scanning.
gc.set_threshold(200_000, 50, 1000)


def pytest_configure(config):
    """Only the checks of an accelerator leave the CPU, unless `JAX_PLATFORMS` says otherwise."""
    if config.option.markexpr != "accelerator":
        jax.config.update("jax_platforms", os.environ.setdefault("JAX_PLATFORMS", "cpu"))
    elif config.option.dist == "loadfile":  # They are one file, which would go to one worker.
        config.option.dist = "load"
    if os.environ.get("JAX_PLATFORMS") == "cpu":
        os.environ["XLA_FLAGS"] = " ".join([os.environ.get("XLA_FLAGS", ""), *XLA_FLAGS])


def pytest_ignore_collect(collection_path, config):
    """A machine with an accelerator need not have the extras that the other tests import."""
    others = collection_path.is_file() and collection_path.name != "test_accelerator.py"
    return (others and config.option.markexpr == "accelerator") or None


@pytest.fixture(scope="session", autouse=True)
def compilation_cache(tmp_path_factory):
    """Compiling is nearly all of the suite's time, so its processes share a fresh cache."""
    base = tmp_path_factory.getbasetemp()
    folder = str((base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "compiled")
    folder = os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", folder)
    os.environ["XDG_CACHE_HOME"] = str(base)
    jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.3)


@pytest.fixture(scope="module", autouse=True)
def room_for_programs():
    """Forget programs between modules, and so never in a test that counts compilations."""
    mappings.make_room(0.5)


@pytest.fixture(autouse=True)
def no_stored_traces(monkeypatch):
    """A command that runs in this process must not change how later tests compile."""
    monkeypatch.setattr("jaxasian._cli.run.use_cache", lambda: None)


@pytest.fixture(scope="module")
def unoptimized():
    """For modules of small problems, which take far longer to optimize than to run."""
    jax.config.update("jax_disable_most_optimizations", True)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("jaxasian.Conditional.cpu_options", ())
        yield
    jax.config.update("jax_disable_most_optimizations", False)


@pytest.fixture(
    params=[True, pytest.param(False, marks=pytest.mark.slow)], ids=["float64", "float32"]
)
def x64(request):
    with jax.enable_x64(request.param):
        yield request.param


@pytest.fixture(scope="module")
def cluster():
    """Two Dask workers on this machine, in processes of their own."""
    import distributed

    with distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        worker_dashboard_address="127.0.0.1:0",
        silence_logs=100,
    ) as running:
        yield running
