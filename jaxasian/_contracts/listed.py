"""A futures contract as a position."""

import numpy as np

from jaxasian._base.pytree import evolve, record
from jaxasian._contracts.asian_basket import AsianBasket
from jaxasian._contracts.terms import Terms


@record
class Future(AsianBasket):
    """A forward whose gains are paid in margin as they arise, so that it is not discounted."""

    def terms(self, assets: int) -> Terms:
        terms = super().terms(assets)
        return evolve(terms, payment_time=np.float32(0) * terms.payment_time)
