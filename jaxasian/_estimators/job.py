"""What a market is asked to estimate."""

from typing import NamedTuple

from jax import Array

from jaxasian._contracts.contract import Terms
from jaxasian._estimators.method import Method
from jaxasian._estimators.quantities import Quantity


class Job(NamedTuple):
    """One quantity of one contract, to be estimated by one method.

    Attributes:
        quantity: The price, the deltas or all Greeks.
        method: The estimator of each problem's price.
        terms: What is left of the contract.
        assets: The indices of the market's assets that `terms` is on, or None for all of them.
    """

    quantity: Quantity
    method: Method
    terms: Terms
    assets: Array | None = None
