"""What a market is asked to estimate."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from jaxasian._contracts.contract import Terms
from jaxasian._estimators.method import Method
from jaxasian._estimators.quantities import Quantity
from jaxasian._problems.view import Shift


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

    def exact(self, price: Callable[[Shift], Array], assets: int) -> Any:
        """Compute the quantity from a formula for the price, on a market of `assets` assets."""
        return self.quantity.exact(price, assets if self.assets is None else len(self.assets))
