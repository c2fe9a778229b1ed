"""The interface through which pricing, books and calibration use any market."""

import abc
from collections.abc import Iterator
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxasian._base.assets import first_names
from jaxasian._base.checks import Check, Checked
from jaxasian._base.labels import meaningful
from jaxasian._base.names import Names
from jaxasian._contracts.terms import Terms
from jaxasian._dynamics.dynamics import Integral
from jaxasian._problems.problem import Problem
from jaxasian._problems.view import Shift, View


class Market(Checked, abc.ABC):
    """A model of how the prices of `M` assets move, as a frozen pytree of its parameters.

    A subclass is decorated with `record` and defines `spots` and `problem`. That is enough for
    `price`, `delta`, `greeks`, `cross_check`, `calibrate` and `price_book`. The other methods have
    defaults, which a market overrides where it knows better. For most models a `Diffusion` is less
    work, and brings dividends and currencies with it.

    Examples:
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

    def fronts(self) -> "Market":
        """The market whose assets its inputs are given for. Each may stand for several in a row."""
        return self

    def checks(self, horizon: Array | None = None) -> Iterator[Check]:
        """Raise for wrong shapes, and yield the conditions on values up to any `horizon`."""
        yield from ()

    def contract_checks(self, terms: Terms) -> Iterator[Check]:
        """Yield the conditions under which this market can price a contract."""
        yield from ()

    def is_lognormal(self) -> bool:
        """Whether `problem` is `Lognormal` and is the whole market, so that shortcuts apply."""
        return False

    def is_linear_in_spots(self) -> bool:
        """Whether it is lognormal, or a mixture of such, and each price moves with one spot."""
        return False

    def takes_steps(self) -> bool:
        """Whether `problem` is `Stepped`, so that a tolerance may have to refine its steps."""
        return False

    def shares_paths(self) -> bool:
        """Whether it takes steps in which each asset moves by its own parameters alone."""
        return False

    def has_laws(self) -> bool:
        """Whether a `Stepped` problem on one of its assets has a `law`."""
        return False

    def same_forwards(self) -> "Market | None":
        """A market without steps that has the same forwards, or None if they are not known."""
        return self if self.is_lognormal() else None

    def has_offsets(self) -> bool:
        """Whether a price is a known amount plus a random part, as it is with cash dividends."""
        return False

    def is_multiplicative(self) -> bool:
        """Whether each price is one forward times one martingale, and not a sum of parts."""
        return not self.has_offsets()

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

    def needs_quadrature(self) -> bool:
        """Whether `problem` integrates anything numerically, and so heeds `View.rough`."""
        return False

    def with_constant(self, name: str, value: Array) -> Self:
        """Copy the market with one number for its `"vol"` or its `"correlation"`, unchecked."""
        raise ValueError(
            f"market is a {type(self).__name__}, which has no single {name} to solve for: give a "
            "BlackScholes market"
        )

    def lognormal_spots(self, view: View) -> Array:
        """The part of each spot that is at risk, which is positive."""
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

    def synonyms(self, field: str) -> list[Names]:
        """The names of each entry of a field of `origin`: its own, and then broader ones."""
        size = len(getattr(jax.eval_shape(self.origin), field))
        return [(x,) for x in getattr(self.labels(), field) or range(size)]

    # Programs call and override these five, which are all that ties markets to estimators.

    def default_method(self, weighted: bool) -> Any:
        """The best method for a `weighted` average, or else for any function of the path."""
        from jaxasian._estimators.markets import best_method

        return best_method(self, weighted)

    def reading(self, job: Any, *, rough: bool = False) -> Any:
        """The problems of a job under all shifts, by coarser rules of integration if `rough`."""
        from jaxasian._estimators.job import family_of

        return family_of(self, job, rough=rough)

    def replicate(self, job: Any, draws: Any) -> Any:
        """Estimate a job's quantity once for each seed of `draws`, along the first axis."""
        from jaxasian._estimators.markets import replicate

        return replicate(self, job, draws)

    def quadrature_error(self, job: Any) -> Any:
        """The error of numerical integration in a job's quantity, or None if there is none."""
        from jaxasian._estimators.errors import quadrature_error

        return quadrature_error(self, job)

    def price_bounds(self, terms: Terms) -> tuple[Array, Array]:
        """The lowest and the highest price that any volatilities and correlations could give."""
        from jaxasian._estimators.bounds import price_bounds

        return price_bounds(self, terms)


def no_shift(assets: int) -> Shift:
    """The shift that moves nothing in a market with one spot, volatility and yield per asset."""
    vector, number = jnp.zeros(assets), jnp.zeros(())
    return Shift(vector, vector, jnp.zeros((assets, assets)), number, vector, number)


def of_the_market(name: str) -> Any:
    """The member of this name, for a market that takes it from another in its field `market`."""
    return property(lambda self: getattr(self.market, name))
