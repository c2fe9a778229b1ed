"""What is to be estimated, and the problems that a market makes of it."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from jaxasian._base.pytree import assemble, evolve
from jaxasian._contracts.terms import Terms
from jaxasian._estimators.method import Method
from jaxasian._markets.market import Market, no_shift
from jaxasian._problems.lognormal import Linear
from jaxasian._problems.problem import Problem
from jaxasian._problems.view import Shift, View


class Job(NamedTuple):
    """One quantity of one payment, to be estimated by one method.

    Attributes:
        quantity: The price, the deltas or all Greeks.
        method: The estimator of each problem's price.
        terms: What is left of the payment.
        assets: The indices of the market's assets that `terms` is on, or None for all of them.
    """

    quantity: Any
    method: Method
    terms: Terms
    assets: Array | None = None


class Family(NamedTuple):
    """The problems of one payment under all shifts of a market.

    Attributes:
        problem: The function from a shift to its problem, which calling the family calls.
        spots: The part of each spot that is at risk, which turns a derivative in its logarithm into
            a delta. For most markets it is the whole spot.
        origin: The shift that moves nothing, whose arrays have the shapes of the Greeks.
        whole_spots: The spots themselves, of which a scenario's moves are shares.
        discount: The function from a shift and a time to the value today of 1 paid then.
    """

    problem: Callable[[Shift], Problem]
    spots: Array
    origin: Shift
    whole_spots: Array
    discount: Callable[[Shift, Array], Array]

    def __call__(self, shift: Shift, /) -> Problem:
        return self.problem(shift)


def family_of(market: Market, job: Job, *, rough: bool = False) -> Family:
    """Make the problems of a job, with the second rules of integration if `rough`."""
    terms = job.terms.second_rule() if rough else job.terms
    view = View(assets=job.assets, rough=rough, refinement=job.method.refinement)
    spots = market.lognormal_spots(view._replace(horizon=terms.times[-1]))
    origin, whole_spots = market.origin(), market.spots
    if job.assets is not None:
        origin, whole_spots = no_shift(len(job.assets)), whole_spots[job.assets]

    def problem(shift: Shift) -> Problem:
        found = market.problem(terms, view._replace(shift=shift))
        return assemble(Linear, **vars(found)) if terms.linear else found

    def discount(shift: Shift, time: Array) -> Array:
        moves = view._replace(shift=Shift(rate=shift.rate, time=shift.time))
        simplest = market.same_forwards() or market
        return simplest.problem(evolve(terms, payment_time=time), moves).discount

    return Family(problem, spots, origin, whole_spots, discount)
