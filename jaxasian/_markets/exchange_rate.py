"""One foreign currency, and the lognormal problem of prices that are converted from it."""

from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxasian._base.checks import Check, Numbers, as_array, enforce
from jaxasian._base.modes import standard_modes
from jaxasian._base.pytree import evolve, record
from jaxasian._curves.curve import Curve
from jaxasian._curves.validation import warn_of_percentages
from jaxasian._markets import inputs
from jaxasian._problems.lognormal import Lognormal
from jaxasian._problems.readout import Direct, Legs


@record
class ExchangeRate:
    """The lognormal price of one unit of a foreign currency, for use in `MultiCurrency`.

    Args:
        spot: The price today, in the currency of the payment.
        vol: Its volatility, as a constant or a curve.
        rate: The foreign currency's continuously compounded short rate, as a constant or a curve.

    Example:
        >>> import jaxasian as ja
        >>> print(ja.ExchangeRate(spot=0.75, vol=0.1, rate=0.02).spot)  # One dollar, in pounds.
        0.75
    """

    spot: Numbers
    vol: Numbers | Curve
    rate: Numbers | Curve = 0.0

    @standard_modes()
    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if name == "spot" or not isinstance(value, Curve):
                vars(self)[name] = as_array(name, value, 0)
            elif value.shape:
                raise ValueError(f"{name} has shape {value.shape}: give a curve of single numbers")
        enforce(self.checks())
        warn_of_percentages(vol=self.vol, rate=self.rate)

    def checks(self, horizon: Array | None = None) -> Iterator[Check]:
        """Yield the conditions on the values."""
        yield from inputs.spot_checks(self.spot)
        yield from inputs.curve_checks(self.curves(), 1, horizon)

    def curves(self) -> dict[str, Curve]:
        """The volatility and the rate by name."""
        return inputs.shaped_curves(1, vol=self.vol, rate=self.rate)


def with_rates(
    part: Lognormal,
    cross: Array,
    increments: Array,
    forwards: Array,
    converted: np.ndarray,
    *,
    columns: bool,
) -> Lognormal:
    """Add `F` exchange rates to the Gaussian path of a problem, and multiply prices by them.

    Args:
        part: The problem, whose `drivers` already end in a spot for each rate.
        cross: The covariance of its steps with those of the rates, of shape `(N, D, F)`.
        increments: The covariance of the rates' steps, of shape `(N, F, F)`.
        forwards: The rates' forwards, of shape `(N, F)`.
        converted: 1 where an asset is multiplied by a rate, of shape `(M, F)`.
        columns: Whether the rates also become columns of the table of prices.
    """
    (dates, assets), rates, readout = part.base_forwards.shape, len(converted.T), part.readout
    if isinstance(readout, Direct):
        readout = Legs(jnp.eye(assets), jnp.tile(jnp.arange(assets), (dates, 1)))
    count, size = readout.loadings.shape
    owners = jnp.zeros(count, int).at[readout.legs].set(np.arange(assets))
    loadings = jnp.hstack([readout.loadings, jnp.asarray(converted)[owners]])
    spots = np.eye(part.spot_drivers().shape[2])[-rates:]
    legs, drivers = readout.legs, part.spot_drivers() + converted @ spots
    prices = part.forwards * jnp.where(converted, forwards[:, None], 1.0).prod(axis=2)
    if columns:
        loadings = jnp.vstack([loadings, np.eye(size + rates)[size:]])
        legs = jnp.hstack([legs, np.tile(count + np.arange(rates), (dates, 1))])
        drivers = jnp.hstack([drivers, np.tile(spots, (dates, 1, 1))])
        prices = jnp.hstack([prices, forwards])
    return evolve(
        part,
        increments=jnp.block([[part.increments, cross], [cross.mT, increments]]),
        separable=False,
        base_forwards=prices,
        levels=jnp.ones(1),
        readout=Legs(loadings, legs),
        drivers=drivers,
    )
