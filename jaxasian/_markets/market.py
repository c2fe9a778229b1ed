"""The interface through which pricing, books and calibration use any market."""

import abc
from collections.abc import Callable, Iterator
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxasian._base.assets import first_names
from jaxasian._base.checks import Check, Checked
from jaxasian._base.labels import meaningful
from jaxasian._base.names import Names
from jaxasian._constructions.lt import LT
from jaxasian._contracts.contract import Terms
from jaxasian._contracts.underlyings import Arithmetic
from jaxasian._curves.integrals import Factor
from jaxasian._estimators import extrapolation
from jaxasian._estimators.approximation import approximate
from jaxasian._estimators.conditional.estimator import Conditional
from jaxasian._estimators.job import Job
from jaxasian._estimators.method import Draw, Method, Sample
from jaxasian._estimators.reading import Reading
from jaxasian._estimators.simulation import Simulation
from jaxasian._problems.lognormal import Lognormal, lognormal_like
from jaxasian._problems.problem import Problem
from jaxasian._problems.view import Shift, View
from jaxasian._samplers.sobol import Sobol

Integral = Callable[[list[Factor], Array], Array]
"""Integrates, over each period up to the given times, the product of some factors that end in axes
`(M, 1)` with each asset's correlation with each exchange rate and that rate's volatility."""


