"""How the estimators of Greeks see a contract on a market."""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from jaxasian._problems.problem import Problem
from jaxasian._problems.view import Shift


class Reading(NamedTuple):
    """A function from a shift of the market to the contract's problem on the shifted market.

    Attributes:
        problem: That function, which calling the reading calls.
        spots: The part of each spot that is lognormal, which turns a derivative in its logarithm
            into a delta. For most markets it is the whole spot.
        origin: The shift that moves nothing, whose arrays have the shapes of the Greeks.
        stress: The shift that doubles the assets' spots and adds 1 to their volatilities.
    """

    problem: Callable[[Shift], Problem]
    spots: Array
    origin: Shift
    stress: Shift

    def __call__(self, shift: Shift, /) -> Problem:
        return self.problem(shift)
