"""Timing, memory and the contracts that the benchmarks share. Importing this selects float64."""

import itertools
import multiprocessing
import os
import platform
import resource
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxasian as ja

jax.config.update("jax_enable_x64", True)
KEY, EXAMPLES = jax.random.key(0), Path(__file__).resolve().parent.parent / "examples"
Case = tuple[ja.AsianBasket, ja.BlackScholes]
_MEMORY_UNIT = (1 if platform.system() == "Darwin" else 1024) / 1e9

# From dense NumPy pricers, with standard errors of about 1e-6.
PAPER_PRICES = {0.0: 3.2041735, 0.4: 5.20073963}


def paper(
    correlation: Any = 0.4, strike: Any = 100.0, dates: int = 250, assets: int = 10, **options: Any
) -> Case:
    """Cufaro Petroni and Sabino's contract, or a larger one like it."""
    vol = ja.ExponentialDecay(np.linspace(0.1, 0.5, assets), 0.09, 1.5)
    market = ja.BlackScholes(np.full(assets, 100.0), vol, correlation, 0.04)
    return ja.AsianBasket(np.arange(1, dates + 1) / dates, strike, **options), market


def timed(function: Callable[[], Any]) -> tuple[Any, float]:
    """The result of one call, and its seconds."""
    start = time.perf_counter()
    result = jax.block_until_ready(function())
    return result, time.perf_counter() - start


def warm(*functions: Callable[[], Any], repeats: int = 9) -> list[float]:
    """Median seconds after a first call, taken in turn so that all meet the same machine load."""
    seconds = [[timed(function)[1] for function in functions] for _ in range(repeats + 1)]
    return np.median(seconds[1:], axis=0).tolist()


def in_fresh_process(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """The result where nothing is compiled yet, and that process's peak memory in GB."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
        return pool.submit(_with_memory, function, *arguments).result()


def _with_memory(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    return function(*arguments), peak_memory()


def run_python(home: str, *arguments: str) -> float:
    """Run Python in the folder `home`, which also holds its cache, and return its peak GB."""
    environment = os.environ | {"XDG_CACHE_HOME": home}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    command = [sys.executable, *arguments]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, env=environment, cwd=home) as process:
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise subprocess.CalledProcessError(status, command)
    return usage.ru_maxrss * _MEMORY_UNIT


def peak_memory() -> float:
    """The most memory that this process has held, in GB."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * _MEMORY_UNIT


def duration(seconds: float) -> str:
    """Two or three digits, in a fitting unit."""
    return f"{seconds:.3g} s" if seconds >= 1 else f"{1e3 * seconds:.3g} ms"


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """A Markdown table, as the docs hold it."""
    for row in itertools.chain([header, ["---"] * len(header)], rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
    print(f"\nJAX {jax.__version__}, Python {platform.python_version()}\n", flush=True)


def print_groups(*groups: Callable[[], Iterator[list[Any]]]) -> None:
    """Print the groups of rows that the command line names, or all."""
    chosen = [x for x in groups if x.__name__ in sys.argv or not sys.argv[1:]]
    print_table(["task", "jaxasian", "compared with", "ratio"], (x for f in chosen for x in f()))
