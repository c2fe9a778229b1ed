"""The public names, their signatures, and their docstrings."""

import ast
import doctest
import functools
import inspect
import re

import jax
import pytest
from support import ROOT

import jaxasian as ja

# The reference is the contract: to change a line of it is to change the API.
DOCUMENTED = dict(re.findall(r"`([\w.]+)(\([^`]*\))`", (ROOT / "docs/api.md").read_text()))
MODULES = {"boomerang": ja.boomerang, "transforms": ja.transforms, "extend": ja.extend}


def test_the_public_names_are_the_documented_ones():
    public = {name for name in vars(ja) if not name.startswith("_")}
    assert public == set(ja.__all__) == {name.split(".")[0] for name in DOCUMENTED}
    for prefix, module in MODULES.items():
        assert {f"{prefix}.{n}" for n in module.__all__} == {
            n for n in DOCUMENTED if n.startswith(prefix)
        }


@pytest.mark.parametrize("name", DOCUMENTED)
def test_signature(name):
    signature = inspect.signature(public(name))
    bare = [p.replace(annotation=p.empty) for p in signature.parameters.values()]
    assert str(inspect.Signature(bare)) == DOCUMENTED[name]


def public(name):
    return functools.reduce(getattr, name.split("."), ja)


# These compile for long, so only `.ci/run --all` runs them.
DEAR_EXAMPLES = (
    "cross_check",
    "CrossCheck",
    "convergence",
    "Malliavin",
    "Simulation",
    "SSVI",
    "LognormalMixture",
    "FunctionSmile",
    "LocalVolatility",
    "fit_smile",
    "fit_heston",
    "fit_local_correlation",
    "fit_leverage",
    "MarketFit",
    "Heston",
    "use_cache",
    "Futures",
    "MultiCurrency",
    "AsianBasket.continuous",
    "SmileFit",
    "SmileQuotes.fit",
    "smile_risk",
    "Barrier",
    "fair_strike",
    "ladder",
    "Ladder",
    "hedge",
    "Hedge",
    "explain",
    "Explanation",
    "Trades.",
)


@pytest.mark.slow
@pytest.mark.usefixtures("unoptimized")
@pytest.mark.parametrize(
    "name",
    [
        pytest.param(n, marks=[] if n.startswith(DEAR_EXAMPLES) else [pytest.mark.essential])
        for n in DOCUMENTED
    ],
)
def test_every_public_name_has_an_example_that_runs_by_itself(name):
    test = doctest.DocTestParser().get_doctest(
        public(name).__doc__, {"__name__": name}, name, None, 0
    )
    with jax.enable_x64(False):
        failed, attempted = doctest.DocTestRunner().run(test)
    assert attempted and not failed


def test_only_markets_file_readers_and_the_fits_that_make_one_name_a_market_class():
    makers = "__init__.py", "correlation_fit.py", "leverage_fit.py", "fitting.py"
    items = {name: getattr(ja, name) for name in ja.__all__}
    classes = {
        n for n, x in items.items() if inspect.isclass(x) and issubclass(x, ja.extend.Market)
    }
    assert {"BlackScholes", "Futures", "LocalVolatility", "Mixture"} <= classes
    for path in (ROOT / "jaxasian").rglob("*.py"):
        if path.parent.name not in ("_markets", "_files") and path.name not in makers:
            nodes = list(ast.walk(ast.parse(path.read_text())))
            used = {
                getattr(node, field, None) for node in nodes for field in ("id", "attr", "name")
            }
            assert not classes & used, path


def test_the_import_paths_of_the_first_manual_still_work():
    from jaxasian._base.pytree import choice, record
    from jaxasian._constructions.construction import Construction, Rotation
    from jaxasian._inputs.curves import Curve
    from jaxasian._samplers.sampler import Sampler

    for item in (choice, record, Construction, Rotation, Curve, Sampler):
        assert item is getattr(ja.extend, item.__name__)