class Market(Checked, abc.ABC):
    """A model of how the prices of `M` assets move, as a frozen pytree of its parameters.

    A subclass is decorated with `record` and defines `spots` and `problem`. That is enough for
    `price`, `delta`, `greeks`, `cross_check`, `calibrate` and `price_book`. The other methods have
    defaults, which a market overrides where it knows better. The page docs/architecture.md builds a
    whole market.

    Example:
        >>> import jaxasian as ja
        >>> market = ja.BlackScholes(spot=[100, 90], vol=0.2, correlation=0.4)
        >>> isinstance(market, ja.extend.Market), market.default_method(weighted=True)
        (True, Conditional(points=512, replications=16))
    """

    @property
    @abc.abstractmethod
    def spots(self) -> Array:
        """The prices today that deltas and gammas are taken in, as a vector."""

    @abc.abstractmethod
    def problem(self, terms: Terms, view: View) -> Problem:
        """Describe what is left of a contract on this market, as the `view` reads the market."""

    @property
    def assets(self) -> int:
        """The number of assets, `M`."""
        return int(np.size(self.spots))

    @property
    def names(self) -> Names | None:
        """The assets' labels in order, or None if the market was built from unlabelled input."""
        return meaningful(self.asset_labels())

    def asset_labels(self) -> Names | None:
        """The labels that a contract is matched to, even if they are only a default index."""
        return first_names(self)[1]

    def checks(self, horizon: Array | None = None) -> Iterator[Check]:
        """Raise for wrong shapes, and yield the conditions on values up to any `horizon`."""
        yield from ()

    def contract_checks(self, terms: Terms) -> Iterator[Check]:
        """Yield the conditions under which this market can price a contract."""
        yield from ()

    def is_lognormal(self) -> bool:
        """Whether `problem` is `Lognormal` and is the whole market, so that shortcuts apply."""
        return False

    def takes_steps(self) -> bool:
        """Whether `problem` is `Stepped`, so that a tolerance may have to refine its steps."""
        return False

    def has_offsets(self) -> bool:
        """Whether a price is a lognormal plus something, so that a geometric average is not one."""
        return False

    def outside_covariances(self, terms: Terms, view: View, integral: Integral) -> Array:
        """Compute the covariance of each Gaussian step with `F` exchange rates, `(S, D, F)`.

        Component `d` must belong to asset `d % M`. Only `MultiCurrency` asks for this.
        """
        raise ValueError(
            f"market is a {type(self).__name__}, whose assets cannot be in other currencies"
        )

    def splits_by_asset(self) -> bool:
        """Whether a contract can be priced on its own assets alone, through `View.assets`."""
        return True

    def default_method(self, weighted: bool) -> Method:
        """Choose the best method for a `weighted` average, or else for any function of the path."""
        return Conditional() if weighted and self.is_lognormal() else Simulation(LT(), Sobol())

    def replicate(self, job: Job, draws: Draw) -> Sample:
        """Estimate the job's quantity once for each seed of `draws`, along the first axis."""
        if self.takes_steps():
            return extrapolation.replicate(job, self.reading(job), draws)
        return job.quantity.replicate(job.method, self.reading(job), draws)

    def needs_quadrature(self) -> bool:
        """Whether `problem` integrates anything numerically, and so heeds `View.rough`."""
        return False

    def quadrature_error(self, job: Job) -> Any:
        """Estimate the error of numerical integration in the job's quantity, if there is any.

        It is twice the change of an approximate price under a second rule, or else None.
        """
        if not (self.needs_quadrature() or job.terms.continuous):
            return None
        builds = self.reading(job), self.reading(job, rough=True)

        def change(shift: Any) -> Array:
            fine, rough = (approximate(lognormal_like(build(shift))) for build in builds)
            return fine - rough

        return jax.tree.map(lambda x: 2 * abs(x), job.quantity.exact(change, builds[0]))

    def approximation(self, terms: Terms) -> Lognormal:
        """Make a lognormal problem whose prices are roughly where the market's are."""
        return lognormal_like(self.problem(terms, View()))

    def price_bounds(self, terms: Terms) -> tuple[Array, Array]:
        """The lowest and the highest price that any volatilities and correlations could give.

        For an arithmetic average they are the intrinsic value on the forwards and, if prices stay
        positive, the value of the legs that are received.
        """
        exact = self.problem(terms, View())
        problem = lognormal_like(exact)
        if problem.digital or not isinstance(problem.underlying, Arithmetic):
            return jnp.zeros(()), problem.discount * (1.0 if problem.digital else jnp.inf)
        cash = problem.underlying.accrued - problem.strike
        legs = problem.discount * problem.sign * jnp.append(problem.exposures()[1], cash)
        received = jnp.where(exact.stays_positive(), jnp.maximum(legs, 0.0).sum(), jnp.inf)
        return jnp.maximum(legs.sum(), 0.0), received

    def with_constant(self, name: str, value: Array) -> Self:
        """Copy the market with one number for its `"vol"` or its `"correlation"`, unchecked."""
        raise ValueError(
            f"market is a {type(self).__name__}, which has no single {name} to solve for: give a "
            "BlackScholes market"
        )

    def lognormal_spots(self, view: View) -> Array:
        """The part of each spot that grows like a lognormal, which is positive."""
        return self.spots if view.assets is None else self.spots[view.assets]

    def origin(self) -> Shift:
        """Zeros in the shapes of the Greeks, by default with an entry for each asset or pair."""
        return no_shift(self.assets)

    def stress(self) -> Shift:
        """The shift that doubles every asset's spot and adds 1 to every asset's volatility."""
        return Shift(self.spots, 1 + self.origin().vol)

    def labels(self) -> Shift:
        """The names of the entries of each field of `origin`, or None for those that have none."""
        names = self.names
        return Shift(names, names, names, dividend=names)

    def reading(self, job: Job, *, rough: bool = False) -> Reading:
        """Make the function from a shift to the job's problem, by the second rule if `rough`."""
        terms = job.terms.second_rule() if rough else job.terms
        view = View(assets=job.assets, rough=rough, refinement=job.method.refinement)
        spots = self.lognormal_spots(view._replace(horizon=terms.times[-1]))
        origin = self.origin() if job.assets is None else no_shift(len(job.assets))
        stress = self.stress()
        stress = stress if job.assets is None else jax.tree.map(lambda x: x[job.assets], stress)
        return Reading(
            lambda shift: self.problem(terms, view._replace(shift=shift)), spots, origin, stress
        )


def no_shift(assets: int) -> Shift:
    """The shift that moves nothing in a market with one spot, volatility and yield per asset."""
    vector, number = jnp.zeros(assets), jnp.zeros(())
    return Shift(vector, vector, jnp.zeros((assets, assets)), number, vector, number)
