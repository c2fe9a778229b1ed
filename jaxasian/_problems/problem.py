"""The one description of a contract on a market that constructions and estimators see."""

import abc
from typing import Any, ClassVar, Self

from jax import Array

from jaxasian._base.pytree import record, static
from jaxasian._contracts.underlyings import Underlying
from jaxasian._problems.exchange_rates import ExchangeRates
from jaxasian._problems.paths import Paths


@record
class Problem(abc.ABC):
    """A payoff on prices that are any differentiable function of a Gaussian path.

        price = discount * E[payoff(sign * (underlying(prices) - strike))]

    The Gaussian path has `D` components and takes `S` independent steps, and `paths` says how it
    becomes the `(N, M)` table of prices at the fixings. Every construction and sampler, and the
    Malliavin weights, work on any such problem.

    Attributes:
        times: The time in years at which each step ends, of shape `(S,)`.
        increments: The covariance matrix of each step, of shape `(S, D, D)`.
        underlying: The function from the table of prices to the number that the option is on.
        strike: The strike.
        sign: 1 for a call and -1 for a put.
        discount: The value today of 1 paid at the payment time.
        digital: Whether the payoff is 1 rather than the amount by which it is in the money.
        separable: Whether every increment is a multiple of one matrix, which makes PCA cheap.

    Examples:
        >>> import jaxasian as ja
        >>> market = ja.BlackScholes(spot=100, vol=0.2)
        >>> option = ja.AsianBasket(times=[0.5, 1.0], strike=100)
        >>> market.problem(option.terms(assets=1), ja.extend.View()).increments.shape
        (2, 1, 1)
    """

    times: Array
    increments: Array
    underlying: Underlying
    strike: Array
    sign: Array
    discount: Array
    digital: bool = static()
    separable: bool = static()

    takes_steps: ClassVar[bool] = False
    """Whether the steps are the problem's own choice, rather than the periods between fixings."""

    @classmethod
    def of(cls, payoff: Any, **fields: Any) -> Self:
        """Make a problem with the payoff of some `Terms` or of another problem.

        The `fields` are the subclass's own and any others. `times` and, from a problem, `discount`
        default to those of `payoff`.
        """
        shared = "times", "underlying", "strike", "sign", "digital", "discount"
        defaults = {name: getattr(payoff, name) for name in shared if hasattr(payoff, name)}
        arguments: dict[str, Any] = {"separable": False} | defaults | fields
        return cls(**arguments)

    def stays_positive(self) -> Array | bool:
        """Whether no price can be negative, so that the signs of weights can decide exercise."""
        return False

    def hidden_bias(self) -> Array | None:
        """The bias that the price has on all grids of steps alike, if any can be found."""
        return None

    def quanto(self, drift: Array, rates: int) -> Self:
        """Add a `drift`, `(S, D)`, to the Gaussian steps, and so many spots that move nothing."""
        raise ValueError("market is of a kind whose assets cannot be in other currencies")

    def converted(self, rates: ExchangeRates) -> Self:
        """Add exchange rates to the Gaussian path, and multiply prices by them."""
        raise ValueError("market is of a kind whose prices cannot be converted")

    @abc.abstractmethod
    def paths(self, blocks: Array) -> Paths:
        """Make the map from normals to prices, given the Cholesky factors of the increments."""

    @abc.abstractmethod
    def approximation(self) -> "Problem":
        """Make a `Lognormal` problem with the same forwards and roughly the same volatilities.

        It is used only to size errors and steps, and to price a contract with nothing random.
        """
