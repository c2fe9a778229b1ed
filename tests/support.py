"""Shared inputs. Most tests use the shapes of `market` and `basket`, and so one compilation."""

import ast
import contextlib
import re
import types
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxasian as ja

ROOT = Path(__file__).parent.parent
KEY = jax.random.key(0)
TIMES = np.array([0.3, 0.7, 1.2])
SIMULATION = ja.Simulation(ja.LT(), ja.Sobol(), 4096, 16)
CONSTRUCTIONS = [ja.Cholesky(), ja.PCA(), ja.LT(), ja.KPA(), ja.BrownianBridge()]


def market(spot=(100, 90), vol=(0.3, 0.2), correlation=0.4, rate=0.03, dividend=(0.01, 0.02)):
    return ja.BlackScholes(spot, vol, correlation, rate, dividend)


def basket(strike=95, weights=(0.6, 0.4), times=TIMES, time_weights=(1 / 3,) * 3, **options):
    if np.ndim(weights) == 1:
        weights = np.outer(time_weights, weights)
    return ja.AsianBasket(times, strike, weights=weights, **options)


def approx(expected, rel=None, **tolerances):
    """`pytest.approx`, which since version 9.2 fails on a JAX array."""
    plain = np.asarray(expected) if isinstance(expected, jax.Array) else expected
    return pytest.approx(plain, rel, **tolerances)


def assert_agrees(estimate, expected, tolerance=0.0, *, within=None):
    """The estimate is within five errors of the truth, and its error is below `within`."""
    value, stderr = np.asarray(estimate.value, float), np.asarray(estimate.stderr, float)
    assert np.isfinite(stderr).all(), f"the error of {estimate} would excuse any value"
    assert np.all(abs(value - expected) <= tolerance + 5 * stderr), f"{estimate} is not {expected}"
    if within is not None:
        assert np.all(stderr <= within), f"the error of {estimate} is above {within}"


def assert_same(a, b, tolerance=1e-11, *, within=None):
    """Two estimates agree, with an error below `within`, by default 2% of the largest value."""
    if within is None:
        within = tolerance + 0.02 * np.abs(b.value).max()
    both = ja.Estimate(a.value, np.hypot(a.stderr, b.stderr))
    assert_agrees(both, b.value, tolerance, within=within)


def blocks(page, language):
    """The blocks of code in one language on a page of Markdown."""
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@contextlib.contextmanager
def compilations():
    """Collect the names of the programs that are compiled, on any thread."""
    names = []

    def listen(event, _, fun_name="", **__):
        if "backend_compile" in event:
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def documented(page):
    """The classes that a page of the docs defines, without the examples that use them."""
    tree = ast.parse("\n".join(blocks(ROOT / "docs" / page, "python")))
    tree.body = [x for x in tree.body if isinstance(x, ast.ClassDef | ast.Import | ast.ImportFrom)]
    exec(compile(tree, page, "exec"), found := {"__name__": page.removesuffix(".md")})
    return types.SimpleNamespace(**found)
