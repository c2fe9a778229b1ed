"""One foreign currency."""

from collections.abc import Iterator

from jax import Array

from jaxasian._base.checks import Check, Numbers, as_array, enforce
from jaxasian._base.modes import standard_modes
from jaxasian._base.pytree import record
from jaxasian._curves.curve import Curve
from jaxasian._curves.inputs import curve_checks, shaped_curves, spot_checks
from jaxasian._curves.validation import warn_of_percentages


@record
class ExchangeRate:
    """The lognormal price of one unit of a foreign currency, for use in `MultiCurrency`.

    Args:
        spot: The price today, in the currency of the payment.
        vol: Its volatility, as a constant or a curve.
        rate: The foreign currency's continuously compounded short rate, as a constant or a curve.

    Examples:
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
        yield from spot_checks(self.spot)
        yield from curve_checks(self.curves(), 1, horizon)

    def curves(self) -> dict[str, Curve]:
        """The volatility and the rate by name."""
        return shaped_curves(1, vol=self.vol, rate=self.rate)
