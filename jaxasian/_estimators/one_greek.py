"""Any one Greek by itself, as a cross-check needs it: pathwise, or by Malliavin weights."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxasian._base.pytree import choice, evolve
from jaxasian._contracts.underlyings import Contingent
from jaxasian._estimators.errors import SharedErrors
from jaxasian._estimators.greeks import FIELDS, AllGreeks, first_order, gamma_by_weights
from jaxasian._estimators.job import Family
from jaxasian._estimators.method import Draw, Estimator, Method, Sample, prices
from jaxasian._estimators.quantities import Quantity, pathwise
from jaxasian._estimators.simulation import Simulation, Unsmoothed
from jaxasian._estimators.simulation_plan import SimulationPlan
from jaxasian._problems.problem import Problem
from jaxasian._problems.view import Shift


@choice
class OneGreek(Quantity):
    """The price and the `greek` of this name, as a dictionary."""

    greek: str

    @property
    def field(self) -> str:
        """The field of a shift that it is a derivative in."""
        return FIELDS[self.greek]

    def units(self, origin: Shift) -> np.ndarray:
        """Stack the unit move of each entry of that field, or of each pair's correlation."""
        shape = np.shape(getattr(origin, self.field))
        units = np.eye(int(np.prod(shape))).reshape(-1, *shape)
        if self.greek != "correlation":
            return units
        return (units + units.mT).reshape(shape * 2)[np.triu_indices(shape[0], 1)]

    def picked(self, everything: dict[str, Any]) -> dict[str, Any]:
        """Keep the price and this Greek, out of all."""
        return {name: everything[name] for name in ("price", self.greek)}

    def exact(self, price: Callable[[Shift], Array], family: Family) -> dict[str, Array]:
        return self.picked(AllGreeks().exact(price, family))


@choice
class OnTimelineGreek(OneGreek):
    """A Greek that is estimated from the exact cash flows of a whole trade, on one timeline."""

    def estimator(self, method: Method, family: Family) -> Estimator:
        raise TypeError(f"{type(self).__name__} needs the method OnTimeline, not {method}")


@choice
class PathwiseGreek(OneGreek):
    """The method's price, differentiated path by path."""

    def estimator(self, method: Method, family: Family) -> Estimator:
        if self.greek == "gamma":  # Only a forward comes here, whose price is smooth.
            everything = AllGreeks().estimator(method, family)
            return lambda draws: self._picked_sample(everything(draws))
        origin = Shift(**{self.field: getattr(family.origin, self.field)})
        return pathwise(method, family, origin, lambda x: {self.greek: first_order(self.greek, x)})

    def _picked_sample(self, sample: Sample) -> Sample:
        fields = (self.picked(x) if isinstance(x, dict) else x for x in sample)
        return Sample(*fields)


@choice
class WeightedGreek(OneGreek):
    """The Greek by Malliavin weights, which are `localized` near the strike or else bare.

    No weight is written down for any Greek. Automatic differentiation gives the rate `G` at which
    the underlying moves with the input, and the field along which to integrate by parts.
    """

    localized: bool

    def estimator(self, method: Method, family: Family) -> Estimator:
        if not isinstance(method, Simulation):  # A forward that is known has no paths.
            return PathwiseGreek(self.greek).estimator(method, family)
        weighted = Weighted(**vars(method), localized=self.localized)
        problem = family(Shift())
        if self.greek != "gamma" or isinstance(problem.underlying, Contingent):
            return PathwiseGreek(self.greek).estimator(weighted, family)
        plan, errors = weighted.prepare(problem), SharedErrors.of(problem, family)

        def sample(draws: Draw) -> Sample:
            gamma = gamma_by_weights(weighted, plan, problem, family, draws)
            return errors.of_greeks(
                prices(weighted, plan, draws), {"gamma": (gamma + gamma.mT) / 2}
            )

        return sample


@choice
class Weighted(Unsmoothed):
    """A `Simulation` that leaves the kink of a call or a put to Malliavin weights too."""

    localized: bool = dataclasses.field(default=True, kw_only=True)

    def prepare(self, problem: Problem) -> SimulationPlan:
        plan = evolve(super().prepare(problem), weighted=True)
        bare = not (self.localized or isinstance(problem.underlying, Contingent))
        return evolve(plan, width=jnp.zeros(())) if bare else plan
