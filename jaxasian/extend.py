"""What you need to add dynamics, a payoff, a curve, a smile or a sampler of your own.

Subclass one of the base classes and decorate it with `record` if it holds arrays, or with `choice`
if it does not. The pages docs/architecture.md and docs/extending.md have an example of each.
"""

from jaxasian._base.checks import Check
from jaxasian._base.pytree import choice, record, static
from jaxasian._constructions.construction import Construction, Rotation
from jaxasian._contracts.contract import Contract
from jaxasian._contracts.payoff import Payment, Payoff
from jaxasian._contracts.terms import Terms
from jaxasian._curves.curve import Curve
from jaxasian._dynamics.diffusion import Diffusion, JointDiffusion
from jaxasian._markets.diffusion_market import DiffusionMarket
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
    "Contract",
    "Curve",
    "Diffusion",
    "DiffusionMarket",
    "JointDiffusion",
    "Layout",
    "Lognormal",
    "Market",
    "Paths",
    "Payment",
    "Payoff",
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
