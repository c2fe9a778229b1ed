"""The public names, their signatures, the layering and the look of results."""

import ast
import functools
import inspect
import re

import jax
import numpy as np
import pytest
from support import ROOT

import jaxasian as ja

# The reference is the contract: to change a line of it is to change the API.
DOCUMENTED = dict(re.findall(r"`([\w.]+)(\([^`]*\))`", (ROOT / "docs/api.md").read_text()))
MODULES = {"boomerang": ja.boomerang, "transforms": ja.transforms}


def test_the_public_names_are_the_documented_ones():
    public = {name for name in vars(ja) if not name.startswith("_")}
    assert public == set(ja.__all__) == {name.split(".")[0] for name in DOCUMENTED}
    for prefix, module in MODULES.items():
        assert {f"{prefix}.{n}" for n in module.__all__} == {
            n for n in DOCUMENTED if n.startswith(prefix)
        }


@pytest.mark.parametrize("name", DOCUMENTED)
def test_signature(name):
    signature = inspect.signature(functools.reduce(getattr, name.split("."), ja))
    bare = [p.replace(annotation=p.empty) for p in signature.parameters.values()]
    assert str(inspect.Signature(bare)) == DOCUMENTED[name]


def test_imports_run_one_way():
    stages = "_base _inputs boomerang _constructions _samplers _estimators _pricing transforms"
    order = [*stages.split(), "_portfolio", "_files", "__init__", "_cli", "__main__"]
    for path in (ROOT / "jaxasian").rglob("*.py"):
        own = order.index(path.relative_to(ROOT / "jaxasian").parts[0].removesuffix(".py"))
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("jaxasian"):
                stage = f"{node.module}.{node.names[0].name}".split(".")[1]
                assert order.index(stage) <= own, f"{path} imports {stage}"


@pytest.mark.parametrize(
    ("value", "stderr", "text"),
    [
        (5.2007398, 2.1e-4, "5.20074 ± 0.00021"),
        (5.20073963, 1.4e-6, "5.2007396 ± 1.4e-06"),
        (123456.7, 321.0, "123460 ± 320"),
        (6.2342e-6, 1.1e-8, "6.234e-06 ± 1.1e-08"),
        (-1e-9, 0.012, "0.000 ± 0.012"),
        (7.0, 0.0, "7 ± 0"),
        (np.nan, np.nan, "nan ± nan"),
    ],
)
def test_an_estimate_is_rounded_to_its_error(value, stderr, text):
    assert repr(ja.Estimate(value, stderr)) == text


def test_estimates_print_when_unconverged_batched_or_traced():
    assert repr(ja.Estimate(1.0, 0.5, False)) == "1.00 ± 0.50 (not converged)"
    assert repr(ja.Estimate(np.ones((2, 3)), np.ones((2, 3)))).count("±") == 6
    texts = []
    jax.eval_shape(lambda x: texts.append(repr(ja.Estimate(x, x))), 1.0)
    assert texts[0].startswith("Estimate(value=")


def test_the_interval_is_students():
    low, high = ja.Estimate(1.0, 1.0, samples=np.zeros(10)).interval()
    assert (low, high) == pytest.approx((1 - 2.262157, 1 + 2.262157))
