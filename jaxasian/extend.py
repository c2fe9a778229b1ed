"""What you need to add a curve, a smile, a construction, a sampler or a market of your own.

Subclass one of the base classes and decorate it with `record` if it holds arrays, or with `choice`
if it does not. The page docs/extending.md has an example of each.
"""

from jaxasian._base.checks import Check
from jaxasian._base.pytree import choice, record, static
from jaxasian._constructions.construction import Construction, Rotation
from jaxasian._contracts.contract import Terms
from jaxasian._curves.curve import Curve
from jaxasian._markets.market import Market
from jaxasian._problems.lognormal import Lognormal
from jaxasian._problems.paths import Paths
from jaxasian._problems.problem import Problem
from jaxasian._problems.view import Shift, View
from jaxasian._samplers.sampler import Layout, Sampler
from jaxasian._smiles.smile import Smile, Steps

__all__ = [
    "Check",
    "Construction",
    "Curve",
    "Layout",
    "Lognormal",
    "Market",
    "Paths",
    "Problem",
    "Rotation",
    "Sampler",
    "Shift",
    "Smile",
    "Steps",
    "Terms",
    "View",
    "choice",
    "record",
    "static",
]
