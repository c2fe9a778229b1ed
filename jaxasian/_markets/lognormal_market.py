"""What the markets whose prices are lognormal, but for known offsets, have in common."""

import abc

from jax import Array

from jaxasian._base.pytree import evolve
from jaxasian._contracts.contract import Terms
from jaxasian._contracts.observation import Observation
from jaxasian._markets.market import Market
from jaxasian._problems.lognormal import Lognormal
from jaxasian._problems.view import View


class LognormalMarket(Market):
    """A market in which each price is a lognormal part plus an offset that is known today."""

    @abc.abstractmethod
    def lognormal_part(self, terms: Terms, view: View) -> Lognormal:
        """Describe a contract as if it were written on the lognormal parts alone."""

    @abc.abstractmethod
    def offsets(self, times: Array, view: View) -> Array:
        """The offsets at the fixings, of shape `(N, M)`. This is called only if `has_offsets`."""

    def is_lognormal(self) -> bool:
        return True

    def problem(self, terms: Terms, view: View) -> Lognormal:
        part = self.lognormal_part(terms, view)
        if not self.has_offsets():
            return part
        observation = Observation(self.offsets(terms.times, view))
        return evolve(part, underlying=observation.rewrite(part.underlying))
